"""Compiling a model whose units each have their own draw of some sites."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mcbrl_ppl._compile.present import Units
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.site_values import site_columns
from mcbrl_ppl._inference.compile import bind, warn_of_rewards
from mcbrl_ppl._inference.draws import Streams
from mcbrl_ppl._inference.enumeration import compile_exact
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._inference.sources import ModelSource
from mcbrl_ppl._inference.units.quantiles import Quantiles
from mcbrl_ppl._inference.units.shared_sites import UnitsConfig
from mcbrl_ppl._inference.units.source import UnitSource
from mcbrl_ppl._logs.by_unit import with_shared_weights
from mcbrl_ppl._logs.ongoing import OngoingLog
from mcbrl_ppl._logs.resuming import Weighing
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.world import spec_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError, seed_number, unknown, whole_number


def compile_per_unit(
    model: Callable[..., Any],
    sites: tuple[str, ...],
    log: OngoingLog | None,
    num_samples: int,
    *,
    seed: int,
    model_args: Sequence[Any],
    model_kwargs: Mapping[str, Any] | None,
    sampling: str,
) -> Problem:
    """The worlds of the log's own unit or, if it has none, of a new one."""
    bound, count = bind(model, model_args, model_kwargs), whole_number("num_samples", num_samples)
    prior, streams = Prior(bound, bound.config), Streams(seed_number(seed))
    with model_settings():
        run = prior.run(streams.key("plan"), 0, None)
    if run.observed or run.takes_key:
        raise MCBRLError(
            "per_unit needs a model whose unknowns are all plain numpyro.sample sites, and that "
            "has no data of its own, from obs=, factor or condition_on. Give the records as log=."
        )
    quantiles = Quantiles(partial(model, *model_args, **(model_kwargs or {})), run)
    for name in sites:
        if name not in quantiles.columns:
            raise MCBRLError(f"per_unit: {unknown('sampled site', name, quantiles.columns)}")
    shared, fresh = (
        [name for name in quantiles.columns if name not in sites],
        ModelSource(prior, streams),
    )
    if shared and sampling != "exact":
        config, spec = config_of(UnitsConfig), spec_of(run.world)
        in_blocks = Prior(bound, replace(bound.config, largest_chunk=config.block))
        source = UnitSource(in_blocks, quantiles, streams, sites, spec, log, config)
        problem = source.planning_worlds(count)
        if log is None:  # each world has just the prior's distribution
            problem = replace(problem, provenance=Provenance.BALANCED, source=fresh)
        else:  # the source weighs its own worlds by the unit's records
            weighed = Weighing(log, is_by_unit=True).applied(replace(problem, source=None))
            problem = replace(weighed, source=source)
    else:
        if sampling == "exact":
            problem = compile_exact(bound)
        else:
            problem = (
                fresh.draw_balanced(count) if sampling == "balanced" else fresh.draw(count, "plan")
            )
        columns = site_columns({name: problem.draws[name] for name in shared}).values()
        rows = np.nan_to_num([np.zeros(problem.num_worlds), *columns], nan=np.inf)
        units = Units(sites, np.unique(rows, axis=1, return_inverse=True)[1], problem.weights)
        problem = replace(problem, units=units)
        if log is not None:
            if shared:
                problem = with_shared_weights(problem, log.steps(problem.spec))
            problem = Weighing(log, is_by_unit=True).applied(problem)
    warn_of_rewards(problem)
    return problem
