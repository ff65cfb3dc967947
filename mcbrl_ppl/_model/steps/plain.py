"""Listing a step's paths by calling it once for each. Any Python may stand in it."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._model.label_texts import part_text
from mcbrl_ppl._model.labels import Names, label_text, plain
from mcbrl_ppl._model.metric_names import metric_key
from mcbrl_ppl._model.sites.densities import core, parameter_rules
from mcbrl_ppl._model.sites.grids import Binned, Rounded
from mcbrl_ppl._model.steps import sites
from mcbrl_ppl._model.steps.paths import FAULTY, PathRegistry, Paths, called_step, place_of
from mcbrl_ppl._model.steps.sites import Chooser, ListingRefused
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_ppl._model.variables import is_numeric, stand_in
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Ints

_STEP_FAULTS = (MCBRLError, LookupError, ArithmeticError, ValueError, AssertionError)
_TRACING_FAULTS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class Branch(NamedTuple):
    """A path so far."""

    values: tuple[Any, ...] = ()
    prob: float = 1.0
    terms: tuple[int, ...] = ()


class End(NamedTuple):
    """Where a whole path leads, or the `fault` that stopped it."""

    branch: Branch
    state: int = FAULTY
    observation: int = 0
    done: bool = False
    reward: float = 0.0
    reward_term: int = 0
    fault: str | None = None
    must_be_last: bool = False  # the `fault` is none if this is the last step of the horizon
    metrics: tuple[tuple[int, float, int], ...] = ()  # for each its number, amount and term


class PlainStep:
    """Lists the paths of a state and an action by plain calls, which define what a step means.

    Args:
        has_draws: whether the step's closure may hold traced draws.
        keeps_all: also list the paths that have no probability in this world.
        rng: takes the paths in a random order.
    """

    def __init__(
        self,
        step_fn: StepFunction,
        registry: PathRegistry,
        *,
        has_draws: bool = False,
        keeps_all: bool = False,
        rng: np.random.Generator | None = None,
    ) -> None:
        self._step_fn, self._registry, self._rng = step_fn, registry, rng
        self._has_draws, self._keeps_all = has_draws, keeps_all
        self._chooser = Chooser(self._choose)
        self._waiting: list[Branch] = []
        self._invalid: list[End] = []
        self._branch, self._names = Branch(), [""]

    def paths(self, rows: Ints) -> Paths:
        found = [(row, end) for row in rows.tolist() for end in self.ends(row)]
        width = max(len(end.branch.terms) for _, end in found)
        terms = [end.branch.terms + (0,) * (width - len(end.branch.terms)) for _, end in found]
        table = [(row, *end[1:6], end.branch.prob) for row, end in found]
        kinds = np.int64, np.int64, np.int64, bool, float, np.int64, float
        columns = map(np.array, zip(*table, strict=True), kinds)
        must_be_last = np.array([end.must_be_last for _, end in found])
        padded = np.array(terms, np.int64).reshape(len(found), width)
        shape = len(found), len(self._registry.metrics)
        metrics, metric_terms = np.zeros(shape), np.zeros(shape, np.int64)
        for path, (_, end) in enumerate(found if shape[1] else ()):
            for number, amount, term in end.metrics:
                metrics[path, number], metric_terms[path, number] = amount, term
        return Paths._make([*columns, padded, must_be_last, metrics, metric_terms])

    def ends(self, row: int) -> Iterator[End]:
        code, action = divmod(row, len(self._step_fn.actions))
        state = None if row == self._step_fn.start_row else self._step_fn.variables.label(code)
        self._waiting, self._invalid, count = [Branch()], [], 0
        while self._waiting:
            at = -1 if self._rng is None else self._rng.integers(len(self._waiting))
            self._branch, self._names = self._waiting.pop(at), []
            try:
                with self._chooser:
                    end = self._end(None if state is None else code, action)
            except ListingRefused as error:
                raise ListingRefused(f"In {self._place(state, action)}: {error}") from None
            except Exception as error:
                if self._has_draws and not is_own_fault(error):
                    raise
                end = End(self._branch, fault=self._explained(state, action, error))
            yield end
            yield from self._invalid
            count, self._invalid = count + 1, []
            if count + len(self._waiting) > sites.MOST_OUTCOMES:
                raise ListingRefused(
                    f"In {self._place(state, action)}: {sites.too_many_outcomes()}"
                )

    def _end(self, code: int | None, action: int) -> End:
        """One call of the step from the state with this code, or of the start if it is None."""
        variables, registry = self._step_fn.variables, self._registry
        origin, state = code or 0, None if code is None else variables.given(code)
        step, code = called_step(self._step_fn, state, self._step_fn.actions.given(action)), origin
        done = plain(self._settled("done", step.done, Names((False, True))))
        if done not in (False, True):
            raise MCBRLError(f"done is {done!r:.60}, but must be True or False.")
        lacking = None  # the error for a next value that only a horizon's last step may have
        for name, value in step.state.items():
            at = variables.names.index(name)
            values, stride = variables.values[at], variables.strides[at]
            before = code // stride % len(values)
            if done:
                place = self._last_place(name, values, value, before)
            else:
                value = self._settled(name, value, values)
                try:
                    place = place_of(name, values, value)
                except MCBRLError as error:
                    if state is None or self._step_fn.spec.horizon is None:
                        raise
                    place, lacking = self._last_place(name, values, value, before), lacking or error
            code += (place - before) * stride
        if state is None:
            return End(self._branch, code)
        if _is_drawn(seen := step.observation):
            seen = self._settled("observation", seen, stated_observations(self._step_fn))
        paid = self._amount("the reward", step.reward)
        metrics = tuple(
            (registry.metric_number(name), *self._amount(metric_key(name), amount))
            for name, amount in (step.metrics or {}).items()
        )
        end = End(self._branch, code, registry.number(seen), bool(done), *paid, metrics=metrics)
        if lacking is None:
            return end
        fault = self._explained(variables.label(origin), action, lacking)
        return end._replace(fault=fault, must_be_last=True)

    def _amount(
        self,
        name: str,
        given: Any,
    ) -> tuple[float, int]:
        """A reward or a metric, as a number and the term that multiplies it."""
        if is_tracer(given):
            return 1.0, self._registry.add_terms(given)
        if isinstance(amount := plain(given), int | float) and math.isfinite(amount):
            return amount, 0
        advice = " Where it does not apply, give 0 or leave it out."
        if name == "the reward":
            advice = " To forbid an action, give available=." * (amount == -math.inf)
        raise MCBRLError(f"{name} is {amount!r:.60}, but must be a finite number.{advice}")

    def _settled(self, name: str, value: Any, labels: Names) -> Any:
        """A value that depends on a draw is like a site, whose probabilities are all 0 or 1."""
        if not _is_drawn(value):
            return value
        return self._pick(name, lambda: (list(labels), _matches(value, labels)))

    def _last_place(self, name: str, values: Names, value: Any, before: int) -> int:
        """The position of a next value where the run ends, or else that of its stand-in."""
        if _is_drawn(value):
            value = self._pick(name, lambda: (list(values), last_matches(value, values, before)))
        try:
            return place_of(name, values, value)
        except MCBRLError:
            if (place := stand_in(values, plain(value), before)) is None:
                raise
            return place

    def _choose(self, name: str, distribution: Any) -> Any:
        def options() -> tuple[list[Any], Any]:
            values = sites.values_of(name, distribution)
            probs = sites.probs_of(distribution, values)
            if not is_tracer(probs) and (probs := np.asarray(probs))[-1]:
                raise MCBRLError(f"site {name!r} is invalid: {_why_invalid(distribution)}.")
            return values.tolist() if values.ndim == 1 else list(values), probs

        value = self._pick(name, options)
        return value.copy() if isinstance(value, np.ndarray) else value

    def _pick(self, name: str, options: Callable[[], tuple[list[Any], Any]]) -> Any:
        given, prob, terms = self._branch
        if (depth := len(self._names)) < len(given):
            self._names.append(name)
            return given[depth]
        if depth == sites.MOST_SITES:
            raise ListingRefused(
                f"One call met more than {sites.MOST_SITES} sites, up to {name!r}. A loop that "
                "need not end cannot be listed: bound it, or draw its count from mcbrl_ppl.binned."
            )
        values, probs = options()
        if is_tracer(probs):
            first = self._registry.add_terms(probs)
            branches = [
                Branch((*given, value), prob, (*terms, first + at))
                for at, value in enumerate(values)
            ]
            self._invalid.append(End(Branch(given, prob, (*terms, first + probs.size - 1))))
        else:
            kept = range(len(values)) if self._keeps_all else np.flatnonzero(probs).tolist()
            shares = probs.tolist()
            branches = [Branch((*given, values[at]), prob * shares[at], terms) for at in kept]
        self._branch = branches.pop(-1 if self._rng is None else self._rng.integers(len(branches)))
        self._waiting += branches
        self._names.append(name)
        return self._branch.values[-1]

    def _place(self, state: Any, action: int) -> str:
        if state is None:
            return "the start"
        name, label = self._step_fn.variables.action, self._step_fn.actions[action]
        taken = (f"{name}=" if name else "the action ") + part_text(label, repr)
        return f"the step from {state!r} with {taken}" if state else f"the step with {taken}"

    def _explained(self, state: Any, action: int, error: Exception) -> str:
        chosen = zip(self._names, self._branch.values, strict=False)
        luck = ", ".join(f"{name}={label_text(plain(value))}" for name, value in chosen)
        cause = str(error) if isinstance(error, MCBRLError) else raised(error)
        return f"{self._place(state, action)}{f' and {luck}' if luck else ''} fails: {cause}"


def _is_drawn(value: Any) -> bool:
    """Whether a value, or a part of a tuple, depends on a draw."""
    return any(map(is_tracer, value)) if isinstance(value, tuple) else is_tracer(value)


def _matches(value: Any, labels: Names) -> Any:
    """[label + 1], with 1 for the label that a drawn value equals, or at the end for none."""
    if isinstance(value, tuple):  # `plain` stops the trace at a drawn part of any other form
        value = tuple(own if is_tracer(own) and not own.ndim else plain(own) for own in value)
    return sites.matches(value, labels)


def last_matches(value: Any, values: Names, before: Any) -> Any:
    """Like `_matches`, but a value that the variable lacks counts for its `stand_in`."""
    is_number = is_tracer(value)
    if is_number and is_numeric(values):
        grid = np.sort(np.array(values, float))
        rank = (value > (grid[1:] + grid[:-1]) / 2).sum()  # so that a tie goes as in `stand_ins`
        nearest = ((np.arange(len(grid)) == rank) * np.argsort(np.array(values, float))).sum()
        place = jnp.where(jnp.isnan(value), len(values), nearest)
    else:
        place = _matches(value, values).argmax()
        place = jnp.where((place < len(values)) | (is_number and jnp.isnan(value)), place, before)
    return (np.arange(len(values) + 1) == place).astype(float)


def stated_observations(step_fn: StepFunction) -> Names:
    if step_fn.spec.observations is None:
        raise ListingRefused(
            "The observation depends on a draw, so the draws at hand do not show all that can be "
            "seen. Give Dynamics observations=, a list of them."
        )
    return step_fn.spec.observations


def raised(error: Exception) -> str:
    """An exception in words, with the last line of the user's own that led to it."""
    specs = traceback.extract_tb(error.__traceback__)
    own = [f for f in specs if not {"site-packages", "mcbrl_ppl"} & set(Path(f.filename).parts)]
    line = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    hint = " A variable is read as state.name." * str(error).startswith("tuple indices must be")
    return f"it raises {type(error).__name__}: {error}{line}.{hint}"


def is_own_fault(error: BaseException) -> bool:
    """Whether the step itself is at fault, and not our giving it a traced draw."""
    causes = (error, error.__cause__, error.__context__)
    return isinstance(error, _STEP_FAULTS) and not any(
        isinstance(cause, _TRACING_FAULTS) for cause in causes
    )


def _why_invalid(distribution: Any) -> str:
    inner = core(distribution)
    if isinstance(inner, Rounded):
        return "what it rounds is NaN"
    rules = parameter_rules(inner.whole if isinstance(inner, Binned) else inner)
    return next((rule for rule, holds in rules if not holds), "its probabilities do not sum to 1")
