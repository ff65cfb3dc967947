"""The certificate against held-out draws."""

import numpy as np
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._bounds.finite import Resampling
from mcbrl_ppl._compile.momdp import record_of
from tests import oracles
from tests.priors_for_tests import bandit, bandit_world

pytestmark = pytest.mark.filterwarnings("ignore:K = .* is too small")


def worlds_of(probs):
    return [bandit_world(p) for p in probs]


def optimum(problem):
    solution = mc.solve(problem, max_iterations=30)
    return solution.lower, solution.upper


@pytest.mark.parametrize("policy", ["graph", "belief"])
def test_overfitting_cannot_hide_from_test_worlds(policy, tmp_path):
    training = {"poor": bandit_world(0.1), "fair": bandit_world(0.5)}
    test = mc.compile_worlds(worlds_of([0.3, 0.8, 0.95]), weights=[1, 2, 3])
    plan = mc.plan(training, test=test, policy=policy)
    certificate, (least, most) = plan.certificate, optimum(test)
    # In both training worlds the known arm is best, and it pays 6.
    assert certificate.value_lower <= 6 <= certificate.value_upper
    assert least - 6 <= certificate.regret < most - 6 + 0.2
    assert (certificate.scope, certificate.is_certain) == ("held-out draws", False)
    assert "of the best policy for 3 held-out draws" in repr(plan)
    assert certificate.held_out_standard_error > 0.5
    assert "whole prior" not in repr(plan)
    plan.save(path := tmp_path / "plan.mcbrl")
    assert mc.load_plan(path).certificate == certificate


def test_a_listed_prior_says_what_it_is_certain_about():
    plan = mc.plan({"poor": bandit_world(0.1), "good": bandit_world(0.9)})
    assert "with certainty, if the true world is one of the 2 listed" in repr(plan)


def test_given_draws_are_split_and_the_bound_covers_the_held_out_half():
    draws = np.random.default_rng(0).beta(3, 2, 2400)
    plan = mc.plan(bandit, 64, samples={"p": draws}, max_iterations=8, effort=4)
    held_out = record_of(plan.problem).held_out
    assert not set(held_out.draws["p"]) & set(plan.problem.draws["p"])
    value = plan.evaluate(there := mc.MOMDP(held_out)).mean()
    assert plan.certificate.fresh_value == pytest.approx(value)
    assert plan.certificate.num_pooled > 0
    assert mc.solve(there, max_iterations=8).lower - value < plan.certificate.regret < 0.15


def test_a_replicate_has_the_mean_of_its_set():
    weights = np.array([5, 1, 0, 3, 1]) / 10
    worlds = record_of(mc.compile_worlds(worlds_of(np.arange(1, 6) / 10), weights=weights))
    replicates = Resampling(worlds, np.array([3, 0, 4, 2, 1])).replicates(400, 3, 0)
    means = np.array([own.tables.mean().mean_reward.values().sum() for own in replicates])
    oracles.assert_within_errors(means, worlds.tables.mean().mean_reward.values().sum())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"actions": ["known", "novel"]}, "test has the actions 'known', 'novel'"),
        ({"horizon": 5}, "test has the horizon 5"),
        ({"available": [[True, True], [True, False]]}, "same available actions"),
    ],
)
def test_test_worlds_must_be_of_the_same_problem(change, words):
    with pytest.raises(mc.MCBRLError, match=words):
        mc.plan(worlds_of([0.1, 0.9]), test=[bandit_world(0.5, **change)])
