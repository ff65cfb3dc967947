"""Whatever we compute from a distribution agrees with its `sample`, or is refused."""

import inspect
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._inference.finite_sites import options_of
from mcbrl_ppl._model.sites.densities import core, log_probs
from mcbrl_ppl._model.sites.laws.translating import law_of
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.steps.sites import probs_of, values_of
from tests.sites.examples import EXAMPLES

DRAWS = 4000
GRID = np.array([-3, -1, 0, 0.25, 0.5, 1, 2, 3, 5, 9])  # counts at -2 and 4 are halfway
EDGES = (GRID[1:] + GRID[:-1]) / 2
NODES = 1000  # of the midpoint rule, between two edges


def assert_frequencies(happened, probs):
    """Within five standard errors, and three draws for what is rare. Axis 0 is the draw."""
    counts, size = happened.sum(axis=0), len(happened)
    assert (
        np.abs(counts - size * probs) <= 5 * np.sqrt(size * probs * np.abs(1 - probs)) + 3
    ).all()
    assert (probs[counts > 0] > 0).all()


def drawn_from(distribution, size):
    try:  # this kind of key compiles far more quickly, but not every sampler takes it
        return np.asarray(distribution.sample(jax.random.key(0, impl="unsafe_rbg"), (size,)))
    except NotImplementedError:
        return np.asarray(distribution.sample(jax.random.key(0), (size,)))


def check_binned(distribution, draws):
    probs = np.asarray(mc.binned(distribution, GRID.tolist()).probs)
    if np.isnan(probs).all():  # which a step and a prior both refuse
        raise mc.MCBRLError("invalid")
    nearest = np.searchsorted(EDGES, draws())
    assert_frequencies(nearest[..., None] == np.arange(len(GRID)), probs)
    assert probs.sum(axis=-1) == pytest.approx(1)
    if np.ptp(draws()) == 0:  # rounding gives nothing to the other values
        assert np.count_nonzero(probs) == 1


def check_finite(distribution, draws):
    values = values_of("site", distribution)
    *probs, is_invalid = np.asarray(probs_of(distribution, values))
    probs, flat = np.array(probs[: len(values)]), values.reshape(len(values), -1)
    is_drawn = np.isclose(draws().reshape(DRAWS, 1, -1), flat).all(axis=-1)
    assert not is_invalid
    assert (is_drawn.sum(axis=1) == 1).all()
    assert_frequencies(is_drawn, probs)
    assert (probs[~is_drawn.any(axis=0)] == 0).all()

    options = options_of({"name": "site", "fn": distribution, "kwargs": {}})
    flat = options.values.reshape(len(options.values), -1)
    parts = draws().reshape(DRAWS, len(options.log_probs), 1, -1)
    assert_frequencies(np.isclose(parts, flat).all(axis=-1), np.exp(options.log_probs))


def check_density(distribution, draws):
    """Values that are drawn twice are atoms, and the density accounts for the other draws."""
    if distribution.event_shape:
        raise mc.MCBRLError("not checked")
    law, batch = law_of(core(distribution)), distribution.batch_shape
    jax.eval_shape(law.log_prob, 0.0)  # refuses before anything is drawn
    drawn = draws().reshape(len(draws()), -1)  # [draw, part]
    values, repeats = np.unique(drawn, return_counts=True)
    atoms = values[repeats > 1]
    nodes = EDGES[:-1, None] + np.diff(EDGES)[:, None] * (np.arange(NODES) + 0.5) / NODES
    points = np.concatenate([nodes.ravel(), atoms]).reshape(-1, *(1,) * len(batch))
    probs = np.exp(log_probs(core(distribution), points)).reshape(len(points), -1)
    probs = probs * np.ones(drawn.shape[1])
    assert_frequencies(drawn[:, None] == atoms[:, None], probs[nodes.size :])
    if law.has_density:
        masses = (
            probs[: nodes.size].reshape(*nodes.shape, -1).mean(axis=1) * np.diff(EDGES)[:, None]
        )
        bins = np.where(np.isin(drawn, atoms), -1, np.searchsorted(EDGES, drawn) - 1)
        assert_frequencies(bins[:, None] == np.arange(len(nodes))[:, None], masses)
    if law.support is not None:  # in which the posterior's sampler moves
        assert np.all(law.support(draws()))


@pytest.mark.parametrize("name", EXAMPLES)
def test_right_or_refused(name):
    can, make = EXAMPLES[name]
    with model_settings():
        distribution, done = make(), ""
        size = 500 if name.endswith("TruncatedGamma") else DRAWS  # which draws by bisection
        draws = cache(lambda: drawn_from(distribution, size))
        for letter, check in zip("bfd", (check_binned, check_finite, check_density), strict=True):
            try:
                check(distribution, draws)
            except mc.MCBRLError:
                if letter in can:
                    raise
            else:
                done += letter
    assert done == can


def test_every_class_has_an_example():
    classes = {
        name
        for name, kind in vars(dist).items()
        if inspect.isclass(kind) and issubclass(kind, dist.Distribution)
    }
    assert classes <= EXAMPLES.keys()
