"""Listing a model's step function once, for all its draws.

The listing is done within a trace of the model, so it leaves a *program* from the values of the
model's sites to the probabilities and rewards. Every later call of the model only runs that. If JAX
cannot trace the draws, each is listed on its own, over all states.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._compile.problem import Noise
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._inference.exogenous import exogenous_noise
from mcbrl_ppl._inference.running import CALL, run_model
from mcbrl_ppl._model.dynamics import Dynamics, listed, step_fn_of
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.steps.assembly import alphabet_of, assemble
from mcbrl_ppl._model.steps.listing import Disagreement, list_world, probe, traced_or_plain
from mcbrl_ppl._model.steps.reachable import (
    ListingOptions,
    Scope,
    explained,
    list_paths,
    step_settings,
)
from mcbrl_ppl._model.steps.sites import ListingRefused
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.steps.vectorise import Vectorised
from mcbrl_ppl._model.tracing.arithmetic import ZERO, separate_operations
from mcbrl_ppl._model.tracing.watching import Watcher
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import AssumptionError
from mcbrl_solver.base.arrays import Floats

_KEY, _INPUT = "\0key", "value at site "
_PROBED_ROWS = 2  # in each of many draws
_KEPT_OUTCOMES = 2_000_000  # of worlds that were listed on their own, in case their draws recur

Inputs = dict[str, Any]  # the sites' values and, if the model uses it otherwise, its key
_LISTING: ContextVar[Callable[[Dynamics], Listed] | None] = ContextVar("listing", default=None)


class BoundModel:
    """A model with its arguments. It returns a `Dynamics` as a listed world."""

    def __init__(
        self,
        model: Callable[[], Any],
        config: InferenceConfig | None = None,
        found: list[_Program | _EachDraw] | None = None,
    ) -> None:
        self._model, self._calls_to_check = model, 0
        self.config = config or config_of(InferenceConfig)
        self._found = [] if found is None else found

    def alike(self, model: Callable[[], Any]) -> BoundModel:
        """Another model with the same sites and step function, which shares this one's listing."""
        return BoundModel(model, self.config, self._found)

    def __call__(self) -> Any:
        with _listing_by(self._listed):
            return resolved(self._model())

    def noise(self) -> Noise | None:
        """The exogenous noise of its step function, once that has been listed for all draws."""
        listing = self._found[0] if self._found else None
        return listing.noise() if isinstance(listing, _Program) else None

    def __deepcopy__(self, _: Any) -> BoundModel:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return BoundModel, (self._model, self.config)

    def _listed(self, dynamics: Dynamics) -> Listed:
        inputs = _inputs()
        if not self._found:
            _require_plain(inputs)
            self._found.append(self._chosen(step_fn_of(dynamics), inputs))
            # Choosing has called the model with other draws, which it may keep on itself.
            return self._found[0].world(partial(self._step_fn, inputs), inputs)
        if self._calls_to_check and isinstance(self._found[0], _Program):
            return self._checked(step_fn_of(dynamics), inputs)
        return self._found[0].world(partial(step_fn_of, dynamics), inputs)

    @contextmanager
    def checking_each_world(self, calls: int) -> Iterator[None]:
        """Within, each world is compared with about so many plain calls of its own step.

        On a difference `Disagreement` is raised, and from then on each draw is listed on its own.
        """
        self._calls_to_check = calls
        try:
            yield
        finally:
            self._calls_to_check = 0

    def _checked(self, step_fn: StepFunction, inputs: Inputs) -> Listed:
        world, calls = self._found[0].world(lambda: step_fn, inputs), self._calls_to_check
        # All paths of all rows if that is affordable, and else a few paths of many rows.
        paths = calls if len(world.pattern.row) <= calls else 2
        rows = calls if paths == calls else calls // paths
        try:
            probe(step_fn, world, rows, np.random.default_rng(0), paths)
        except Disagreement:
            self._found[0] = _EachDraw(step_fn)
            raise
        return world

    def _chosen(self, step_fn: StepFunction, inputs: Inputs) -> _Program | _EachDraw:
        try:
            return traced_or_plain(partial(self._program, step_fn, inputs))
        except (ListingRefused, AssumptionError):
            raise
        except Exception:  # Tracing fails in many ways. A true fault shows again in a plain call.
            return _EachDraw(self._step_fn(inputs))

    def _program(self, step_fn: StepFunction, example: Inputs, may_trace: bool) -> _Program:
        listings = []

        def terms(inputs: Inputs) -> list[Any]:
            with jax.ensure_compile_time_eval(), separate_operations(), Watcher():
                traced = self._step_fn(inputs)
                with step_settings():
                    listings.append(
                        list_paths(traced, Scope(), ListingOptions(may_trace, has_draws=True))
                    )
            return listings[0].registry.terms

        function = Vectorised(jax.make_jaxpr(terms)(example))
        made = assemble(step_fn, Scope(), listings[0], function.places)

        def explain(arrays: Mapping[str, Any], row: int) -> str | None:
            inputs = {name: jnp.asarray(arrays[_INPUT + repr(name)]) for name in example}
            with model_settings():
                return explained(self._step_fn(inputs), Scope(), made.rows[row])

        @jax.jit
        @jax.vmap
        def all_terms(zero: Any, inputs: Inputs) -> Any:
            return function(zero, *jax.tree.leaves(inputs))

        def products(draws: Mapping[str, Any]) -> Floats:
            with model_settings():
                inputs = {name: np.asarray(draws[name], example[name].dtype) for name in example}
                count = len(next(iter(inputs.values())))
                terms = np.asarray(all_terms(np.full(count, ZERO), inputs))
            return np.vstack([np.ones(count), terms.T])[made.products].prod(axis=1)

        program = _Program(
            Listed(made.spec, replace(made.pattern, explain=explain), {}),
            jax.jit(lambda zero, inputs: made.pools(function(zero, *jax.tree.leaves(inputs)))),
            {name: value.dtype for name, value in example.items()},
            made.constants | ({} if len(made.reward_terms) > 1 else {"reward": np.ones(1)}),
            cache(lambda: None if _KEY in example else exogenous_noise(made, products)),
        )
        rng = np.random.default_rng(0)
        # Each is checked before the model is called again, since a step may read its draw from it.
        for own, inputs in chain([(self._step_fn(example), example)], self._draws()):
            if inputs.keys() != example.keys():
                raise Disagreement("the model")
            probe(own, program.world(None, inputs), _PROBED_ROWS, rng)
        return program

    def _step_fn(self, inputs: Inputs) -> StepFunction:
        return self._call(inputs.get(_KEY, jax.random.PRNGKey(0)), inputs)[0]

    def _draws(self) -> Iterator[tuple[StepFunction, Inputs]]:
        met = set()
        for seed in range(self.config.plain_calls):
            with suppress(Exception):  # an improper prior has none
                step_fn, inputs = self._call(jax.random.PRNGKey(seed), {})
                if _as_key(inputs) not in met:
                    met.add(_as_key(inputs))
                    yield step_fn, inputs

    def _call(self, key: Any, given: Inputs) -> tuple[StepFunction, Inputs]:
        """The model up to where its step function is needed."""

        def stop(dynamics: Dynamics) -> Listed:
            raise _Reached(step_fn_of(dynamics), _inputs())

        try:
            with _listing_by(stop):
                run_model(lambda: resolved(self._model()), key, given)
        except _Reached as reached:
            return reached.args[0], reached.args[1]
        raise Disagreement("the model")


def resolved(world: Any) -> Any:
    """What a model returned, with a `Dynamics` listed."""
    if not isinstance(world, Dynamics):
        return world
    return (_LISTING.get() or listed)(world)


class _Program(NamedTuple):
    """A compiled function from a draw's values to the probabilities and rewards of its world."""

    blank: Listed
    pools: Callable[[Any, Inputs], dict[str, Any]]
    types: dict[str, Any]
    constants: dict[str, Any]  # the arrays of rewards that no draw affects
    noise: Callable[[], Noise | None]

    def world(self, _: Callable[[], StepFunction] | None, inputs: Inputs) -> Listed:
        inputs = {name: jnp.asarray(inputs[name], kind) for name, kind in self.types.items()}
        arrays = self.pools(ZERO, inputs) | {_INPUT + repr(k): v for k, v in inputs.items()}
        # Whatever comes through `jit` is traced, and a traced reward needs a stated range.
        return self.blank.with_arrays(arrays | self.constants)


class _EachDraw:
    """Lists each draw on its own. A later draw may reach any state, and may end any run."""

    def __init__(self, step_fn: StepFunction) -> None:
        everywhere = np.arange(step_fn.variables.size)
        self._scope = Scope(everywhere, everywhere, None, may_end=True)
        with step_settings():
            found = list_paths(step_fn, self._scope, ListingOptions())
            if not found.was_traced and set(found.registry.observations) != {None}:
                # A path that is impossible in this draw may show its observation in another.
                found = list_paths(
                    step_fn, self._scope, ListingOptions(may_trace=False, keeps_all=True)
                )
        self._may_trace = found.was_traced
        self._scope = self._scope._replace(observations=alphabet_of(found))
        self._kept: dict[tuple[Any, ...], Listed] = {}
        self._room = _KEPT_OUTCOMES

    def world(self, own_step_fn: Callable[[], StepFunction], inputs: Inputs) -> Listed:
        _require_plain(inputs)
        step_fn = own_step_fn()
        values = _as_key(inputs)
        if (world := self._kept.get(values)) is not None:
            with suppress(Disagreement):
                probe(step_fn, world, 1, np.random.default_rng(0))
                return world
        probes = _PROBED_ROWS if self._kept else None
        world, self._may_trace = list_world(step_fn, self._scope, self._may_trace, probes)
        if (room := self._room - len(world.pattern.row) - 100) > 0 or not self._kept:
            self._kept[values], self._room = world, room
        return world


class _Reached(BaseException):
    """Stops a model at its step function. No `except Exception` of the model's may catch it."""


@contextmanager
def _listing_by(listing: Callable[[Dynamics], Listed]) -> Iterator[None]:
    token = _LISTING.set(listing)
    try:
        yield
    finally:
        _LISTING.reset(token)


def _inputs() -> Inputs:
    call = CALL.get()
    return call.free_values() | ({_KEY: call.key} if call.takes_key() else {})


def _as_key(inputs: Inputs) -> tuple[Any, ...]:
    return tuple((name, np.asarray(value).tobytes()) for name, value in inputs.items())


def _require_plain(inputs: Inputs) -> None:
    if is_traced(list(inputs.values())):
        raise TypeError("this step function needs its draws as plain numbers")
