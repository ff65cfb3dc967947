"""What the bounds rest on, and the words for it when it fails."""

import numpy as np

from mcbrl_ppl._problem import MOMDP
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.graphs.fitting import constant_graph
from mcbrl_solver.graphs.measures import WorldValues, world_values
from mcbrl_solver.upper.informed import informed_values

_ORIGINS = {
    "posterior": "the worlds are draws from the posterior by MCMC, which are not independent",
    "reweighted": "the worlds were reweighted, so they are not a sample of the prior",
    "given draws": "the draws were given, so they are not known to be independent draws of the "
    "prior",
    "given worlds": "the worlds were given, not drawn from a prior",
}


def origin_fault(problem: MOMDP) -> str | None:
    return _ORIGINS.get(problem.origin)


def reward_fault(problem: MOMDP) -> str | None:
    """The rewards of K draws prove nothing about those of the next."""
    if problem._frame.reward_range is not None or problem._rewards_vary is False:
        return None
    cause = (
        "the rewards depend on a draw"
        if problem._rewards_vary
        else "JAX cannot trace the model to see whether its rewards depend on a draw"
    )
    return f"{cause}, so the world must state reward_range=(least, most)"


def reward_limits(problem: MOMDP) -> tuple[float, float]:
    return problem._frame.reward_range or problem._reward_limits


def value_limits(problem: MOMDP) -> tuple[float, float]:
    """Every policy's value in every world lies here. Its width is the B of the proofs."""
    frame = problem._frame
    if frame.value_range is not None:
        return frame.value_range
    low, high = reward_limits(problem)
    if frame.terminal:
        low, high = min(low, 0.0), max(high, 0.0)
    return low / (1 - frame.discount), high / (1 - frame.discount)


def check_value_range(problem: MOMDP, graph: WorldValues | None) -> None:
    """Raise if some policy is seen to leave a stated `value_range` in one of these worlds.

    In an MDP the best and the worst policy are found, so the check is complete. In a POMDP they
    cannot be, and the graph and each constant action stand in for them.
    """
    if problem._frame.value_range is None:
        return
    model, tables, (low, high) = problem._model, problem._tables, problem._frame.value_range
    seen = {} if graph is None else {"the graph": graph}
    with all_cores() as workers:
        if problem._frame.is_mdp:
            for name, sign in (("the best policy", 1.0), ("the worst policy", -1.0)):
                q, error = informed_values(tables, 1e-9 * (high - low), workers, sign=sign)
                starts = tables.start.values() * q.max(axis=1)[tables.start.column]
                seen[name] = WorldValues(sign * starts.sum(axis=0), error, 0.0)
        else:
            for number, action in enumerate(problem.actions):
                seen[f"always {action!r}"] = world_values(
                    model, constant_graph(model, number), workers, 7
                )
    for name, (values, error, _) in seen.items():
        for value in values[np.abs(values - np.clip(values, low, high)) > error][:1]:
            raise AssumptionError(
                f"{name} is worth {value:.6g} in one draw, outside value_range ({low:g}, {high:g})"
            )
