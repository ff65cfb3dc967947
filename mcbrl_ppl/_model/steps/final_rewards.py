"""Calling a `Dynamics`' final_reward in each state."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from mcbrl_ppl._model.labels import plain
from mcbrl_ppl._model.pattern import Scaled
from mcbrl_ppl._model.steps.paths import PathRegistry
from mcbrl_ppl._model.steps.plain import is_own_fault, raised
from mcbrl_ppl._model.steps.sites import Chooser, ListingRefused
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_solver.base.arrays import Ints


def final_rewards(
    step_fn: StepFunction, registry: PathRegistry, codes: Ints, has_draws: bool = False
) -> Scaled:
    """For the state of each code, a number and the term that multiplies it."""
    assert step_fn.final_reward is not None
    found = Scaled(np.zeros(len(codes), np.int64), np.ones(len(codes)))
    for at, code in enumerate(codes.tolist()):
        place = f"final_reward({step_fn.variables.label(code)!r})"
        try:
            with Chooser(_refuse_site):
                amount = step_fn.final_reward(step_fn.variables.given(code))
        except ListingRefused:
            raise
        except Exception as error:
            if has_draws and not is_own_fault(error):
                raise
            raise ListingRefused(f"{place} fails: {raised(error)}") from error
        if is_tracer(amount) and not amount.ndim:
            found.source[at] = registry.add_terms(amount)
        elif not is_tracer(amount) and isinstance(number := plain(amount), int | float):
            found.scale[at] = number
        else:
            raise ListingRefused(f"{place} gives {amount!r:.60}, but must give one number.")
    return found


def _refuse_site(name: str, _: Any) -> NoReturn:
    raise ListingRefused(
        f"final_reward has the site {name!r}, but may have none. Return its expected amount."
    )
