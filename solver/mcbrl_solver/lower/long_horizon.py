"""The lower bound for a horizon so long that a node for each stage is slow to pay off.

What a staged controller learns, it has to remember through a chain of nodes as long as the
horizon. One without a clock needs a single loop. So one of those is improved on an endless task
that looks ever further ahead, and is scored by its exact value over the horizon. The staged
controller, which alone can reach the optimum, goes on beside it. The better one is the bound.
"""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.lower import tuning
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.policies.rolling import rolled_values
from mcbrl_solver.policies.vectors import Vectors


class LongHorizonBound:
    def __init__(
        self,
        space: Space,
        precision: float,
        memory: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self._space, self._workers = space, workers
        self._settings = precision, memory / 2, rng, workers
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

    def improve(self, informed: Floats, routes: tuple[Ints, Ints], gap: float) -> None:
        share = 1 - tuning.TRAILING_SHARE if self._staged_leads else tuning.TRAILING_SHARE
        is_trying = self._rounds < tuning.FEWEST_ROUNDS and self._reach <= tuning.FIRST_REACH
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
        tables, objective = self._space.tables, self._space.tables.objective
        self._latest = lower = self._clockless or self._look_further(None)
        # The first stage of `informed` serves, and so do routes, once their stages are dropped.
        routes = np.where(routes < 0, -1, routes % max(len(self._space.branch_full_obs), 1))
        scale = lower.space.tables.objective.total(1.0) / objective.total(1.0)
        before = lower.value
        lower.improve(informed, (roots, routes[:, : lower.trial_length]), gap * scale)

        controller, entry_nodes = lower.best.controller, lower.best.entry_nodes
        everything = np.arange(controller.row_start[-1])
        values = rolled_values(lower.space, controller, objective, self._workers, everything)
        values -= tables.rounding
        rows, _ = members(controller.row_start, entry_nodes[: len(lower.space.start_visible)])
        if (value := float(np.sum(lower.space.roots.mass * values[rows]))) > self._best_value:
            self._best_value, self._best = value, Vectors(controller, values, entry_nodes, True)
        self.cost = lower.cost + objective.num_stages * controller.step_cost(lower.space)
        self._rounds += 1
        is_spent = lower.value - before < tuning.SPENT_REACH * gap * scale
        if is_spent and self._rounds >= tuning.FEWEST_ROUNDS and self._reach < objective.num_stages:
            self._look_further(lower.best)

    def _look_further(self, opening: Policy | None) -> LowerBound:
        tables = self._space.tables
        self._reach = max(self._reach * tuning.REACH_GROWTH, tuning.FIRST_REACH)
        space = without_stages(tables, min(self._reach, tables.objective.num_stages))
        start = None
        if opening:
            rough = tuning.ROUGH_TOLERANCE * space.tables.tolerance_scale
            start = *opening[:2], solve_values(space, opening.controller, rough, self._workers)
        self._clockless, self._rounds = LowerBound(space, *self._settings, start), 0
        return self._clockless
