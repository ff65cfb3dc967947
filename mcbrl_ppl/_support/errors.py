"""The product's own exceptions, and the checks of arguments that many functions share."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

LONGEST_HORIZON = 100_000


class MCBRLError(Exception):
    """The base of every error that this package raises on purpose.

    Example:
        >>> import mcbrl_ppl as mc
        >>> try:
        ...     mc.MDP([[[1]]], [[2]], discount=1.5)
        ... except mc.MCBRLError as error:
        ...     print("discount" in str(error))
        True
    """

    __module__ = "mcbrl_ppl"  # tracebacks show the public name


class MCBRLWarning(UserWarning):
    """A result is usable, but may not be what was meant.

    Example:
        >>> import mcbrl_ppl as mc
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=mc.MCBRLWarning):  # to be strict
        ...     solution = mc.solve(mc.MDP([[[1]]], [[2]], 0.5))
    """

    __module__ = "mcbrl_ppl"


class AssumptionError(MCBRLError):
    """A draw shows that something the regret bounds rest on is false."""


def warn(message: str) -> None:
    """Blames the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "mcbrl_ppl":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MCBRLWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 12) -> str:
    shown = [repr(name) for name in names]
    rest = f", … ({len(shown):,} in all)" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int, noun: str) -> str:
    """A number with its noun, as in "1 step" and "1,000 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: Any, valid: Iterable[Any]) -> MCBRLError:
    by_text = {str(option).casefold(): option for option in valid}
    close = difflib.get_close_matches(str(name).casefold(), list(by_text)[:2000], n=1, cutoff=0.75)
    guess = f" Did you mean {by_text[close[0]]!r}?" if close else ""
    return MCBRLError(f"There is no {kind} {name!r}.{guess} Choose from: {listing(valid)}.")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise MCBRLError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def seed_number(value: Any) -> int:
    if whole_number("seed", value, 0) >= 1 << 32:
        raise MCBRLError(f"seed must be below 2**32, not {value}.")
    return int(value)


def not_negative(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise MCBRLError(f"{name} must be a number, 0 or more, not {value!r}.")
    return float(value)


def failure_probability(tau: Any) -> float:
    if not isinstance(tau, numbers.Real) or not 1e-300 <= float(tau) < 1:
        raise MCBRLError(
            f"tau is the probability that the bound fails, so it must lie strictly between 0 and "
            f"1, not {tau!r}."
        )
    return float(tau)


def discount_factor(discount: Any, horizon: int | None = None) -> float:
    if not (isinstance(discount, numbers.Real) and 0 <= float(discount) <= 1):
        rule = "" if horizon else " Without a horizon it must be below 1, unless every run ends."
        raise MCBRLError(f"The discount must lie from 0 to 1, not {discount!r}.{rule}")
    return float(discount)


def horizon_steps(horizon: Any) -> int | None:
    if horizon is not None and whole_number("horizon", horizon) > LONGEST_HORIZON:
        raise MCBRLError(
            f"The horizon is {horizon:,}, and the limit is {LONGEST_HORIZON:,} steps. For so long "
            "a task, use a discount near 1 and no horizon."
        )
    return None if horizon is None else int(horizon)


def expect(name: str, value: Any, kind: type | tuple[type, ...], source: str) -> None:
    if not isinstance(value, kind):
        found = type(value).__name__
        hint = " A plan has a .graph, a .solution and a .problem." if found == "Plan" else ""
        raise MCBRLError(f"{name} must be {source}, not a {found}.{hint}")
