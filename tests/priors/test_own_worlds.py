"""Each world is the one that its own draw gives, however the model is written."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

import mcbrl_ppl as mc

pytestmark = pytest.mark.filterwarnings("ignore:The worlds differ")


class Sale:
    def __init__(self, convert):
        self.convert = convert

    def __call__(self):
        self.share = self.convert(sample("kind", dist.DiscreteUniform(1, 5)) / 5)
        return mc.Dynamics(self.step, {"sold": [0, 1]}, [0], discount=0.5, reward_range=(0, 0))

    def step(self, state, _):
        return mc.Step({"sold": sample("sold", dist.Bernoulli(self.share))})


class Buffer:
    table = np.zeros((2, 1, 2))

    def __call__(self):
        share = int(sample("kind", dist.DiscreteUniform(1, 5))) / 5
        self.table[:] = 1 - share, share
        return mc.MDP(self.table, [[0], [0]], 0.5)


@pytest.mark.parametrize("sampling", ["exact", "independent"])
@pytest.mark.parametrize("model", [Sale(lambda share: share), Sale(float), Buffer()])
def test_a_model_that_keeps_its_draw(model, sampling):
    problem = mc.compile_prior(model, 8, sampling=sampling)
    shares = [problem.world(k).transition[0, 0, 1] for k in range(problem.num_samples)]
    assert shares == pytest.approx(problem.draws["kind"] / 5)


def test_each_world_of_a_finite_prior_is_checked_against_its_own_step():
    def model():
        faulty = sample("faulty", dist.Bernoulli(0.001))
        loss = 0 if isinstance(faulty, jax.core.Tracer) else 5000 * int(faulty)

        def step(state, _):
            return mc.Step({"x": (state.x + 1) % 30}, 1 - loss * (state.x == 17))

        return mc.Dynamics(step, {"x": range(30)}, [0], discount=0.5)

    problem = mc.compile_prior(model, sampling="exact")
    assert [problem.world(k).outcomes(17, 0)[0].reward for k in (0, 1)] == [1, -4999]


@pytest.mark.slow
def test_a_subsample_is_drawn_anew_in_every_world():
    def model():
        with numpyro.plate("sites", 200, subsample_size=1) as chosen:
            share = chosen[0] / 200

        def step(state, _):
            return mc.Step({"sold": sample("sold", dist.Bernoulli(share))})

        return mc.Dynamics(step, {"sold": [0, 1]}, [0], discount=0.5)

    problem = mc.compile_prior(model, 40)
    shares = np.array([problem.world(k).transition[0, 0, 1] for k in range(40)])
    assert len(set(shares)) > 30
    assert abs(shares.mean() - 0.4975) < 4 * shares.std() / 40**0.5


def test_a_factor_that_only_fresh_draws_meet_gives_no_bound():
    def model():
        if (p := sample("p", dist.Uniform(0, 1))) > 0.97:
            numpyro.factor("rule", -np.inf)
        return mc.MDP([[[1 - p, p]], [[1 - p, p]]], [[0], [1]], 0.5, reward_range=(0, 1))

    certificate = mc.plan(model, 4, max_iterations=1, num_fresh=200).certificate
    assert certificate.regret is None
    assert "'rule'" in str(certificate)
