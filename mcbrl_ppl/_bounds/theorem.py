"""Theorem 1 of Wang, Won, Hsu and Lee (2012), exactly as printed."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mcbrl_ppl._bounds import assumptions
from mcbrl_ppl._bounds.assumptions import Fault
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.evaluation import evaluated
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import (
    AssumptionError,
    MCBRLError,
    discount_factor,
    expect,
    failure_probability,
    not_negative,
    whole_number,
)
from mcbrl_ppl._support.rounding import confidence, figure, round_up
from mcbrl_solver.compress.graphs.measures import WorldValues
from mcbrl_solver.problem.objective import Objective


@dataclass(frozen=True, kw_only=True, repr=False)
class PacBound:
    """Theorem 1 of the paper, with its parts.

    Attributes:
        policy_size, num_actions, num_observations, num_samples: as in `pac_bound`.
        max_reward, discount, delta, tau, horizon: likewise.
        value_span: the width of the range of values, which no regret can exceed. By default twice
            the value of `max_reward` at every step. With a discount of 1 and no horizon it must be
            given, and takes the place of 2 R_max / (1 − γ).

    Example:
        >>> import mcbrl_ppl as mc
        >>> sizes = {"policy_size": 4, "num_actions": 2, "num_observations": 2}
        >>> theorem = mc.PacBound(**sizes, num_samples=1000, max_reward=1, discount=0.9)
        >>> round(theorem.regret, 2), theorem.is_vacuous
        (4.1, False)
    """

    policy_size: int
    num_actions: int
    num_observations: int
    num_samples: int
    max_reward: float
    discount: float
    delta: float = 0.0
    tau: float = 0.05
    value_span: float | None = None
    horizon: int | None = None

    def __post_init__(self) -> None:
        for name in ("policy_size", "num_actions", "num_observations", "num_samples"):
            whole_number(name, getattr(self, name))
        for name in ("max_reward", "delta"):
            not_negative(name, getattr(self, name))
        if self.value_span is not None:
            not_negative("value_span", self.value_span)
        if self.horizon is not None:
            whole_number("horizon", self.horizon)
        objective = Objective(discount_factor(self.discount, self.horizon), self.horizon)
        if objective.needs_ending and self.value_span is None:
            raise MCBRLError(
                "Theorem 1 needs a limit on values. Give a discount below 1, a horizon, or "
                "PacBound's value_span."
            )
        failure_probability(self.tau)

    @staticmethod
    def of(graph: Graph, solution: Solution, *, tau: float = 0.05) -> PacBound:
        """The theorem for a graph on a solved problem. It raises `MCBRLError` if that does not
        apply.

        Args:
            graph: a policy graph.
            solution: the result of `solve`, on independent draws of a prior.
            tau: the probability that the bound fails.

        Returns:
            A `PacBound`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> solution = mc.solve(mc.compile_prior(mcbrl_models.ipd, 20), max_iterations=2)
            >>> mc.PacBound.of(mcbrl_models.pavlov(), solution).policy_size
            2
        """
        expect("solution", solution, Solution, "the result of solve")
        bound = checked_theorem(graph, evaluated(graph, record_of(solution.problem)), solution, tau)
        if isinstance(bound, Fault):
            raise MCBRLError(f"Theorem 1 does not apply: {bound.text}.")
        return bound

    @property
    def sampling_term(self) -> float:
        """`(2 R_max / (1 − γ)) √(2 ((|π̂||O| + 2) ln|π̂| + |π̂| ln|A| + ln(4/τ)) / K)`

        With a horizon H, 1 / (1 − γ) gives way to 1 + γ + … + γ^(H−1). With neither a
        horizon nor a discount, 2 R_max / (1 − γ) gives way to `value_span`.
        """
        return self._term_at_one_sample / math.sqrt(self.num_samples)

    @property
    def regret(self) -> float:
        """The bound: `sampling_term` plus `delta`."""
        return self.sampling_term + self.delta

    @property
    def is_vacuous(self) -> bool:
        """Whether it says no more than `value_span` does."""
        return self.regret > 0 and self.regret >= widest_regret(self)

    def samples_needed(self, regret: float) -> int:
        """How many worlds a bound would take, at this size and this δ.

        Args:
            regret: the bound that is wanted.

        Returns:
            The least such K.

        Example:
            >>> import mcbrl_ppl as mc
            >>> sizes = {"policy_size": 4, "num_actions": 2, "num_observations": 2}
            >>> mc.PacBound(**sizes, num_samples=1, max_reward=1, discount=0.9).samples_needed(1)
            16815
        """
        if not_negative("regret", regret) <= self.delta:
            raise MCBRLError(
                f"No number of samples brings the bound to {regret:g}: δ alone is {self.delta:g}."
            )
        return max(1, math.ceil((self._term_at_one_sample / (regret - self.delta)) ** 2))

    def __repr__(self) -> str:
        text = (
            f"regret ≤ {round_up(self.regret)} = sampling term {figure(self.sampling_term, 6)} + "
            f"δ {round_up(self.delta, 3)}, with confidence {confidence(self.tau)}"
        )
        widest = figure(widest_regret(self), 6)
        vacuous = f"\nThis is vacuous: no two values differ by more than {widest}."
        return text + (vacuous if self.is_vacuous else "")

    @property
    def _term_at_one_sample(self) -> float:
        size = int(self.policy_size)
        log_count = (size * int(self.num_observations) + 2) * math.log(size) + size * math.log(
            self.num_actions
        )
        return _largest_difference(self) * math.sqrt(2 * (log_count + math.log(4 / self.tau)))


def _largest_difference(bound: PacBound) -> float:
    """W, between two values."""
    objective = Objective(bound.discount, bound.horizon)
    if objective.needs_ending and bound.value_span is not None:
        return bound.value_span
    return objective.total(2.0 * bound.max_reward)


def widest_regret(bound: PacBound) -> float:
    return _largest_difference(bound) if bound.value_span is None else bound.value_span


def pac_bound(
    *,
    policy_size: int,
    num_actions: int,
    num_observations: int,
    num_samples: int,
    max_reward: float,
    discount: float,
    delta: float = 0.0,
    tau: float = 0.05,
    horizon: int | None = None,
) -> float:
    """Theorem 1: with confidence 1 − `tau`, a graph's regret under the prior is at most this.

    It holds if the K worlds are independent draws of the prior.

    Args:
        policy_size: the graph's number of nodes.
        num_actions: the size of A.
        num_observations: the size of O, the whole alphabet of what the agent sees after a step.
        num_samples: K.
        max_reward: the largest absolute reward in any world of the prior.
        discount: γ.
        delta: how far the graph's value on the K worlds may fall short of the best there.
        tau: the probability that the bound fails.
        horizon: the number of steps, if it is finite. The discount may then be 1.

    Returns:
        The bound. `PacBound` also has its parts.

    Example:
        >>> import mcbrl_ppl as mc
        >>> sizes = {"policy_size": 4, "num_actions": 2, "num_observations": 2}
        >>> round(mc.pac_bound(**sizes, num_samples=1000, max_reward=1, discount=0.9), 2)
        4.1
    """
    return PacBound(
        policy_size=policy_size,
        num_actions=num_actions,
        num_observations=num_observations,
        num_samples=num_samples,
        max_reward=max_reward,
        discount=discount,
        delta=delta,
        tau=tau,
        horizon=horizon,
    ).regret


def shortfall(values: WorldValues, solution: Solution) -> float:
    """δ: the solver's upper bound less the graph's own value on the K worlds, rounded up."""
    return max(float(solution.upper - values.values @ solution.problem.weights + values.error), 0.0)


def checked_theorem(
    graph: Graph, values: WorldValues, solution: Solution, tau: float
) -> PacBound | Fault:
    """Theorem 1 as by `theorem_for`, unless these worlds refute a stated `value_range`."""
    failure_probability(tau)
    try:
        assumptions.check_value_range(record_of(solution.problem), values)
    except AssumptionError as error:
        return Fault.of(error)
    return theorem_for(len(graph), shortfall(values, solution), record_of(solution.problem), tau)


def theorem_for(policy_size: int, delta: float, problem: Problem, tau: float) -> PacBound | Fault:
    """The bound, or why there is none."""
    if fault := assumptions.provenance_fault(problem) or assumptions.reward_fault(problem):
        return fault
    low, high = assumptions.value_limits(problem)
    return PacBound(
        policy_size=policy_size,
        num_actions=len(problem.spec.actions),
        num_observations=len(problem.spec.full_observations),
        num_samples=problem.num_worlds,
        max_reward=max(map(abs, assumptions.reward_limits(problem))),
        discount=problem.spec.discount,
        horizon=problem.spec.horizon,
        delta=delta,
        tau=tau,
        value_span=high - low,
    )
