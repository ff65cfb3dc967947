"""If one of these fails, NumPyro has changed a private part: mend `numpyro_internals.py`."""

from collections import namedtuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer

from mcbrl_ppl._model.sites import numpyro_internals as internals


def model(scale, *, shift):
    return numpyro.sample("x", dist.Normal(shift, scale))


def test_log_prob_asks_validate_sample():
    normal = dist.Normal(validate_args=True)
    with internals.samples_validated_by(lambda _, value: value > 0):
        assert normal.log_prob(-1.0) == -np.inf, "log_prob no longer calls _validate_sample"
    assert np.isfinite(normal.log_prob(-1.0))


def test_a_masked_distribution_keeps_its_mask():
    masked = dist.Normal(np.zeros(2)).mask(np.array([True, False]))
    assert internals.mask_of(masked).tolist() == [True, False]


class Idle(infer.mcmc.MCMCKernel):
    """A sampler that never moves, and so has nothing to compile."""

    model, sample_field = staticmethod(model), "z"

    def init(self, *_, **__):
        return namedtuple("State", "z")(0.0)

    def sample(self, state, *_):
        return state


def test_an_mcmc_keeps_its_models_arguments():
    mcmc = infer.MCMC(Idle(), num_warmup=0, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), 2.0, shift=5.0)
    site = handlers.trace(handlers.seed(internals.fitted_model(mcmc), 0)).get_trace()["x"]
    assert (site["fn"].loc, site["fn"].scale) == (5, 2)


def test_the_names_of_the_sites_that_numpyro_adds():
    with handlers.trace() as masked, handlers.seed(rng_seed=0):
        numpyro.sample("y", dist.Normal(), obs=1.0, obs_mask=np.array(False))
    assert "y" + internals.UNOBSERVED_SUFFIX in masked
    with handlers.trace() as guided, handlers.seed(rng_seed=0):
        infer.autoguide.AutoDiagonalNormal(model)(2.0, shift=5.0)
    sampled = [name for name, site in guided.items() if site["type"] == "sample"]
    assert [internals.is_autoguide_site(name) for name in sampled] == [True, False]


def test_the_words_for_an_invalid_parameter():
    with pytest.raises(ValueError, match=internals.INVALID_PARAMETER):
        dist.Normal(0, -1, validate_args=True)


@pytest.mark.skipif(not hasattr(dist, "HurdleNegativeBinomial2"), reason="an older NumPyro")
def test_the_class_of_a_hurdles_count():
    base = dist.HurdleNegativeBinomial2(0.3, 2.0, 1.5).base_dist
    assert type(base).__name__ == internals.HURDLE_COUNT_CLASS
