"""A policy graph and the state as one Markov chain, followed exactly in every world at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Bools, Floats, Ints, distinct, members, offsets
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.compress.graphs.automaton import Automaton, TooLarge, Unavailable
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


class GraphChain(NamedTuple):
    """A *row* is a state with a node of the graph, or one in which the run is over.

    A *link* is a move together with what is then observed. The first rows are the starts.
    """

    state: Ints  # [row]
    pair: Ints  # [row], or -1 where no action is taken
    has_ended: Bools  # [row]. A run that has merely reached the horizon has not
    link_start: Ints  # [row + 1]
    target: Ints  # [link], a row
    move: Ints  # [link], an entry of `tables.moves`
    seen: Ints  # [link], an entry of the arrivals' observations

    @staticmethod
    def of(
        tables: Tables, automaton: Automaton, starts: Ints, steps: int, most_links: float
    ) -> GraphChain:
        """The rows that runs from the distinct states `starts` can reach within so many steps.

        Raises `TooLarge` beyond `most_links`.
        """
        size, moves, arrivals = tables.num_states, tables.moves, tables.outcomes.arrivals
        ended, at_horizon = automaton.size, automaton.size + 1  # stand for nodes
        can_move, can_see = (_is_possible(table) for table in (moves, arrivals.observation))
        full_obs = tables.obs_entries()[1]
        node = np.where(tables.terminal[starts], ended, automaton.start[tables.visible[starts]])
        frontier = node * size + starts
        keys, pairs, links = [frontier], [], []
        met, num_links = set(frontier.tolist()), 0
        for step in range(steps + 1):
            node, state = np.divmod(frontier, size)
            acts, pair = np.flatnonzero(node < ended), np.full(len(node), -1)
            pair[acts] = tables.pairs.number[state[acts], automaton.action[node[acts]]]
            for at in acts[pair[acts] < 0][:1]:
                raise Unavailable(int(node[at]), int(tables.visible[state[at]]))
            pairs.append(pair)
            acts = acts[: 0 if step == steps else None]
            if num_links + np.diff(moves.start)[pair[acts]].sum() > most_links:
                raise TooLarge
            move, owner = members(moves.start, pair[acts])
            seen, position = members(arrivals.observation.start, moves.column[move])
            kept = np.flatnonzero(can_see[seen] & can_move[move[position]])
            move, seen, origin = move[position[kept]], seen[kept], acts[owner[position[kept]]]
            arrival = moves.column[move]
            head = np.where(arrivals.ends[arrival], ended, at_horizon)
            if step + 1 != tables.objective.horizon:
                goes_on = np.flatnonzero(head != ended)
                head[goes_on] = automaton.successors(node[origin[goes_on]], full_obs[seen[goes_on]])
            target = head * size + arrivals.state[arrival]
            links.append((np.bincount(origin, minlength=len(node)), target, move, seen))
            num_links += len(target)
            frontier = np.array(sorted(set(distinct(target).tolist()) - met), np.int64)
            if not len(frontier):
                break
            met.update(frontier.tolist())
            keys.append(frontier)

        key = np.concatenate(keys)
        counts, target, move, seen = map(np.concatenate, zip(*links, strict=True))
        order = np.argsort(key)
        target = order[np.searchsorted(key[order], target)]
        rows = key % size, np.concatenate(pairs), key // size == ended
        return GraphChain(*rows, offsets(counts), target, move, seen)

    def follow(
        self, tables: Tables, mass: Floats, steps: int, stops: Bools | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """For steps 0 to `steps`, the rows that runs come to and their `mass[place, world]`.

        `mass` is that of the starts. A run leaves the chain after a row that has no pair, or in
        which `stops[row]` holds.
        """
        row: Ints = np.arange(len(mass))
        observation = tables.outcomes.arrivals.observation
        goes_on = (self.pair >= 0) if stops is None else (self.pair >= 0) & ~stops
        place = np.full(len(self.state), -1)
        yield row, mass
        for _ in range(steps):
            row, mass = _advance(self, tables.moves, observation, goes_on, row, mass, place)
            yield row, mass


def _is_possible(table: Table) -> Bools:
    """[entry], in any world."""
    return table.scale * table.pool.max(axis=1)[table.source] > 0


@kernel
def _advance(
    chain: GraphChain,
    moves: Table,
    observation: Table,
    goes_on: Bools,
    row: Ints,
    mass: Floats,
    place: Ints,
) -> tuple[Ints, Floats]:
    """One step. `place[row]` is room to work in, and holds -1 before and after."""
    after, count = np.empty(len(place), np.int64), 0
    for own in row:
        if goes_on[own]:
            for link in range(chain.link_start[own], chain.link_start[own + 1]):
                if place[chain.target[link]] < 0:
                    place[chain.target[link]], after[count] = count, chain.target[link]
                    count += 1
    flow = np.zeros((count, mass.shape[1]))
    for at in range(len(row)):
        if goes_on[row[at]]:
            for link in range(chain.link_start[row[at]], chain.link_start[row[at] + 1]):
                move, seen, to = chain.move[link], chain.seen[link], place[chain.target[link]]
                scale = moves.scale[move] * observation.scale[seen]
                moving, seeing = moves.source[move], observation.source[seen]
                for k in range(mass.shape[1]):
                    prob = scale * moves.pool[moving, k] * observation.pool[seeing, k]
                    flow[to, k] += mass[at, k] * prob
    for at in range(count):
        place[after[at]] = -1
    return after[:count].copy(), flow
