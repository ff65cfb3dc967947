"""pomdp-solve's `.pg` graphs. They number actions and signals as our flat `.pomdp` does."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcbrl_ppl._files.exported import is_rewritten
from mcbrl_ppl._files.parsing import Malformed, index_at
from mcbrl_ppl._files.penalty import penalised_tables
from mcbrl_ppl._files.policies import load_policy
from mcbrl_ppl._files.separating import separated
from mcbrl_ppl._graphs.convert import (
    Graph,
    mark_planned_starts,
    naming_faults,
    to_automaton,
    to_networkx,
)
from mcbrl_ppl._problem.face import MOMDP
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._vectors import searchable
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.beliefs.building import build_space
from mcbrl_solver.graphs.automaton import Automaton
from mcbrl_solver.graphs.measures import best_start_nodes
from mcbrl_solver.policies.backup import best_vectors


def pg_lines(graph: Graph, frame: Frame) -> Iterator[str]:
    automaton = to_automaton(graph, frame)
    successors = np.tile(
        np.repeat(automaton.fallback, automaton.num_observations), (automaton.size, 1)
    )
    successors[automaton.tail, automaton.signal] = automaton.head
    if frame.horizon is not None:  # the export goes on after the last step, with the first signal
        successors[:, 0] = _completed(successors, automaton.action, frame)[:, 0]
    for node, row in enumerate(successors.tolist()):
        yield f"{node} {automaton.action[node]}  " + " ".join(
            str(head) if head >= 0 else "X" for head in row
        )


def read_pg(text: str, problem: Problem, alpha_path: Path) -> Graph:
    frame, automaton = problem.frame, _parsed(text, problem)
    start = np.full(problem.tables.num_visible, -1)
    start[problem.space.start_visible] = _start_nodes(automaton, problem, alpha_path)
    graph = to_networkx(replace(automaton, start=start), frame)
    mark_planned_starts(graph, problem)
    return graph


def _parsed(text: str, problem: Problem) -> Automaton:
    tables = problem.tables
    rows = [(line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip()]
    if not rows:
        raise Malformed(1, "there is no node in this file.")
    action, head = np.full(len(rows), -1), {}
    for line, words in rows:
        if len(words) != 2 + tables.num_signals:
            raise Malformed(
                line,
                f"expected a node, its action and {tables.num_signals} successors, but found "
                f"{len(words)} words.",
            )
        node = index_at(words[0], line, "a node", len(rows))
        if action[node] >= 0:
            raise Malformed(line, f"node {node} is given twice.")
        action[node] = index_at(words[1], line, "an action", tables.num_actions)
        head[node] = [
            -1 if word in ("X", "-") else index_at(word, line, "a node", len(rows))
            for word in words[2:]
        ]
    tail, signal = np.divmod(np.arange(len(rows) * tables.num_signals), tables.num_signals)
    stated = np.array([head[node] for node in range(len(rows))])
    heads = _completed(stated, action, problem.frame).ravel()
    none = np.full(tables.num_visible, -1)
    return Automaton(tables.num_observations, action, tail, signal, heads, none, none)


def _completed(successors: Ints, action: Ints, frame: Frame) -> Ints:
    """[node, signal]. For -1 the node itself, or else the first whose action is available there."""
    allowed = frame.visible_mask[:, action].T  # [node, visible state]
    stand_in = np.where(allowed, np.arange(len(action))[:, None], allowed.argmax(axis=0))
    return np.where(successors < 0, np.repeat(stand_in, frame.num_observations, axis=1), successors)


def _start_nodes(automaton: Automaton, problem: Problem, alpha_path: Path) -> Ints:
    """[root]"""
    frame, space = problem.frame, problem.space
    # With a mask or a horizon, loaded vectors do not match the nodes one for one.
    if alpha_path.is_file() and problem.tables.num_visible == 1 and not is_rewritten(frame):
        vectors = load_policy(alpha_path, MOMDP(problem))
        if vectors.actions == tuple(frame.actions[action] for action in automaton.action):
            return best_vectors(space, searchable(vectors), space.roots)[0] % automaton.size
    if frame.available is not None:  # from a wrong node, even a sound graph can break the mask
        space = build_space(penalised_tables(separated(problem).problem.tables))
    # No fault that names a node is possible here, only that of size.
    with all_cores() as workers, naming_faults(Graph(), frame):
        return best_start_nodes(space, automaton, workers)
