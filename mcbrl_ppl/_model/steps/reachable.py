"""Finding the states that a step function can reach, with all their paths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro

from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.pattern import Scaled
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.steps.final_rewards import final_rewards
from mcbrl_ppl._model.steps.indices import with_checked_indices
from mcbrl_ppl._model.steps.paths import FAULTY, PathRegistry, Paths
from mcbrl_ppl._model.steps.plain import PlainStep, raised
from mcbrl_ppl._model.steps.sites import ListingRefused
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.steps.traced import TracedStep, faulty_paths
from mcbrl_ppl._model.tracing.hooks import is_tracer
from mcbrl_ppl._model.tracing.indexing import indices_reported, require_within
from mcbrl_ppl._model.tracing.memo import OperatorMemo
from mcbrl_ppl._model.tracing.python_numbers import InvertedTruth
from mcbrl_ppl._model.tracing.randomness import Generators, foreign_randomness
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Bools, Ints, distinct, group_numbers

MOST_PATHS = 50_000_000
_ROWS_AT_ONCE = 256  # of plain calls, between reports of progress


@dataclass(frozen=True)
class ListingConfig:
    """When a step is traced, and how long plain calls may go on."""

    fewest_traced_paths: int = 400  # fewer are listed by plain calls sooner than JAX compiles
    most_calls: int = 2_000_000


class Scope(NamedTuple):
    """What a listing covers beyond what its own start leads to, so that worlds share a spec."""

    live: Ints = np.zeros(0, np.int64)  # codes of states to step from
    named: Ints = np.zeros(0, np.int64)  # and of those to have a label for
    observations: Names | None = None
    may_end: bool = False


class ListingOptions(NamedTuple):
    """How a step function's paths are to be listed."""

    may_trace: bool = True
    has_draws: bool = False  # traced ones, in the step's closure
    keeps_all: bool = False  # paths of no probability too


class ReachablePaths(NamedTuple):
    """The states that a step function can reach, with the paths from each."""

    paths: Paths
    registry: PathRegistry
    live: Ints  # [state], rising codes
    mask: Bools  # [state, action]
    was_traced: bool  # in some part
    final: Scaled | None = None  # [state], the final reward, with a term as its source


@contextmanager
def step_settings() -> Iterator[None]:
    """Within a trace, only what depends on a draw is then traced. Sites get our own checks."""
    with (
        jax.ensure_compile_time_eval(),
        numpyro.validation_enabled(False),
        indices_reported(require_within),
    ):
        yield


def list_paths(step_fn: StepFunction, scope: Scope, options: ListingOptions) -> ReachablePaths:
    """List the paths of every available action, breadth first from the start and the scope."""
    registry = PathRegistry(step_fn.spec.observations or scope.observations)
    config = config_of(ListingConfig)
    lister, count = _Lister(step_fn, registry, options, config), len(step_fn.actions)
    with progress_bar("Listing the step's outcomes") as update:
        parts = [lister.plain_paths(np.array([step_fn.start_row])).compact()]
        is_live, frontier = (
            np.zeros(step_fn.variables.size, bool),
            np.append(parts[0].state, scope.live),
        )
        levels, masks, total = [frontier[:0]], [np.zeros((0, count), bool)], 0
        while len(frontier := distinct(frontier[(frontier != FAULTY) & ~is_live[frontier]])):
            is_live[frontier], mask = True, lister.available(frontier)
            stuck = np.flatnonzero(~mask.any(axis=1))
            state, action = np.nonzero(mask)
            found = [
                faulty_paths(frontier[stuck] * count, np.ones(len(stuck)), stuck[:, None][:, :0])
            ]
            for part in lister.paths(frontier[state] * count + action):
                # No run takes a step beyond the horizon, so what it leads to needs no state.
                is_beyond = len(levels) > (step_fn.spec.horizon or np.inf)
                found.append(part.without_last_steps() if is_beyond else part)
                if (total := total + len(part.row)) > MOST_PATHS:
                    raise _too_many_paths(config)
                update(description=f"Listing the step's outcomes: {total:,}")
            mask[stuck, 0] = True  # to hold the fault
            levels.append(frontier)
            masks.append(mask)
            parts += map(Paths.compact, found)
            frontier = np.concatenate([distinct(part.state[~part.done]) for part in found])
    live = np.concatenate(levels)
    order = np.argsort(live)
    final = lister.final_rewards(live[order]) if step_fn.final_reward else None
    if lister.generators.have_new_one():
        raise foreign_randomness("The step")
    return ReachablePaths(
        Paths.joined(parts),
        registry,
        live[order],
        np.concatenate(masks)[order],
        lister.was_traced,
        final,
    )


def explained(step_fn: StepFunction, scope: Scope, row: int) -> str | None:
    """The first fault of a row, in a world whose draws are plain numbers."""
    with model_settings(), step_settings():
        code = row // len(step_fn.actions)
        if row != step_fn.start_row and not _available(step_fn, np.array([code])).any():
            return (
                f"no action is available in the state {step_fn.variables.label(code)!r}. Allow "
                "one, or end the run on the way there, with Step(done=True)."
            )
        plain_step = PlainStep(
            step_fn, PathRegistry(step_fn.spec.observations or scope.observations)
        )
        faulty = [end for end in plain_step.ends(row) if end.fault]
        return min(faulty, key=lambda end: end.must_be_last).fault if faulty else None


def _available(step_fn: StepFunction, codes: Ints) -> Bools:
    """[state, action]"""
    mask = np.ones((len(codes), len(step_fn.actions)), bool)
    for row, code in zip(mask, codes.tolist() if step_fn.available else (), strict=False):
        state = step_fn.variables.given(code)
        row[:] = [is_available(step_fn, state, step_fn.actions.given(a)) for a in range(len(row))]
    return mask


def is_available(step_fn: StepFunction, state: Any, action: Any) -> bool:
    try:
        answer = step_fn.available is None or step_fn.available(state, action)
    except jax.errors.JAXTypeError:
        raise _drawn_availability() from None
    except Exception as error:
        raise MCBRLError(f"available({state!r}, {action!r}) fails: {raised(error)}") from error
    if is_tracer(answer):
        raise _drawn_availability()
    if answer is None or np.ndim(answer):
        raise MCBRLError(f"available({state!r}, {action!r}) gives {answer!r}, not True or False.")
    return bool(answer)


class _Lister:
    """Lists rows by a trace of the step where it can, and otherwise by plain calls."""

    def __init__(
        self,
        step_fn: StepFunction,
        registry: PathRegistry,
        options: ListingOptions,
        config: ListingConfig,
    ) -> None:
        self._step_fn, self._registry, self._options, self._config = (
            step_fn,
            registry,
            options,
            config,
        )
        self.generators = Generators(
            step_fn.step, step_fn.start, step_fn.available, step_fn.final_reward
        )
        self._memo = OperatorMemo()
        checked = with_checked_indices(step_fn) if options.has_draws else step_fn
        self._plain_step = PlainStep(
            checked, registry, has_draws=options.has_draws, keeps_all=options.keeps_all
        )
        self._traces: dict[tuple[int | None, ...], TracedStep | None] = {}
        self._is_label = [not _are_numbers(_given(v)) for v in step_fn.variables.values]
        actions = _given(step_fn.actions)
        self._is_label.append(not (_are_numbers(actions) or _are_tuples_of_numbers(actions)))
        self._calls, self._has_warned = 0, False

    @property
    def was_traced(self) -> bool:
        return any(self._traces.values())

    def available(self, codes: Ints) -> Bools:
        return self.generators.forbidding(partial(_available, self._step_fn, codes), "available")

    def final_rewards(self, codes: Ints) -> Scaled:
        call = partial(final_rewards, self._step_fn, self._registry, codes, self._options.has_draws)
        return self.generators.forbidding(call, "final_reward")

    def plain_paths(self, rows: Ints) -> Paths:
        with self._memo.in_use():
            paths, has_drawn = self.generators.draws_in(partial(self._plain_step.paths, rows))
        for row in rows[:, None] if has_drawn else ():
            if self.generators.always_draws(partial(self._plain_step.paths, row)):
                raise foreign_randomness("start" if row == self._step_fn.start_row else "The step")
        return paths

    def paths(self, rows: Ints) -> Iterator[Paths]:
        doubtful = []
        for is_fixed in dict.fromkeys(
            [(*self._is_label[:-1], self._is_label[-1]), (*self._is_label[:-1], True)]
        ):
            if not self._options.may_trace or not len(rows):
                break
            code, action = np.divmod(rows, len(self._step_fn.actions))
            places = [*self._step_fn.variables.places(code), action]
            kind = group_numbers(0 * rows, *(p for p, f in zip(places, is_fixed, strict=True) if f))
            is_left = np.ones(len(rows), bool)
            for first in np.unique(kind, return_index=True)[1]:
                fixed = (
                    int(p[first]) if f else None for p, f in zip(places, is_fixed, strict=True)
                )
                if trace := self._trace(tuple(fixed)):
                    is_left[kind == kind[first]] = False
                    part, left = trace.paths(rows[kind == kind[first]])
                    doubtful.append(left)
                    yield part
            rows = rows[is_left]
        rows = np.concatenate([rows, *doubtful])
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            yield (part := self.plain_paths(rows[first : first + _ROWS_AT_ONCE]))
            self._calls += len(part.row)
            if self._calls > self._config.most_calls:
                raise _too_many_paths(self._config)

    def _trace(self, fixed: tuple[int | None, ...]) -> TracedStep | None:
        if fixed not in self._traces:
            self._traces[fixed] = None
            try:
                fewest = self._config.fewest_traced_paths
                make = partial(TracedStep, self._step_fn, self._registry, fixed, fewest)
                self._traces[fixed] = self.generators.forbidding(make, "The step")
            except InvertedTruth:
                if not self._has_warned:
                    self._has_warned = True
                    InvertedTruth.warn()
            except Exception:  # Tracing fails in many ways. A true fault shows in a plain call.
                pass
        return self._traces[fixed]


def _given(labels: Names) -> list[Any]:
    return list(map(labels.given, range(len(labels))))


def _are_numbers(values: Sequence[Any]) -> bool:
    """Whether they are numbers that one tracer can stand for."""
    kinds = set(map(type, values))
    return kinds <= {int, float} or kinds == {bool}


def _are_tuples_of_numbers(values: Sequence[Any]) -> bool:
    """Whether one tuple of tracers can stand for them."""
    if set(map(type, values)) != {tuple} or len(set(map(len, values))) > 1:
        return False
    return all(map(_are_numbers, zip(*values, strict=True)))


def _drawn_availability() -> MCBRLError:
    return ListingRefused("available depends on a draw, but must be the same in every world.")


def _too_many_paths(config: ListingConfig) -> MCBRLError:
    return ListingRefused(
        f"The step function has too many outcomes over all states and actions. The limit is "
        f"{MOST_PATHS:,} in jax.numpy, and {config.most_calls:,} in plain Python. Use coarser "
        "values."
    )
