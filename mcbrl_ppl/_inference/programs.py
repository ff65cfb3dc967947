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
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._inference.running import CALL, run_model
from mcbrl_ppl._model.dynamics import Dynamics, listed, rules_of
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.steps.assembly import alphabet_of, assemble
from mcbrl_ppl._model.steps.listing import Disagreement, list_world, probe, traced_or_plain
from mcbrl_ppl._model.steps.reachable import Scope, Way, explained, step_settings, walk
from mcbrl_ppl._model.steps.sites import Refusal
from mcbrl_ppl._model.steps.step import StepModel
from mcbrl_ppl._model.steps.vectorise import Vectorised
from mcbrl_ppl._model.tracing.arithmetic import ZERO, separate_operations
from mcbrl_ppl._model.tracing.watching import Watcher
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import AssumptionError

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

    def __deepcopy__(self, _: Any) -> BoundModel:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return BoundModel, (self._model, self.config)

    def _listed(self, dynamics: Dynamics) -> Listed:
        inputs = _inputs()
        if not self._found:
            _require_plain(inputs)
            self._found.append(self._chosen(rules_of(dynamics), inputs))
            # Choosing has called the model with other draws, which it may keep on itself.
            return self._found[0].world(partial(self._rules, inputs), inputs)
        if self._calls_to_check and isinstance(self._found[0], _Program):
            return self._checked(rules_of(dynamics), inputs)
        return self._found[0].world(partial(rules_of, dynamics), inputs)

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

    def _checked(self, rules: StepModel, inputs: Inputs) -> Listed:
        world, calls = self._found[0].world(lambda: rules, inputs), self._calls_to_check
        # All paths of all rows if that is affordable, and else a few paths of many rows.
        paths = calls if len(world.pattern.row) <= calls else 2
        rows = calls if paths == calls else calls // paths
        try:
            probe(rules, world, rows, np.random.default_rng(0), paths)
        except Disagreement:
            self._found[0] = _EachDraw(rules)
            raise
        return world

    def _chosen(self, rules: StepModel, inputs: Inputs) -> _Program | _EachDraw:
        try:
            return traced_or_plain(partial(self._program, rules, inputs))
        except (Refusal, AssumptionError):
            raise
        except Exception:  # Tracing fails in many ways. A true fault shows again in a plain call.
            return _EachDraw(self._rules(inputs))

    def _program(self, rules: StepModel, example: Inputs, may_trace: bool) -> _Program:
        walks = []

        def terms(inputs: Inputs) -> list[Any]:
            with jax.ensure_compile_time_eval(), separate_operations(), Watcher():
                traced = self._rules(inputs)
                with step_settings():
                    walks.append(walk(traced, Scope(), Way(may_trace, has_draws=True)))
            return walks[0].notes.terms

        function = Vectorised(jax.make_jaxpr(terms)(example))
        made = assemble(rules, Scope(), walks[0], function.places)

        def explain(arrays: Mapping[str, Any], row: int) -> str | None:
            inputs = {name: jnp.asarray(arrays[_INPUT + repr(name)]) for name in example}
            with model_settings():
                return explained(self._rules(inputs), Scope(), made.rows[row])

        program = _Program(
            Listed(made.spec, replace(made.pattern, explain=explain), {}),
            jax.jit(lambda zero, inputs: made.pools(function(zero, *jax.tree.leaves(inputs)))),
            {name: value.dtype for name, value in example.items()},
            len(made.reward_terms) > 1,
        )
        rng = np.random.default_rng(0)
        # Each is checked before the model is called again, since a step may read its draw from it.
        for own, inputs in chain([(self._rules(example), example)], self._draws()):
            if inputs.keys() != example.keys():
                raise Disagreement("the model")
            probe(own, program.world(None, inputs), _PROBED_ROWS, rng)
        return program

    def _rules(self, inputs: Inputs) -> StepModel:
        return self._call(inputs.get(_KEY, jax.random.PRNGKey(0)), inputs)[0]

    def _draws(self) -> Iterator[tuple[StepModel, Inputs]]:
        met = set()
        for seed in range(self.config.plain_calls):
            with suppress(Exception):  # an improper prior has none
                rules, inputs = self._call(jax.random.PRNGKey(seed), {})
                if _as_key(inputs) not in met:
                    met.add(_as_key(inputs))
                    yield rules, inputs

    def _call(self, key: Any, given: Inputs) -> tuple[StepModel, Inputs]:
        """The model up to where its step function is needed."""

        def stop(dynamics: Dynamics) -> Listed:
            raise _Reached(rules_of(dynamics), _inputs())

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
    has_drawn_rewards: bool

    def world(self, _: Callable[[], StepModel] | None, inputs: Inputs) -> Listed:
        inputs = {name: jnp.asarray(inputs[name], kind) for name, kind in self.types.items()}
        arrays = self.pools(ZERO, inputs) | {_INPUT + repr(k): v for k, v in inputs.items()}
        # Whatever comes through `jit` is traced, and a traced reward needs a stated range.
        return self.blank.with_arrays(
            arrays | ({} if self.has_drawn_rewards else {"reward": np.ones(1)})
        )


class _EachDraw:
    """Lists each draw on its own. A later draw may reach any state, and may end any run."""

    def __init__(self, rules: StepModel) -> None:
        everywhere = np.arange(rules.variables.size)
        self._scope = Scope(everywhere, everywhere, None, may_end=True)
        with step_settings():
            found = walk(rules, self._scope, Way())
            if not found.was_traced and set(found.notes.observations) != {None}:
                # A path that is impossible in this draw may show its observation in another.
                found = walk(rules, self._scope, Way(may_trace=False, keeps_all=True))
        self._may_trace = found.was_traced
        self._scope = self._scope._replace(observations=alphabet_of(found))
        self._kept: dict[tuple[Any, ...], Listed] = {}
        self._room = _KEPT_OUTCOMES

    def world(self, own_rules: Callable[[], StepModel], inputs: Inputs) -> Listed:
        _require_plain(inputs)
        rules = own_rules()
        values = _as_key(inputs)
        if (world := self._kept.get(values)) is not None:
            with suppress(Disagreement):
                probe(rules, world, 1, np.random.default_rng(0))
                return world
        probes = _PROBED_ROWS if self._kept else None
        world, self._may_trace = list_world(rules, self._scope, self._may_trace, probes)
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
