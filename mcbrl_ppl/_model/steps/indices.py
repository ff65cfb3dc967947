"""Making an index past the end of a JAX array a fault of the step, also where it is traced."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_ppl._model.tracing.indexing import indices_reported, is_within, require_within
from mcbrl_ppl._model.tracing.python_numbers import PythonNumbers


def with_checked_indices(
    step_fn: StepFunction, numbers: PythonNumbers | None = None
) -> StepFunction:
    """The same step function, for a trace. A step with traced indices ends with one more site.

    That site has one value, and is invalid wherever an index is out of range. So the path is
    faulty in just those states and worlds, and a plain call there gives the cause.
    """

    def checked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            conditions = []

            def note(index: Any, length: int) -> None:
                if numbers is not None and numbers.owns(index):
                    numbers.apply(require_within, index, length)
                elif is_tracer(index):
                    conditions.append(is_within(index, length))
                else:
                    require_within(index, length)

            with indices_reported(note):
                result = function(*arguments)
            if conditions:
                numpyro.sample("indices", dist.Categorical(1.0 * jnp.stack(conditions).all()[None]))
            return result

        return call

    return replace(step_fn, step=checked(step_fn.step), start=checked(step_fn.start))
