"""What the bounds rest on, and the words for it when it fails."""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import to_twelve_digits
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.graphs.fitting import constant_graph
from mcbrl_solver.compress.graphs.measures import WorldValues, world_values
from mcbrl_solver.upper.informed import informed_values


class Cause(Enum):
    """The kinds of reason for which a regret bound is missing."""

    NOT_INDEPENDENT = auto()
    NO_MODEL = auto()
    NO_GRAPH = auto()
    OTHER_GOAL = auto()
    UNKNOWN_REWARDS = auto()
    UNKNOWN_LENGTH = auto()
    INTERRUPTED = auto()
    FAILED_CHECK = auto()  # a draw has refuted what the model states, so neither bound holds


class Fault(NamedTuple):
    """Why a guarantee is missing."""

    cause: Cause
    text: str  # to follow "because"

    @staticmethod
    def of(error: AssumptionError) -> "Fault":
        return Fault(Cause.FAILED_CHECK, f"a check failed: {str(error).rstrip('.')}")


def provenance_fault(problem: Problem) -> Fault | None:
    text = problem.provenance.why_not_independent
    return None if text is None else Fault(Cause.NOT_INDEPENDENT, text)


def reward_fault(problem: Problem) -> Fault | None:
    """The rewards of K draws prove nothing about those of the next, nor about how many it pays."""
    if fault := _length_fault(problem):
        return fault
    if problem.spec.reward_range is not None or problem.rewards.vary is False:
        return None
    cause = (
        "the rewards depend on a draw"
        if problem.rewards.vary
        else "JAX cannot trace the model to see whether its rewards depend on a draw"
    )
    text = f"{cause}, so the world must state reward_range=(least, most)"
    return Fault(Cause.UNKNOWN_REWARDS, text)


def _length_fault(problem: Problem) -> Fault | None:
    spec = problem.spec
    if not spec.objective.needs_ending or spec.value_range or _longest_run(problem) < math.inf:
        return None
    text = (
        "the discount is 1, and no limit on the length of a run is known for the whole prior, so "
        "the world must state value_range=(least, most) or a horizon"
    )
    return Fault(Cause.UNKNOWN_LENGTH, text)


def _longest_run(problem: Problem) -> float:
    """The steps that no policy can expect to exceed in any world of the prior; T in the proofs."""
    if problem.is_whole_prior:
        return problem.tables.objective.longest_run
    # Only a trace shows what no draw can change. Plain calls may agree by luck.
    is_traced = problem.source is not None and problem.source.is_vectorised
    return problem.rewards.longest_run if is_traced else math.inf


def reward_limits(problem: Problem) -> tuple[float, float]:
    return problem.spec.reward_range or problem.rewards.limits


def value_limits(problem: Problem) -> tuple[float, float]:
    """Every policy's value in every world lies here. Its width is the B of the proofs."""
    spec = problem.spec
    if spec.value_range is not None:
        return spec.value_range
    objective, (low, high) = spec.objective, reward_limits(problem)
    if objective.needs_ending:
        objective = replace(objective, longest_run=_longest_run(problem))
        if objective.longest_run == math.inf:
            return -math.inf if low < 0 else 0.0, math.inf if high > 0 else 0.0
    final = (spec.has_final_reward and spec.reward_range) or problem.tables.final_limits
    return objective.value_range(low, high, spec.can_end, final)


def check_value_range(problem: Problem, graph: WorldValues | None) -> None:
    """Raise if some policy is seen to leave a stated `value_range` in one of these worlds.

    In an MDP the best and the worst policy are found, so the check is complete. In a POMDP they
    cannot be, and the graph and each constant action stand in for them.
    """
    if problem.spec.value_range is None:
        return
    space, (low, high) = problem.space, problem.spec.value_range
    seen = {} if graph is None else {"the graph": graph}
    with all_cores() as workers:
        if problem.spec.is_mdp:
            for name, sign in (("the best policy", 1.0), ("the worst policy", -1.0)):
                seen[name] = extreme_values(problem, sign, 1e-9 * (high - low), workers)
        else:
            where = "" if problem.spec.available is None else " where that is available"
            for number, action in enumerate(problem.spec.actions):
                seen[f"always {to_twelve_digits(action)!r}{where}"] = world_values(
                    space, constant_graph(space, number), workers, 7
                )
    for name, (values, error, _) in seen.items():
        for value in values[np.abs(values - np.clip(values, low, high)) > error][:1]:
            raise AssumptionError(
                f"{name} is worth {figure(value, 6, (low, high))} in one draw, outside "
                f"value_range ({low:.12g}, {high:.12g})"
            )


def extreme_values(
    problem: Problem, sign: float, tolerance: float, workers: Workers
) -> WorldValues:
    """The best policy's value in each world, or with `sign` -1 the worst policy's.

    With hidden states these are outer bounds on them.
    """
    tables = problem.tables
    q, error = informed_values(tables, tolerance, workers, sign=sign)
    starts = tables.start.values() * tables.best_of_states(q[0])[tables.start.column]
    return WorldValues(sign * starts.sum(axis=0), error, 0.0)
