"""Best-first search of the belief graph. Every node's value stays above the optimal one."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, ranks
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.backup import VectorSet
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.problem import tolerances
from mcbrl_solver.upper import tuning
from mcbrl_solver.upper.expansion import Search, expand, plant_roots
from mcbrl_solver.upper.graph import BELIEFS, COST, EDGES, NODES, BeliefGraph
from mcbrl_solver.upper.interpolation import find_points, interpolate, stored_nodes
from mcbrl_solver.upper.revealed import Revealed
from mcbrl_solver.upper.sweeps import find_priorities, find_reach, sample_routes, sweep_values


class UpperBound:
    def __init__(
        self,
        space: Space,
        revealed: Revealed,
        policy: Policy,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self.space, self.rng, self.workers, self.memory_limit = space, rng, workers, memory_limit
        self.is_full = False
        self._root_mass = space.roots.totals()
        self._belief_size = size = space.layout.widest * space.tables.num_worlds
        self._search = Search(
            revealed=revealed,
            guides=_guides(space, policy),
            projections=rng.normal(size=(2, size)) / tuning.HASH_RESOLUTION,
            value_scale=space.tables.value_scale,
            longest_replay=0,
            scratch=np.empty((5, size)),
            rounded=np.empty(size, np.float32),
        )
        has_few = space.tables.num_worlds <= tuning.FEW_WORLDS
        self._interpolating = tuning.FIRST_INTERPOLATING if has_few else 0.0
        self._least_budget = tuning.LEAST_BUDGET * (tuning.FEW_BUDGETS if has_few else 1)
        self._owed_to_interpolation = 0.0
        self._fertility = tuning.FIRST_FERTILITY
        wanted = np.array([len(self._root_mass), 0, 0, space.roots.mass.size])
        self.graph = BeliefGraph.empty().with_room(wanted, space.layout.most_choices, np.inf)
        plant_roots(space.layout, self._search, self.graph, space.roots)

    @property
    def value(self) -> float:
        """Where the agent sees its start, the mean of the bounds for each start."""
        values = self.graph.nodes["value"][: len(self._root_mass)]
        return float(values @ self._root_mass) + self.space.tables.rounding

    @property
    def size(self) -> int:
        return int(self.graph.used[NODES])

    @property
    def cost(self) -> int:
        return int(self.graph.used[COST])

    def routes(self, count: int, length: int) -> tuple[Ints, Ints]:
        """Runs from the start that the bound thinks promising: a root and branches for each."""
        roots = self.rng.choice(
            len(self._root_mass), count, p=self._root_mass / self._root_mass.sum()
        )
        uniform = self.rng.random((count, length))
        return roots, sample_routes(self.space.layout, self.graph, roots, uniform)

    def improve(self, policy: Policy, budget: float, goal: float) -> None:
        """Work for about `budget` nanoseconds, or until the bound is down to `goal`."""
        layout, stop_flag = self.space.layout, self.workers.stop_flag
        self._search = self._search._replace(guides=_guides(self.space, policy))
        cost_limit = self.cost + int(max(budget, self._least_budget))
        while self.cost < cost_limit and self.value > goal and not self.workers.stopped:
            cost = self.cost
            reach = find_reach(layout, self.graph, self._root_mass)
            priority = find_priorities(layout, self.graph, reach)
            batch_limit = max(cost_limit, self.cost + tuning.BATCH_WORTH * (self.cost - cost))
            interpolating = self._owed_to_interpolation > 0
            if interpolating:
                self._interpolate(reach, priority, batch_limit)
            else:
                self._expand(reach, priority, batch_limit)
            most_sweeps = tuning.FEWEST_SWEEPS + tuning.SWEPT_NODES // len(reach)
            sweep_values(layout, self.graph, reach, most_sweeps, stop_flag)
            self.graph.used[COST] += tuning.PYTHON_COST
            self._owed_to_interpolation += (self._interpolating - interpolating) * (
                self.cost - cost
            )
            if self.is_full:
                break

    def _expand(self, reach: Floats, priority: Floats, cost_limit: int) -> None:
        layout, used = self.space.layout, self.graph.used
        batch = int(tuning.GROWTH * len(reach)) + tuning.SMALLEST_BATCH
        chosen = largest(priority - tolerances.NO_MASS, tuning.CANDIDATES * batch)
        if not len(chosen):
            return
        # Below a leaf of priority p, about fertility × p / threshold nodes will be worked on.
        running = np.cumsum(priority[chosen]) * self._fertility
        threshold = float(np.min(np.maximum(running / batch, np.append(priority[chosen][1:], 0))))
        threshold = min(threshold, priority[chosen[0]])
        chosen = chosen[priority[chosen] * tuning.MERGE_EAGERNESS >= threshold]

        if used[BELIEFS] > min(
            tuning.STORED_FREELY, tuning.STORED_BYTES_SHARE * self.memory_limit / 8
        ):
            self._search = self._search._replace(longest_replay=tuning.LONGEST_REPLAY)
        branches = layout.most_branches
        stored = max(
            2 * tuning.GROWTH * used[BELIEFS],
            min(2 * batch * self._belief_size, tuning.MOST_RESERVED),
        )
        wanted = [
            2 * batch + branches,
            2 * tuning.GROWTH * used[EDGES]
            + branches * (layout.most_choices + 2 * tuning.SMALLEST_BATCH),
            0,
            stored + branches * self._belief_size,
        ]
        self._make_room(wanted)
        stop_flag = self.workers.stop_flag
        visits = expand(
            layout, self._search, self.graph, chosen, reach, threshold, cost_limit, stop_flag
        )
        size = int(used[NODES]) - len(reach)
        expected = running[np.count_nonzero(priority[chosen] >= threshold) - 1] / threshold
        self._fertility *= float(np.clip((size + 1) / expected, *tuning.FERTILITY_STEP))
        self._fertility = float(np.clip(self._fertility, *tuning.FERTILITY_RANGE))
        self.is_full = visits == 0 and not self.workers.stopped

    def _interpolate(self, reach: Floats, priority: Floats, cost_limit: int) -> None:
        layout = self.space.layout
        chosen = largest(
            priority * self.rng.exponential(size=len(reach)),
            len(reach) // 2 + tuning.FEWEST_INTERPOLATED,
        )
        if not len(chosen):
            return
        nodes = stored_nodes(self.graph)
        nodes = nodes[largest(reach[nodes] + tolerances.TINY, tuning.MOST_POINTS)]
        points = find_points(layout, self._search, self.graph, nodes)
        branches = layout.most_branches
        edges = min(len(chosen) * branches, tuning.MOST_NEW_MIXES) + branches * layout.most_choices
        self._make_room([branches, edges, edges, branches * self._belief_size])
        threshold = tuning.INTERPOLATED_PRIORITY * float(np.median(priority[chosen]))
        closed = interpolate(
            layout, self._search, self.graph, points, chosen, reach, threshold, cost_limit,
            self.workers.stop_flag,
        )  # fmt: skip
        self._interpolating = float(
            np.clip(tuning.INTERPOLATING_REWARD * closed, *tuning.INTERPOLATING_RANGE)
        )

    def _make_room(self, wanted: list[float]) -> None:
        amounts, most_choices = np.array(wanted, np.int64), self.space.layout.most_choices
        self.graph = self.graph.with_room(amounts, most_choices, self.memory_limit)


def _guides(space: Space, policy: Policy) -> VectorSet:
    """The busiest nodes of each belief support."""
    controller, busiest = policy.controller, policy.busiest_first()
    support = controller.support[busiest]
    allowed = np.clip(
        tuning.GUIDE_ENTRIES // (space.sizes * space.tables.num_worlds), *tuning.GUIDES
    )
    nodes = busiest[ranks(support) < allowed[support]]
    return VectorSet.of(
        space, controller.support, controller.row_start, policy.values.vectors, nodes
    )
