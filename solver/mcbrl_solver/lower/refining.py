"""Rounds of improvement on one large sample of worlds, for a controller that came from others."""

from functools import cached_property

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Beliefs, Space
from mcbrl_solver.lower import tuning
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
    """Only a small controller gets trials. A large one would learn them by heart."""

    revisions = tuning.REFINING_REVISIONS

    def __init__(
        self,
        space: Space,
        known: tuple[Controller, Values],
        recent_gain: float,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        super().__init__(
            space, np.inf, memory_limit, rng, workers, first_controller(space, workers, *known)
        )
        self.recent_gain = recent_gain
        self._tolerance = tuning.REFINING_TOLERANCE * space.tables.tolerance_scale

    def refine(self) -> None:
        """One round."""
        self.improve_alone(self._informed if self._is_small else np.zeros(0), 0.0)

    @property
    def _is_small(self) -> bool:
        return self.policy.controller.size <= tuning.REFINING_WITH_TRIALS

    @cached_property
    def _informed(self) -> Floats:
        q = informed_values(self.space.tables, self._tolerance, self.workers).q
        return q[:, self.space.cell_pair].ravel()

    def _explore(self, informed: Floats, roots: Ints, routes: Ints) -> Draft:
        if len(informed):
            return super()._explore(informed, roots, routes)
        return _SketchedDraft(self.space, self.policy, self.workers)


class _SketchedDraft(Draft):
    def __init__(self, space: Space, policy: Policy, workers: Workers) -> None:
        super().__init__(space, policy, None, workers)
        nodes, vectors = policy.controller, policy.values.vectors
        self._sketch = Sketch.of(space, nodes, vectors, tuning.REFINING_RANK, workers)

    def back_up(self, beliefs: Beliefs) -> Backups:
        """The sketch chooses each node, whose worth is then exact."""
        nodes, _ = self._sketch.back_up(beliefs, self.workers)
        return Backups(nodes, self.worth(nodes, beliefs)[:, None], 0.0)
