from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._support.rounding import round_down, round_up
from tests import oracles

NAMES = (
    "policy_size",
    "num_observations",
    "num_actions",
    "num_samples",
    "max_reward",
    "discount",
    "delta",
    "tau",
)
CHAIN = dict(zip(NAMES, (10, 5, 2, 1000, 10, 0.95, 0.5, 0.05), strict=True))


@pytest.mark.parametrize(
    ("numbers", "bound"),
    [
        (CHAIN.values(), 205.281189),
        ((1, 2, 3, 100, 100, 0.95, 0, 0.05), 1324.312824),
        ((5, 2, 3, 10**6, 100, 0.95, 0.01, 0.01), 31.403136),
    ],
)
def test_check_values(numbers, bound):
    assert mc.pac_bound(**dict(zip(NAMES, numbers, strict=True))) == pytest.approx(bound, abs=1e-6)


@given(st.floats(0.6, 300))
def test_the_inverse_is_the_least_sufficient_sample(target):
    bound = mc.PacBound(**CHAIN)
    needed = bound.samples_needed(target)
    assert (
        replace(bound, num_samples=needed).regret
        <= target
        < replace(bound, num_samples=needed - 1).regret
    )


def test_it_says_when_it_is_vacuous():
    bound = mc.PacBound(**CHAIN, value_span=200)
    assert "vacuous" in repr(bound)
    assert "vacuous" not in repr(replace(bound, num_samples=10**5))
    with pytest.raises(mc.MCBRLError, match=r"δ alone is 0\.5"):
        bound.samples_needed(0.4)


@pytest.mark.parametrize(
    "bad",
    [
        {"tau": 0},
        {"tau": 1},
        {"num_samples": 0},
        {"discount": 1},
        {"delta": -1},
        {"max_reward": np.nan},
    ],
)
def test_bad_numbers_are_named(bad):
    with pytest.raises(mc.MCBRLError, match=next(iter(bad))):
        mc.pac_bound(**{**CHAIN, **bad})


def test_a_tiny_tau_is_not_printed_as_certainty():
    assert "confidence 1 − 1e-07" in repr(mc.PacBound(**{**CHAIN, "tau": 1e-7}))


def test_delta_comes_from_the_graphs_own_value(chain_solution):
    graph = oracles.random_graph(chain_solution.problem, 3, np.random.default_rng(0))
    bound = mc.PacBound.of(graph, chain_solution)
    exact = chain_solution.upper - mc.evaluate(graph, chain_solution.problem).mean()
    assert exact <= bound.delta <= exact + 1e-4
    assert (bound.policy_size, bound.num_observations, bound.max_reward) == (3, 5, 10)


def test_the_alphabet_is_whole_whatever_the_sample_allows():
    (world,) = oracles.random_worlds(np.random.default_rng(0), "mixed", 4, 1)
    deaf = world.replace(observation=np.tile([1, 0], (4, 2, 1)))
    assert mc.plan(lambda: deaf, 2, max_iterations=1, num_fresh=2).theorem.num_observations == 4


@given(st.floats(-1e9, 1e9).filter(lambda x: x == 0 or abs(x) > 1e-200))
def test_printed_bounds_are_rounded_outwards(number):
    low, high = (float(text(number).replace(",", "")) for text in (round_down, round_up))
    assert low - 1e-15 * abs(low) <= number <= high + 1e-15 * abs(high)
