"""Merging the nodes of a graph that behave alike, with no loss in the problem's worlds."""

import numpy as np

from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.base.jit import kernel
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.policies.controller import postorder

_MOST_CELLS = 30_000_000  # of the table of successors
_MOST_STEPS, _STEP_COST = 1_000_000_000, 20  # the kernel compiles these in


def merged_names(automaton: Automaton, is_staged: bool) -> Ints:
    """[node], equal for nodes that can be one. Earlier nodes get earlier names.

    A full observation without an edge cannot occur, so any successor will do for it. That lets
    nodes of different states merge. Finding the smallest graph is then NP-hard, so this is greedy.
    """
    # Nodes of different stages are never equivalent, and Moore would take a pass a stage to see it.
    name: Ints = np.arange(automaton.size)
    if not is_staged:
        name = _in_order_of_appearance(_equivalent(automaton, automaton.action))
    reduced = automaton.renamed(name)
    if reduced.size * reduced.num_full_obs > _MOST_CELLS:
        return name
    successor = np.full((reduced.size, reduced.num_full_obs), -1, np.int32)
    successor[reduced.tail, reduced.full_obs] = reduced.head
    return _in_order_of_appearance(_merge_compatible(reduced.action, successor))[name]


def minimised(automaton: Automaton, mode: Ints) -> tuple[Automaton, Ints]:
    """The nodes that a run can reach, with equivalent ones of a mode merged; and their modes."""
    kind = _equivalent(automaton, mode * (automaton.action.max() + 1) + automaton.action)
    reached = np.sort(postorder(automaton.edge_start, automaton.head, automaton.start))
    name = np.full(automaton.size, -1)
    first, name[reached] = np.unique(kind[reached], return_index=True, return_inverse=True)[1:]
    return automaton.renamed(name), mode[reached[first]]


def _in_order_of_appearance(label: Ints) -> Ints:
    _, first, inverse = np.unique(label, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _equivalent(automaton: Automaton, label: Ints) -> Ints:
    """Moore's algorithm: split the nodes by label, then by the classes of their successors."""
    ends = automaton.edge_start.tolist()
    while True:
        edges = automaton.full_obs * (label.max() + 1) + label[automaton.head]
        seen: dict[tuple[int, bytes], int] = {}
        refined = [
            seen.setdefault((own, edges[first:last].tobytes()), len(seen))
            for own, first, last in zip(label.tolist(), ends, ends[1:], strict=False)
        ]
        if len(seen) == len(np.unique(label)):
            return label
        label = np.array(refined)


@kernel
def _merge_compatible(action: Ints, successor: Ints) -> Ints:
    """Try each pair: merging it merges its successors too, and is undone if two actions clash."""
    size, num_full_obs = successor.shape
    leader = np.arange(size)
    steps = 0
    pending, joined, filled = [(0, 0)], [0], [(0, 0)]
    for node in range(size):
        for earlier in range(node):
            if leader[node] != node or steps > _MOST_STEPS:
                break
            if leader[earlier] != earlier or action[earlier] != action[node]:
                continue
            pending.clear()
            joined.clear()
            filled.clear()
            pending.append((earlier, node))
            clash, at = False, 0
            while at < len(pending) and not clash:
                keep, drop = pending[at]
                at += 1
                while leader[keep] != keep:
                    keep = leader[keep]
                while leader[drop] != drop:
                    drop = leader[drop]
                if keep == drop:
                    continue
                keep, drop = min(keep, drop), max(keep, drop)
                leader[drop] = keep
                joined.append(drop)
                steps += _STEP_COST + num_full_obs
                for full_obs in range(num_full_obs):
                    mine, theirs = successor[keep, full_obs], successor[drop, full_obs]
                    if theirs < 0 or mine == theirs:
                        continue
                    if mine < 0:
                        successor[keep, full_obs] = theirs
                        filled.append((keep, full_obs))
                    elif action[mine] != action[theirs]:
                        clash = True
                        break
                    else:
                        pending.append((int(mine), int(theirs)))
            if clash:
                for dropped in joined:
                    leader[dropped] = dropped
                for kept, full_obs in filled:
                    successor[kept, full_obs] = -1
    for node in range(size):
        leader[node] = leader[leader[node]]
    return leader
