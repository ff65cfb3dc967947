"""pomdp-solve's `.pg` graphs. They number actions and observations as our `.pomdp` does."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.exported import is_rewritten
from mcbrl_ppl._io.parsing import Malformed, index_at
from mcbrl_ppl._io.penalty import penalised_tables
from mcbrl_ppl._io.policies import load_policy
from mcbrl_ppl._io.separating import separated
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.graphs.convert import (
    Graph,
    mark_planned_starts,
    naming_faults,
    to_automaton,
    to_networkx,
)
from mcbrl_ppl._policies.vectors import searchable
from mcbrl_ppl._support.machine import all_cores
from mcbrl_solver.base.arrays import Ints
from mcbrl_solver.beliefs.building import build_space
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import best_start_nodes
from mcbrl_solver.policies.backup import best_vectors


def pg_lines(graph: Graph, spec: ModelSpec) -> Iterator[str]:
    automaton = to_automaton(graph, spec)
    successors = np.tile(
        np.repeat(automaton.fallback, automaton.num_observations), (automaton.size, 1)
    )
    successors[automaton.tail, automaton.full_obs] = automaton.head
    if spec.horizon is not None:  # the export goes on after the last step, with observation 0
        successors[:, 0] = _completed(successors, automaton.action, spec)[:, 0]
    for node, row in enumerate(successors.tolist()):
        yield f"{node} {automaton.action[node]}  " + " ".join(
            str(head) if head >= 0 else "X" for head in row
        )


def read_pg(text: str, problem: Problem, alpha_path: Path) -> Graph:
    spec, automaton = problem.spec, _parsed(text, problem)
    start = np.full(problem.tables.num_visible, -1)
    start[problem.space.start_visible] = _start_nodes(automaton, problem, alpha_path)
    graph = to_networkx(replace(automaton, start=start), spec)
    mark_planned_starts(graph, problem)
    return graph


def _parsed(text: str, problem: Problem) -> Automaton:
    tables = problem.tables
    rows = [(line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip()]
    if not rows:
        raise Malformed(1, "there is no node in this file.")
    action, stated = np.full(len(rows), -1), {}
    for line, words in rows:
        if len(words) != 2 + tables.num_full_obs:
            raise Malformed(
                line,
                f"expected a node, its action and {tables.num_full_obs} successors, but found "
                f"{len(words)} words.",
            )
        node = index_at(words[0], line, "a node", len(rows))
        if action[node] >= 0:
            raise Malformed(line, f"node {node} is given twice.")
        action[node] = index_at(words[1], line, "an action", tables.num_actions)
        stated[node] = [
            -1 if word in ("X", "-") else index_at(word, line, "a node", len(rows))
            for word in words[2:]
        ]
    heads = _completed(np.array([stated[node] for node in range(len(rows))]), action, problem.spec)
    tail, full_obs = np.indices(heads.shape).reshape(2, -1)
    none = np.full(tables.num_visible, -1)
    return Automaton(tables.num_observations, action, tail, full_obs, heads.ravel(), none, none)


def _completed(successors: Ints, action: Ints, spec: ModelSpec) -> Ints:
    """[node, full observation]. Each -1 becomes the node itself, or the first that may act."""
    allowed = spec.visible_mask[:, action].T  # [node, visible state]
    stand_in = np.where(allowed, np.arange(len(action))[:, None], allowed.argmax(axis=0))
    return np.where(successors < 0, np.repeat(stand_in, spec.num_observations, axis=1), successors)


def _start_nodes(automaton: Automaton, problem: Problem, alpha_path: Path) -> Ints:
    """The node to start in, for each visible state that a run can start in."""
    spec, space = problem.spec, problem.space
    # With a mask or a horizon, loaded vectors do not match the nodes one for one.
    if alpha_path.is_file() and problem.tables.num_visible == 1 and not is_rewritten(spec):
        vectors = load_policy(alpha_path, MOMDP(problem))
        if vectors.actions == tuple(spec.actions[action] for action in automaton.action):
            return best_vectors(space, searchable(vectors), space.roots)[0] % automaton.size
    if spec.available is not None:  # from a wrong node, even a sound graph can break the mask
        space = build_space(penalised_tables(separated(problem)[0].tables))
    # No fault that names a node is possible here, only that of size.
    with all_cores() as workers, naming_faults(Graph(), spec):
        return best_start_nodes(space, automaton, workers)
