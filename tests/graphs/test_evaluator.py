"""The evaluator that both local searches use, against the plain evaluation of a graph."""

import numpy as np
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.graphs.convert import to_automaton
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.local_search import GraphLocalSearch
from tests import oracles


@pytest.mark.parametrize("kind", ["mdp", "mixed"])
def test_its_value_is_the_oracles(kind):
    rng = np.random.default_rng(3)
    worlds = oracles.random_worlds(rng, kind, 4, 3, discount=0.8)
    problem = mc.compile_worlds(worlds)
    graph, record = oracles.random_graph(problem, 3, rng), record_of(problem)
    with Workers(1) as workers:
        search = GraphLocalSearch(record.space, GraphConfig(tolerance=1e-10), workers)
        found = search._evaluate(search._dense(to_automaton(graph, record.spec)))
    assert found.value == pytest.approx(oracles.graph_value(graph, oracles.flatten(worlds)).sum())
