"""The lower bound for a horizon so long that a node for each stage is slow to pay off.

What a staged controller learns, it has to remember through a chain of nodes as long as the
horizon. One without a clock needs a single loop. So one of those is improved on an endless task
that looks ever further ahead, and is scored by its exact value over the horizon. The staged
controller, which alone can reach the optimum, goes on beside it. The better one is the bound.
"""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.policies.rolling import rolled_vectors
from mcbrl_solver.policies.vectors import Vectors


class LongHorizonBound:
    """Two lower bounds, one with a clock and one without, which share the rounds between them."""

    def __init__(
        self,
        space: Space,
        precision: float,
        memory: float,
        rng: np.random.Generator,
        workers: Workers,
        config: SolverConfig,
    ) -> None:
        self._space, self._workers, self._config = space, workers, config
        self._settings = precision, memory / 2, rng, workers, config
        self._staged = self._latest = LowerBound(space, *self._settings)
        self._clockless: LowerBound | None = None
        self._best: Vectors | None = None  # of the clockless controllers
        self._best_value, self._reach, self._rounds = -np.inf, 0.0, 0
        self._spent = np.zeros(2)  # on the staged controller, and on the clockless one
        self.cost, self.trial_length = 0.0, self._staged.trial_length

    @property
    def policy(self) -> Policy:
        return self._staged.policy

    @property
    def num_trials(self) -> int:
        return self._latest.num_trials

    @property
    def is_full(self) -> bool:
        return self._staged.is_full and self._clockless is not None and self._clockless.is_full

    @property
    def value(self) -> float:
        return max(self._staged.value, self._best_value)

    @property
    def size(self) -> int:
        return self._staged.size if self._staged_leads else self.vectors().nodes.size

    def vectors(self) -> Vectors:
        return self._staged.vectors() if self._staged_leads or self._best is None else self._best

    def start_from(self, earlier: Vectors) -> None:
        """Go on from an earlier controller. The values given must not exceed its true ones."""
        if not earlier.is_clockless or earlier.entry_nodes is None:
            return self._staged.start_from(earlier)
        # With a short reach the first rounds would undo what it has learnt for the long run.
        lower = self._look_ahead(np.inf, (earlier.nodes, earlier.entry_nodes))
        self._keep_if_best(lower.space, earlier, earlier.entry_nodes)

    def improve(self, informed: Floats, routes: tuple[Ints, Ints], gap: float) -> None:
        config = self._config
        share = 1 - config.trailing_share if self._staged_leads else config.trailing_share
        is_trying = self._rounds < config.fewest_rounds and self._reach <= config.first_reach
        if not is_trying and self._spent[0] < share * self._spent.sum():
            self._latest = self._staged
            self._staged.improve(informed, routes, gap)
            self.cost = self._staged.cost
        else:
            self._improve_clockless(informed, *routes, gap)
        self._spent[int(self._latest is not self._staged)] += self.cost

    @property
    def _staged_leads(self) -> bool:
        return self._staged.value >= self._best_value

    def _improve_clockless(self, informed: Floats, roots: Ints, routes: Ints, gap: float) -> None:
        tables, objective, config = self._space.tables, self._space.tables.objective, self._config
        self._latest = lower = self._clockless or self._look_ahead(config.first_reach, None)
        # The first stage of `informed` serves, and so do routes, once their stages are dropped.
        routes = np.where(routes < 0, -1, routes % max(len(self._space.branch_full_obs), 1))
        scale = lower.space.tables.objective.total(1.0) / objective.total(1.0)
        before = lower.value
        lower.improve(informed, (roots, routes[:, : lower.trial_length]), gap * scale)

        controller, entry_nodes = lower.best.controller, lower.best.entry_nodes
        vectors = rolled_vectors(lower.space, controller, entry_nodes, tables, self._workers)
        self._keep_if_best(lower.space, vectors, entry_nodes)
        self.cost = lower.cost + objective.num_stages * controller.step_cost(lower.space)
        self._rounds += 1
        is_spent = lower.value - before < config.spent_reach * gap * scale
        if is_spent and self._rounds >= config.fewest_rounds and self._reach < objective.num_stages:
            self._look_ahead(self._reach * config.reach_growth, (controller, entry_nodes))

    def _keep_if_best(self, space: Space, vectors: Vectors, entry_nodes: Ints) -> None:
        rows = vectors.nodes.rows(entry_nodes[: len(space.start_visible)])
        if (value := float(np.sum(space.roots.mass * vectors.values[rows]))) > self._best_value:
            self._best_value, self._best = value, vectors

    def _look_ahead(self, reach: float, opening: tuple[Controller, Ints] | None) -> LowerBound:
        """Begin the endless task that looks so many steps ahead, with this controller if any."""
        tables, self._reach = self._space.tables, reach
        space, start = without_stages(tables, min(reach, tables.objective.num_stages)), None
        if opening:
            rough = self._config.rough_tolerance * space.tables.tolerance_scale
            start = *opening, solve_values(space, opening[0], rough, self._workers)
        self._clockless, self._rounds = LowerBound(space, *self._settings, start), 0
        self._clockless.is_informed_above = False  # it is that of the horizon's first stage
        return self._clockless
