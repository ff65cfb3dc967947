"""The filter in JAX, against the one in NumPy."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest
from numpyro import handlers

import mcbrl_ppl as mc
from mcbrl_ppl._model.sites.settings import model_settings
from tests.logs.pump import store

pytestmark = pytest.mark.filterwarnings("ignore:The records are")


def logged(model, *args):
    return handlers.trace(model).get_trace(*args)["_log"]["fn"].log_factor


def ring(p, jump):
    """A jump of 1 repeats an index."""
    after = (np.arange(3)[:, None, None] + jump * np.array([1, 0, 0]) + np.array([0, 0, 1])) % 3
    moves = mc.Sparse(after, p * np.array([1, -0.5, -0.5]) + np.array([0, 0.5, 0.5]))
    return mc.MDP(moves, np.zeros((3, 1)), 0.5, start=[0.2, 0.8, 0])


@pytest.mark.parametrize("jump", [1, 2])
def test_a_traced_index_gives_the_likelihood_and_its_gradient(jump):
    log = [[(0, 1), (0, 2), (0, None), (0, 1)], [(None, 1), (0, 2), (0, 2)]]
    with model_settings():
        found = jax.jit(jax.value_and_grad(partial(logged, mc.condition_on(ring, log))))(0.3, jump)
    low, middle, high = (mc.log_likelihood(log, ring(0.3 + h, jump))[0] for h in (-1e-6, 0, 1e-6))
    assert [float(own) for own in found] == pytest.approx([middle, (high - low) / 2e-6], rel=1e-6)


def test_a_model_that_has_run_can_go_to_another_process():
    log = [[(1, ((1, True), 0))]]
    model = mc.condition_on(store, log)
    with model_settings():
        found = [float(logged(model)), float(logged(pickle.loads(pickle.dumps(model))))]
    assert found == pytest.approx([mc.log_likelihood(log, store())[0]] * 2)
    assert np.isfinite(found).all()
