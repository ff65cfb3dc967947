"""Bounds as text, rounded so that they still hold."""

import math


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
