"""Listing a model's step function once, for all its draws.

The listing is done within a trace of the model, so it leaves a *program* from the values of the
model's sites to the chances and rewards. Every later call of the model only runs that. If JAX
cannot trace the draws, each is listed on its own, over all states.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._priors import probing
from mcbrl_ppl._priors.running import CALL, run_model
from mcbrl_ppl._sites.settings import model_settings
from mcbrl_ppl._steps.assembly import alphabet_of, assemble
from mcbrl_ppl._steps.dynamics import Dynamics, listed, rules_of
from mcbrl_ppl._steps.listing import Disagreement, list_world, probe, traced_or_plain
from mcbrl_ppl._steps.rerolling import Rerolled
from mcbrl_ppl._steps.rules import Rules
from mcbrl_ppl._steps.sites import Refusal
from mcbrl_ppl._steps.walking import Scope, Way, explained, step_settings, walk
from mcbrl_ppl._worlds.framing import is_traced
from mcbrl_ppl._worlds.listed import Listed

_KEY, _INPUT = "\0key", "value at site "
_PROBED_ROWS = 2  # in each of many draws
_KEPT_OUTCOMES = 2_000_000  # of worlds that were listed on their own, in case their draws recur

Inputs = dict[str, Any]  # the sites' values and, if the model uses it otherwise, its key
_LISTING: ContextVar[Callable[[Dynamics], Listed] | None] = ContextVar("listing", default=None)


class BoundModel:
    """A model with its arguments. It returns a `Dynamics` as a listed world."""

    def __init__(self, model: Callable[[], Any], like: BoundModel | None = None) -> None:
        """`like` is a model with the same sites and step function, whose listing it shares."""
        self._model = model
        self._found: list[_Program | _EachDraw] = [] if like is None else like._found  # noqa: SLF001

    def __call__(self) -> Any:
        with _listing_by(self._listed):
            return resolved(self._model())

    def __deepcopy__(self, _: Any) -> BoundModel:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return BoundModel, (self._model,)

    def _listed(self, dynamics: Dynamics) -> Listed:
        inputs = _inputs()
        if not self._found:
            _require_plain(inputs)
            self._found.append(self._chosen(rules_of(dynamics), inputs))
        return self._found[0].world(dynamics, inputs)

    def _chosen(self, rules: Rules, inputs: Inputs) -> _Program | _EachDraw:
        try:
            return traced_or_plain(partial(self._program, rules, inputs))
        except Refusal:
            raise
        except Exception:  # Tracing fails in many ways. A true fault shows again in a plain call.
            return _EachDraw(rules)

    def _program(self, rules: Rules, example: Inputs, may_trace: bool) -> _Program:
        walks = []

        def terms(inputs: Inputs) -> list[Any]:
            with jax.ensure_compile_time_eval():
                traced = self._rules(inputs)
                with step_settings():
                    walks.append(walk(traced, Scope(), Way(may_trace, has_draws=True)))
            return walks[0].notes.terms

        function = Rerolled(jax.make_jaxpr(terms)(example))
        made = assemble(rules, Scope(), walks[0], function.places)

        def explain(arrays: Mapping[str, Any], row: int) -> str | None:
            inputs = {name: jnp.asarray(arrays[_INPUT + repr(name)]) for name in example}
            with model_settings():
                return explained(self._rules(inputs), Scope(), made.rows[row])

        program = _Program(
            Listed(made.frame, replace(made.pattern, explain=explain), {}),
            jax.jit(lambda inputs: made.pools(function(*jax.tree.leaves(inputs)))),
            {name: value.dtype for name, value in example.items()},
            len(made.reward_terms) > 1,
        )
        rng = np.random.default_rng(0)
        for own, inputs in [(rules, example), *self._draws()]:
            if inputs.keys() != example.keys():
                raise Disagreement("the model")
            probe(own, program.world(None, inputs), _PROBED_ROWS, rng)
        return program

    def _rules(self, inputs: Inputs) -> Rules:
        return self._call(inputs.get(_KEY, jax.random.PRNGKey(0)), inputs)[0]

    def _draws(self) -> Iterator[tuple[Rules, Inputs]]:
        for seed in range(probing.PLAIN_CALLS):
            with suppress(Exception):  # an improper prior has none
                found = self._call(jax.random.PRNGKey(seed), {})
                yield found

    def _call(self, key: Any, given: Inputs) -> tuple[Rules, Inputs]:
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
    blank: Listed
    pools: Callable[[Inputs], dict[str, Any]]
    types: dict[str, Any]
    has_drawn_rewards: bool

    def world(self, _: Dynamics | None, inputs: Inputs) -> Listed:
        inputs = {name: jnp.asarray(inputs[name], kind) for name, kind in self.types.items()}
        arrays = self.pools(inputs) | {_INPUT + repr(k): v for k, v in inputs.items()}
        # Whatever comes through `jit` is traced, and a traced reward needs a stated range.
        return self.blank.with_arrays(
            arrays | ({} if self.has_drawn_rewards else {"reward": np.ones(1)})
        )


class _EachDraw:
    """Any state may be reached, and any run may end, in a draw that is yet to come."""

    def __init__(self, rules: Rules) -> None:
        everywhere = np.arange(rules.variables.size)
        self._scope = Scope(everywhere, everywhere, None, may_end=True)
        with step_settings():
            found = walk(rules, self._scope, Way())
            if not found.was_traced and set(found.notes.observations) != {None}:
                # Another draw may show the observation of a path that has no chance in this one.
                found = walk(rules, self._scope, Way(may_trace=False, keeps_all=True))
        self._may_trace = found.was_traced
        self._scope = self._scope._replace(observations=alphabet_of(found))
        self._kept: dict[tuple[Any, ...], Listed] = {}
        self._room, self._rng = _KEPT_OUTCOMES, np.random.default_rng(0)

    def world(self, dynamics: Dynamics, inputs: Inputs) -> Listed:
        _require_plain(inputs)
        rules = rules_of(dynamics)
        values = tuple((name, np.asarray(value).tobytes()) for name, value in inputs.items())
        if (world := self._kept.get(values)) is not None:
            with suppress(Disagreement):
                probe(rules, world, 1, self._rng)
                return world
        probes = _PROBED_ROWS if self._kept else None
        world, self._may_trace = list_world(rules, self._scope, self._may_trace, probes)
        if (room := self._room - len(world.pattern.row) - 100) > 0 or not self._kept:
            self._kept[values], self._room = world, room
        return world


class _Reached(BaseException):
    """No `except Exception` of the model's may catch it."""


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


def _require_plain(inputs: Inputs) -> None:
    if is_traced(list(inputs.values())):
        raise TypeError("this step function needs its draws as plain numbers")
