"""`max_nodes` is safe."""

import re

import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._policies.graphs.building import best_graph
from mcbrl_ppl._policies.rules.writing import best_rulebook
from mcbrl_ppl._policies.search import PolicySearch
from tests import oracles


@pytest.mark.parametrize(("kind", "seed"), [("mdp", 0), ("mixed", 1)])
def test_a_larger_limit_is_never_worse_nor_a_graph_than_the_baselines(kind, seed):
    worlds = oracles.random_worlds(np.random.default_rng(seed), kind, 6, 4, discount=0.8)
    problem = mc.compile_worlds(worlds)

    def value(graph):
        return mc.evaluate(graph, problem).mean()

    # A search of its own for each order, so that nothing that the other has found can help.
    solution = mc.solve(problem, max_iterations=1)
    first, last = PolicySearch(solution, 0), PolicySearch(solution, 0)
    rising = [value(best_graph(first, size)) for size in (1, 2, 3, 5)]
    falling = [value(best_graph(last, size)) for size in (5, 3, 2, 1)]
    assert np.diff(rising).min() > -1e-6
    assert rising == pytest.approx(falling[::-1], abs=1e-9)
    for other in (
        best_rulebook(last).graph,
        mc.policy_graph(mc.solve(problem.mean_world(), max_iterations=5)),
    ):
        if len(other) <= 5:
            assert value(best_graph(last, len(other))) >= value(other) - 1e-4


def test_many_actions_keep_their_value():
    problem = mc.compile_prior(mcbrl_models.ricker, 20)
    solution = mc.solve(problem, max_iterations=0)
    baseline = mc.policy_graph(mc.solve(problem.mean_world()))
    assert solution.lower > mc.evaluate(baseline, problem).mean() - 0.01
    small = mc.policy_graph(solution, max_nodes=3)
    assert mc.evaluate(small, problem).mean() > 0.8 * solution.lower


def test_a_costly_limit_names_one_that_is_not(chain_solution):
    with pytest.warns(mc.MCBRLWarning, match="max_nodes=1 costs") as caught:
        constant = mc.policy_graph(chain_solution, max_nodes=1)
    enough = int(re.search(r"With max_nodes=(\d+)", str(caught[0].message))[1])
    low = mc.evaluate(constant, chain_solution.problem).mean()
    assert 1 < enough <= len(mc.policy_graph(chain_solution))
    assert f"costs {chain_solution.lower - low:.3g}" in str(caught[0].message)
