"""What a plan aims for: an objective over the worlds, and limits on expected totals."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._policies.graphs.losses import has_hidden_states
from mcbrl_ppl._support.errors import MCBRLError, expect, unknown
from mcbrl_solver.base.arrays import Floats


@dataclass(frozen=True)
class CVaR:
    """An objective for `plan`: the mean over the worst worlds, or conditional value at risk.

    It guards against the unknown world, and not against bad luck within one.

    Args:
        level: the share of the prior that counts, above 0 and at most 1.
        of: "value", a policy's expected reward in a world; or "regret", what it gives up there
            against knowing the world. The plan's value is then minus the regret.

    Example:
        >>> import mcbrl_ppl as mc
        >>> worlds = {pay: mc.MDP([[[1], [1]]], [[1, pay]], 0) for pay in (0, 9)}
        >>> mc.plan(worlds, objective=mc.CVaR(0.5)).agent().act()
        0
    """

    level: float
    of: str = "value"

    def __post_init__(self) -> None:
        if not _is_number(self.level) or not 0 < self.level <= 1:
            raise MCBRLError(
                f"CVaR's level must be above 0 and at most 1, not {self.level!r}. For the worst "
                "fifth of the worlds give 0.2, and for the single worst use WorstCase()."
            )
        _require_quantity(self.of)


@dataclass(frozen=True)
class WorstCase:
    """An objective for `plan`: the worst world of a finite prior, however unlikely it is.

    Args:
        of: "value" or "regret", as for `CVaR`. The second gives minimax regret.

    Example:
        >>> import mcbrl_ppl as mc
        >>> worlds = {pay: mc.MDP([[[1], [1]]], [[1, pay]], 0) for pay in (0, 9)}
        >>> mc.plan(worlds, objective=mc.WorstCase(of="regret")).agent().act()
        1
    """

    of: str = "value"

    def __post_init__(self) -> None:
        _require_quantity(self.of)


def _require_quantity(of: Any) -> None:
    if not isinstance(of, str) or of not in ("value", "regret"):
        raise MCBRLError(f'of must be "value" or "regret", not {of!r}.')


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


class Limit(NamedTuple):
    """A limit on a metric's expected total. In the proofs its cost is `sign` times that total."""

    metric: str
    bound: float
    sign: int  # 1 for at most, and -1 for at least

    @property
    def text(self) -> str:
        return f"{self.metric} at {'most' if self.sign > 0 else 'least'} {self.bound:,.12g}"


class Goal(NamedTuple):
    """The objective and the limits of one plan."""

    level: float = 1.0  # α, the share of the worlds that counts; 0 for the worst case
    is_regret: bool = False
    limits: tuple[Limit, ...] = ()

    @staticmethod
    def checked(objective: Any, at_most: Any, at_least: Any) -> Goal | None:
        """The goal that these arguments of `plan` state, or None for the plain mean."""
        limits = (*_limits("at_most", at_most, 1), *_limits("at_least", at_least, -1))
        for name in set(at_most or ()) & set(at_least or ()):
            if at_least[name] > at_most[name]:
                raise MCBRLError(
                    f"No total of {name!r} is at least {at_least[name]} and at most "
                    f"{at_most[name]}. Exchange the two."
                )
        if objective is None:
            return Goal(limits=limits) if limits else None
        kinds = "CVaR(level) or WorstCase(), with the parentheses"
        expect("objective", objective, (CVaR, WorstCase), kinds)
        level = float(objective.level) if isinstance(objective, CVaR) else 0.0
        return Goal(level, objective.of == "regret", limits)

    @property
    def is_cautious(self) -> bool:
        return self.level < 1 or self.is_regret

    @property
    def bounds(self) -> Floats:
        """[limit], the b of cost ≤ b."""
        return np.array([limit.sign * limit.bound for limit in self.limits], float)

    def require_fit(self, problem: Problem) -> None:
        for limit in self.limits:
            require_metric(limit.metric, problem)
        is_list = problem.provenance is Provenance.GIVEN_WORLDS and problem.held_out is None
        if self.level == 0 and not (problem.is_whole_prior or is_list):
            raise MCBRLError(
                "WorstCase needs every world of the prior, and these are only a sample, so the "
                'next draw could be worse. For a finite prior use sampling="exact" or a dict of '
                "worlds. Otherwise use CVaR with a small level, such as CVaR(0.05)."
            )
        if self.is_regret and has_hidden_states(problem):
            raise MCBRLError(
                'of="regret" needs the best value in each world, and with hidden states we have '
                'only a bound on it. Use of="value".'
            )

    def caps(self, weights: Floats) -> Floats:
        """[world], the most weight that the objective can put on each."""
        return np.minimum(weights / self.level, 1) if self.level else 1.0 * (weights > 0)

    def worst_weights(self, scores: Floats, weights: Floats) -> Floats:
        """[..., world], the weights within the caps that give `scores` their least mean."""
        order = np.argsort(scores, axis=-1, kind="stable")
        caps, found = self.caps(weights)[order], np.empty(scores.shape)
        np.put_along_axis(found, order, np.clip(1 - caps.cumsum(axis=-1) + caps, 0, caps), -1)
        return found

    def measure(self, scores: Floats, weights: Floats) -> Floats:
        """[...], the objective's value for `scores[..., world]`."""
        if self.level == 1:
            return scores @ weights
        return (self.worst_weights(scores, weights) * scores).sum(axis=-1)


def require_metric(name: Any, problem: Problem) -> None:
    if not problem.metrics:
        raise MCBRLError(
            f"There is no metric {name!r}, since the model has none. Give metrics={{{name!r}: …}} "
            "to its Step, MDP or POMDP."
        )
    if not isinstance(name, str) or name not in problem.metrics:
        raise unknown("metric", name, problem.metrics)


def _limits(argument: str, given: Any, sign: int) -> list[Limit]:
    if given is None:
        return []
    expect(argument, given, Mapping, "a dict from a metric's name to a number")
    for name, bound in given.items():
        if not _is_number(bound):
            raise MCBRLError(f"{argument}[{name!r}] must be a finite number, not {bound!r}.")
    return [Limit(name, float(bound), sign) for name, bound in given.items()]
