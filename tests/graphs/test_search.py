"""No result depends on what was asked before, of the package or of one `PolicySearch`."""

import pickle

import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._policies.graphs.building import best_graph
from mcbrl_ppl._policies.rules.writing import best_rulebook
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._support.config import configured
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.config import GraphConfig, RuleConfig
from mcbrl_solver.compress.graphs import fitting
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:max_nodes=")


@pytest.fixture(autouse=True)
def little_work():
    steps = 20, 0, 20
    with configured(
        GraphConfig(steps=steps, budget=1e7), RuleConfig(steps=steps, budget=2e7, most_restarts=2)
    ):
        yield


@pytest.fixture(scope="module")
def solution():
    worlds = oracles.random_worlds(np.random.default_rng(1), "mixed", 6, 4, discount=0.8)
    return mc.solve(mc.compile_worlds(worlds), max_iterations=1)


def shape(graph):
    return list(graph.nodes(data="action")), list(graph.edges(keys=True))


QUESTIONS = {
    "small graph": lambda search: shape(best_graph(search, 2)),
    "large graph": lambda search: shape(best_graph(search, 3)),
    "rules": lambda search: str(best_rulebook(search, 2)),
    "other seed": lambda search: shape(best_graph(search.with_seed(1), 2)),
}


def test_a_shared_search_answers_as_a_new_one_does(solution):
    alone = {name: ask(PolicySearch(solution, 0)) for name, ask in QUESTIONS.items()}
    for order in (alone, reversed(alone), sorted(alone)):
        search = PolicySearch(solution, 0)
        assert {name: QUESTIONS[name](search) for name in order} == alone


def candidates(search, limit):
    with Workers(1) as workers:
        list(search.graphs([limit], workers))
        found = search._fitters[search.seed].candidates(limit, workers)
    return [(own.size, own.value) for own in found]


def test_a_smaller_limit_is_not_offered_what_a_larger_one_found(solution):
    search = PolicySearch(solution, 0)
    more, fewer = candidates(search, 4), candidates(search, 1)
    assert fewer == candidates(PolicySearch(solution, 0), 1) == more[: len(fewer)] != more


def test_an_interrupted_search_goes_on_as_a_new_one_does(solution, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    search = PolicySearch(solution, 0)
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "ascend", interrupted)
        with pytest.raises(KeyboardInterrupt):
            best_graph(search, 3)
    assert candidates(search, 3) == candidates(PolicySearch(solution, 0), 3)


def test_a_graph_of_the_bare_vectors_leaves_the_rulebook_as_it_was():
    first, last = (mc.solve(mcbrl_models.tiger_world(), max_iterations=50) for _ in range(2))
    with configured(RuleConfig(budget=2e8)):
        mc.policy_graph(last.alpha_vectors, max_nodes=4)
        assert str(mc.rulebook(first)) == str(mc.rulebook(last))


def test_a_plan_survives_a_pickle(solution):
    plan = mc.plan(solution.problem, max_iterations=1, effort=0.01)
    again = pickle.loads(pickle.dumps(plan))
    assert (repr(again), shape(again.graph)) == (repr(plan), shape(plan.graph))
