"""`Comparison`: the runs of several agents in the same worlds, with the same luck."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._policies.agents.simulation import (
    Estimate,
    Runs,
    Units,
    estimate,
    mean_and_error,
    units_of,
    world_shares,
)
from mcbrl_ppl._support.errors import MCBRLError, unknown, whole_number
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.upper.informed import informed_values

_TOLERANCE = 1e-8  # of the tables' `tolerance_scale`


def _totals(runs: Runs) -> Floats:
    return runs.totals


def shared_out(num_worlds: int, repeat: int, repeats: int) -> Ints:
    """The worlds of one repeat."""
    return np.arange(repeat % num_worlds, num_worlds, repeats)


def _losses(tables: Tables, regrets: Floats, world: Ints, runs: Runs) -> Floats:
    """[world, run]"""
    step, pair = (
        np.arange(runs.actions.shape[2]),
        tables.pairs.number[runs.states[..., :-1], runs.actions],
    )
    charged = regrets[np.minimum(step, len(regrets) - 1), pair, world[:, None, None]]
    return np.where(runs.actions >= 0, charged, 0) @ runs.discount**step


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` measured.

    Standard errors treat the repeats as the independent units, since the runs of one repeat share a
    policy. With one repeat the worlds are the units, unless they are the whole prior: then only the
    runs within each world add error. Means and errors use the worlds' weights.

    Attributes:
        runs: for each agent's name, a `Runs` for each repeat.
        worlds: the problem in which they ran.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agents = {"Pavlov": mc.GraphAgent(mcbrl_models.pavlov())}
        >>> found = mc.compare(agents, mcbrl_models.ipd_world([1] * 4), steps=10, runs=2)
        >>> found.names, found.steps
        (('Pavlov',), 10)
    """

    runs: Mapping[str, Sequence[Runs]]
    worlds: MOMDP | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The agents'."""
        return tuple(self.runs)

    @property
    def steps(self) -> int:
        """The most in a run."""
        return self.runs[self.names[0]][0].rewards.shape[2]

    def mean(self, name: str, score: Callable[[Runs], Floats] = _totals) -> Estimate:
        """One agent's mean score.

        Args:
            name: the agent's.
            score: maps `Runs` to an array `[world, run]`. By default it is the undiscounted total.

        Returns:
            An `Estimate`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agents = {"Pavlov": mc.GraphAgent(mcbrl_models.pavlov())}
            >>> found = mc.compare(agents, mcbrl_models.ipd_world([1] * 4), steps=10, runs=2)
            >>> found.mean("Pavlov", lambda runs: runs.rewards[..., 0])
            3.00 ± 0.00
        """
        return estimate(self._units(name, score))

    def difference(
        self, name: str, other: str, score: Callable[[Runs], Floats] = _totals
    ) -> Estimate:
        """One agent's score less another's, run by run, so that their shared noise cancels.

        Args:
            name, other: the agents'.
            score: as in `mean`.

        Returns:
            An `Estimate`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agents = {"kind": mcbrl_models.pavlov(), "mean": mcbrl_models.always_defect()}
            >>> agents = {name: mc.GraphAgent(graph) for name, graph in agents.items()}
            >>> found = mc.compare(agents, mcbrl_models.ipd_world([1] * 4), steps=10, runs=2)
            >>> found.difference("mean", "kind")
            20.00 ± 0.00
        """
        mine, theirs = self._units(name, score), self._units(other, score)
        return estimate(mine._replace(scores=mine.scores - theirs.scores))

    def loss(self, name: str, other: str | None = None) -> Estimate:
        """What an agent's discounted return falls short of knowing the world and its state.

        Each step is charged γᵗ·(V*(s) − Q*(s, a)) in the true world. That has the same mean as
        the difference of returns, without most of its luck. Later steps count as perfect.

        Args:
            name: the agent.
            other: subtract this agent's loss, pair by pair.

        Returns:
            An `Estimate`.

        Example:
            >>> import mcbrl_ppl as mc
            >>> world = mc.MDP([[[1], [1]]], [[1, 3]], 0.5)
            >>> mc.compare({"known": mc.KnownWorldAgent()}, world, steps=5, runs=2).loss("known")
            0.00 ± 0.00
        """
        if self.worlds is None:
            raise MCBRLError("Losses need the true worlds, which this Comparison was not given.")
        scores = {}
        for repeats in (self.runs.get(agent, ()) for agent in (name, other or name)):
            for repeat, runs in enumerate(repeats):
                world = shared_out(self._regrets.shape[2], repeat, len(repeats))
                scores[id(runs)] = _losses(
                    record_of(self.worlds).tables, self._regrets, world, runs
                )
        if other is None:
            return self.mean(name, lambda runs: scores[id(runs)])
        return self.difference(name, other, lambda runs: scores[id(runs)])

    @cached_property
    def _regrets(self) -> Floats:
        """[stage, pair, world], V* − Q* with the state in sight."""
        assert self.worlds is not None
        tables = record_of(self.worlds).tables
        tables = replace(tables, visible=np.arange(tables.num_states))
        size = tables.objective.num_stages * tables.pairs.size * tables.num_worlds
        require_memory(16.0 * size, "The losses in these worlds", "Compare in fewer.")
        with all_cores() as workers:
            q = informed_values(tables, _TOLERANCE * tables.tolerance_scale, workers).q
        return np.array([tables.best_of_states(own)[tables.pairs.state] - own for own in q])

    def curve(self, name: str, *, window: int = 1) -> tuple[Floats, Floats]:
        """One agent's learning curve.

        Args:
            name: the agent's.
            window: the number of steps that each point averages.

        Returns:
            Two arrays over the windows: the mean reward for a step, and its standard error.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agents = {"Pavlov": mc.GraphAgent(mcbrl_models.pavlov())}
            >>> found = mc.compare(agents, mcbrl_models.ipd_world([1] * 4), steps=10, runs=2)
            >>> found.curve("Pavlov", window=5)[0]
            array([3., 3.])
        """
        starts = np.arange(0, self.steps, whole_number("window", window))
        lengths = np.diff(starts, append=self.steps)
        return mean_and_error(
            self._units(name, lambda runs: np.add.reduceat(runs.rewards, starts, axis=2) / lengths)
        )

    def __repr__(self) -> str:
        width, first = max(map(len, self.names)), self.names[0]
        lines = [f"{'':<{width}} {'total ± 2 s.e.':>22} {'minus the first row':>20}"]
        for name in self.names:
            gap = "" if name == first else repr(self.difference(name, first))
            lines.append(f"{name:<{width}} {self.mean(name)!r:>22} {gap:>20}")
        return "\n".join(lines)

    def _units(self, name: str, score: Callable[[Runs], Floats]) -> Units:
        if name not in self.runs:
            raise unknown("agent", name, self.names)
        repeats = [runs for runs in self.runs[name] if world_shares(runs).any()]
        parts = [units_of(runs, np.asarray(score(runs), float)) for runs in repeats]
        if len(parts) == 1:
            return parts[0]
        means = [mean_and_error(part)[0] for part in parts]
        return Units(np.array(means), np.array([world_shares(runs).sum() for runs in repeats]))
