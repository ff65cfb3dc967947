from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcbrl_ppl._bounds.concentration import BOLD, Bets, chernoff_floor, floor_of_mean, floor_of_sum


def coins(heads, count, prize=5.0):
    return prize * (np.arange(count) < heads)


def wealth(bets, samples, price):
    each = [np.prod([1 - stake + stake * x / price for x in samples]) for stake in bets.stakes]
    return float(bets.shares @ each)


@pytest.mark.parametrize("count", [1, 7, 60])
@pytest.mark.parametrize("mean", [0.003, 0.1, 0.6, 0.99])
def test_each_inequality_holds_exactly_for_coins(count, mean):
    heads, chances = range(count + 1), stats.binom.pmf(np.arange(count + 1), count, mean)
    bets = Bets.suited_to(coins(60, 100), count, 0.1)
    for floor in (
        lambda h: chernoff_floor(5 * h / count, count, 5, 0.1),
        lambda h: floor_of_mean(coins(h, count), bets, 0.1),
    ):
        assert chances[np.array([floor(h) for h in heads]) > 5 * mean].sum() <= 0.1


def test_a_sum_of_means_is_covered_exactly_for_coins():
    heads = list(product(range(13), range(4)))
    floors = np.array([floor_of_sum([coins(a, 12), coins(b, 3, 2.0)], 0.2) for a, b in heads])
    misses = []
    for p, q in product(np.linspace(0, 1, 41), repeat=2):
        chances = stats.binom.pmf(np.array(heads), [12, 3], [p, q]).prod(axis=1)
        misses.append(chances[floors > 5 * p + 2 * q].sum())
    assert 0.05 < max(misses) <= 0.2


def test_they_match_their_formulas():
    assert chernoff_floor(2, 10, 2, 0.05) == pytest.approx(2 * 0.05**0.1)
    one_stake = Bets(np.array([0.5]), np.array([1.0]))
    assert floor_of_mean(np.full(10, 3.0), one_stake, 0.05) == pytest.approx(3 / (2 * 20**0.1 - 1))
    for bets in (BOLD, Bets.suited_to(np.arange(5.0), 100, 0.05), Bets.suited_to([0.0], 2, 0.05)):
        assert bets.shares.sum() == pytest.approx(1)
        assert ((bets.stakes >= 0) & (bets.stakes < 1)).all()


SERIES = st.lists(st.just(0.0) | st.floats(0.01, 5), min_size=1, max_size=25).map(np.array)


@given(SERIES, SERIES)
def test_no_smaller_sum_than_the_floor_is_plausible(one, other):
    prices = np.geomspace(1e-4, 30, 150)
    first, second = ([wealth(BOLD, own, price) for price in prices] for own in (one, other))
    plausible = np.add.outer(prices, prices)[np.outer(first, second) < 10].min()
    assert 0.7 * plausible - 0.1 <= floor_of_sum([one, other], 0.1) <= plausible


@given(SERIES, st.integers(0, 24))
def test_lowering_a_sample_never_raises_a_floor(samples, at):
    lowered = np.where(np.arange(len(samples)) == at % len(samples), 0, samples)
    assert floor_of_mean(lowered, BOLD, 0.1) <= floor_of_mean(samples, BOLD, 0.1) + 1e-8
    assert floor_of_sum([lowered], 0.1) <= floor_of_mean(samples, BOLD, 0.1) + 1e-8


def test_one_bettor_beats_splitting_tau():
    series = [np.full(100, 3.0), np.full(10, 0.3), np.full(7, 0.2)]
    apart = sum(floor_of_mean(samples, BOLD, 0.025 / 3) for samples in series)
    assert 3.5 - floor_of_sum(series, 0.025) < 0.5 * (3.5 - apart)
