"""How a certificate spends its work. Whatever is chosen here, the bound holds.

Work is counted in rough nanoseconds, never read from a clock, so a certificate repeats exactly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._bounds.scores import ReplicateBounds, ReplicateSettings
from mcbrl_ppl._compile.problem import Problem, Source
from mcbrl_solver.base.arrays import Floats

_CHUNK_ENTRIES = 1 << 22  # numbers in the worlds that are drawn together

_DRAW_COST, _PLAIN_DRAW_COST = 2e4, 4e6
_OUTCOME_COST, _PLAIN_OUTCOME_COST, _SWEEPS_IN_A_COMPILATION = 120, 3000, 100
_GRID_COST = 1e5  # of a world with a few hidden states
_SAMPLE_COST, _SAMPLE_OUTCOME_COST = 1.2e7, 1500  # of compiling a replicate, whatever its size

_USUAL_SIZE, _SIZES = 128, (4, 1024)  # worlds in a replicate; more reveal less by being few
_SIZE_SHARE = 1 / 250  # of the budget, which setting one up may take
_FIRST_LEVEL, _LEVEL_FACTOR = 0.7, 3  # of what setting up costs, and of the amount before
_LONG_PILOTS, _PILOT_SHARE = 2, 1 / 60  # those that climb on, and how much of the budget each has
_TOP_SHARE = 1 / 6  # of the budget, for one replicate
_FADING = 0.3, 0.75  # of a level's gain, from the one before, where no pilot went
_LEAST_SPREAD = 0.05, 0.2  # of a gain, on the first level and later, whatever a few pilots show
_LEVEL_CHARGE = 0.7  # what splitting the stakes costs on each level, in the logarithm of wealth
_FEWEST_FRESH = 200  # worlds. They are scored beside the pilot, so that Ctrl-C finds some
MOST_FRESH = 10_000_000  # they take 640 MB
_WORTHWHILE = 0.35  # of the bound: work goes on while a whole budget would, at that rate, gain this
_GOOD_ENOUGH = 0.005  # of the value, at an effort of 1: no work goes into a smaller bound
_SHARE_FOR_A_WIDE_BOUND = 0.2  # of the budget, if runs could not bring the bound below the value
_POOLED_SHARE = 1 / 4  # of the replicates, that a pooled sample adds again
_CLOSED_GAP = 0.002  # of the mean loss


@dataclass(frozen=True)
class CertificateConfig:
    """How much work a certificate gets at an effort of 1."""

    budget: float = 1.9e10
    afforded_worlds: int = 6000  # a large problem's budget is that of so many fresh worlds instead
    afforded_calls: int = 2000  # likewise, where each world is a call of the model, on one core
    pilot_share: float = 0.12  # of the budget, for a simulated policy's runs in the K worlds
    held_out: int = 4000  # draws of a sampled posterior, for its second population
    pilots: int = 6  # replicates on the first level
    fewest_replicates: int = 8


class Costs(NamedTuple):
    """What each job of a certificate costs in one problem, and the budget for them all."""

    config: CertificateConfig
    effort: float
    usual_budget: float
    world: float  # to draw, compile and bound one
    fresh: float  # the same, and to evaluate the graph there
    sample: float
    chunk: int  # worlds to draw at once
    fewest_fresh: int = _FEWEST_FRESH
    is_simulated: bool = False

    @staticmethod
    def of(
        problem: Problem,
        source: Source | None,
        evaluation: float,
        effort: float,
        config: CertificateConfig,
    ) -> Costs:
        """`evaluation` is what the graph cost in one of the problem's own worlds.

        Without a source, worlds are taken from among the problem's.
        """
        tables, is_plain = problem.tables, source is not None and not source.is_vectorised
        outcomes = len(tables.outcomes.prob.column)
        sweeps = 1 + (problem.spec.horizon or 0) / _SWEEPS_IN_A_COMPILATION
        world = _DRAW_COST + _OUTCOME_COST * sweeps * outcomes
        world += _GRID_COST * (not problem.spec.is_mdp and tables.class_sizes.max() > 1)
        is_listed = problem.spec.has_joint_outcomes
        world += is_plain * (_PLAIN_DRAW_COST + is_listed * _PLAIN_OUTCOME_COST * outcomes)
        afforded = config.afforded_calls if is_plain else config.afforded_worlds
        entries = len(problem.space.layout.pool) + tables.pairs.size * tables.objective.num_stages
        chunk = int(np.clip(_CHUNK_ENTRIES // entries // 128 * 128, 128, 128 if is_plain else 4096))
        sample = _SAMPLE_COST + _SAMPLE_OUTCOME_COST * outcomes
        budget = max(config.budget, afforded * (world + evaluation))
        return Costs(config, effort, budget, world, world + evaluation, sample, chunk)

    def with_runs(self, cost: float) -> Costs:
        """For a policy whose runs cost this much in each fresh world. The budget does not grow."""
        fresh = self.world + cost
        fewest = int(np.clip(self.budget / 2 / fresh, 2, _FEWEST_FRESH))
        return self._replace(fresh=fresh, fewest_fresh=fewest, is_simulated=True)

    @property
    def budget(self) -> float:
        return self.effort * self.usual_budget

    def setting_up(self, size: int) -> float:
        return self.sample + size * self.world


class Expectation(NamedTuple):
    """What the planning worlds lead us to expect of the graph in fresh ones."""

    loss: Floats  # [world]
    value: float
    width: float  # B
    log_odds: float  # ln(2/τ)
    num_fresh: int | None  # if the user has set it


class Allocation(NamedTuple):
    """How many fresh worlds and replicates a certificate takes, and the bound forecast for that."""

    num_fresh: int
    counts: tuple[int, ...]  # [level], replicates that end there
    work: float  # of the replicates
    bound: float  # as foreseen
    slack: float  # likewise, what endless solves would add to the second term


def digits_for(problem: Problem, loss: float) -> int:
    """Enough that numerical error is a thousandth of the mean loss."""
    share = 1e-3 * loss / problem.tables.tolerance_scale
    return int(np.clip(math.ceil(-math.log10(max(share, 1e-9))), 5, 7))


def replicate_settings(
    costs: Costs, loss: float, digits: int, limits: tuple[float, float]
) -> ReplicateSettings:
    """The largest replicates that the budget affords, and the work at each of their levels."""
    wanted = _USUAL_SIZE * math.sqrt(max(costs.effort, 1))
    affordable = _SIZE_SHARE * costs.budget / costs.world
    size = 2 ** int(math.log2(np.clip(min(wanted, affordable), *_SIZES)))
    return ReplicateSettings(
        size, level_work(costs, size), _CLOSED_GAP * max(loss, 0.0), digits, limits
    )


def level_work(costs: Costs, size: int) -> tuple[float, ...]:
    work_at_level = [_FIRST_LEVEL * costs.setting_up(size)]
    while work_at_level[-1] * _LEVEL_FACTOR <= _TOP_SHARE * costs.budget:
        work_at_level.append(work_at_level[-1] * _LEVEL_FACTOR)
    return tuple(work_at_level)


def level_within(setup: ReplicateSettings, work: float) -> int:
    return max(int(np.searchsorted(setup.work_at_level, work, "right")) - 1, 0)


def pilot_levels(setup: ReplicateSettings, costs: Costs) -> list[int]:
    """The level up to which each replicate of the pilot is solved."""
    top = level_within(setup, _PILOT_SHARE * costs.budget)
    return [top] * _LONG_PILOTS + [min(top, 1)] * (costs.config.pilots - _LONG_PILOTS)


def allocate(
    setup: ReplicateSettings, pilots: Sequence[ReplicateBounds], costs: Costs, expected: Expectation
) -> Allocation:
    """The counts that promise the least bound, of those that the budget allows.

    With s as in `floor_of_sum`, a level of mean g and spread d needs n ≥ sg replicates. The second
    margin is then about ln(2/τ)/s + Σ sd²/2n, and the first σ√(2 ln(2/τ)/N) + B ln(2/τ)/N. Work
    has one price everywhere, so it goes to where the bound is loosest.
    """
    gain, spread, cost = _foreseen(setup, pilots, costs)
    loss, odds, width = float(expected.loss.mean()), expected.log_odds, expected.width
    scale = max(loss, float(gain.sum()), 1e-6 * width) or 1.0
    # Axes: [price, s, top level, level]
    price = (scale / costs.budget * np.geomspace(1e-4, 1e3, 70))[:, None, None]
    slope = (np.geomspace(1, 1e5, 70) / scale)[:, None]
    is_used = np.tri(len(gain), dtype=bool)
    steadied = spread * np.sqrt(slope / (2 * price * cost))
    counts = np.maximum(np.round(np.maximum(slope * gain, steadied)), 1)
    counts[..., 0] = np.maximum(counts[..., 0], costs.config.fewest_replicates)
    kept = gain - (slope * spread**2 / (2 * counts) + _LEVEL_CHARGE / slope)
    floor = np.maximum(kept @ is_used.T - odds / slope, 0)
    work = (counts * cost) @ is_used.T

    noise = float(expected.loss.std()) * math.sqrt(2 * odds)
    each = price * costs.fresh
    fresh = np.maximum((noise / (2 * each)) ** (2 / 3), np.sqrt(width * odds / each))
    fresh = np.clip(np.round(fresh, -2), costs.fewest_fresh, MOST_FRESH)
    fresh = fresh if expected.num_fresh is None else np.full_like(fresh, expected.num_fresh)
    bound = scale - floor + noise / np.sqrt(fresh) + width * odds / fresh

    spent = (work + (expected.num_fresh is None) * fresh * costs.fresh) / costs.budget
    enough = _GOOD_ENOUGH * min(abs(expected.value), width) / costs.effort
    score = np.log(np.maximum(bound, enough) + 1e-9 * scale) + _WORTHWHILE * spent
    says_little = costs.is_simulated and bound[spent <= max(1, spent.min())].min() > abs(
        expected.value
    )
    score[spent > max(_SHARE_FOR_A_WIDE_BOUND if says_little else 1, spent.min())] = np.inf
    best = np.unravel_index(score.argmin(), score.shape)
    chosen = tuple(int(count) for count in counts[best[:2]][: best[2] + 1])
    slack = gain[len(chosen) :].sum() + gain[-1] * _FADING[1] / (1 - _FADING[1]) * (len(gain) > 1)
    return Allocation(
        int(fresh[best[0], 0, 0]), chosen, *map(float, (work[best], bound[best], slack))
    )


def _foreseen(
    setup: ReplicateSettings, pilots: Sequence[ReplicateBounds], costs: Costs
) -> tuple[Floats, ...]:
    """[level], the mean and the spread of its gain, and the cost of a replicate that ends there."""
    gain, spread, work = np.zeros((3, len(setup.work_at_level)))
    left = float(np.mean([own.gap for own in pilots[:_LONG_PILOTS]])) if pilots else 0.0
    for level, amount in enumerate(setup.work_at_level):
        if seen := [(own.gains[level], own.work[level]) for own in pilots if len(own.work) > level]:
            gain[level], work[level] = np.mean(seen, axis=0)
            spread[level] = np.std(seen, axis=0, ddof=int(len(seen) > 1))[0]
        else:
            before = gain[level - 2] if level > 2 else 0.0
            fading = np.clip(gain[level - 1] / before, *_FADING) if before else _FADING[1]
            last = gain[level - 1] * (1 if level > 1 else 0.15)
            gain[level], work[level] = min(fading * last, left / 2), amount
            left -= gain[level]
        spread[level] = max(spread[level], _LEAST_SPREAD[level > 0] * gain[level])
    return gain, spread, costs.setting_up(setup.size) + work


def schedule(counts: Sequence[int]) -> list[int]:
    """Each replicate's level, in an order that mixes the levels and starts long solves early."""
    reach = np.linspace(1, 0.6, len(counts))
    places = [(np.arange(n) + 0.5) / n * end for n, end in zip(counts, reach, strict=True)]
    levels = np.repeat(np.arange(len(counts)), counts)
    return levels[np.argsort(np.concatenate(places), kind="stable")].tolist()


def pooled_schedule(allocation: Allocation, samples: int, seconds: float) -> list[int]:
    """What `pooled_samples` adds: at least one replicate for each."""
    again = samples * min(_POOLED_SHARE, 1e9 * seconds / allocation.work)
    counts = [int(again * count) for count in allocation.counts]
    return schedule([max(counts[0], samples), *counts[1:]])
