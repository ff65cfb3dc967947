"""Single deterministic policies that come close to a lottery between two others."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcbrl_ppl._policies.objectives.columns import Column, Scorer
from mcbrl_ppl._policies.objectives.forks import (
    HISTORIES,
    MOST_ENTRIES,
    MOST_FORKS,
    Opening,
    Worth,
    best_forks,
    fork_effects,
    unfolded,
    worths,
)
from mcbrl_ppl._policies.objectives.master import Dual
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.policies.controller import Controller

_MOST_NODES = 3000  # that follow both policies; any further one is a fork
_TARGETS = 3  # that are kept for each history


def spliced(
    first: Column, second: Column, scorer: Scorer, bounds: Floats
) -> tuple[float, Automaton] | None:
    """Follow both policies for as long as they agree, and then commit to one of them.

    The result has its objective, which is −∞ if it is not within the bounds.
    """
    space = scorer.problem.space
    opening, others = _while_agreeing(space, first.automaton, second.automaton)
    if not len(forks := np.flatnonzero([own is None for own in opening.children])):
        return None
    scores, costs = fork_effects(worths(opening, scorer), forks, others[forks], scorer)
    sizes = np.column_stack([abs(scores) @ scorer.weights, abs(costs)])
    size = (sizes / np.maximum(sizes.sum(axis=0), 1e-300)).sum(axis=1)
    free = np.argsort(-size, kind="stable")[:MOST_FORKS]
    room, clash = bounds - scorer.costs(first), np.zeros((len(free),) * 2, bool)
    value, chosen = best_forks(first.score, scores[free], room, costs[free], clash, scorer)
    taken = forks[free[chosen]]
    return value, opening.forked(space, taken, others[taken])


def _while_agreeing(space: Space, *automata: Automaton) -> tuple[Opening, Ints]:
    """An opening of the first policy, and the second's node at each of its nodes."""
    first, second = (unfolded(space, own) for own in automata)
    both = first.controller.beside(space, second.controller)
    choice, ends, child = both.choice.tolist(), both.edge_start.tolist(), both.child.tolist()
    starts = first.root_nodes.tolist(), (second.root_nodes + first.controller.size).tolist()
    followed, shared = list(zip(*starts, strict=True)), dict[tuple[int, int], int]()

    def node_for(pair: tuple[int, int]) -> int:
        if len(followed) < HISTORIES or pair not in shared:
            shared[pair] = len(followed)
            followed.append(pair)
        return shared[pair]

    children: list[list[int] | None] = []
    for one, other in followed:  # which grows as we go
        if choice[one] != choice[other] or len(followed) > _MOST_NODES:
            children.append(None)
            continue
        heads = (child[ends[node] : ends[node + 1]] for node in (one, other))
        children.append([node_for(pair) for pair in zip(*heads, strict=True)])
    own, others = np.array(followed).T.copy()
    return Opening(both, own, children), others


def diverted(
    first: Column, second: Column, scorer: Scorer, bounds: Floats, dual: Dual
) -> tuple[float, Automaton] | None:
    """Follow the first policy, but go over to another node after some histories.

    That may be any node of either policy, or one that keeps to one action. The result is as for
    `spliced`. This serves where two policies differ at only a few histories, such as the first.
    """
    space, room = scorer.problem.space, bounds - scorer.costs(first)
    own, other = (unfolded(space, column.automaton) for column in (first, second))
    library = own.controller.beside(space, other.controller)
    if space.layout.cell_start[-1] * space.tables.num_worlds <= MOST_ENTRIES:
        library = library.beside(space, Controller.blind(space))
    opening, is_before = _histories(library, own.root_nodes)
    found = worths(opening, scorer)
    forks, targets = _cheapest_diversions(found, scorer, dual, float(dual.prices @ room))
    if not len(forks):
        return None
    scores, costs = fork_effects(found, forks, targets, scorer)
    clash = is_before[forks][:, forks] & ~np.eye(len(forks), dtype=bool)
    value, chosen = best_forks(first.score, scores, room, costs, clash, scorer)
    return value, opening.forked(space, forks[chosen], targets[chosen])


def _histories(library: Controller, roots: Ints) -> tuple[Opening, Bools]:
    """The shortest histories as a tree, and `[node, node]` whether the second comes first."""
    copied, ends, parents = roots.tolist(), library.edge_start.tolist(), [-1] * len(roots)
    children: list[list[int] | None] = []
    for at, node in enumerate(copied):  # which grows as we go
        heads = library.child[ends[node] : ends[node + 1]].tolist() * (len(copied) < HISTORIES)
        children.append(list(range(len(copied), len(copied) + len(heads))) or None)
        copied += heads
        parents += [at] * len(heads)
    is_before = np.eye(len(copied), dtype=bool)
    for at in range(len(roots), len(copied)):
        is_before[at] |= is_before[parents[at]]
    return Opening(library, np.array(copied), children), is_before


def _cheapest_diversions(
    found: list[Worth], scorer: Scorer, dual: Dual, wanted: float
) -> tuple[Ints, Ints]:
    """The forks and targets that lose least at the dual, for each step towards `wanted` more cost.

    That cost is priced, and is negative for a policy that is beyond its limits.
    """
    library, copied, _ = found[0].opening
    kept: list[list[list[Any]]] = [[], []]
    for support in np.unique(library.support[copied]):
        forks = np.flatnonzero(library.support[copied] == support)
        targets = np.flatnonzero(library.support == support)
        gain, *totals = (
            _mean_effects(own, forks, targets, scorer.weights if number else dual.weights)
            for number, own in enumerate(found)
        )
        spent = np.tensordot(dual.prices * scorer.signs, totals, 1)  # [fork, target]
        progress = np.minimum(spent * np.sign(wanted), abs(wanted))
        is_useful = (progress > 1e-3 * abs(wanted)) & ((wanted < 0) | (spent <= wanted))
        # What goes beyond the limits' own room is lost too.
        loss = spent - gain + abs(spent) - progress
        # Some diversions are good for their size, and others would be good as the only one.
        rate, alone = loss / np.maximum(progress, 1e-300), loss - progress
        for own, rating in zip(kept, (rate, alone), strict=True):
            rating = np.where(is_useful, rating, np.inf)
            best = np.argsort(rating, axis=1, kind="stable")[:, :_TARGETS]
            ratings = np.take_along_axis(rating, best, 1).ravel()
            own.append([ratings, np.repeat(forks, best.shape[1]), targets[best].ravel()])
    chosen = []
    for own in kept:
        ratings, forks, targets = map(np.concatenate, zip(*own, strict=True))
        # Of targets that do the same, one is enough.
        order = np.unique(np.column_stack([ratings.astype(np.float32), forks]), True, axis=0)[1]
        order = order[np.isfinite(ratings[order])][: MOST_FORKS // 2]
        chosen.append([forks[order], targets[order]])
    forks, targets = np.unique(np.concatenate(chosen, axis=1), axis=1).copy()
    return forks, targets


def _mean_effects(own: Worth, forks: Ints, targets: Ints, weights: Floats) -> Floats:
    """[fork, target], for nodes of one belief support."""
    library, copied, _ = own.opening
    mass = (own.visits.take(forks).mass * weights).reshape(len(forks), -1)
    worth = mass @ own.values[library.rows(targets)].reshape(len(targets), -1).T
    return worth - worth[np.arange(len(forks)), np.searchsorted(targets, copied[forks]), None]
