"""Small priors whose Bayes-optimal value can be found exactly."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._support.config import configured

KNOWN_ARM, BANDIT_DISCOUNT = 0.6, 0.9


def bandit_world(p, **extra):
    win = np.array([KNOWN_ARM, 0]) + np.array([0, 1]) * p
    rows = np.array([1, 0]) + win[:, None] * np.array([-1, 1])
    arguments = {"reward": [[[0, 1]]], "states": ["lost", "won"], "actions": ["known", "new"]}
    return mc.MDP(rows * np.ones((2, 1, 1)), discount=BANDIT_DISCOUNT, **{**arguments, **extra})


def bandit(**extra):
    return bandit_world(numpyro.sample("p", dist.Beta(1, 1)), **extra)


@cache
def bandit_optimum(depth=400):
    """By dynamic programming over the counts of wins and losses."""
    retire, values = KNOWN_ARM / (1 - BANDIT_DISCOUNT), np.zeros(depth + 1)
    for pulls in range(depth - 1, -1, -1):
        chance = (np.arange(pulls + 1) + 1) / (pulls + 2)
        future = chance * values[1:] + (1 - chance) * values[:-1]
        values = np.maximum(retire, chance + BANDIT_DISCOUNT * future)
    return values[0]


def bandit_value(graph):
    """Under the prior, by Gauss-Legendre quadrature."""
    points, weights = np.polynomial.legendre.leggauss(60)
    return (
        mc.evaluate(graph, mc.compile_worlds([bandit_world((x + 1) / 2) for x in points]))
        @ weights
        / 2
    )


def choice_among(worlds):
    """The uniform prior over a few worlds."""
    names = ["transition", "start"] + (["observation"] if isinstance(worlds[0], mc.POMDP) else [])

    def model():
        which = numpyro.sample("which", dist.Categorical(np.full(len(worlds), 1 / len(worlds))))
        tables = {name: jnp.array([getattr(world, name) for world in worlds]) for name in names}
        return worlds[0].replace(**{name: table[which] for name, table in tables.items()})

    return model


def sampler_effort(**changes):
    """Within, the posterior's sampler has other numbers, such as fewer `particles`."""
    traced = replace(InferenceConfig().traced, **changes)
    return configured(InferenceConfig(plain_calls=4, traced=traced))
