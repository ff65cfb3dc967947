"""The bound from revealed noise."""

from dataclasses import replace
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._bounds.assumptions import value_limits
from mcbrl_ppl._bounds.extreme_runs import narrowest_limits
from mcbrl_ppl._bounds.scores import ReplicateSettings, relax_replicate
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.values import known_values
from mcbrl_solver.upper.revealed_noise import least_losses
from tests import oracles

HORIZON, DISCOUNT, SPOILS = 3, 0.9, 0.25


def shop(price_matters=False):
    """One unit may be ordered. Closing needs no demand, and a unit that is left may spoil."""
    rate = numpyro.sample("rate", dist.Uniform(0.05, 0.95))

    def step(state, action):
        if action == "close":
            return mc.Step({"stock": state.stock}, 0.1, done=True)
        orders = action == "order"
        held = min(state.stock + orders, 2)
        demand = numpyro.sample("demand", dist.Bernoulli(rate / (1 + price_matters * orders)))
        sold, spoilt = jnp.minimum(held, demand), numpyro.sample("spoilt", dist.Bernoulli(SPOILS))
        return mc.Step({"stock": jnp.maximum(held - sold - spoilt, 0)}, 3 * sold - 1.2 * orders)

    actions = ["wait", "order", "close"]
    return mc.Dynamics(step, {"stock": range(3)}, actions, discount=DISCOUNT, horizon=HORIZON)


@pytest.fixture(scope="module")
def problem():
    return record_of(mc.compile_prior(shop, 4, sampling="balanced"))


def test_the_shortest_paths_have_the_mean_that_enumeration_gives(problem):
    noise, known, tables = problem.source.noise(), known_values(problem), problem.tables
    gaps, rate = known.v[:, tables.pairs.state] - known.q, problem.draws["rate"]
    law = noise.law(problem.draws)
    assert noise.moves.fits(tables, law)
    assert not noise.moves.fits(tables, law[::-1])

    def shortest(step, stock, belief, demands, spoils):
        if step == HORIZON:
            return 0.0
        after = belief * (rate if demands[step] else 1 - rate)
        lengths = gaps[step, tables.pairs.number[stock]] @ belief / belief.sum()
        for orders in (0, 1):
            left = max(max(min(stock + orders, 2) - demands[step], 0) - spoils[step], 0)
            lengths[orders] += DISCOUNT * shortest(step + 1, left, after, demands, spoils)
        return lengths.min()

    expected = 0.0
    for demands, spoils in product(product((0, 1), repeat=HORIZON), repeat=2):
        prob = np.mean(rate ** sum(demands) * (1 - rate) ** (HORIZON - sum(demands)))
        prob *= SPOILS ** sum(spoils) * (1 - SPOILS) ** (HORIZON - sum(spoils))
        expected += prob * shortest(0, 0, np.ones(4), demands, spoils)
    rng = np.random.default_rng(0)
    means = [least_losses(tables, gaps, noise.moves, law, rng)[0].mean() for _ in range(1500)]
    oracles.assert_within_errors(np.array(means), expected)
    optimum = mc.solve(mc.MOMDP(problem), precision=1e-6, max_iterations=50).lower
    assert (
        0.5 * (known.at_start.mean() - optimum) < expected <= known.at_start.mean() - optimum + 1e-5
    )


def test_a_replicate_that_the_noise_does_not_fit_counts_as_0(problem):
    noise, setup = problem.source.noise(), ReplicateSettings(4, (1.0,), 0.0, 7, (-9.0, 9.0))
    (sample,) = problem.source.replicates(1, 4, 0, 0)
    found = [
        relax_replicate(sample, setup, noise.moves, noise.law(own.draws), (0,), None).optimal_loss
        for own in (sample, problem)
    ]
    assert found[0] > 0 == found[1]


def test_a_law_that_depends_on_the_action_is_no_noise():
    assert record_of(mc.compile_prior(shop, 4, model_args=[True])).source.noise() is None


def test_the_range_is_that_of_the_best_and_the_worst_run(problem):
    # Order and sell at every step; or order at every step, and never sell.
    steps = 1 + DISCOUNT + DISCOUNT**2
    assert narrowest_limits(problem) == pytest.approx((-1.2 * steps, 1.8 * steps))
    assert value_limits(problem)[1] == pytest.approx(3 * steps)
    never_sold = replace(problem, draws={"rate": np.zeros(4)})
    assert narrowest_limits(never_sold) == value_limits(problem)
