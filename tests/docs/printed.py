"""Whether what a page shows is what its code prints, within the noise of another machine."""

import re

NUMBER = re.compile(r"[+-]?\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?")
SECONDS = re.compile(r"[\d.]+ s\b")


def is_near(shown, found):
    """A small whole number is part of a rule, and two digits are a rough figure."""
    one, other = (float(text.replace(",", "")) for text in (shown, found))
    if "." not in shown and "e" not in shown:
        return one == other if abs(one) < 100 else abs(one - other) <= 0.25 * abs(one)
    mantissa, _, power = shown.partition("e")
    last_place = 10.0 ** (int(power or 0) - len(mantissa.partition(".")[2]))
    share = 0.005 if abs(one) >= 1000 * last_place else 0.2
    return abs(one - other) <= share * abs(one) + 2 * last_place


def agrees(shown, found):
    texts = [SECONDS.sub("s", text) for text in (shown, found)]
    words = [NUMBER.sub("#", text).split() for text in texts]
    return words[0] == words[1] and all(map(is_near, *map(NUMBER.findall, texts)))
