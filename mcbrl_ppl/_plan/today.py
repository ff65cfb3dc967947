"""The arguments of `plan` that say where it starts and what is known by then."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.present import Units
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.site_values import NAMED_WORLDS
from mcbrl_ppl._logs.by_unit import (
    differing_units_text,
    require_possible_units,
    units_differ,
)
from mcbrl_ppl._logs.likelihood import fit_of, misfit
from mcbrl_ppl._logs.log import records_of
from mcbrl_ppl._logs.ongoing import OngoingLog
from mcbrl_ppl._logs.overlap import already_used, digests_of
from mcbrl_ppl._logs.resuming import Resumption, Weighing, require_listed_steps
from mcbrl_ppl._logs.stated import stated_places
from mcbrl_ppl._model.dynamics import Dynamics, step_fn_of
from mcbrl_ppl._support.errors import MCBRLError, horizon_steps, warn, whole_number

_FEWEST_EFFECTIVE = 30  # worlds, or a fifth of them if that is fewer


class Today(NamedTuple):
    """What is known of the present."""

    log: OngoingLog | None
    start: Any
    steps_left: int | None
    per_unit: tuple[str, ...]

    @staticmethod
    def checked(log: Any, unit: Any, start: Any, steps_left: Any, per_unit: Any) -> Today:
        if steps_left is not None:
            steps_left = horizon_steps(whole_number("steps_left", steps_left))
        sites = [per_unit] if isinstance(per_unit, str) else [] if per_unit is None else per_unit
        if not isinstance(sites, list | tuple | set) or not all(isinstance(s, str) for s in sites):
            raise MCBRLError(f"per_unit must be a list of the names of sites, not {per_unit!r}.")
        if log is None and unit is not None:
            raise MCBRLError("unit names a unit of the log. Give log= too.")
        ongoing = None
        if log is not None:
            ongoing = OngoingLog(records_of(log), unit, bool(sites), start is not None)
        return Today(ongoing, start, steps_left, tuple(sorted(set(sites))))

    @property
    def is_empty(self) -> bool:
        return not (self.log or self.steps_left or self.per_unit) and self.start is None

    def listed_from_start(self, model: Any) -> Any:
        """The model or the worlds, with any step function begun at the stated start.

        It is then listed and checked from there, as from its own start. With a log it cannot be,
        since the log begins at the model's own.
        """
        if self.log or self.start is None:
            return model
        if isinstance(model, Mapping):
            worlds = model.copy() if isinstance(model, dict) else dict(model)
            worlds.update({name: self._begun(world) for name, world in model.items()})
            return worlds
        if isinstance(model, list | tuple):
            return [self._begun(world) for world in model]
        return _Begun(model, self._begun) if callable(model) else self._begun(model)

    def _begun(self, world: Any) -> Any:
        if not isinstance(world, Dynamics):
            return world
        try:
            variables = step_fn_of(world).variables
        except MCBRLError:  # its labels are traced, and such a call only stands for a plain one
            return world
        stated_places(variables, self.start, "start")  # to name a fault plainly
        _require_fewer_steps(self.steps_left, world.horizon)
        start, horizon = partial(_stated_start, world, self.start), self.steps_left or world.horizon
        return world.replace(start=start, horizon=horizon, value_range=None)

    def weighed(self, problem: Problem) -> Problem:
        """Given worlds, weighed by the records that they have not yet taken in."""
        if self.per_unit:
            if self.per_unit != (NAMED_WORLDS,) or problem.world_names is None:
                raise MCBRLError(
                    "per_unit names sites of a model, so pass the model. For a dict of named "
                    f"worlds, per_unit=[{NAMED_WORLDS!r}] gives each unit one of them."
                )
            group = np.zeros(problem.num_worlds, np.int64)
            problem = replace(problem, units=Units(self.per_unit, group, problem.weights))
        if self.log is None:
            return problem
        steps = self.log.steps(problem.spec)
        is_new = ~already_used(steps, problem.records)
        if problem.records and (problem.source or problem.held_out):
            raise MCBRLError(
                "This problem has taken in records already. Pass the model, with all of them as "
                "log=."
            )
        if not self.per_unit:
            if text := misfit(steps, problem, fit_of(steps, problem, is_new), is_new):
                warn(text)
            if units_differ(steps, problem, problem):
                warn(differing_units_text(steps))
        weighed = Weighing(self.log, bool(self.per_unit)).applied(problem, is_new)
        earlier = problem.records if is_new.all() else ()
        return replace(weighed, records=(*earlier, *digests_of(steps)))

    def resumed(self, problem: Problem) -> Problem:
        """The problem, which has taken in the log, from the present on."""
        if self._replace(per_unit=()).is_empty:
            return problem
        if problem.present is not None:
            raise MCBRLError("This problem was moved to a present already. Pass its model.")
        _require_fewer_steps(self.steps_left, problem.spec.horizon)
        if self.log and problem.units:
            steps = self.log.steps(problem.spec)
            if not steps.unit_names:
                warn(
                    "The log names no units, so all of it was taken to be of one. Say which column "
                    "does, as in read_log(…, columns={'unit': 'Store'})."
                )
            require_possible_units(steps, problem)
            problem = replace(problem, records=digests_of(steps))
        moved = Resumption(self.log, self.start, self.steps_left).applied(problem)
        require_listed_steps(problem, moved)
        effective = 1 / (moved.weights @ moved.weights)
        is_drawn = moved.source is not None and moved.provenance is not Provenance.EXACT
        if is_drawn and effective < min(_FEWEST_EFFECTIVE, moved.num_worlds / 5):
            warn(
                f"After weighing by the records, the {moved.num_worlds:,} worlds count for only "
                f"{effective:.1f}. Use more samples."
            )
        return moved


@dataclass(frozen=True, eq=False)
class _Begun:
    """A model whose worlds go through `begun`."""

    model: Callable[..., Any]
    begun: Callable[[Any], Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.begun(self.model(*args, **kwargs))


def _stated_start(world: Dynamics, state: Any) -> dict[str, Any]:
    step_fn = step_fn_of(world)
    own, variables = step_fn.start(), step_fn.variables
    stated = {
        name: variables.values[variables.names.index(name)].given(place)
        for name, place in stated_places(variables, state, "start").items()
    }
    return {**(own._asdict() if hasattr(own, "_asdict") else own), **stated}


def _require_fewer_steps(steps_left: int | None, horizon: int | None) -> None:
    if steps_left and horizon and steps_left > horizon:
        raise MCBRLError(
            f"steps_left is {steps_left:,}, but the model's horizon is only {horizon:,}. Give the "
            "model a longer one."
        )
