"""Numbers as text. Bounds are rounded so that they still hold."""

import math
from collections.abc import Iterable

_NOISE = 1e-10  # a value below this, or a spread below this share of the values, is only rounding


def round_up(bound: float, digits: int = 4) -> str:
    if bound == 0 or not math.isfinite(bound):
        return f"{bound + 0.0:g}"
    places = max(digits - 1 - math.floor(math.log10(abs(bound))), 0)
    places = min(places, digits + 5)
    return f"{math.ceil(bound * 10**places) / 10**places:,.{places}f}"


def round_down(bound: float, digits: int = 4) -> str:
    text = round_up(-bound, digits)
    return text[1:] if text.startswith("-") else text if not text.strip("0.") else f"-{text}"


def confidence(tau: float) -> str:
    return f"{1 - tau:g}" if round(tau, 6) == tau else f"1 − {tau!r}"


def percent_confidence(tau: float) -> str:
    is_round = round(tau, 6) == tau
    return f"{100 * (1 - tau):g}% confidence" if is_round else f"confidence {confidence(tau)}"


def short_bound(bound: float) -> str:
    """Two digits, or three where rounding up to two would give much away."""
    return round_up(bound, 2 + (f"{bound:e}"[0] in "12"))


def interval_text(lower: float, upper: float) -> str:
    """An interval for a quantity that cannot be negative."""
    if upper <= 0:
        return "0"
    if lower < 1e-3 * upper:
        return f"at most {round_up(upper, 3)}"
    return f"{round_down(lower)} to {round_up(upper)}"


def decimals(values: Iterable[float], digits: int = 3, least: int = 0) -> int:
    """The decimal places for values that are read together, and no fewer than `least`.

    They show `digits` digits of the largest value, and a few more where the values lie close
    together, as they do when a large constant is added to every reward.
    """
    finite = [float(value) for value in values if math.isfinite(value)]
    if (largest := max(map(abs, finite), default=0.0)) < _NOISE:
        return least
    places = digits - 1 - math.floor(math.log10(largest))
    if (spread := max(finite) - min(finite)) > _NOISE * largest:
        places = max(places, min(2 - math.floor(math.log10(spread)), max(places + 1, 3)))
    return max(places, least)


def fixed(value: float, places: int, sign: str = "") -> str:
    """A value with so many decimal places, and never a negative zero."""
    return f"{round(float(value), places) + 0.0:{sign},.{places}f}"


def figure(value: float, digits: int = 4, beside: Iterable[float] = ()) -> str:
    """A value without an exponent or trailing zeros, to be compared with those `beside` it."""
    text = fixed(value, decimals([value, *beside], digits))
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(probability: float) -> str:
    """A small probability keeps two digits, and so does the rest of one near 1."""
    nearest = min(probability, 1 - probability)
    if nearest < 1e-12:
        return "0%" if probability < 0.5 else "100%"
    if nearest < 1e-6:
        return "<0.0001%" if probability < 0.5 else ">99.9999%"
    return f"{100 * probability:.{max(decimals([100 * nearest], 2), 1)}f}%"
