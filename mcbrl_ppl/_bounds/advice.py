"""Which one setting would shrink a certificate most. No bound uses these forecasts.

Each function forecasts gains: how far the bound would fall, by the keys of `REMEDIES`.
"""

import numpy as np

from mcbrl_ppl._bounds import assumptions, terms
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.evidence import MORE, Evidence
from mcbrl_ppl._bounds.scores import WorldScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import ceiling_tolerance
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Bools, Floats
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import measure_use

_WORTH_NAMING = 0.1  # of the bound
_FEWEST_ROUNDS = 6  # that show a trend; the first few often leave the lower bound where it was
_ALLOWANCES = 8  # for numerical error, that a bound may hold however much work went into it
# A narrower range costs no time, so its gain counts twice once it is this share of the bound.
_LARGE_GAIN = 0.25
_LARGE_OFFSET = 1000  # times the range of values; tolerances grow with the values themselves
_ROUGHLY = 1e-3  # of the largest value
_SOLVER_LIMITS = {
    "time": "time_limit", "iterations": "max_iterations", "memory": "memory_limit",
    "precision": "precision", "interrupted": "finish",
}  # fmt: skip


def remedy(problem: Problem, gains: dict[str, float], regret: float, error: float) -> str:
    """A key of `REMEDIES`. Only a bound that is all numerical `error` is said to be final."""
    low, high = assumptions.value_limits(problem)
    has_offset = 0 < _LARGE_OFFSET * (high - low) < max(low, -high)
    if has_offset and regret <= _ALLOWANCES * (error + ceiling_tolerance(problem)):
        return "offset"
    if regret <= _ALLOWANCES * error and gains.get("available", 0) <= _WORTH_NAMING * regret:
        return "none"
    best = max(gains, key=lambda name: gains[name])
    return best if gains[best] > _WORTH_NAMING * regret else "several"


def certain_gains(
    problem: Problem, automaton: Automaton, solution: Solution, sample_value: float
) -> dict[str, float]:
    """Forecast what each setting would gain for a whole prior, whose bound is the solver's gap."""
    gap = solution.upper - max(solution.lower, sample_value)
    # The allowance for rounding grows with the largest reward, and no solve removes it.
    rounding = min(gap, _ALLOWANCES * problem.tables.rounding)
    gains = {
        "size": solution.lower - sample_value,
        _SOLVER_LIMITS[solution.stop_reason]: gap - rounding,
    }
    if rounding >= max(gains.values()) and _unused_penalties(problem, automaton).any():
        gains["available"] = rounding
    return gains


def sampling_gains(
    solution: Solution, own: WorldScores, evidence: Evidence, parts: dict[str, float]
) -> dict[str, float]:
    """Forecast what each setting would gain for a bound that rests on fresh draws."""
    assert evidence.fresh is not None
    loss, count, value = evidence.fresh.loss, len(own.loss), float(own.value.mean())
    luck = np.hypot(loss.std() / np.sqrt(count), terms.standard_error(loss))
    overfitting = loss.mean() - own.loss.mean() - 2 * luck
    if count < MORE * evidence.replicate_size:  # otherwise it is the replicates that are too small
        overfitting = max(overfitting, parts["generalisation"] - evidence.slack)
    return {
        "size": solution.lower - value,
        _SOLVER_LIMITS[solution.stop_reason]: _gain_from_longer_solve(solution, value),
        "num_samples": float(overfitting) / 2,
        "num_fresh": parts["fresh_draws"] * 0.6 * evidence.is_count_given,
        "effort": np.inf if evidence.was_interrupted else evidence.gain_from_effort,
    }


def range_gains(
    problem: Problem, automaton: Automaton, own: WorldScores, evidence: Evidence, found: Certificate
) -> dict[str, float]:
    """Forecast what a narrower range of values would gain, by taking the first term again in it."""
    fresh, (low, high), failure = evidence.fresh, assumptions.value_limits(problem), found.tau / 2
    assert fresh is not None
    margin = (high - low) * np.log(1 / failure) / len(fresh.value)  # about what the range adds
    if margin < _WORTH_NAMING * (found.regret or 0.0):
        return {}

    def gain(least: float, most: float) -> float:
        narrow = min(least, fresh.value.min()), max(most, fresh.ceiling.max())
        term = terms.graph_loss(fresh, own, evidence.planned_fresh, narrow, failure)
        fall = (found.loss_upper or 0.0) - term.bound
        return 2 * fall if fall > _LARGE_GAIN * (found.regret or 0.0) else fall

    with all_cores() as workers:
        tolerance = _ROUGHLY * problem.tables.value_scale
        worst = assumptions.extreme_values(problem, -1.0, tolerance, workers)
    gains = {"value_range": gain(worst.values.min(), own.ceiling.max())}
    if (is_penalty := _unused_penalties(problem, automaton)).any():
        least, most = (_rewards(problem, end)[~is_penalty] for end in (np.minimum, np.maximum))
        objective = problem.tables.objective
        rest = objective.value_range(least.min(), most.max(), problem.spec.can_end)
        gains["available"] = gain(*rest)
    return gains


def _gain_from_longer_solve(solution: Solution, sample_value: float) -> float:
    """Half of what the lower bound gained since a quarter of the solve, and at most the gap."""
    history, gap = solution.history, solution.upper - max(solution.lower, sample_value)
    if len(history) <= _FEWEST_ROUNDS:
        return gap / 2
    spent = [r.iteration if solution.stop_reason == "iterations" else r.seconds for r in history]
    earlier = history[max(int(np.searchsorted(spent, spent[-1] / MORE, "right")) - 1, 0)]
    return min(gap, (solution.lower - earlier.lower) / 2)


def _rewards(problem: Problem, end: np.ufunc) -> Floats:
    """[pair], the least or the largest reward among its outcomes, in any of the worlds."""
    reward = problem.tables.outcomes.reward
    pools = np.array([reward.pool.min(axis=1), reward.pool.max(axis=1)])
    return end.reduceat(end.reduce(reward.scale * pools[:, reward.source]), reward.start[:-1])


def _unused_penalties(problem: Problem, automaton: Automaton) -> Bools:
    """[pair], whether it always pays a huge penalty, is never taken, and could be forbidden."""
    tables, space = problem.tables, problem.space
    is_huge = _rewards(problem, np.maximum) < -tables.objective.per_step(tables.tolerance_scale)
    is_huge &= tables.tolerance_scale < tables.value_scale  # they are equal if no reward is huge
    # Availability may depend only on what is visible. Axes: [visible state, action]
    place = tables.visible[tables.pairs.state], tables.pairs.action
    is_needed = np.zeros(tables.available.shape, bool)
    np.logical_or.at(is_needed, place, ~is_huge)
    is_needed |= ~is_needed.any(axis=1, keepdims=True)
    if not is_needed[place].all():
        with all_cores() as workers:
            use = measure_use(space, automaton, workers, 1e-3)
        full_obs, head = use.full_obs[use.flow > 0], use.head[use.flow > 0]
        is_needed[full_obs // tables.num_observations, automaton.action[head]] = True
        starts = space.start_visible
        is_needed[starts, automaton.action[automaton.start[starts]]] = True
    return ~is_needed[place]
