"""Value and Theorem 1 against the size of the graph."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds.assumptions import Fault
from mcbrl_ppl._bounds.theorem import checked_theorem
from mcbrl_ppl._policies.graphs.building import needed_actions, total_graph, with_use
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.evaluation import evaluated
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import MCBRLError, expect, failure_probability, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._support.rounding import decimals, fixed, round_up


class SizeRow(NamedTuple):
    """One graph of a `Tradeoff`.

    Attributes:
        size, graph: its number of nodes, and the graph itself.
        sample_value, fresh_value: its value on the K worlds, and on fresh ones if there are any.
        fresh_standard_error: of its difference there from the full graph.
        pac_bound: Theorem 1's bound on its regret, if that applies.

    Example:
        >>> import mcbrl_ppl as mc
        >>> row = mc.size_tradeoff(mc.solve(mc.MDP([[[1]]], [[2]], 0.5))).rows[0]
        >>> row.size, round(row.sample_value, 3)
        (1, 4.0)
    """

    size: int
    sample_value: float
    fresh_value: float | None
    fresh_standard_error: float | None
    pac_bound: float | None
    graph: Graph


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff:
    """Value against size, as `size_tradeoff` measured it.

    Attributes:
        rows: each a `SizeRow`, with the smallest graph first and the full one last.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.size_tradeoff(mc.solve(mcbrl_models.tiger_world()), sizes=[1]).rows[-1].size
        5
    """

    rows: tuple[SizeRow, ...]

    @property
    def tightest(self) -> SizeRow:
        """The row with the least Theorem 1 bound. The theorem holds for all sizes at once."""
        if any(row.pac_bound is None for row in self.rows):
            raise MCBRLError("Theorem 1 does not apply to this problem. PacBound.of says why.")
        return min(self.rows, key=lambda row: row.pac_bound or 0.0)

    def __repr__(self) -> str:
        lines = [f"{'nodes':>6} {'on the K worlds':>16} {'on fresh ones':>14} {'Theorem 1':>10}"]
        places = decimals([row.sample_value for row in self.rows], least=3)
        for row in self.rows:
            own = fixed(row.sample_value, places)
            fresh = "-" if row.fresh_value is None else fixed(row.fresh_value, places)
            bound = "-" if row.pac_bound is None else round_up(row.pac_bound)
            lines.append(f"{row.size:>6} {own:>16} {fresh:>14} {bound:>10}")
        return "\n".join(lines)


def size_tradeoff(
    solution: Solution,
    sizes: Iterable[int] = (1, 2, 4, 8, 16, 32),
    *,
    num_fresh: int = 4000,
    tau: float = 0.05,
    seed: int = 0,
) -> Tradeoff:
    """Fit a graph within each size, and measure it beside the full graph.

    The fresh worlds are not those of `certify`, so a graph chosen here can still be certified.
    A size too small for an available action in every state is left out.

    Args:
        solution: the result of `solve`.
        sizes: limits on the number of nodes.
        num_fresh: new draws of the prior to evaluate each graph in.
        tau: the probability that Theorem 1 fails.
        seed: for the fits and the draws.

    Returns:
        A `Tradeoff`, which prints as a table.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> tradeoff = mc.size_tradeoff(mc.solve(mcbrl_models.tiger_world()), sizes=[1])
        >>> [(row.size, round(row.sample_value, 1)) for row in tradeoff.rows]
        [(1, -20.0), (5, 19.4)]
    """
    expect("solution", solution, Solution, "the result of solve")
    return tradeoff_of(PolicySearch(solution, seed), sizes, num_fresh, failure_probability(tau))


def tradeoff_of(search: PolicySearch, sizes: Iterable[int], num_fresh: int, tau: float) -> Tradeoff:
    solution, problem, config, fresh = search.policy, search.problem, search.graph_config, None
    assert isinstance(solution, Solution)
    wanted = sorted({whole_number("Each size", size) for size in sizes})
    limits = [None, *(size for size in wanted if size >= len(needed_actions(problem)))]
    if problem.source is not None:
        fresh = problem.source.draw(whole_number("num_fresh", num_fresh, 2), "explore", search.seed)
    rows: dict[int, SizeRow] = {}
    with progress_bar("Fitting graphs", len(limits)) as update, all_cores() as workers:
        for limit, partial in zip(limits, search.graphs(limits, workers), strict=True):
            graph = with_use(total_graph(partial, problem, limit, config), problem, config, workers)
            values = evaluated(graph, problem)
            mean = error = None
            if fresh is not None:
                fresh_values = evaluated(graph, fresh, 7).values
                if limit is None:
                    full_values = fresh_values
                mean = float(fresh_values.mean())
                error = float(np.std(fresh_values - full_values, ddof=1) / np.sqrt(num_fresh))
            bound = checked_theorem(graph, values, solution, tau)
            regret = None if isinstance(bound, Fault) else bound.regret
            value = float(values.values @ problem.weights)
            row = SizeRow(len(graph), value, mean, error, regret, graph)
            rows[row.size] = max(rows.get(row.size, row), row, key=lambda row: row.sample_value)
            update(completed=limits.index(limit) + 1)
    return Tradeoff(tuple(rows[size] for size in sorted(rows)))
