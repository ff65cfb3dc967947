"""From a problem, a policy and any records to a `Forecast`."""

from __future__ import annotations

import math
from collections.abc import Sized

from mcbrl_ppl._analysis.forecasts.config import ForecastConfig
from mcbrl_ppl._analysis.forecasts.laws import Laws
from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._analysis.forecasts.present import outset_after
from mcbrl_ppl._analysis.forecasts.result import Forecast
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._logs.log import AnyLog, Log
from mcbrl_ppl._policies.kinds import AnyPolicy, prepared
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import (
    LONGEST_HORIZON,
    MCBRLError,
    counted,
    seed_number,
    whole_number,
)
from mcbrl_ppl._support.machine import require_memory

_MOST_USUAL_STEPS = 100


def forecast_of(
    problem: Problem,
    policy: AnyPolicy,
    steps: int | None = None,
    log: AnyLog = (),
    unit: str | None = None,
    runs: int | None = None,
    seed: int = 0,
) -> Forecast:
    """The arguments are those of `Plan.forecast`."""
    steps = None if steps is None else whole_number("steps", steps)
    runs, seed = None if runs is None else whole_number("runs", runs, 2), seed_number(seed)
    problem = problem.without_source()
    if not isinstance(log, Sized) or isinstance(log, Log) or len(log):
        outset = outset_after(problem, policy, log, unit)
    elif unit is not None:
        raise MCBRLError("unit names one of a log's units. Give the log too.")
    else:
        outset = Outset.at_start(problem, prepared(policy, problem))
    laws = Laws(outset, _checked_steps(steps, outset), runs, seed, config_of(ForecastConfig))
    _ = laws.best  # so that a fault of the policy shows here, and not when the result is printed
    return Forecast(laws)


def _checked_steps(steps: int | None, outset: Outset) -> int:
    left, tables = outset.steps_left, outset.problem.tables
    if steps is None:
        usual = math.ceil(round(tables.objective.total(1.0), 6))
        steps = left or min(max(usual, 2), _MOST_USUAL_STEPS)
    if left is not None and steps > left:
        raise MCBRLError(
            f"steps is {steps:,}, but the horizon is {counted(left, 'step')} away. Lower steps, or "
            "leave it out."
        )
    if steps > LONGEST_HORIZON:
        raise MCBRLError(f"steps is {steps:,}, and the limit is {LONGEST_HORIZON:,}.")
    require_memory(48.0 * steps * tables.num_states, "So long a forecast", "Lower steps.")
    return steps
