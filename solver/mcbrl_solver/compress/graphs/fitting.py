"""The best graph that we can find within a given number of nodes.

What is tried never depends on the limit, which only says how far up a ladder of sizes to go and
which of the results may be chosen. So a larger limit cannot give a worse graph.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, sample_members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs import tuning
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.availability import fewest_actions, lawful
from mcbrl_solver.compress.graphs.closing import measured, partial_graph, thinned
from mcbrl_solver.compress.graphs.measures import Use, compactly_unfolded, mean_value, measure_use
from mcbrl_solver.compress.graphs.polishing import Polisher
from mcbrl_solver.compress.graphs.relaxation import ascend, ascent_cost
from mcbrl_solver.lower.thinning import find_stand_ins
from mcbrl_solver.policies.policy import Policy


class Candidate(NamedTuple):
    graph: Automaton  # perhaps with edges for the possible full observations only
    size: int  # with the nodes that other visible states need
    value: float


class Fitter:
    """`policy_space` is the policy's own, which may be `space` without its stages.

    No graph is sought beyond one that is worth `goal`.

    Attributes:
        candidates: constant actions, the `others`, cut-down copies of the policy, and the levels'.
    """

    def __init__(
        self, space: Space, policy_space: Space, policy: Policy, others: Iterable[Automaton],
        goal: float, seed: int, workers: Workers,
    ) -> None:  # fmt: skip
        tables = space.tables
        self.workers, self._rng, self._goal = workers, np.random.default_rng(seed), goal
        self._space, self._few = space, space.heaviest(0, tuning.FEWEST_WORLDS)
        # An ascent and a polish know no horizon, so they get an endless task that looks as far.
        self._endless = without_stages(tables) if tables.objective.horizon else space
        self._needed = fewest_actions(tables.available, np.zeros(0, np.int64))
        self._others, self._size, self._vain_ascents = list(others), 0, 0
        self._cut, values = zip(*_cut_down(policy_space, policy, workers), strict=True)
        constants = [constant_graph(space, action) for action in range(tables.num_actions)]
        self.candidates = [self.candidate(graph) for graph in [*constants, *self._others]]
        for graph, value in zip(self._cut, values, strict=True):
            self.candidates.append(self.candidate(graph, value if policy_space is space else None))
        visits = measure_use(self._few, self._cut[0], workers, tuning.USE_TOLERANCE).visits
        by_action = np.bincount(self._cut[0].action, visits.sum(axis=1), tables.num_actions)
        self._shares = by_action / by_action.sum()

    def candidate(self, graph: Automaton, value: float | None = None) -> Candidate:
        size = graph.size + len(fewest_actions(self._space.tables.available, graph.action))
        value = mean_value(self._space, graph, self.workers) if value is None else value
        return Candidate(graph, size, value)

    def best(self, size: int) -> Candidate:
        """`size` must be enough for an available action in every state."""
        while self._size < min(size, tuning.LARGEST_LEVEL):
            if self._size + 1 >= len(self._needed):
                self._climb(self._size + 1)
            self._size += 1
        return self._best_within(size, self.candidates)

    def _best_within(self, size: int, candidates: list[Candidate]) -> Candidate:
        if fitting := [own for own in candidates if own.size <= size]:
            return max(fitting, key=lambda own: (own.value, -own.size))
        return self.candidate(constant_graph(self._space, self._needed[0]))

    def _climb(self, size: int) -> None:
        best, starts = self._best_within(size, self.candidates), tuning.STARTS.get(size, 0)
        found = [best]
        if best.value < self._goal:
            larger = [graph for graph in self._cut if graph.size > size][-1:]
            larger += [graph for graph in self._others if graph.size > size]
            for graph in larger * bool(starts):
                found.append(self.candidate(_lumped(self._few, graph, size, self.workers)))
            seed = self._best_within(size, found)
            found += self._polished(seed.graph, size, bool(starts))
            if ascended := list(map(self.candidate, self._ascents(seed.graph, size, starts))):
                top, before = (self._best_within(size, own) for own in (ascended, found))
                loses = top.value < before.value - tuning.VAIN * self._space.tables.tolerance_scale
                self._vain_ascents = (self._vain_ascents + 1) * loses
                found += [top, *self._polished(top.graph, size, True)]
        winner = self._best_within(size, found)
        if all(winner is not own for own in self.candidates):
            self.candidates.append(self.candidate(self._cleaned(winner.graph), winner.value))

    def _polished(self, graph: Automaton, size: int, is_thorough: bool) -> list[Candidate]:
        space = self._endless
        cost = size * space.step_cost.mean() * space.num_supports * tuning.POLISH_SWEEPS
        share = tuning.POLISH_BUDGET / tuning.POLISH_VALUES / cost
        few = space.heaviest(share, tuning.FEWEST_WORLDS)
        cost *= few.tables.num_worlds / space.tables.num_worlds
        if cost > (tuning.COSTLIEST_POLISH if is_thorough else tuning.POLISH_BUDGET / 3):
            return []
        budget = max(tuning.POLISH_BUDGET, cost * tuning.FEWEST_VALUES * is_thorough)
        whole = lawful(graph, space.tables.available, np.unique(space.branch_full_obs))
        return [self.candidate(Polisher(few, self.workers).polished(whole, size, budget))]

    def _ascents(self, seed_graph: Automaton, size: int, count: int) -> list[Automaton]:
        budget = tuning.ASCENT_BUDGET * size
        sample = self._endless.heaviest(
            budget / ascent_cost(self._endless, size), tuning.FEWEST_WORLDS
        )
        is_affordable = ascent_cost(sample, size) < tuning.ASCENT_OVERRUN * budget
        if size == 1 or not is_affordable or self._vain_ascents >= tuning.MOST_VAIN_ASCENTS:
            return []
        available = sample.tables.available
        seed_graph = lawful(seed_graph, available, np.unique(sample.branch_full_obs))

        def run(start: tuple[int, np.random.Generator]) -> Automaton:
            number, rng = start
            action = _with_needed(_allot_actions(self._shares, size, rng), available)
            if is_seeded := number == 0 and seed_graph.size <= size:
                action[: seed_graph.size] = seed_graph.action
            return ascend(sample, action, seed_graph if is_seeded else None, rng, self.workers)

        return self.workers.map(run, list(enumerate(self._rng.spawn(count))))

    def _cleaned(self, graph: Automaton) -> Automaton:
        """Only the nodes that are used, merged where they can be."""
        space, (controller, root_nodes, graph_node) = compactly_unfolded(self._few, graph)
        used = Automaton.of_controller(space, controller, root_nodes)
        own = used.renamed(np.unique(graph_node, return_inverse=True)[1])
        if controller.size > tuning.UNFOLDED_GROWTH * own.size and space.tables.objective.horizon:
            return own  # merging so many stages would only find its loops again
        merged = partial_graph(space, measured(space, controller, root_nodes, self.workers))
        return merged if merged.size < own.size else own


def constant_graph(space: Space, action: int) -> Automaton:
    """One action, until a state does not allow it."""
    full_observations, zeros = (
        np.unique(space.branch_full_obs),
        np.zeros(space.tables.num_visible, np.int64),
    )
    edges = 0 * full_observations, full_observations, 0 * full_observations
    graph = Automaton(space.tables.num_observations, np.array([action]), *edges, zeros, zeros - 1)
    return lawful(graph, space.tables.available, full_observations)


def _cut_down(space: Space, policy: Policy, workers: Workers) -> Iterator[tuple[Automaton, float]]:
    """The full graph and its value, and so on as the nodes that matter least are thinned out."""
    while True:
        yield partial_graph(space, policy), policy.guaranteed(space.roots)
        loss = np.sort(find_stand_ins(policy)[1])
        dropped = loss[np.isfinite(loss)][: max(1, int(tuning.MOST_CUT * len(loss)))]
        if not len(dropped):
            return
        policy = thinned(space, policy, dropped.sum() * (1 + 1e-9), workers)


def _lumped(space: Space, graph: Automaton, size: int, workers: Workers) -> Automaton:
    """Keep the busiest nodes, and lump the rest by action. A lump's edges go with the most flow."""
    available, full_observations = space.tables.available, np.unique(space.branch_full_obs)
    if (whole := lawful(graph, available, full_observations)).size <= size:
        return whole
    use = measure_use(space, graph, workers, tuning.USE_TOLERANCE)
    room = size
    while True:  # make room for the nodes that states without an available action need
        lumped = lawful(_lumps(space, graph, use, room), available, full_observations)
        if lumped.size <= size or room == 1:
            return lumped
        room = max(room - (lumped.size - size), 1)


def _lumps(space: Space, graph: Automaton, use: Use, size: int) -> Automaton:
    visits = use.visits.sum(axis=1)
    by_action = np.bincount(graph.action, visits)
    actions = np.argsort(-by_action, kind="stable")[: min(size, np.count_nonzero(by_action))]
    lump = np.zeros(space.tables.num_actions, np.int64)
    lump[actions] = np.arange(len(actions))
    name, kept = lump[graph.action], np.argsort(-visits, kind="stable")[: size - len(actions)]
    name[kept] = len(actions) + np.arange(len(kept))

    shape = (size, graph.num_full_obs, size)
    edges, edge = np.unique(
        np.ravel_multi_index((name[use.tail], use.full_obs, name[use.head]), shape),
        return_inverse=True,
    )
    tail, full_obs, head = np.unravel_index(
        edges[np.argsort(-np.bincount(edge, use.flow), kind="stable")], shape
    )
    # A full observation that a node never met goes where it most often leads from other nodes.
    full_observations = np.unique(space.branch_full_obs)
    usual = np.zeros(graph.num_full_obs, np.int64)
    usual[full_obs[::-1]] = head[::-1]
    count = len(actions) + len(kept)
    return Automaton.sorted(
        graph.num_observations,
        np.concatenate([actions, graph.action[kept]]),
        np.concatenate([tail, np.repeat(np.arange(count), len(full_observations))]),
        np.concatenate([full_obs, np.tile(full_observations, count)]),
        np.concatenate([head, np.tile(usual[full_observations], count)]),
        np.append(name, -1)[graph.start],
        graph.fallback,
    )


def _with_needed(action: Ints, available: Bools) -> Ints:
    """The last nodes give way until every visible state has an action."""
    kept = len(action)
    while kept + len(needed := fewest_actions(available, action[:kept])) > len(action):
        kept -= 1
    return np.resize(np.concatenate([action[:kept], needed]), len(action))


def _allot_actions(shares: Floats, size: int, rng: np.random.Generator) -> Ints:
    """A node for each action in use, as far as they go; the rest a little more evenly than used."""
    used = np.flatnonzero(shares > 0)
    first = rng.choice(used, min(size, len(used)), replace=False, p=shares[used] / shares.sum())
    rest = size - len(first)
    evenly = (np.arange(rest) + rng.random()) / max(rest, 1)
    weights, starts = (
        np.tile(shares**tuning.ALLOTMENT_POWER, rest),
        np.arange(rest + 1) * len(shares),
    )
    return np.concatenate([first, sample_members(weights, starts, evenly) % len(shares)])
