"""A user's function as a policy, and the `now` that it is given."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.agents.base import action_number
from mcbrl_ppl._policies.situations import Marginals, Situations
from mcbrl_ppl._policies.unknowns import LabelledUnknown, SiteUnknown, unknowns_of
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_solver.base.arrays import Floats, Ints

_CALL_COST, _ESTIMATE_COST = 6000, 2.0  # counted nanoseconds: of a call, and for each world
_DIGITS = 12  # of an estimate, so that a tie does not depend on the order of a sum
PARTS = "observation", "steps_left", "last_action", "estimate"  # of `now`, beside the state


class Now:
    """What a policy's function is given: the visible variables, `state` and the `PARTS`."""

    def __init__(self, parts: dict[str, Any]) -> None:
        self.__dict__ = parts

    def __getattr__(self, name: str) -> Any:
        raise no_part(name, vars(self))

    def __repr__(self) -> str:
        return f"now({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


def no_part(name: str, parts: Mapping[str, Any]) -> AttributeError:
    names = ", ".join(dict.fromkeys([*parts, *PARTS]))
    return AttributeError(f"now has no {name!r}. It has {names}.")


PolicyFunction: TypeAlias = Callable[[Any], Label]


def require_one_argument(function: PolicyFunction) -> None:
    try:
        with suppress(ValueError):  # some callables have no signature
            inspect.signature(function).bind(None)
    except TypeError:
        raise MCBRLError(
            "A policy's function takes one argument, as in: def rule(now): return now.state."
        ) from None


def state_parts(spec: ModelSpec, visible: int) -> dict[str, Any]:
    """A variable takes the place of any other part of `now` that has its name."""
    state = spec.visible_states.given(visible)
    return {"state": state, **{name: getattr(state, name) for name in spec.visible_names}}


def given_or_none(labels: Any, number: int) -> Any:
    return None if number < 0 else labels.given(number)


class FunctionChooser:
    """Calls a user's function once for each run."""

    def __init__(self, function: PolicyFunction, problem: Problem) -> None:
        self.function, self.problem = function, problem.without_source()
        self.step_cost = _CALL_COST + _ESTIMATE_COST * problem.num_worlds
        self._unknowns = unknowns_of(problem)

    def choose(self, now: Situations, runs: Ints) -> Ints:
        spec, means = self.problem.spec, _BatchEstimates(self._unknowns, now, runs)
        states = {at: state_parts(spec, at) for at in set(now.visible[runs].tolist())}
        columns = runs, *(own[runs] for own in (now.visible, now.observation, now.last_action))
        rows = zip(*(own.tolist() for own in (*columns, now.steps[runs])), strict=True)
        actions = np.empty(len(runs), np.int64)
        for row, (run, visible, observation, action, steps) in enumerate(rows):
            parts = {
                "observation": given_or_none(spec.observation_labels, observation),
                "steps_left": spec.horizon and spec.horizon - steps,
                "last_action": given_or_none(spec.actions, action),
                "estimate": _RunEstimates(means, row),
                **states[visible],
            }
            actions[row] = action_number(spec, run, partial(self.function, Now(parts)))
        return actions


class _BatchEstimates:
    """The estimates of a batch of runs at one step. Each is worked out when it is first read."""

    def __init__(
        self, unknowns: Mapping[str, SiteUnknown | LabelledUnknown], now: Situations, runs: Ints
    ) -> None:
        self.unknowns, self._now, self._runs = unknowns, now, runs
        self._found: dict[str, list[Any]] = {}

    @cached_property
    def _posterior(self) -> Marginals:
        return self._now.marginals(self._runs)

    def of(self, name: str) -> list[Any]:
        """[run]: a number, an array, or for labels that are no numbers a dict of probabilities."""
        if name not in self._found:
            if name not in self.unknowns:
                raise unknown("site or hidden variable", name, self.unknowns)
            self._found[name] = self._worked_out(self.unknowns[name])
        return self._found[name]

    def _worked_out(self, own: SiteUnknown | LabelledUnknown) -> list[Any]:
        if isinstance(own, LabelledUnknown) and not own.is_numeric:
            probs = own.probabilities(self._posterior).round(_DIGITS)
            return [dict(zip(own.labels, row, strict=True)) for row in probs.tolist()]
        values = own.values if isinstance(own, SiteUnknown) else np.array(own.labels, float)
        means = own.mean(self._posterior).round(_DIGITS - _magnitude(values))
        return means.tolist() if means.ndim == 1 else list(means)


def _magnitude(values: Floats) -> int:
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return math.ceil(math.log10(largest)) if largest else 0


class _RunEstimates(Mapping[str, Any]):
    """`now.estimate`: the posterior mean of each site and hidden variable, in one run."""

    __slots__ = ("_batch", "_row")

    def __init__(self, batch: _BatchEstimates, row: int) -> None:
        self._batch, self._row = batch, row

    def __getitem__(self, name: str) -> Any:
        return self._batch.of(name)[self._row]

    def __contains__(self, name: object) -> bool:
        return name in self._batch.unknowns

    def __iter__(self) -> Iterator[str]:
        return iter(self._batch.unknowns)

    def __len__(self) -> int:
        return len(self._batch.unknowns)

    def __repr__(self) -> str:
        return repr(dict(self))
