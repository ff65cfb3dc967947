"""What a policy is worth beside two baselines and two bounds, and what information could add."""

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds.certificate import HELD_OUT, Certificate
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.graphs.losses import Ceilings, ceiling_tolerance, has_hidden_states
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.rounding import decimals, fixed, interval_text, percent_confidence
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.base.workers import Stopped
from mcbrl_solver.compress.graphs.measures import world_values

TITLES = {
    "mean_world": "Planning for the mean world",
    "without_memory": "Best rule found without memory",
    "policy": "This policy",
    "any_policy": "The bound on any policy",
    "known_world": "Knowing the world",
}
_DIGITS = 8


class Baseline(NamedTuple):
    """A value that a plan compares, as a mean over its K worlds."""

    name: str  # a key of `TITLES`, or a rival policy's name
    value: float
    difference: float | None  # from the one before; or for a rival, the lead of the plan's policy
    standard_error: float | None  # of that; 0 if the worlds are the whole prior


class Information(NamedTuple):
    """Intervals for the expected value of perfect information, each as (lower, upper).

    That value is what the best policy would gain from being told the world before its first step.
    """

    on_worlds: tuple[float, float]  # on the K worlds, with certainty
    on_prior: tuple[float, float] | None  # with the certificate's confidence, if it has a bound


def baseline_rows(
    policy: Floats,
    value: float,
    noise: float,
    solution: Solution,
    ceiling: Ceilings | None,
    search: PolicySearch,
    seconds: float | None = None,
) -> tuple[Baseline, ...]:
    """The five values, for a solution and a ceiling from `with_ceiling`.

    `policy[world]` has the mean `value`, to which runs add the standard error `noise`. There are no
    rows if they would take longer than `seconds`.
    """
    problem, vectors = record_of(solution.problem), nodes_of(solution.alpha_vectors)
    space, weights = problem.space, problem.weights
    try:
        with all_cores(seconds) as workers:
            mean, rule = (
                world_values(space, own, workers, _DIGITS, search.graph_config).values
                for own in search.baselines(workers)
            )
            workers.raise_if_stopped()
    except Stopped:
        return ()
    # The bound has no value in each world, so the solver's policy stands in for how it varies.
    assert vectors.entry_nodes is not None
    rows = vectors.nodes.rows(vectors.entry_nodes[: len(space.start_visible)])
    solved = (space.starts.mass * vectors.values[rows]).sum(axis=0)
    bound = solved + solution.upper - solved @ weights
    if ceiling is None:
        mean, known = np.maximum(solved, mean), bound
    else:
        known = ceiling.values
    values = np.array([mean, rule, policy, bound, known])
    errors = np.array([world_error(step, problem) for step in np.diff(values, axis=0)])
    errors[1:3] = np.maximum(errors[1:3], noise)
    most = solution.upper if ceiling is None else float(known @ weights)
    means = [*(values[:2] @ weights).tolist(), value, solution.upper, most]
    columns = means, [None, *np.diff(means).tolist()], [None, *errors.tolist()]
    return tuple(map(Baseline, TITLES, *columns))


def world_error(values: Floats, problem: Problem) -> float:
    """The standard error of the mean of `values[world]`, as one over the prior."""
    if problem.is_whole_prior:
        return 0.0
    weights = problem.weights
    variance = (values - values @ weights) ** 2 @ weights**2
    return float(np.sqrt(variance * len(weights) / max(len(weights) - 1, 1)))


def information(
    rows: tuple[Baseline, ...], solution: Solution, certificate: Certificate
) -> Information:
    """The value of knowing the world, less the optimal value, with each taken at both its ends.

    With hidden states the first has only an upper bound, so the lower end is 0.
    """
    problem, known = record_of(solution.problem), rows[-1].value
    is_hidden = has_hidden_states(problem)
    on_worlds = 0.0, 0.0
    if np.count_nonzero(problem.weights) > 1:
        error, baseline = ceiling_tolerance(problem), max(row.value for row in rows[:2])
        attained = max(solution.lower, baseline - error)
        if certificate.sample_standard_error is None:  # otherwise δ is only an estimate
            attained = max(attained, solution.upper - certificate.delta)
        lower = 0.0 if is_hidden else known - error - solution.upper
        on_worlds = max(lower, 0.0), max(known - attained, 0.0)
    if problem.is_whole_prior:
        return Information(on_worlds, on_worlds)
    # The certificate's terms enclose the optimal policy's mean loss, which is the same quantity.
    least, most = certificate.optimal_loss_lower, certificate.loss_upper
    if least is None or most is None:
        return Information(on_worlds, None)
    return Information(on_worlds, (0.0 if is_hidden else least, max(most, least)))


def information_text(found: Information, certificate: Certificate) -> str:
    """The intervals in words, to follow "The expected value of perfect information is"."""
    text = interval_text(*found.on_worlds)
    if certificate.regret is not None and not certificate.num_fresh:
        return text
    text += " on these worlds"
    if found.on_prior is not None:
        confidence = percent_confidence(certificate.tau)
        scope = "on the held-out draws" if certificate.scope == HELD_OUT else "over the prior"
        text += f",\nand {interval_text(*found.on_prior)} {scope}, with {confidence}"
    return text


def value_places(values: list[float], problem: Problem) -> int:
    """Three decimal places, or more for values that are small but not just numerical error."""
    tolerance = ceiling_tolerance(problem)
    return decimals([value for value in values if abs(value) > tolerance], least=3)


def baseline_cells(rows: tuple[Baseline, ...], problem: Problem) -> list[tuple[str, str, str]]:
    """For each row its title, its value, and the step up to it with two standard errors."""
    titles = dict(TITLES)
    if has_hidden_states(problem):
        titles["known_world"] += ", at most"
    places = value_places([row.value for row in rows], problem)
    cells = []
    for row in rows:
        step = "" if row.difference is None else fixed(row.difference, places, sign="+")
        if round(error := 2 * (row.standard_error or 0.0), places):
            step += f" ± {fixed(error, places)}"
        cells.append((titles[row.name], fixed(row.value, places), step))
    return cells


def aligned_lines(cells: list[tuple[str, str, str]]) -> list[str]:
    left, right = (max(len(row[column]) for row in cells) for column in (0, 1))
    return [f"{title:<{left}} {value:>{right}}  {step}".rstrip() for title, value, step in cells]
