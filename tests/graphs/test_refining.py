import networkx as nx
import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.graphs import refining
from mcbrl_ppl._policies.vectors import nodes_of, searchable
from mcbrl_ppl._support.config import configured
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.policies.backup import back_up, backup_costs, best_vectors
from mcbrl_solver.policies.sketch import Sketch


@pytest.fixture
def two_samples(monkeypatch):
    """In place of the clock: one sample proposes, and the next judges."""
    draws = []
    measured = refining._measured
    monkeypatch.setattr(refining, "_measured", lambda *a: draws.append(a[1]) or measured(*a))
    monkeypatch.setattr(refining._Stream, "_spent", property(lambda _: 1e3 * (len(draws) > 2)))
    with configured(refining.StreamConfig(worlds=(256, 300))):
        yield draws


@pytest.mark.parametrize(
    ("model", "arguments"),
    [(mcbrl_models.chain, []), (mcbrl_models.tiger, []), (mcbrl_models.trial, [12])],
)
def test_a_graph_for_two_worlds_gains_on_fresh_ones(two_samples, model, arguments):
    solution = mc.solve(mc.compile_prior(model, 2, model_args=arguments), max_iterations=5)
    graph, fresh = mc.policy_graph(solution), solution.problem.fresh(1000)
    before = graph.copy()
    better = mc.refine(graph, solution, time_limit=100)
    gain = mc.evaluate(better, fresh) - mc.evaluate(graph, fresh)
    assert gain.mean() > 3 * gain.std() / np.sqrt(1000)
    assert nx.utils.graphs_equal(graph, before)


def test_its_draws_are_not_the_certificates(two_samples, chain_solution, chain_graph):
    mc.refine(chain_graph, chain_solution, time_limit=100)
    source = record_of(chain_solution.problem).source
    others = [source.draw(300, "certify", 0, 0), chain_solution.problem.fresh(300)]
    slips = [worlds.draws["slip"] for worlds in (*two_samples[:2], *others)]
    assert len(np.unique(slips)) == np.size(slips)


def test_a_change_that_loses_on_the_next_sample_is_dropped(
    two_samples, monkeypatch, chain_solution, chain_graph
):
    constant = mc.policy_graph(chain_solution, max_nodes=1)
    monkeypatch.setattr(refining, "_graph_of", lambda *_: constant)
    assert len(mc.refine(chain_graph, chain_solution, time_limit=100)) == len(chain_graph)


@pytest.mark.filterwarnings("ignore:K = 2 is too small")
def test_a_plan_bounds_the_refined_graph(two_samples, tmp_path):
    plan = mc.plan(mcbrl_models.chain, 2, max_iterations=3, refine=100, num_fresh=500)
    value = mc.evaluate(plan.graph, plan.problem).mean()
    assert plan.theorem.policy_size == len(plan.graph) != len(mc.policy_graph(plan.solution))
    assert plan.theorem.delta == pytest.approx(plan.solution.upper - value, abs=1e-3)
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    assert mc.load_plan(tmp_path / "plan.mcbrl").settings["refine"] == 100


def test_what_cannot_be_refined(tiger_solution):
    with pytest.raises(mc.MCBRLError, match="whole prior"):
        mc.refine(mc.policy_graph(tiger_solution), tiger_solution, time_limit=1)
    with pytest.raises(mc.MCBRLError, match="no model"):
        mc.plan([mcbrl_models.chain_world(slip) for slip in (0.1, 0.2)], refine=1)
    with pytest.raises(mc.MCBRLError, match="max_nodes"):
        mc.plan(mcbrl_models.chain, refine=1, max_nodes=4)
    with pytest.raises(mc.MCBRLError, match="finite"):
        mc.plan(mcbrl_models.chain, refine=np.inf)


@pytest.mark.parametrize("model", [mcbrl_models.chain, mcbrl_models.tiger])
@pytest.mark.parametrize(("rank", "error"), [(10_000, 1e-3), (16, 0.3)])
def test_a_sketch_backs_up_as_the_vectors_do(model, rank, error):
    vectors = mc.solve(mc.compile_prior(model, 300), max_iterations=7).alpha_vectors
    space, exact, rng = (
        record_of(vectors.problem).space,
        searchable(vectors),
        np.random.default_rng(0),
    )
    beliefs = space.empty_beliefs(rng.integers(space.num_supports, size=20))
    beliefs.mass[:] = rng.dirichlet(np.full(beliefs.mass.size, 0.1)).reshape(beliefs.mass.shape)
    beliefs.mass[:] /= np.repeat(beliefs.totals(), np.diff(beliefs.row_start))[:, None]
    nodes, values, *_ = nodes_of(vectors)
    with Workers(1) as workers:
        sketch = Sketch.of(space, nodes, values, rank, workers)
        expected = back_up(space, exact, beliefs, workers, backup_costs(space, exact))
        assert sketch.back_up(beliefs, workers)[1] == pytest.approx(
            expected.action_values, abs=error
        )
    worth = beliefs.dot(values[nodes.rows(sketch.best_nodes(beliefs))])
    assert worth == pytest.approx(best_vectors(space, exact, beliefs)[1], abs=error)
