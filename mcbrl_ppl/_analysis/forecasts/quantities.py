"""What can be forecast, by name: each variable, the action, the reward and each metric."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Names, plain
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.variables import is_numeric
from mcbrl_ppl._support.errors import MCBRLError, expect
from mcbrl_solver.base.arrays import Bools, Floats, Ints
from mcbrl_solver.problem.table import Table


class Labelled(NamedTuple):
    """A variable or the action, which has one of a list of values."""

    of: Literal["state", "action"]
    labels: Names
    place: Ints  # [state] or [action], its value's position among the labels

    @property
    def is_number(self) -> bool:
        """Whether it is best shown by its mean and quantiles. True and False are not."""
        return is_numeric(self.labels) and not all(type(own) is bool for own in self.labels)


class Amount(NamedTuple):
    """The reward or a metric, which each step adds to."""

    table: Table  # on the outcomes' entries
    discount: float
    at_last_step: Table | None = None  # in its place, where that includes a final reward


def quantities_of(problem: Problem) -> dict[str, Labelled | Amount]:
    spec, tables = problem.spec, problem.tables
    found: dict[str, Labelled | Amount] = {}
    if (variables := spec.variables) is None:
        found["state"] = Labelled("state", spec.states, np.arange(len(spec.states)))
    else:
        places = variables.places(np.array([variables.code(state) for state in spec.states]))
        for name, labels, place in zip(variables.names, variables.values, places, strict=True):
            found[name] = Labelled("state", labels, place)
    action = Labelled("action", spec.actions, np.arange(len(spec.actions)))
    found[_unused(spec.action_name or "action", found)] = action
    found[_unused("reward", found)] = Amount(
        tables.outcomes.reward,
        spec.discount,
        tables.final_reward and tables.at_last_step.outcomes.reward,
    )
    for name, metric in problem.metrics.items():
        found[name] = Amount(metric.table, metric.objective(tables).discount)
    return found


def _unused(name: str, taken: dict[str, Any]) -> str:
    """A variable keeps its name. No variable's name has a space."""
    return f"the {name}" if name in taken else name


def states_where(event: Callable[[Any], Any], spec: ModelSpec, is_possible: Bools) -> Bools:
    """[state]. The event is asked only about the states that are possible."""
    if not callable(event):
        expect("event", event, (), "a function of the state, such as lambda state: state.stock < 3")
    holds, variables = np.zeros(len(spec.states), bool), spec.variables
    for at in np.flatnonzero(is_possible).tolist():
        label = spec.states[at]
        state = variables.given(variables.code(label)) if variables else spec.states.given(at)
        try:
            answer = plain(event(state))
        except Exception as error:
            raise MCBRLError(
                f"The event raised {type(error).__name__} for the state {label!r}: {error}"
            ) from error
        if answer not in (False, True):
            raise MCBRLError(
                f"The event gives {answer!r:.60} for the state {label!r}, not True or False."
            )
        holds[at] = answer
    return holds


def checked_levels(level: Any) -> Floats:
    try:
        levels = np.asarray(level, float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise MCBRLError(
            f"A quantile's level must lie from 0 to 1, as 0.05 does, but it is {level!r:.60}."
        )
    return levels


def lowest_reaching(values: Floats, mass: Floats, levels: Floats) -> Floats:
    """For each level, the least of the rising `values` with that share of the mass at or below."""
    values, running = values[mass > 0], np.cumsum(mass[mass > 0])
    if not len(values):
        return np.full(levels.shape, np.nan)
    # Rounding must not carry a share of exactly 0.5 on to the next value.
    at = np.searchsorted(running, levels * running[-1] * (1 - 1e-12))
    return values[np.where(levels == 1, -1, at)]
