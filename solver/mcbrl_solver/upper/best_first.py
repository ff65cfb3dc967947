"""Best-first search of the belief graph. Every node's value stays above the optimal one."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, largest, ranks
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import UpperConfig
from mcbrl_solver.policies.backup import VectorSet
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.problem import tolerances
from mcbrl_solver.upper.constants import MERGE_EAGERNESS
from mcbrl_solver.upper.expansion import Workspace, expand, plant_roots
from mcbrl_solver.upper.graph import BELIEFS, COST, EDGES, NODES, BeliefGraph
from mcbrl_solver.upper.interpolation import find_points, interpolate, stored_nodes
from mcbrl_solver.upper.revealed import Revealed, with_dominated_found
from mcbrl_solver.upper.sweeps import find_priorities, find_reach, sample_routes, sweep_values


class UpperBound:
    """A graph of beliefs from the start, whose root values bound the optimal value from above."""

    def __init__(
        self,
        space: Space,
        revealed: Revealed,
        policy: Policy,
        memory_limit: float,
        rng: np.random.Generator,
        workers: Workers,
        config: UpperConfig,
    ) -> None:
        self.space, self.rng, self.workers, self.memory_limit = space, rng, workers, memory_limit
        self.config, self.is_full = config, False
        self._root_mass = space.roots.totals()
        self._belief_size = size = space.layout.widest * space.tables.num_worlds
        self._work = Workspace(
            revealed=with_dominated_found(space, revealed),
            guides=_guides(space, policy, config),
            projections=rng.normal(size=(2, size)) / config.hash_resolution,
            value_scale=space.tables.value_scale,
            longest_replay=0,
            scratch=np.empty((5, size)),
            rounded=np.empty(size, np.float32),
        )
        has_few = space.tables.num_worlds <= config.few_worlds
        self._interpolating = config.first_interpolating if has_few else 0.0
        self._least_budget = config.least_budget * (config.few_budgets if has_few else 1)
        self._owed = 0.0  # the work by which interpolation is behind its share
        self._subtree = config.first_subtree
        wanted = np.array([len(self._root_mass), 0, 0, space.roots.mass.size])
        self.graph = BeliefGraph.empty().with_room(wanted, space.layout.most_choices, np.inf)
        plant_roots(space.layout, self._work, self.graph, space.roots)

    @property
    def value(self) -> float:
        """The upper bound: the mean of the roots' values, over what the agent sees at the start."""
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
        mass = self._root_mass
        roots = self.rng.choice(len(mass), count, p=mass / mass.sum())
        uniform = self.rng.random((count, length))
        return roots, sample_routes(self.space.layout, self.graph, roots, uniform)

    def improve(self, policy: Policy, budget: float, goal: float) -> None:
        """Work for about `budget` nanoseconds, or until the bound is down to `goal`."""
        layout, config, stop_flag = self.space.layout, self.config, self.workers.stop_flag
        self._work = self._work._replace(guides=_guides(self.space, policy, config))
        cost_limit = self.cost + int(max(budget, self._least_budget))
        while self.cost < cost_limit and self.value > goal and not self.workers.stopped:
            cost = self.cost
            reach = find_reach(layout, self.graph, self._root_mass)
            priority = find_priorities(layout, self.graph, reach)
            batch_limit = max(cost_limit, self.cost + config.batch_worth * (self.cost - cost))
            interpolating = self._owed > 0
            if interpolating:
                self._interpolate(reach, priority, batch_limit)
            else:
                self._expand(reach, priority, batch_limit)
            most_sweeps = config.fewest_sweeps + config.swept_nodes // len(reach)
            sweep_values(layout, self.graph, reach, most_sweeps, stop_flag)
            self.graph.used[COST] += config.batch_cost
            self._owed += (self._interpolating - interpolating) * (self.cost - cost)
            if self.is_full:
                break

    def _expand(self, reach: Floats, priority: Floats, cost_limit: int) -> None:
        layout, config, used = self.space.layout, self.config, self.graph.used
        batch = int(config.batch_growth * len(reach)) + config.smallest_batch
        chosen = largest(priority - tolerances.NO_MASS, config.candidates * batch)
        if not len(chosen):
            return
        # Below a leaf of priority p, about subtree × p / threshold nodes will be worked on.
        running = np.cumsum(priority[chosen]) * self._subtree
        threshold = float(np.min(np.maximum(running / batch, np.append(priority[chosen][1:], 0))))
        threshold = min(threshold, priority[chosen[0]])
        chosen = chosen[priority[chosen] * MERGE_EAGERNESS >= threshold]

        affordable = config.stored_bytes_share * self.memory_limit / 8
        if used[BELIEFS] > min(config.stored_freely, affordable):
            self._work = self._work._replace(longest_replay=config.longest_replay)
        branches = layout.most_branches
        reserved = min(2 * batch * self._belief_size, config.most_reserved)
        stored = max(2 * config.batch_growth * used[BELIEFS], reserved)
        edges = 2 * config.batch_growth * used[EDGES]
        edges += branches * (layout.most_choices + 2 * config.smallest_batch)
        self._make_room([2 * batch + branches, edges, 0, stored + branches * self._belief_size])
        stop_flag = self.workers.stop_flag
        visits = expand(
            layout, self._work, self.graph, chosen, reach, threshold, cost_limit, stop_flag
        )
        size = int(used[NODES]) - len(reach)
        expected = running[np.count_nonzero(priority[chosen] >= threshold) - 1] / threshold
        self._subtree *= float(np.clip((size + 1) / expected, *config.subtree_step))
        self._subtree = float(np.clip(self._subtree, *config.subtree_range))
        self.is_full = visits == 0 and not self.workers.stopped

    def _interpolate(self, reach: Floats, priority: Floats, cost_limit: int) -> None:
        layout, config = self.space.layout, self.config
        drawn = priority * self.rng.exponential(size=len(reach))
        chosen = largest(drawn, len(reach) // 2 + config.fewest_interpolated)
        if not len(chosen):
            return
        nodes = stored_nodes(self.graph)
        nodes = nodes[largest(reach[nodes] + tolerances.TINY, config.most_points)]
        points = find_points(layout, self._work, self.graph, nodes)
        branches = layout.most_branches
        edges = min(len(chosen) * branches, config.most_new_mixes) + branches * layout.most_choices
        self._make_room([branches, edges, edges, branches * self._belief_size])
        threshold = config.interpolated_priority * float(np.median(priority[chosen]))
        closed = interpolate(
            layout, self._work, self.graph, points, chosen, reach, threshold, cost_limit,
            self.workers.stop_flag,
        )  # fmt: skip
        share = config.interpolating_reward * closed
        self._interpolating = float(np.clip(share, *config.interpolating_range))

    def _make_room(self, wanted: list[float]) -> None:
        amounts, most_choices = np.array(wanted, np.int64), self.space.layout.most_choices
        self.graph = self.graph.with_room(amounts, most_choices, self.memory_limit)


def _guides(space: Space, policy: Policy, config: UpperConfig) -> VectorSet:
    """The lower bound's busiest vectors in each support, which estimate the gap at a leaf."""
    controller, busiest = policy.controller, policy.busiest_first()
    support = controller.support[busiest]
    affordable = config.guide_entries // (space.sizes * space.tables.num_worlds)
    nodes = busiest[ranks(support) < np.clip(affordable, *config.guides)[support]]
    return VectorSet.of(space, controller, policy.values.vectors, nodes)
