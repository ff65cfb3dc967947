"""`GoalCertificate`: what is known of a policy that was planned under limits, or with caution."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mcbrl_ppl._bounds.certificate import HELD_OUT, Certificate
from mcbrl_ppl._policies.objectives.goal import Limit
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import (
    figure,
    percent_confidence,
    round_down,
    round_up,
    short_bound,
)

_SPECIAL_PRICES = {0.0: "price 0, as it does not bind", math.inf: "no price was found"}


@dataclass(frozen=True)
class LimitCheck:
    """How the policy stands against one limit."""

    metric: str
    limit: float
    is_at_most: bool
    price: (
        float  # the objective that loosening the limit by one unit would buy; ∞ if none was found
    )
    total: float  # on the fresh worlds if there are any, and otherwise on those planned for
    standard_error: float  # of that, as an estimate for the distribution that they came from
    bound: float | None  # on the total, from the limit's side; None if there is only the estimate
    holds: bool  # whether the bound shows it


@dataclass(frozen=True)
class PolicyRow:
    """A policy's figures on the worlds planned for."""

    name: str
    objective: float
    mean: float
    totals: tuple[float, ...]  # [limit]


@dataclass(frozen=True)
class WorldRow:
    """A world of a finite prior, with the weight that the objective gives it."""

    name: str
    probability: float
    weight: float
    score: float  # the policy's value there, or minus its regret
    bayes_score: float


@dataclass(frozen=True, kw_only=True, repr=False)
class GoalCertificate(Certificate):
    """A `Certificate` whose values and regret are those of the plan's own objective.

    The regret is against the best policy, or lottery of policies, that keeps to the limits.

    Attributes:
        level, is_regret: the objective. The level is 1 for the mean and 0 for the worst case.
        limits: a check for each. Their bounds hold together, with confidence 1 − `tau`.
        policies: this policy, the best that was found for the plain mean, and any baselines.
        lottery_gain: what the best lottery among the policies found would add, on the K worlds.
        worlds, binding: the worlds that get the most weight; or for a sample, their sites in words.
    """

    level: float = 1.0
    is_regret: bool = False
    limits: tuple[LimitCheck, ...] = ()
    policies: tuple[PolicyRow, ...] = ()
    lottery_gain: float = 0.0
    worlds: tuple[WorldRow, ...] = ()
    binding: str = ""

    def __repr__(self) -> str:
        return "\n".join([*claim_lines(self), *limit_lines(self), *value_lines(self)])


def objective_name(own: GoalCertificate) -> str:
    quantity = "regret" if own.is_regret else "value"
    if own.level == 0:
        return "largest regret" if own.is_regret else "worst-case value"
    return f"mean {quantity}" if own.level == 1 else f"CVaR({own.level:g}) of the {quantity}"


def shown(own: GoalCertificate, score: float) -> float:
    """A regret is printed as the positive number that it is."""
    return -score if own.is_regret else score


def claim_lines(own: GoalCertificate) -> list[str]:
    best = f"the best possible {objective_name(own)}" + " within the limits" * bool(own.limits)
    lines = ["Ctrl-C cut the work short, and this is the best policy so far."] * own.was_interrupted
    if own.regret is None:
        estimate = []
        if own.estimate is not None:
            estimate = [
                f"An estimate, which is not a bound: within {_rough(own.estimate)} of {best}."
            ]
        on_worlds = f"On the worlds planned for, it is within {round_up(own.delta, 3)} of {best}."
        return [f"none, because {own.reason}", *estimate, on_worlds, *lines]
    if own.scope == HELD_OUT:
        best += f" for {counted(own.num_fresh, 'held-out draw')}"
    sureness = "certainty" if own.is_certain else percent_confidence(own.tau)
    claim = f"within {short_bound(own.regret)} of {best}, with {sureness}"
    if own.num_listed:
        claim += f", if the true world is one of the {own.num_listed:,} listed"
    if own.estimate is not None and 0 < own.estimate < own.regret:
        claim += f"; probably within {_rough(own.estimate)}"
    return [claim, *lines]


def value_lines(own: GoalCertificate) -> list[str]:
    name, planned = objective_name(own), figure(shown(own, own.sample_value), 5)
    if own.fresh_value is None:
        text = f"{name} {planned}" + " on the worlds planned for" * (not own.is_certain)
    else:
        noun = "held-out draw" if own.scope == HELD_OUT else "fresh world"
        text = f"{name} {figure(shown(own, own.fresh_value), 5)} on {counted(own.num_fresh, noun)}"
        if own.value_lower is not None and own.value_upper is not None and own.scope != HELD_OUT:
            low, high = sorted(shown(own, end) for end in (own.value_lower, own.value_upper))
            text += f" ({round_down(low)} to {round_up(high)}, with {percent_confidence(own.tau)})"
        text += f"; {planned} on those planned for"
    return [text, *[f"For a certain bound, {own.advice}."] * own.could_be_exact]


def limit_lines(own: GoalCertificate) -> list[str]:
    lines = []
    for check in own.limits:
        price = _SPECIAL_PRICES.get(check.price) or f"price {figure(check.price, 3)}"
        lines += [
            f"{limit_text(check)}: {_verdict(own, check)}",
            f"  {_total(own, check)}; {price}",
        ]
    return lines


def limit_text(check: LimitCheck) -> str:
    return printable(Limit(check.metric, check.limit, 1 if check.is_at_most else -1).text)


def seems_met(check: LimitCheck) -> bool:
    """Whether the total that was measured is within the limit."""
    excess = (check.total - check.limit) * (1 if check.is_at_most else -1)
    return check.holds or excess <= 1e-9 * abs(check.limit)


def _verdict(own: GoalCertificate, check: LimitCheck) -> str:
    if not seems_met(check):
        return "NOT MET"
    if not own.num_fresh:
        return "holds, with certainty" if check.holds else "met on the worlds planned for"
    if own.scope == HELD_OUT:
        return "holds on the held-out draws"
    if check.holds:
        return f"holds, with {percent_confidence(own.tau)}"
    if check.bound is None:
        return "met by an estimate, which is not a bound, since the metric has no known range"
    return "met by an estimate, but not shown to hold. To show it, raise effort"


def _total(own: GoalCertificate, check: LimitCheck) -> str:
    text = f"expected total {figure(check.total, 4, [check.limit])}"
    if check.standard_error:
        text += f" ± {_rough(2 * check.standard_error)}"
    if check.bound is None or not own.num_fresh or own.scope == HELD_OUT:
        return text
    if check.is_at_most:
        return f"{text}, and at most {round_up(check.bound)}"
    return f"{text}, and at least {round_down(check.bound)}"


def _rough(number: float) -> str:
    return figure(float(f"{number:.2g}"), 2)
