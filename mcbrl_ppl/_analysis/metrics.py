"""Each metric's expected total, with an interval, for a plan's policy and its baselines."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._analysis.baselines import aligned_lines
from mcbrl_ppl._bounds.certificate import HELD_OUT
from mcbrl_ppl._compile.momdp import MOMDP
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.kinds import AnyPolicy, ExactPolicy, SimulatedPolicy, prepared
from mcbrl_ppl._policies.metric_totals import metric_totals, run_totals, totals_run_cost
from mcbrl_ppl._policies.reading import read_rulebook
from mcbrl_ppl._policies.simulated_values import RunDesign, mean_of_runs
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.machine import counted_work
from mcbrl_ppl._support.rounding import decimals, fixed, percent_confidence
from mcbrl_solver.base.arrays import Floats

PRIOR, PLANNED = "prior", "planning worlds"
SCOPES = PRIOR, HELD_OUT, PLANNED
_STREAM = 2**32 - 1  # the seed, for `MOMDP.fresh`, of the worlds that totals come from


@dataclass(frozen=True)
class MetricConfig:
    """The work on a plan's metrics."""

    fewest_fresh: int = 200  # between these two, as many worlds as were planned for
    most_fresh: int = 2000
    run_budget: float = 1e9  # counted nanoseconds, for each policy that is simulated
    fewest_runs: int = 50
    most_runs: int = 20_000


@dataclass(frozen=True)
class MetricTotal:
    """A policy's expected total of one metric, over a whole run.

    Unlike the certificate, the interval is approximate: it rests on the central limit theorem. It
    is too narrow if much of the total comes from worlds or runs too rare to have been drawn.

    Attributes:
        mean: the estimate.
        lower, upper: the interval, at the plan's confidence. Both equal `mean` if that is exact.
        scope: what the mean is over. It is "prior", or else "held-out draws" or "planning worlds".
        num_fresh: the new draws of the prior that it comes from; 0 if every world is counted.
        num_runs: the runs that were simulated; 0 for a graph, which is evaluated exactly.
        is_undiscounted: whether the model lists the metric under `undiscounted`.
        baselines: the same for each of the plan's `baselines`, by name.

    Example:
        >>> import mcbrl_ppl as mc
        >>> plan = mc.plan(mc.MDP([[[1]]], [[2]], 0.5, metrics={"fuel": [[3]]}))
        >>> round(plan.metrics["fuel"].mean, 3), round(plan.metrics["fuel"].upper, 3)
        (6.0, 6.0)
    """

    mean: float
    lower: float
    upper: float
    scope: str
    num_fresh: int
    num_runs: int
    is_undiscounted: bool
    baselines: Mapping[str, MetricTotal] = field(default_factory=dict, repr=False)


class _Judge(NamedTuple):
    """The worlds in which policies are totalled."""

    worlds: Problem
    scope: str
    is_sample: bool  # independent draws of the prior, and not a list that is counted in full


def plan_metrics(
    problem: Problem,
    policy: AnyPolicy,
    baselines: Mapping[str, AnyPolicy | SimulatedPolicy | Path],
    tau: float,
    seed: int,
    seconds: float | None = None,
) -> dict[str, MetricTotal]:
    """Worlds that planning never saw are used where there are any, so the totals have no bias."""
    if not problem.metrics:
        return {}
    config = config_of(MetricConfig)
    policies = [
        read_rulebook(own, MOMDP(problem)) if isinstance(own, Path) else own
        for own in (policy, *baselines.values())
    ]
    if (
        seconds is not None
        and (budget := counted_work(seconds) / len(policies)) < config.run_budget
    ):
        config = replace(config, run_budget=budget, most_fresh=config.fewest_fresh)

    def totals_in(judge: _Judge) -> dict[str, MetricTotal]:
        names = list({**problem.metrics, **judge.worlds.metrics})
        ready = (
            own if isinstance(own, SimulatedPolicy) else prepared(own, problem, judge.worlds)
            for own in policies
        )
        first, *rest = (_totals(own, judge, names, tau, seed, config) for own in ready)
        return {
            name: replace(
                first[name],
                baselines={key: own[name] for key, own in zip(baselines, rest, strict=True)},
            )
            for name in names
        }

    # The certificate reports a fault in a fresh world. Here the scope shows that there was one.
    with suppress(MCBRLError):
        if problem.held_out is not None:
            return totals_in(_Judge(problem.held_out, HELD_OUT, False))
        if problem.provenance.is_of_prior and problem.source and not problem.is_whole_prior:
            most = config.most_fresh if problem.source.is_vectorised else config.fewest_fresh
            count = int(np.clip(problem.num_worlds, config.fewest_fresh, most))
            return totals_in(_Judge(problem.source.draw(count, "explore", _STREAM), PRIOR, True))
    return totals_in(_Judge(problem, PRIOR if problem.is_whole_prior else PLANNED, False))


def _totals(
    policy: ExactPolicy | SimulatedPolicy,
    judge: _Judge,
    names: list[str],
    tau: float,
    seed: int,
    config: MetricConfig,
) -> dict[str, MetricTotal]:
    worlds, z, runs = judge.worlds, -NormalDist().inv_cdf(tau / 2), 0
    if isinstance(policy, SimulatedPolicy):
        affordable = config.run_budget / totals_run_cost(policy, worlds)
        runs = int(np.clip(affordable, config.fewest_runs, config.most_runs))
    found: dict[str, tuple[float, float, float]] = {}
    if judge.is_sample:
        if 0 < runs < worlds.num_worlds:
            worlds = worlds.select(np.arange(runs))
        runs -= runs % worlds.num_worlds
        each = metric_totals(policy, worlds, names, runs=runs // worlds.num_worlds, seed=seed)
        found = {name: skewed_interval(own.by_world, z) for name, own in each.items()}
    elif isinstance(policy, SimulatedPolicy):
        design = RunDesign.spread(worlds.weights, runs, np.random.default_rng(seed))
        for name, own in run_totals(policy, worlds, names, design).items():
            mean, error = mean_of_runs(own, design.world)
            found[name] = mean, mean - z * error, mean + z * error
    else:
        for name, exact in metric_totals(policy, worlds, names).items():
            found[name] = (float(exact.by_world @ worlds.weights),) * 3
    totals = {}
    for name, (mean, lower, upper) in found.items():
        metric = worlds.metric(name)
        if metric.limits[0] >= 0:  # so that an interval for a count does not go below 0
            mean, lower, upper = max(mean, 0.0), max(lower, 0.0), max(upper, 0.0)
        about = judge.scope, worlds.num_worlds * judge.is_sample, runs, metric.is_undiscounted
        totals[name] = MetricTotal(mean, lower, upper, *about)
    return totals


def skewed_interval(values: Floats, z: float) -> tuple[float, float, float]:
    """The mean of independent values, and the ends of an interval for it that allows for skewness.

    With g the skewness over √n, t + g t² / 3 + g² t³ / 27 + g / 6 is nearer to normal than the
    statistic t itself (Hall, Journal of the Royal Statistical Society B, 1992).
    """
    mean, spread = float(values.mean()), float(values.std())
    if spread <= 1e-9 * abs(mean):
        return mean, mean, mean
    skew = float(np.mean(((values - mean) / spread) ** 3)) / len(values) ** 0.5
    normal = np.array([z, -z]) - skew / 6
    t = 3 / skew * (np.cbrt(1 + skew * normal) - 1) if abs(skew) > 1e-6 else normal
    lower, upper = mean - t * spread / (len(values) - 1) ** 0.5
    return mean, float(lower), float(upper)


def metric_lines(metrics: Mapping[str, MetricTotal], discount: float, tau: float) -> list[str]:
    """A line for each metric and policy, and then what kind of figures they are."""
    cells, every = [], list[MetricTotal]()
    for name, total in metrics.items():
        title = printable(name) + ", undiscounted" * (total.is_undiscounted and discount < 1)
        rows = {title: total} | {"  " + printable(key): own for key, own in total.baselines.items()}
        every += rows.values()
        places = max(decimals([own.mean for own in rows.values()], 4), 0)
        for key, own in rows.items():
            ends = fixed(own.lower, places), fixed(own.upper, places)
            span = "({} to {})".format(*ends) * (ends[0] != ends[1])
            cells.append((key, fixed(own.mean, places), span))
    if not every:
        return []
    first = every[0]
    place = {PRIOR: "the prior", HELD_OUT: "the held-out draws", PLANNED: "these worlds"}
    how = f"expected totals over {place[first.scope]}"
    if first.num_fresh:
        how += f", from {first.num_fresh:,} fresh worlds"
    if not first.num_fresh and not any(own.num_runs for own in every):
        return [f"{how}, exact", *aligned_lines(cells)]
    kind = f"Intervals are approximate, with about {percent_confidence(tau)}."
    if not first.num_fresh:
        kind += " They cover only the noise of simulated runs."
    return [how, *aligned_lines(cells), kind]


def metric_data(total: MetricTotal) -> dict[str, Any]:
    """Ready for JSON."""
    return vars(total) | {"baselines": {k: metric_data(own) for k, own in total.baselines.items()}}
