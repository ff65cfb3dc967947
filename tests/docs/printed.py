"""Whether what a page shows is what its code prints, within the noise of another machine."""

import re

NUMBER = re.compile(r"[+-]?\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?")
WORK = re.compile(r"[\d.,]+ (s|fresh worlds)\b")  # which depends on the machine
RULE = re.compile(r"\b(if|always|otherwise|Do now)\b")


def line_agrees(shown, found):
    """A rule is exact, and counts and short figures are rough. Parts share the largest's noise."""
    texts = [WORK.sub(r"\1", line).replace(",", "") for line in (shown, found)]
    if RULE.search(shown):
        return texts[0].split() == texts[1].split()
    if NUMBER.sub("#", texts[0]).split() != NUMBER.sub("#", texts[1]).split():
        return False
    old, new = map(NUMBER.findall, texts)
    rough = [abs(float(text)) for text in old] if "parts" in shown else []
    for one, other in zip(old, new, strict=True):
        is_exact = "." in one and len(re.sub(r"\D", "", one).lstrip("0")) > 3
        is_exact &= not re.search("±|Theorem", shown)
        noise = (0.02 if is_exact else 0.3) * max([abs(float(one)), *rough])
        if abs(float(one) - float(other)) > noise + 1e-3:
            return False
    return True


def agrees(shown, found):
    lines = shown.splitlines(), found.splitlines()
    return len(lines[0]) == len(lines[1]) and all(map(line_agrees, *lines))
