"""What a graph gives up in each world, against a policy made for that world."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._model.labels import Label, label_text
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.evaluation import evaluated
from mcbrl_ppl._support.errors import unknown, whole_number
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.rounding import figure
from mcbrl_solver.base.arrays import Bools, Floats
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.upper.revealed import Revealed, solve_revealed, world_bounds

_DIGITS = 7


class Ceilings(NamedTuple):
    """For each world, a bound on the value of a policy that knows it."""

    values: Floats  # [world], between u(θ) and u(θ) + error
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class WorldLosses:
    """A graph's value and the best possible one, as arrays over the problem's worlds.

    Attributes:
        value: the graph's.
        best: the best policy's if the world were known. For a POMDP it is an upper bound on that.
        parameters: each number of each site, under a name such as `slip[0]`.
        weights: the problem's, which every mean uses. Summaries leave out worlds of no weight.
        names: those of named worlds.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> losses = mc.world_losses(mcbrl_models.pavlov(), mcbrl_models.ipd_world([1, 1, 1, 1]))
        >>> losses.value.round(3), losses.best.round(3)
        (array([60.]), array([100.]))
    """

    value: Floats
    best: Floats
    parameters: Mapping[str, Floats]
    weights: Floats | None = None
    names: tuple[Label, ...] | None = None

    @property
    def loss(self) -> Floats:
        """`best` less `value`."""
        return np.maximum(self.best - self.value, 0)

    def worst(self, count: int = 5) -> list[dict[str, Any]]:
        """The worlds with the largest loss.

        Args:
            count: how many.

        Returns:
            A dict for each, with its figures and parameters. "world" is its name or its number.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> hard, soft = mcbrl_models.ipd_world([0] * 4), mcbrl_models.ipd_world([1] * 4)
            >>> rivals = mc.compile_worlds({"hard": hard, "soft": soft})
            >>> mc.world_losses(mcbrl_models.pavlov(), rivals).worst(1)[0]["world"]
            'soft'
        """
        columns: dict[str, Any] = {"loss": self.loss, "value": self.value, "best": self.best}
        columns, names = {**self.parameters, **columns}, self.names or range(len(self.value))
        order = np.argsort(-self.loss, kind="stable")
        order = order[world_shares(self)[order] > 0]
        if self.parameters:  # draws that are equal are one world
            rows = np.column_stack([*self.parameters.values(), self.value.round(9)])[order]
            order = order[np.sort(np.unique(np.nan_to_num(rows), True, axis=0)[1])]
        order = order[: whole_number("count", count)]
        return [
            {name: values[world].item() for name, values in columns.items()}
            | {"world": names[world]}
            for world in order
        ]

    def by(self, parameter: str, bins: int = 5) -> list[dict[str, float]]:
        """Mean value and loss along one parameter.

        Args:
            parameter: a key of `parameters`.
            bins: how many. They hold about equal weight.

        Returns:
            A dict for each bin.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> rivals = mc.compile_prior(mcbrl_models.ipd, 20)
            >>> len(mc.world_losses(mcbrl_models.pavlov(), rivals).by("cooperation[0]", bins=4))
            4
        """
        if parameter not in self.parameters:
            raise unknown("parameter", parameter, self.parameters)
        values = self.parameters[parameter]
        present = ~np.isnan(values) & (world_shares(self) > 0)
        levels = np.linspace(0, 1, whole_number("bins", bins) + 1)[1:-1]
        cuts = _quantiles(values[present], world_shares(self)[present], levels)
        which = np.searchsorted(cuts, values)
        return [
            {
                "from": float(values[inside].min()),
                "to": float(values[inside].max()),
                "worlds": int(inside.sum()),
                "value": self._mean(self.value, inside),
                "loss": self._mean(self.loss, inside),
            }
            for inside in (present & (which == index) for index in np.unique(which[present]))
        ]

    def telling_parameters(self, count: int) -> list[str]:
        """The parameters across which the loss changes most.

        Args:
            count: how many.

        Returns:
            Their names, the most telling first.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> rivals = mc.compile_prior(mcbrl_models.ipd, 20)
            >>> mc.world_losses(mcbrl_models.pavlov(), rivals).telling_parameters(1)[0][:11]
            'cooperation'
        """
        spread = {name: self._spread(name) for name in self.parameters}
        return sorted(spread, key=lambda name: -spread[name])[:count]

    def __repr__(self) -> str:
        shown = self.telling_parameters(4)
        value, loss = self._mean(self.value), self._mean(self.loss)
        lines = [f"Mean value {figure(value)} and loss {figure(loss)}. The worst worlds:"]
        for row in self.worst(3):
            where = "".join(f", {n} = {parameter_text(self, n, row[n])}" for n in shown)
            lines.append(f"  world {label_text(row['world'])}: loss {figure(row['loss'])}{where}")
        return "\n".join(lines)

    def _mean(self, values: Floats, among: Bools | slice = slice(None)) -> float:
        return float(np.average(values[among], weights=world_shares(self)[among]))

    def _spread(self, parameter: str) -> float:
        """The variance of the mean loss between the parameter's bins."""
        rows, values = self.by(parameter), self.parameters[parameter]
        if not rows:
            return 0.0
        bins = ((row["from"] <= values) & (values <= row["to"]) for row in rows)
        shares = [world_shares(self)[inside].sum() for inside in bins]
        return float(np.cov([row["loss"] for row in rows], aweights=shares, ddof=0))


def parameter_text(losses: WorldLosses, name: str, value: float) -> str:
    """One value of a parameter, with enough digits to place it among the others."""
    values = losses.parameters[name][~np.isnan(losses.parameters[name])]
    if not len(values) or not 1e-4 < abs(values).max() < 1e15:
        return f"{value:.4g}"
    return figure(value, 3, (values.min(), values.max()))


def world_shares(losses: WorldLosses) -> Floats:
    return np.ones(len(losses.value)) if losses.weights is None else losses.weights


def _quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    if not len(values):
        return values
    if (weights == weights[0]).all():
        return np.quantile(values, levels)
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels * weights.sum(), below, values[order])


def world_losses(graph: Graph, problem: MOMDP | World) -> WorldLosses:
    """What the graph loses in each world, against a policy that knows the world.

    Args:
        graph: a policy graph.
        problem: a compiled problem, or one world. `problem.fresh(n)` gives worlds that the graph
            has not seen.

    Returns:
        A `WorldLosses`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> pushover = mcbrl_models.ipd_world([1, 1, 1, 1])
        >>> mc.world_losses(mcbrl_models.tit_for_tat(), pushover).loss.round(3)
        array([40.])
    """
    record = record_of(problem)
    own, ceiling = evaluated(graph, record), ceilings(record)
    # What is within numerical error of 0, as a value or as a loss, is given as 0.
    value = np.where(abs(own.values) > own.error, own.values, 0.0)
    best = np.where(ceiling.values - own.values > ceiling.error + own.error, ceiling.values, value)
    return WorldLosses(value, best, site_columns(record.draws), record.weights, record.world_names)


def has_hidden_states(problem: Problem) -> bool:
    """Whether a ceiling may lie above the best policy's value by more than numerical error."""
    return bool(problem.tables.class_sizes.max() > 1)


def ceiling_tolerance(problem: Problem) -> float:
    """The largest `error` that `ceilings` gives."""
    return 10.0**-_DIGITS * problem.tables.tolerance_scale + 3 * problem.tables.rounding


def ceilings(problem: Problem) -> Ceilings:
    if not has_hidden_states(problem):
        (q, error), tables = problem.revealed_values, problem.tables
        best = tables.best_of_states(q[0])[tables.start.column]
        return Ceilings((tables.start.values() * best).sum(axis=0), error)
    with all_cores() as workers:
        return ceilings_with_leaves(problem.space, _DIGITS, workers)[0]


def ceilings_with_leaves(space: Space, digits: int, workers: Workers) -> tuple[Ceilings, Revealed]:
    """u(θ): a fixed function of the world, and at least what any policy is worth in it."""
    revealed = solve_revealed(space, 10.0**-digits * space.tables.tolerance_scale, workers)
    return Ceilings(world_bounds(space, revealed), revealed.error), revealed
