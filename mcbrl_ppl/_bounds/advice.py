"""Which one setting would shrink a certificate most. No bound uses these forecasts.

Each function forecasts gains: how far the bound would fall, by the keys of `REMEDIES`.
"""

import numpy as np

from mcbrl_ppl._bounds import assumptions, terms
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.evidence import MORE, Evidence
from mcbrl_ppl._bounds.planned import PlannedScores
from mcbrl_ppl._bounds.scores import WorldScores
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import ceiling_tolerance
from mcbrl_ppl._policies.kinds import ExactPolicy
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import warn
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.base.arrays import Bools, Floats
from mcbrl_solver.compress.graphs.measures import measure_use

_WORTH_NAMING = 0.1  # of the bound
_FEWEST_ROUNDS = 6  # that show a trend; the first few often leave the lower bound where it was
_ALLOWANCES = 8  # for numerical error, that a bound may hold however much work went into it
# A narrower range costs no time, so its gain counts twice once it is this share of the bound.
_LARGE_GAIN = 0.25
_LARGE_OFFSET = 1000  # times the range of values; tolerances grow with the values themselves
_ROUGHLY = 1e-3  # of the largest value
_LUCKY_SAMPLE = 100  # worlds; luck in a smaller sample is no excuse, but a reason for more
_LARGEST_SHARE = 0.5  # of the value, beyond which a percentage says little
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


def relative(regret: float, interval: tuple[float, float], problem: Problem) -> float | None:
    """A share of a gain, or of a pure cost. That of a net loss, or of nearly 0, means nothing."""
    is_cost = assumptions.value_limits(problem)[1] <= 0
    size = -interval[1] if is_cost else interval[0]
    return regret / size if regret < _LARGEST_SHARE * size else None


def overfitting_warning(
    planned: PlannedScores, own: WorldScores, fresh: WorldScores, weights: Floats
) -> str | None:
    """Losses vary far less between worlds than values do, so they show overfitting sooner."""
    before, loss = mean_loss(planned, own), float(fresh.loss @ weights)
    spread = float(np.sqrt((fresh.loss - loss) ** 2 @ weights))
    noise = 4 * spread * np.sqrt(weights @ weights) + 10 * (own.error + fresh.error)
    noise += 2 * spread / np.sqrt(max(planned.problem.num_worlds, _LUCKY_SAMPLE))
    noise += 4 * planned.pilot.standard_error if planned.pilot else 0.0
    if loss - before <= max(0.25 * loss, float(noise)):
        return None
    values = planned.mean, float(fresh.value @ weights)
    can_refine = planned.exact and planned.problem.source
    warning = (
        f"K = {planned.problem.num_worlds:,} is too small for this prior. The policy is worth "
        f"{figure(values[0], 4, values)} on its own worlds and {figure(values[1], 4, values)} "
        f"on fresh ones, where it falls {figure(loss, 3)} short of each world's own bound instead "
        f"of {figure(before, 3, [loss])}. "
    )
    warning += "Give plan some seconds of refine=, or use" if can_refine else "Use"
    warn(warning := warning + " more samples.")
    return warning


def mean_loss(planned: PlannedScores, own: WorldScores) -> float:
    return float(np.average(own.loss, weights=None if planned.pilot else planned.problem.weights))


def _num_scored(planned: PlannedScores, own: WorldScores) -> int:
    return min(planned.problem.num_worlds, len(own.value))


def certain_gains(
    planned: PlannedScores, solution: Solution, sample_value: float
) -> dict[str, float]:
    """Forecast what each setting would gain for a whole prior, whose bound is the solver's gap."""
    problem, gap = planned.problem, solution.upper - max(solution.lower, sample_value)
    # The allowance for rounding grows with the largest reward, and no solve removes it.
    rounding = min(gap, _ALLOWANCES * problem.tables.rounding)
    gains = {
        "size": solution.lower - sample_value,
        _SOLVER_LIMITS[solution.stop_reason]: gap - rounding,
    }
    if rounding >= max(gains.values()) and _unused_penalties(planned).any():
        gains["available"] = rounding
    return gains


def sampling_gains(
    planned: PlannedScores,
    solution: Solution,
    own: WorldScores,
    evidence: Evidence,
    parts: dict[str, float],
) -> dict[str, float]:
    """Forecast what each setting would gain for a bound that rests on fresh draws."""
    assert evidence.fresh is not None
    loss, count, value = evidence.fresh.loss, _num_scored(planned, own), planned.mean
    luck = np.hypot(loss.std() / np.sqrt(count), terms.standard_error(loss))
    overfitting = loss.mean() - own.loss.mean() - 2 * luck
    if count < MORE * evidence.replicate_size:  # otherwise it is the replicates that are too small
        overfitting = max(overfitting, parts["generalisation"] - evidence.slack)
    return {
        **planning_gains(solution, value),
        "num_samples": float(overfitting) / 2,
        "num_fresh": parts["fresh_draws"] * 0.6 * evidence.is_count_given,
        "effort": np.inf if evidence.was_interrupted else evidence.gain_from_effort,
    }


def planning_gains(solution: Solution, sample_value: float) -> dict[str, float]:
    return {
        "size": solution.lower - sample_value,
        _SOLVER_LIMITS[solution.stop_reason]: _gain_from_longer_solve(solution, sample_value),
    }


def range_gains(
    planned: PlannedScores, own: WorldScores, evidence: Evidence, found: Certificate
) -> dict[str, float]:
    """Forecast what a narrower range of values would gain, by taking the first term again in it."""
    problem = planned.problem
    fresh, (low, high), failure = evidence.fresh, evidence.limits, found.tau / 2
    assert fresh is not None
    margin = (high - low) * np.log(1 / failure) / len(fresh.value)  # about what the range adds
    if margin < _WORTH_NAMING * (found.regret or 0.0):
        return {}

    def gain(least: float, most: float) -> float:
        narrow = min(least, fresh.value.min()), max(most, fresh.ceiling.max())
        scores = fresh._replace(largest_loss=min(fresh.largest_loss, 2 * (most - least)))
        term = terms.graph_loss(scores, own, evidence.planned_fresh, narrow, failure)
        fall = (found.loss_upper or 0.0) - term.bound
        return 2 * fall if fall > _LARGE_GAIN * (found.regret or 0.0) else fall

    with all_cores() as workers:
        tolerance = _ROUGHLY * problem.tables.value_scale
        worst = assumptions.extreme_values(problem, -1.0, tolerance, workers)
    gains = {"value_range": gain(worst.values.min(), own.ceiling.max())}
    if problem.present:  # a stated range is about the model's own start
        gains = {}
    if (is_penalty := _unused_penalties(planned)).any():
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


def _unused_penalties(planned: PlannedScores) -> Bools:
    """[pair], whether it always pays a huge penalty, is never taken, and could be forbidden."""
    problem, tables = planned.problem, planned.problem.tables
    if not isinstance(planned.policy, ExactPolicy):  # runs cannot show what is never done
        return np.zeros(tables.pairs.size, bool)
    space, automaton = problem.space, planned.policy.automaton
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
