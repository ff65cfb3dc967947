"""A plan's methods do what the functions of the same names do."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests.priors_for_tests import bandit

QUICK = {"max_iterations": 3, "num_fresh": 200, "tau": 0.1}


@pytest.fixture(scope="module")
def plan():
    return mc.plan(mcbrl_models.chain, 64, max_modes=2, **QUICK)


def test_a_saved_plan_has_the_methods_too(plan, tmp_path):
    plan.save(tmp_path / "plan.mcbrl")
    loaded, log = mc.load_plan(tmp_path / "plan.mcbrl"), [[("a", 1), ("a", 0)]]
    assert type(loaded) is mc.Plan
    assert repr(loaded.advise(log)) == repr(mc.advise(plan, log))
    assert loaded.evaluate() == pytest.approx(mc.evaluate(plan.graph, plan.problem))
    assert loaded.draw().svg() == mc.draw(plan.rulebook).svg()
    assert "no model" in loaded.certify().reason


def test_its_agent_earns_what_it_evaluates_to(plan):
    world = mcbrl_models.chain_world(0.3)
    returns = mc.simulate(plan.agent(), world, steps=200, runs=400).returns
    assert abs(returns.mean() - plan.evaluate(world)[0]) < 4 * returns.std() / 400**0.5


def test_it_certifies_other_policies_in_other_fresh_worlds(plan):
    own, again = plan.certify(num_fresh=200), plan.certify(plan.rulebook, num_fresh=200, seed=0)
    assert (own.tau, own.sample_value) == (0.1, plan.certificate.sample_value)
    assert own.fresh_value != plan.certificate.fresh_value == again.fresh_value
    constant = mc.policy_graph(plan.solution, max_nodes=1)
    assert plan.certify(constant, num_fresh=200).delta > own.delta
    with pytest.raises(mc.MCBRLError, match="graph"):
        plan.certify("always a")


@pytest.mark.filterwarnings("ignore:K = .* is too small")
def test_threads_limit_the_work_and_leave_the_result(monkeypatch):
    usual, make, sizes = mc.plan(bandit, 30, **QUICK), ThreadPoolExecutor.__init__, set()
    monkeypatch.setattr(ThreadPoolExecutor, "__init__", lambda p, n: sizes.add(n) or make(p, n))
    alone = mc.plan(bandit, 30, threads=1, **QUICK)
    assert sizes == {1}
    assert alone.certificate.regret == usual.certificate.regret
    np.testing.assert_array_equal(alone.evaluate(), usual.evaluate())
    with pytest.raises(mc.MCBRLError, match="threads must be a whole number"):
        mc.plan(bandit, threads=0)
