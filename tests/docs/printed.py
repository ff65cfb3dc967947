"""Whether what a page shows is what its code prints, within the noise of another machine."""

import re
from decimal import Decimal

NUMBER = re.compile(r"[+-]?\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?")
WORK = re.compile(r"[\d.,]+ (s|fresh worlds)\b")  # which depends on the machine
RULE = re.compile(r"\b(if|always|otherwise|Do now)\b")
LONG_NOISE, SHORT_NOISE = 0.02, 0.12  # for a figure of four digits or more, and for any other


def line_agrees(shown, found):
    """A rule must be exact. A figure may be off by a small share, or by 1 in its last digit."""
    texts = [WORK.sub(r"\1", line).replace(",", "") for line in (shown, found)]
    if RULE.search(shown):
        return texts[0].split() == texts[1].split()
    if NUMBER.sub("#", texts[0]).split() != NUMBER.sub("#", texts[1]).split():
        return False
    old, new = map(NUMBER.findall, texts)
    # The parts of a bound are differences, so each has the noise of the largest.
    parts = [abs(float(text)) for text in old] if "parts" in shown else []
    for one, other in zip(old, new, strict=True):
        digits, last_place = Decimal(one).as_tuple()[1:]
        is_long = last_place < 0 and len(digits) > 3 and not re.search("±|Theorem", shown)
        noise = (LONG_NOISE if is_long else SHORT_NOISE) * max([abs(float(one)), *parts])
        rounding = 1.01 * 10.0**last_place if last_place < 0 else 0
        if abs(float(one) - float(other)) > max(noise, rounding):
            return False
    return True


def agrees(shown, found):
    lines = shown.splitlines(), found.splitlines()
    return len(lines[0]) == len(lines[1]) and all(map(line_agrees, *lines))
