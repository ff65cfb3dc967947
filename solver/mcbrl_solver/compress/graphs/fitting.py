"""The best graph that we can find within a given number of nodes.

The search goes through the sizes 1, 2, 3, … in turn. What it tries at a size never depends on the
limit, which only says where to stop. So a larger limit cannot give a worse graph.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, sample_members
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.ascent import ascend, ascent_cost
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.availability import feasible, fewest_actions
from mcbrl_solver.compress.graphs.closing import measured, partial_graph, thinned
from mcbrl_solver.compress.graphs.local_search import GraphLocalSearch
from mcbrl_solver.compress.graphs.measures import Use, compactly_unfolded, mean_value, measure_use
from mcbrl_solver.compress.graphs.splitting import with_copies
from mcbrl_solver.compress.scale import value_spread
from mcbrl_solver.lower.thinning import find_stand_ins
from mcbrl_solver.policies.policy import Policy


class GraphCandidate(NamedTuple):
    """A graph with its mean value on the problem's worlds."""

    graph: Automaton  # perhaps with edges for the possible full observations only
    size: int  # with the nodes that other visible states need
    value: float


class _FitState(NamedTuple):
    """All that the search hands on from one size to the next."""

    candidates: tuple[GraphCandidate, ...]
    ascents: int = 0  # so far; each has its own stream of random numbers
    failures: int = 0  # the sizes in a row at which ascents lost


class GraphFitter:
    """Fits small graphs, from constant actions, the `others` and thinned copies of a policy.

    `policy_space` is the policy's own, which may be `space` without its stages. No graph is sought
    beyond one with the value `goal`. The state after each size is kept, so no work is done twice,
    and the answer for one limit is the same whichever limits were asked for before.
    """

    def __init__(
        self, space: Space, policy_space: Space, policy: Policy, others: Iterable[Automaton],
        goal: float, seed: int, config: GraphConfig, workers: Workers,
    ) -> None:  # fmt: skip
        tables = space.tables
        self._others, self._goal, self._seed, self._config = list(others), goal, seed, config
        self._space, self._few = space, space.heaviest(0, config.fewest_worlds)
        # Neither optimiser knows a horizon, so they get an endless task that looks as far.
        self._endless = without_stages(tables) if tables.objective.horizon else space
        self._needed = fewest_actions(tables.available, np.zeros(0, np.int64))
        self._cut, values = zip(*_cut_down(policy_space, policy, config, workers), strict=True)
        constants = [constant_graph(space, action) for action in range(tables.num_actions)]
        found = [self.candidate(graph, workers) for graph in [*constants, *self._others]]
        for graph, value in zip(self._cut, values, strict=True):
            found.append(self.candidate(graph, workers, value if policy_space is space else None))
        # [size]; there is nothing to try with fewer nodes than the states need actions.
        self._states = dict.fromkeys(range(max(len(self._needed), 1)), _FitState(tuple(found)))
        visits = measure_use(self._few, self._cut[0], workers, config.use_tolerance, config).visits
        by_action = np.bincount(self._cut[0].action, visits.sum(axis=1), tables.num_actions)
        self._shares = by_action / by_action.sum()

    def candidate(
        self, graph: Automaton, workers: Workers, value: float | None = None
    ) -> GraphCandidate:
        size = graph.size + len(fewest_actions(self._space.tables.available, graph.action))
        value = mean_value(self._space, graph, self._config, workers) if value is None else value
        return GraphCandidate(graph, size, value)

    def candidates(self, limit: int, workers: Workers) -> tuple[GraphCandidate, ...]:
        """The graphs that are known once the search has come to this size. Some are larger."""
        last = min(limit, self._config.largest_fitted)
        for size in range(len(self._states), last + 1):
            self._states[size] = self._advanced(self._states[size - 1], size, workers)
        return self._states[last].candidates

    def best(self, limit: int, workers: Workers) -> GraphCandidate:
        """`limit` must be enough for an available action in every state."""
        return self._best_within(limit, self.candidates(limit, workers), workers)

    def _best_within(
        self, size: int, candidates: Iterable[GraphCandidate], workers: Workers
    ) -> GraphCandidate:
        if fitting := [own for own in candidates if own.size <= size]:
            return max(fitting, key=lambda own: (own.value, -own.size))
        return self.candidate(constant_graph(self._space, self._needed[0]), workers)

    def _advanced(self, state: _FitState, size: int, workers: Workers) -> _FitState:
        config, (candidates, ascents, failures) = self._config, state
        found = [self._best_within(size, candidates, workers)]
        if found[0].value < self._goal:
            restarts = dict(config.restarts).get(size, 0)
            larger = [graph for graph in self._cut if graph.size > size][-1:]
            larger += [graph for graph in self._others if graph.size > size]
            for graph in larger if restarts else ():
                lumped = _lumped(self._few, graph, size, config, workers)
                found.append(self.candidate(lumped, workers))
            seed = self._best_within(size, found, workers).graph
            found += self._improved(seed, size, bool(restarts), workers)
            if ascended := self._ascended(seed, size, restarts, state, workers):
                top, before = (self._best_within(size, own, workers) for own in (ascended, found))
                margin = config.failure_margin * value_spread(self._space.tables)
                failures = failures + 1 if top.value < before.value - margin else 0
                ascents += restarts
                found += [top, *self._improved(top.graph, size, True, workers)]
                found.append(self._regrown(self._best_within(size, found, workers), size, workers))
        winner = self._best_within(size, found, workers)
        if all(winner is not own for own in candidates):
            cleaned = self._cleaned(winner.graph, workers)
            candidates += (self.candidate(cleaned, workers, winner.value),)
        return _FitState(candidates, ascents, failures)

    def _improved(
        self, graph: Automaton, size: int, is_thorough: bool, workers: Workers
    ) -> list[GraphCandidate]:
        """The result of a local search, unless that would cost too much."""
        space, config = self._endless, self._config
        cost = size * space.step_cost.mean() * space.num_supports * config.evaluation_sweeps
        few = space.heaviest(config.budget / config.wanted_evaluations / cost, config.fewest_worlds)
        cost *= few.tables.num_worlds / space.tables.num_worlds
        if cost > (config.costliest_evaluation if is_thorough else config.budget / 3):
            return []
        budget = max(config.budget, cost * config.fewest_evaluations * is_thorough)
        found = GraphLocalSearch(few, config, workers).improved(
            feasible(space, graph), size, budget
        )
        return [self.candidate(found, workers)]

    def _ascended(
        self, seed_graph: Automaton, size: int, count: int, state: _FitState, workers: Workers
    ) -> list[GraphCandidate]:
        """The results of so many gradient ascents, the first from `seed_graph`, or of none."""
        config, budget, sample = self._config, self._config.ascent_budget * size, self._sample(size)
        is_affordable = ascent_cost(sample, size, config) < config.ascent_overrun * budget
        if size == 1 or not is_affordable or state.failures >= config.most_failures:
            return []
        seed_graph = feasible(sample, seed_graph)

        def run(number: int) -> Automaton:
            stream = np.random.SeedSequence(self._seed, spawn_key=[state.ascents + number])
            rng = np.random.default_rng(stream)
            action = _allot_actions(self._shares, size, config.allotment_power, rng)
            action = _with_needed(action, sample.tables.available)
            if is_seeded := number == 0 and seed_graph.size <= size:
                action[: seed_graph.size] = seed_graph.action
            return ascend(sample, action, seed_graph if is_seeded else None, rng, config, workers)

        return [self.candidate(graph, workers) for graph in workers.map(run, range(count))]

    def _regrown(self, best: GraphCandidate, size: int, workers: Workers) -> GraphCandidate:
        """An ascent leaves some nodes alike or unused. Put those to work, and ascend again."""
        config, sample = self._config.for_regrowing(), self._sample(size)
        rng = np.random.default_rng([self._seed, size])
        for _ in range(config.regrowings):
            graph = feasible(sample, self._cleaned(best.graph, workers))
            if not 1 < graph.size < size or best.value >= self._goal:
                break
            visits = measure_use(self._few, graph, workers, config.use_tolerance, config).visits
            seed = with_copies(sample, graph, visits.sum(axis=1), size, rng)
            found = self.candidate(ascend(sample, seed.action, seed, rng, config, workers), workers)
            best = self._best_within(size, [best, found], workers)
        return best

    def _sample(self, size: int) -> Space:
        """The worlds that an ascent with so many nodes can afford."""
        share = self._config.ascent_budget * size / ascent_cost(self._endless, size, self._config)
        return self._endless.heaviest(share, self._config.fewest_worlds)

    def _cleaned(self, graph: Automaton, workers: Workers) -> Automaton:
        """The graph without its unused nodes, and with those merged that behave alike."""
        config = self._config
        space, (controller, root_nodes, graph_node) = compactly_unfolded(self._few, graph, config)
        used = Automaton.of_controller(space, controller, root_nodes)
        own = used.renamed(np.unique(graph_node, return_inverse=True)[1])
        if controller.size > config.unfolded_growth * own.size and space.tables.objective.horizon:
            return own  # merging so many stages would only find its loops again
        policy = measured(space, controller, root_nodes, workers, config=config)
        merged = partial_graph(space, policy)
        return merged if merged.size < own.size else own


def constant_graph(space: Space, action: int) -> Automaton:
    """The graph that takes one action, until a state does not allow it."""
    head = np.zeros((1, len(np.unique(space.branch_full_obs))), np.int64)
    graph = Automaton.of_table(space, np.array([action]), head, 0)
    return feasible(space, replace(graph, start=np.zeros_like(graph.start)))


def _cut_down(
    space: Space, policy: Policy, config: GraphConfig, workers: Workers
) -> Iterator[tuple[Automaton, float]]:
    """The full graph and its value, and so on as the nodes that matter least are thinned out."""
    while True:
        yield partial_graph(space, policy), policy.guaranteed(space.roots)
        loss = np.sort(find_stand_ins(policy)[1])
        dropped = loss[np.isfinite(loss)][: max(1, int(config.most_cut * len(loss)))]
        if not len(dropped):
            return
        policy = thinned(space, policy, dropped.sum() * (1 + 1e-9), config, workers)


def _lumped(
    space: Space, graph: Automaton, size: int, config: GraphConfig, workers: Workers
) -> Automaton:
    """Keep the busiest nodes, and lump the rest by action. A lump's edges go with the most flow."""
    if (whole := feasible(space, graph)).size <= size:
        return whole
    use, room = measure_use(space, graph, workers, config.use_tolerance, config), size
    while True:  # make room for the nodes that states without an available action need
        lumped = feasible(space, _lumps(space, graph, use, room))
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
    keys = np.ravel_multi_index((name[use.tail], use.full_obs, name[use.head]), shape)
    edges, edge = np.unique(keys, return_inverse=True)
    busiest_first = edges[np.argsort(-np.bincount(edge, use.flow), kind="stable")]
    tail, full_obs, head = np.unravel_index(busiest_first, shape)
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


def _allot_actions(shares: Floats, size: int, power: float, rng: np.random.Generator) -> Ints:
    """A node for each action in use, as far as they go; the rest a little more evenly than used."""
    used = np.flatnonzero(shares > 0)
    first = rng.choice(used, min(size, len(used)), replace=False, p=shares[used] / shares.sum())
    rest = size - len(first)
    evenly = (np.arange(rest) + rng.random()) / max(rest, 1)
    weights, starts = np.tile(shares**power, rest), np.arange(rest + 1) * len(shares)
    return np.concatenate([first, sample_members(weights, starts, evenly) % len(shares)])
