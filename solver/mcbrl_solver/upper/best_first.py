"""Best-first search of the belief graph. Every node's value stays above the optimal one."""

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, largest, ranks
from mcbrl_solver.backup import VectorSet
from mcbrl_solver.lower.policy import Policy
from mcbrl_solver.model import Model
from mcbrl_solver.upper.expansion import MERGE_EAGERNESS, Search, expand, plant_roots
from mcbrl_solver.upper.graph import BELIEFS, COST, EDGES, NODES, BeliefGraph
from mcbrl_solver.upper.interpolation import find_supports, interpolate, stored_nodes
from mcbrl_solver.upper.revealed import Revealed
from mcbrl_solver.upper.sweeps import find_priorities, find_reach, sample_routes, sweep_values
from mcbrl_solver.workers import Workers

HASH_RESOLUTION = 1e-9
_GROWTH = 0.15  # nodes worked on in a batch, as a share of the graph
_SMALLEST_BATCH = 16
_MOST_SUPPORTS = 20_000
FEW_HYPOTHESES = 16  # among more, a mix closes little that expanding would not close for less
_GUIDE_ENTRIES = 16_000  # numbers in the vectors that estimate the gap at a leaf
_LONGEST_REPLAY = 5
_STORED_FREELY = 1 << 23  # belief entries, after which most beliefs are replayed instead


class UpperBound:
    def __init__(
        self,
        model: Model,
        revealed: Revealed,
        policy: Policy,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self.model, self.rng, self.workers, self.memory_limit = model, rng, workers, memory_limit
        self.is_full = False
        self._root_mass = model.roots.totals()
        self._belief_size = size = model.dynamics.widest * model.tables.num_hypotheses
        self._search = Search(
            revealed=revealed,
            guides=_guides(model, policy),
            projections=rng.normal(size=(2, size)) / HASH_RESOLUTION,
            value_scale=model.tables.value_scale,
            longest_replay=0,
            scratch=np.empty((5, size)),
            rounded=np.empty(size, np.float32),
        )
        # Its share of the effort.
        self._interpolating = 0.04 if model.tables.num_hypotheses <= FEW_HYPOTHESES else 0.0
        self._owed_to_interpolation = 0.0
        self._fertility = 2.0
        wanted = np.array([len(self._root_mass), 0, 0, model.roots.mass.size])
        self.graph = BeliefGraph.empty().with_room(wanted, model.tables.num_actions, np.inf)
        plant_roots(model.dynamics, self._search, self.graph, model.roots)

    @property
    def value(self) -> float:
        """Where the agent sees its start, the mean of the bounds for each start."""
        values = self.graph.nodes["value"][: len(self._root_mass)]
        return float(values @ self._root_mass) + self.model.tables.rounding

    @property
    def cost(self) -> int:
        return int(self.graph.used[COST])

    def routes(self, count: int, length: int) -> tuple[Ints, Ints]:
        """Runs from the start that the bound thinks promising: a root and branches for each."""
        roots = self.rng.choice(
            len(self._root_mass), count, p=self._root_mass / self._root_mass.sum()
        )
        uniform = self.rng.random((count, length))
        return roots, sample_routes(self.model.dynamics, self.graph, roots, uniform)

    def improve(self, policy: Policy, budget: float, goal: float) -> None:
        """Work for about `budget` nanoseconds, or until the bound is down to `goal`."""
        dynamics, stop_flag = self.model.dynamics, self.workers.stop_flag
        self._search = self._search._replace(guides=_guides(self.model, policy))
        cost_limit = self.cost + int(budget)
        while self.cost < cost_limit and self.value > goal and not self.workers.stopped:
            cost = self.cost
            reach = find_reach(dynamics, self.graph, self._root_mass)
            priority = find_priorities(dynamics, self.graph, reach)
            # A batch has to be worth the passes over the whole graph that come with it.
            batch_limit = max(cost_limit, self.cost + 4 * (self.cost - cost))
            interpolating = self._owed_to_interpolation > 0
            if interpolating:
                self._interpolate(reach, priority, batch_limit)
            else:
                self._expand(reach, priority, batch_limit)
            most_sweeps = 3 + 1_000_000 // len(reach)
            sweep_values(dynamics, self.graph, reach, most_sweeps, stop_flag)
            self.graph.used[COST] += 200_000  # time in Python
            self._owed_to_interpolation += (self._interpolating - interpolating) * (
                self.cost - cost
            )
            if self.is_full:
                break

    def _expand(self, reach: Floats, priority: Floats, cost_limit: int) -> None:
        dynamics, used = self.model.dynamics, self.graph.used
        batch = int(_GROWTH * len(reach)) + _SMALLEST_BATCH
        chosen = largest(priority - 1e-100, 4 * batch)
        if not len(chosen):
            return
        # Below a leaf of priority p, about fertility × p / threshold nodes will be worked on.
        running = np.cumsum(priority[chosen]) * self._fertility
        threshold = float(np.min(np.maximum(running / batch, np.append(priority[chosen][1:], 0))))
        threshold = min(threshold, priority[chosen[0]])
        chosen = chosen[priority[chosen] * MERGE_EAGERNESS >= threshold]

        if used[BELIEFS] > min(_STORED_FREELY, self.memory_limit / 64):
            self._search = self._search._replace(longest_replay=_LONGEST_REPLAY)
        branches = dynamics.most_branches
        stored = max(2 * _GROWTH * used[BELIEFS], min(2 * batch * self._belief_size, 1 << 22))
        wanted = [
            2 * batch + branches,
            2 * _GROWTH * used[EDGES] + branches * (dynamics.num_actions + 2 * _SMALLEST_BATCH),
            0,
            stored + branches * self._belief_size,
        ]
        self._make_room(wanted)
        stop_flag = self.workers.stop_flag
        visits = expand(
            dynamics, self._search, self.graph, chosen, reach, threshold, cost_limit, stop_flag
        )
        size = int(used[NODES]) - len(reach)
        expected = running[np.count_nonzero(priority[chosen] >= threshold) - 1] / threshold
        self._fertility *= float(np.clip((size + 1) / expected, 0.5, 2))
        self._fertility = float(np.clip(self._fertility, 0.05, 1e3))
        self.is_full = visits == 0 and not self.workers.stopped

    def _interpolate(self, reach: Floats, priority: Floats, cost_limit: int) -> None:
        dynamics = self.model.dynamics
        chosen = largest(priority * self.rng.exponential(size=len(reach)), len(reach) // 2 + 64)
        if not len(chosen):
            return
        nodes = stored_nodes(self.graph)
        nodes = nodes[largest(reach[nodes] + 1e-300, _MOST_SUPPORTS)]
        supports = find_supports(dynamics, self._search, self.graph, nodes)
        branches = dynamics.most_branches
        edges = min(len(chosen) * branches, 1 << 18) + branches * dynamics.num_actions
        self._make_room([branches, edges, edges, branches * self._belief_size])
        threshold = 0.1 * float(np.median(priority[chosen]))
        closed = interpolate(
            dynamics, self._search, self.graph, supports, chosen, reach, threshold, cost_limit,
            self.workers.stop_flag,
        )  # fmt: skip
        self._interpolating = float(np.clip(5 * closed, 0.02, 0.75))

    def _make_room(self, wanted: list[float]) -> None:
        amounts, num_actions = np.array(wanted, np.int64), self.model.tables.num_actions
        self.graph = self.graph.with_room(amounts, num_actions, self.memory_limit)


def _guides(model: Model, policy: Policy) -> VectorSet:
    """The busiest nodes of each context."""
    controller, busiest = policy.controller, policy.busiest_first()
    context = controller.context[busiest]
    allowed = np.clip(_GUIDE_ENTRIES // (model.sizes * model.tables.num_hypotheses), 8, 128)
    nodes = busiest[ranks(context) < allowed[context]]
    return VectorSet.of(
        model, controller.context, controller.row_start, policy.values.vectors, nodes
    )
