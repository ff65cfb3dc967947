"""The flags of `run` for limits and objectives."""

from typing import Annotated, Any

from typer import Option

import mcbrl_ppl as mc
from mcbrl_ppl._support.errors import MCBRLError

AtMost = Annotated[
    list[str] | None,
    Option(metavar="METRIC=NUMBER", help="A limit on an expected total. It may be repeated."),
]
AtLeast = Annotated[list[str] | None, Option(metavar="METRIC=NUMBER", help="Likewise, from below.")]
Level = Annotated[
    float | None, Option("--cvar", help="Plan for the mean over this share of the worst worlds.")
]
IsWorstCase = Annotated[
    bool, Option("--worst-case", help="Plan for the worst world of a finite prior.")
]
Quantity = Annotated[
    str | None,
    Option("--of", help="value or regret, for --cvar and --worst-case.  [default: value]"),
]


def goal_arguments(
    at_most: AtMost, at_least: AtLeast, level: Level, is_worst_case: IsWorstCase, of: Quantity
) -> dict[str, Any]:
    """The arguments of `plan` that these flags mean."""
    objective: mc.CVaR | mc.WorstCase | None = None
    if level is not None and is_worst_case:
        raise MCBRLError("--cvar and --worst-case are two objectives. Give only one.")
    if level is not None:
        objective = mc.CVaR(level, of or "value")
    elif is_worst_case:
        objective = mc.WorstCase(of or "value")
    elif of is not None:
        raise MCBRLError("--of is for --cvar or --worst-case. Give one of them.")
    limits = {"at_most": _limits("--at-most", at_most), "at_least": _limits("--at-least", at_least)}
    return {"objective": objective, **limits}


def _limits(flag: str, texts: list[str] | None) -> dict[str, float]:
    limits = {}
    for text in texts or ():
        name, _, number = text.rpartition("=")
        if (name := name.strip()) in limits:
            raise MCBRLError(f"{flag} has {name!r} twice. Give it once.")
        try:
            limits[name] = float(number if name else "")
        except ValueError:
            raise MCBRLError(f"{flag} takes METRIC=NUMBER, as in cost=100, not {text!r}.") from None
    return limits
