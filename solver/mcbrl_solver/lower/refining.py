"""Rounds of improvement on one large sample of worlds, for a controller that came from others."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.config import DEFAULT, SolverConfig
from mcbrl_solver.lower.draft import Draft
from mcbrl_solver.lower.iteration import LowerBound
from mcbrl_solver.lower.opening import first_controller
from mcbrl_solver.policies.backup import Backups
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import Values
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.policies.sketch import Sketch
from mcbrl_solver.upper.informed import informed_values


class Refiner(LowerBound):
    """A lower bound that starts from a given controller, and backs up through a sketch.

    Only a small controller gets trials. A large one would overfit them.
    """

    def __init__(
        self,
        space: Space,
        known: tuple[Controller, Values],
        recent_gain: float,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
        config: SolverConfig = DEFAULT,
    ) -> None:
        config = replace(config, revisions=config.refining_revisions)
        opening = first_controller(space, workers, *known, config)
        super().__init__(space, np.inf, memory_limit, rng, workers, config, opening)
        self.recent_gain = recent_gain
        self._tolerance = config.refining_tolerance * space.tables.tolerance_scale

    def refine(self) -> None:
        """Improve the controller for one round."""
        is_small = self.policy.controller.size <= self.config.refining_with_trials
        self.improve_alone(self._informed if is_small else np.zeros(0), 0.0)

    @cached_property
    def _informed(self) -> Floats:
        values = informed_values(self.space.tables, self._tolerance, self.workers, self.config)
        return values.by_cell(self.space)

    def _explore(self, informed: Floats, roots: Ints, routes: Ints) -> Draft:
        if len(informed):
            return super()._explore(informed, roots, routes)
        return _SketchedDraft(self.space, self.policy, self.workers, self.config)


class _SketchedDraft(Draft):
    """A draft without trials, whose backups choose children by a low-rank sketch."""

    def __init__(
        self, space: Space, policy: Policy, workers: Workers, config: SolverConfig
    ) -> None:
        super().__init__(space, policy, None, workers, config)
        nodes, vectors = policy.controller, policy.values.vectors
        self._sketch = Sketch.of(space, nodes, vectors, config.refining_rank, workers, config)

    def back_up(self, beliefs: Beliefs) -> Backups:
        """The sketch chooses each node, whose worth is then exact."""
        nodes, _ = self._sketch.back_up(beliefs, self.workers)
        return Backups(nodes, self.worth(nodes, beliefs)[:, None], 0.0)
