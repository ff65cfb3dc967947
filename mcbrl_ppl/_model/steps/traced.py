"""Listing a step's paths for many states at once, where JAX can trace it.

The step is traced once, with single numbers for the variables, the action and each site's value.
Those are its *axes*. Each result is then worked out over only the axes that it depends on.
`_model/tracing/` keeps the results equal to those of plain calls.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.metric_names import metric_key
from mcbrl_ppl._model.named import named
from mcbrl_ppl._model.objects import as_label, is_member, with_parts
from mcbrl_ppl._model.steps import sites
from mcbrl_ppl._model.steps.indices import with_checked_indices
from mcbrl_ppl._model.steps.paths import FAULTY, PathRegistry, Paths, called_step, place_of
from mcbrl_ppl._model.steps.plain import last_matches, stated_observations
from mcbrl_ppl._model.steps.sites import Chooser
from mcbrl_ppl._model.steps.slicing import Slice
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.tracing.arithmetic import ZERO, mapped, separate_operations
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_ppl._model.tracing.python_numbers import PythonNumbers, padded
from mcbrl_ppl._model.tracing.watching import Watcher, unwatched
from mcbrl_ppl._model.variables import UNCHANGED, places_among, stand_in, stand_ins
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints, distinct, group_numbers

_MOST_PATHS = 100_000_000  # before those of no probability are dropped
_MOST_SITES = 20
_PATHS_AT_ONCE = 1 << 20
_ANY_POSITION = np.zeros((), np.int64)


class NotWorthTracing(Exception):
    """The step is too small or too large to trace, so plain calls list it."""


class _Quantity(NamedTuple):
    """`table[*axes, …]`, with length 1 along an axis that makes no difference."""

    table: Any  # numbers or, if they depend on a draw, their terms
    is_drawn: bool = False

    def at(self, places: Sequence[Ints]) -> Any:
        """[path, …], from each path's place along the first axes."""
        index = [p if size > 1 else 0 for p, size in zip(places, self.table.shape, strict=False)]
        found = self.table[tuple(index)]
        shape = self.table.shape[len(places) :]
        return np.broadcast_to(found, (len(places[0]), *shape))


class TracedStep:
    """The step for every value of its inputs, which are the variables and then the action.

    Args:
        fixed: for each input, the position of its one value, or None if it is traced.
        fewest_paths: with fewer, `NotWorthTracing` is raised.
    """

    def __init__(
        self,
        step_fn: StepFunction,
        registry: PathRegistry,
        fixed: Sequence[int | None],
        fewest_paths: int,
    ) -> None:
        self._step_fn, self._registry, self._fixed = step_fn, registry, fixed
        self._domains = (*step_fn.variables.values, step_fn.actions)
        self._axes: list[Any] = [
            list(map(values.given, range(len(values)))) if place is None else [values.given(place)]
            for values, place in zip(self._domains, fixed, strict=True)
        ]
        self._limits: list[tuple[int, int] | None] = []  # of each site, if they were traced
        self._drawn: set[str] = set()  # the results that depend on a draw, and so become sites
        self._constants: dict[str, Any] = {}
        results = self._results()
        if math.prod(map(len, self._axes)) < fewest_paths:
            raise NotWorthTracing
        with unwatched():
            self._tabulate(self._quantities(results))

    def paths(self, rows: Ints) -> tuple[Paths, Ints]:
        """The paths of most rows, and the other rows, which only plain calls can judge."""
        each = math.prod(map(len, self._axes[len(self._domains) :]))
        step = max(1, _PATHS_AT_ONCE // each)
        found = [self._paths(rows[at : at + step]) for at in range(0, len(rows), step)]
        paths = Paths.joined([part for parts, _ in found for part in parts])
        left = distinct(np.concatenate([own for _, own in found]))
        if len(left):
            is_kept = ~np.isin(paths.row, left)
            paths = Paths._make(field[is_kept] for field in paths)
        return paths, left

    def _paths(self, row: Ints) -> tuple[list[Paths], Ints]:
        variables, found = self._step_fn.variables, []
        code, action = np.divmod(row, len(self._step_fn.actions))
        places, prob = [*variables.places(code), action], np.ones(len(row))
        terms = np.zeros((len(row), 0), np.int64)
        left = [row[self._has_failed(places)]]
        for quantity, count in self._probs:
            numbers = quantity.at(places)  # [path, value + 1], perhaps with padding between
            is_kept = np.ones(numbers.shape, bool) if quantity.is_drawn else numbers > 0
            is_kept[:, count:-1] = False
            path, value = np.nonzero(is_kept)
            row, prob, terms = row[path], prob[path], terms[path]
            if quantity.is_drawn:
                terms = np.column_stack([terms, numbers[path, value]])
            else:
                prob = prob * numbers[path, value]
            is_valid = value < count
            if not is_valid.all():
                found.append(faulty_paths(row[~is_valid], prob[~is_valid], terms[~is_valid]))
                row, prob, terms = row[is_valid], prob[is_valid], terms[is_valid]
            places = [*(place[path[is_valid]] for place in places), value[is_valid]]
            left.append(row[self._has_failed(places)])

        state, is_faulty = np.zeros(len(row), np.int64), np.zeros(len(row), bool)
        seen, done, paid = (q.at(places) for q in (self._seen, self._done, self._reward))
        is_lacking = np.zeros(len(row), bool)
        for at, stride in enumerate(variables.strides):
            place = self._next[at].at(places)
            if (is_own_lacking := place < 0).any():
                other = self._stand_ins[at].at(places)
                other = np.where(other == UNCHANGED, places[at], other)
                place, is_lacking = (
                    np.where(is_own_lacking, other, place),
                    is_lacking | is_own_lacking,
                )
            state, is_faulty = state + place * stride, is_faulty | (place < 0)
        must_be_last = is_lacking & (done != 1)
        is_faulty |= must_be_last & (self._step_fn.spec.horizon is None)
        is_faulty |= (seen < 0) | ((done != 0) & (done != 1)) | ~np.isfinite(paid)
        shape = len(row), 1 + max(self._metrics, default=-1)
        metrics, metric_terms = np.zeros(shape), np.zeros(shape, np.int64)
        for number, quantity in self._metrics.items():
            if quantity.is_drawn:
                metrics[:, number], metric_terms[:, number] = 1.0, quantity.at(places)
            else:
                metrics[:, number] = quantity.at(places)
                is_faulty |= ~np.isfinite(metrics[:, number])
        reward, term = (1.0, paid) if self._reward.is_drawn else (paid, 0)
        ends = (np.where(is_faulty, 0, field) for field in (seen, done == 1, reward, term))
        seen, done, reward, term = ends
        state[is_faulty] = FAULTY
        must_be_last &= ~is_faulty
        fields = row, state, seen, done > 0, 1.0 * reward, term, prob, terms, must_be_last
        found.append(Paths(*fields, metrics, metric_terms))
        return found, np.concatenate(left)

    def _has_failed(self, places: list[Ints]) -> Bools:
        """[path], whether one of Python's operations fails that needs just these axes."""
        has_failed = np.zeros(len(places[0]), bool)
        for table in self._failures:
            if max(table.ndim, len(self._domains)) == len(places):
                has_failed |= _Quantity(padded(table, len(places))).at(places)
        return has_failed

    def _results(self) -> dict[str, Slice]:
        """Traces again for as long as a trace shows a count's limits, or a result that is drawn."""
        # There is an input for every axis that there can be. A result takes only those it needs.
        most_axes = 2 * len(self._domains) + _MOST_SITES + 1
        while True:
            results = Slice.of_each(self._call, [_ANY_POSITION] * most_axes)
            self._axes[len(self._domains) :] = self._found
            if math.prod(map(len, self._axes)) > _MOST_PATHS:
                raise NotWorthTracing
            if "least" in results:
                if results["least"].is_drawn or results["most"].is_drawn:
                    raise NotWorthTracing
                least, most = self._quantities({k: results[k] for k in ("least", "most")}).values()
                self._limits.append((int(least.table.min()), int(most.table.max())))
            elif drawn := {
                name.partition(" part ")[0]
                for name, result in results.items()
                if result.is_drawn and name.startswith(("next", "observation", "done"))
            }:
                self._drawn |= drawn
            else:
                return results

    def _call(self, *inputs: Any) -> dict[str, Any]:
        """The step's results, from a position along each axis."""
        actions = self._axes[len(self._domains) - 1]
        has_tuples = len(actions) > 1 and isinstance(actions[0], tuple)
        watcher = Watcher(has_python_numbers=True, has_tuples=has_tuples)
        numbers = PythonNumbers(watcher)
        with separate_operations(), watcher:
            results = self._watched_call(numbers, inputs)
        self._failures = numbers.failures
        return results

    def _watched_call(self, numbers: PythonNumbers, inputs: Sequence[Any]) -> dict[str, Any]:
        results: dict[str, Any] = {}
        self._found: list[Any] = []

        def pick(values: Any, probs: Any) -> Any:
            at = len(self._domains) + len(self._found)
            results[f"probabilities {len(self._found)}"] = probs
            self._found.append(values)
            return numbers.axis(at, inputs[at], values.tolist() if values.ndim == 1 else values)

        def choose(name: str, distribution: Any) -> Any:
            at = len(self._found)
            if at == _MOST_SITES:
                raise NotWorthTracing
            if at == len(self._limits):
                if limits := sites.count_limits(distribution):
                    raise _LimitsNeeded(*limits)
                self._limits.append(None)
            values = sites.values_of(name, distribution, self._limits[at])
            return pick(values, sites.probs_of(distribution, values))

        *state, action = (
            numbers.axis(at, inputs[at], self._axes[at]) for at in range(len(self._domains))
        )
        variables = self._step_fn.variables
        try:
            with Chooser(choose):
                step = called_step(
                    with_checked_indices(self._step_fn, numbers),
                    named(variables.names, state),
                    action,
                )
        except _LimitsNeeded as needed:
            return dict(zip(("least", "most"), needed.args, strict=True))
        ends = {"reward": step.reward, "done": step.done, "observation": step.observation}
        ends |= {metric_key(name): amount for name, amount in (step.metrics or {}).items()}
        self._metric_names = list(step.metrics or ())
        for name, old in zip(variables.names, state, strict=True):
            ends[f"next {name}"] = step.state.get(name, old)
        for name in sorted(self._drawn):
            labels = self._labels(name)
            probs = sites.matches(ends[name], labels)
            if name.startswith("next") and step.done is not False:
                at = variables.names.index(name.removeprefix("next "))
                before = inputs[at] if self._fixed[at] is None else self._fixed[at]
                probs = jnp.where(step.done, last_matches(ends[name], labels, before), probs)
            ends[name] = pick(np.arange(len(labels)), probs)
        seen = ends.pop("observation")
        is_tuple = isinstance(seen, tuple) and not is_member(seen)
        self._like = with_parts(seen, [None] * len(seen)) if is_tuple else None  # for its class
        parts = seen if is_tuple else (seen,)
        ends |= {f"observation part {at}": part for at, part in enumerate(parts)}
        self._constants = {k: as_label(v) for k, v in ends.items() if not is_tracer(v)}
        self._parts = [name for name in ends if name.startswith("observation")]
        return results | {name: value for name, value in ends.items() if is_tracer(value)}

    def _labels(self, name: str) -> Names:
        if name == "observation":
            return stated_observations(self._step_fn)
        if name == "done":
            return Names((False, True))
        return self._domains[self._step_fn.variables.names.index(name.removeprefix("next "))]

    def _quantities(self, results: dict[str, Slice]) -> dict[str, _Quantity]:
        def known(zero: Any, name: str, points: Any) -> list[Any]:
            sizes = [len(self._axes[at]) for at in results[name].inputs]
            return mapped(results[name].known, zero, _positions(points, sizes))

        def all_known(zero: Any, points: dict[str, Any]) -> dict[str, list[Any]]:
            return {name: known(zero, name, own) for name, own in points.items()}

        points, shapes = {}, {}
        for name, result in results.items():
            points[name] = np.arange(math.prod(len(self._axes[at]) for at in result.inputs))
            shapes[name] = [len(a) if at in result.inputs else 1 for at, a in enumerate(self._axes)]
        quantities = {}
        with jax.core.eval_context():
            found = jax.tree.map(np.asarray, jax.jit(all_known)(ZERO, points))
        for name, result in results.items():
            table = self._terms(result, found[name]) if result.is_drawn else found[name][0]
            # A site's probabilities are looked up before it and the later sites have values.
            before = (
                int(name.split()[1]) + len(self._domains)
                if name.startswith("probabilities")
                else None
            )
            size = math.prod(shapes[name])
            table = np.broadcast_to(table, (size, *table.shape[1:]))
            table = table.reshape((*shapes[name][:before], *table.shape[1:]))
            quantities[name] = _Quantity(table, result.is_drawn)
        return quantities

    def _terms(self, result: Slice, known: list[Any]) -> Ints:
        """What depends on a draw is worked out once for each distinct set of its other inputs."""
        columns = [
            np.unique(column, return_inverse=True)[1]
            for values in known
            for column in values.reshape(len(values), -1).T
        ]
        kind = group_numbers(*columns) if columns else np.zeros(1, np.int64)
        first = np.unique(kind, return_index=True)[1]
        with separate_operations():
            (numbers,) = mapped(result.rest, ZERO, [values[first] for values in known])
        return (
            self._registry.add_terms(numbers) + np.arange(numbers.size).reshape(numbers.shape)[kind]
        )

    def _tabulate(self, quantities: dict[str, _Quantity]) -> None:
        ones = (1,) * len(self._axes)

        def table(name: str) -> Any:
            if name in quantities:
                return quantities[name].table
            is_number = isinstance(self._constants[name], int | float)
            return np.full(ones, self._constants[name] if is_number else np.nan, float)

        self._probs = [
            (quantities[f"probabilities {at}"], len(values))
            for at, values in enumerate(self._axes[len(self._domains) :])
        ]
        self._reward = quantities.get("reward") or _Quantity(table("reward"))
        self._metrics: dict[int, _Quantity] = {}
        for name in self._metric_names:
            key, number = metric_key(name), self._registry.metric_number(name)
            self._metrics[number] = quantities.get(key) or _Quantity(table(key))
        self._done = _Quantity(table("done"))
        self._next, self._stand_ins = [], []  # the latter, for a value that the variable lacks
        for variable, values in zip(self._step_fn.variables.names, self._domains, strict=False):
            name = f"next {variable}"
            if name in self._constants and name not in self._drawn:
                place = -1
                with suppress(MCBRLError):
                    place = place_of(variable, values, self._constants[name])
                self._next.append(_Quantity(np.full(ones, place)))
                other = stand_in(values, self._constants[name], UNCHANGED)
                self._stand_ins.append(_Quantity(np.full(ones, -1 if other is None else other)))
            else:
                is_place = name in self._drawn
                self._next.append(
                    _Quantity(table(name) if is_place else places_among(values, table(name)))
                )
                self._stand_ins.append(_Quantity(stand_ins(values, table(name))))
        self._seen = _Quantity(self._observations(quantities, ones))

    def _observations(self, quantities: dict[str, _Quantity], ones: tuple[int, ...]) -> Ints:
        """Each observation's number in the registry, or -1 for one that is not valid."""
        names = [name for name in self._parts if name in quantities]
        tables = np.broadcast_arrays(np.zeros(ones), *(quantities[name].table for name in names))
        kind = group_numbers(*(np.unique(t.ravel(), return_inverse=True)[1] for t in tables))
        numbers = []
        for at in np.unique(kind, return_index=True)[1]:
            own = self._constants | {n: t.flat[at] for n, t in zip(names, tables[1:], strict=True)}
            parts = tuple(own[name] for name in self._parts)
            label = parts[0] if self._like is None else with_parts(self._like, parts)
            if "observation" in self._drawn:
                label = stated_observations(self._step_fn)[parts[0]]
            try:
                numbers.append(self._registry.number(label))
            except MCBRLError:
                numbers.append(-1)
        return np.array(numbers)[kind].reshape(tables[0].shape)


def _positions(points: Any, sizes: list[int]) -> list[Any]:
    """For each axis of a grid, the position of each of its numbered points. XLA stores none."""
    strides = [math.prod(sizes[at + 1 :]) for at in range(len(sizes))]
    pairs = zip(strides, sizes, strict=True)
    return [jax.lax.rem(jax.lax.div(points, stride), size) for stride, size in pairs]


class _LimitsNeeded(Exception):
    """A count's least and most depend on the axes, as in Binomial(state.stock, p)."""


def faulty_paths(row: Ints, prob: Any, terms: Ints) -> Paths:
    zeros = np.zeros_like(row)
    fields = row, zeros + FAULTY, zeros, zeros > 0, 0.0 * zeros, zeros, prob, terms, zeros > 0
    return Paths(*fields, np.zeros((len(row), 0)), np.zeros((len(row), 0), np.int64))
