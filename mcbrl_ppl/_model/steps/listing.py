"""One world's step function as a listed world, and the probe that checks such a listing."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._model.final_reward import FINAL_REWARD
from mcbrl_ppl._model.labels import Label, Names, plain
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.named import names_of, template_of, with_names
from mcbrl_ppl._model.outcome_list import Outcome, OutcomeList
from mcbrl_ppl._model.pattern import metric_pool, step_text
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.steps.assembly import assemble, joined_observations
from mcbrl_ppl._model.steps.final_rewards import final_rewards
from mcbrl_ppl._model.steps.paths import FAULTY, PathRegistry
from mcbrl_ppl._model.steps.plain import PlainStep
from mcbrl_ppl._model.steps.reachable import (
    ListingOptions,
    Scope,
    explained,
    is_available,
    list_paths,
    step_settings,
)
from mcbrl_ppl._model.steps.step import StepFunction
from mcbrl_ppl._model.world import World, spec_of
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError, listing, warn

Result = TypeVar("Result")

PROBED_ROWS = 250
_PATHS_OF_A_ROW = 4
_CLOSE = 1e-5, 1e-9  # relative and absolute: a step may use float32 on the way


class Disagreement(Exception):
    """A plain call of the step, at the place that it names, gives what a listing lacks."""


def list_world(
    step_fn: StepFunction, scope: Scope, may_trace: bool = True, probes: int | None = None
) -> tuple[Listed, bool]:
    """List a step function's outcomes, and say whether JAX traced any of it."""
    is_float64 = _is_float64()

    def attempt(traces: bool) -> tuple[Listed, bool]:
        with step_settings():
            found = list_paths(step_fn, scope, ListingOptions(traces, has_draws=False))
        if found.registry.terms and _is_float64() != is_float64:
            with jax.enable_x64(is_float64):  # the caller's trace has a precision of its own
                return attempt(traces)
        made = assemble(step_fn, scope, found)
        pattern = replace(
            made.pattern, explain=lambda _, row: explained(step_fn, scope, made.rows[row])
        )
        if found.registry.terms:  # the caller's own trace, such as that of an MCMC
            terms = jnp.concatenate([jnp.ravel(part) for part in found.registry.terms])
            return Listed(made.spec, pattern, made.pools(terms)), found.was_traced
        numbers = (
            *pattern.prob,
            *pattern.reward,
            pattern.row,
            pattern.state,
            pattern.observation,
            np.asarray(pattern.must_be_last),
            np.array(list(pattern.metrics)),
            *(part for own in pattern.metrics.values() for part in own),
        )
        digest = hashlib.sha256(b"".join(array.tobytes() for array in numbers)).digest()
        arrays = made.pools(()) | {"list of outcomes": np.frombuffer(digest, np.uint8)}
        world = Listed(made.spec, pattern, arrays)
        count = PROBED_ROWS // (1 if found.was_traced else 25) if probes is None else probes
        probe(step_fn, world, count, np.random.default_rng(0))
        return world, found.was_traced

    with model_settings():
        try:
            return traced_or_plain(attempt, may_trace)
        except Disagreement as place:
            raise AssumptionError(
                f"When run again, {place} gave another result. Take all its randomness from "
                "numpyro.sample, and none from numpy.random or random."
            ) from None


def _is_float64() -> bool:
    return bool(jnp.result_type(float) == np.float64)


def traced_or_plain(attempt: Callable[[bool], Result], may_trace: bool = True) -> Result:
    """What plain Python gives is what a step function means."""
    try:
        return attempt(may_trace)
    except Disagreement as place:
        if not may_trace:
            raise
        result = attempt(False)
        warn(f"Traced by JAX, {place} differs from a plain call, so plain calls are used.")
        return result


def probe(
    step_fn: StepFunction,
    world: Listed,
    count: int,
    rng: np.random.Generator,
    paths: int = _PATHS_OF_A_ROW,
) -> None:
    """Raises `Disagreement` unless `world` has so many paths from the start and `count` pairs."""
    spec, pattern, variables = spec_of(world), world.pattern, step_fn.variables
    if variables != spec.variables or step_fn.spec != replace(
        spec, states=step_fn.spec.states, observations=step_fn.spec.observations, visible=None,
        terminal=(), available=None, variables=None, may_end=False,
    ):  # fmt: skip
        raise Disagreement("the model")
    probs, rewards = (np.asarray(world.arrays[name]) for name in ("prob", "reward"))
    pairs, alphabet = np.flatnonzero(spec.is_pair), spec.observations or Names([None])
    registry = PathRegistry(alphabet, {label: at for at, label in enumerate(alphabet)})
    registry.metrics.update((name, at) for at, name in enumerate(pattern.metrics))
    pools = [np.asarray(metric_pool(world.arrays, name)) for name in pattern.metrics]
    plain_step = PlainStep(step_fn, registry, rng=rng)
    if step_fn.final_reward is not None:
        states = rng.permutation(np.flatnonzero(~spec.is_terminal))[:count]
        codes = np.array([variables.code(spec.states[at]) for at in states], np.int64)
        with step_settings():
            found = final_rewards(step_fn, registry, codes).scale
        if not np.allclose(np.asarray(world.arrays[FINAL_REWARD])[states], found, *_CLOSE, True):
            raise Disagreement("final_reward")
    ends_too = np.append(pairs[: count // 10], pairs[::-1][: count // 10])  # where slips gather
    for row in [spec.mask.size, *ends_too, *rng.choice(pairs, min(count, len(pairs)), False)]:
        own = slice(*np.searchsorted(pattern.row, [row, row + 1]))
        prob = pattern.prob.scale[own] * probs[pattern.prob.source[own]]
        reward = pattern.reward.scale[own] * rewards[pattern.reward.source[own]]
        metrics = [
            scale[own] * pool[source[own]]
            for (source, scale), pool in zip(pattern.metrics.values(), pools, strict=True)
        ]
        if (prob[pattern.is_faulty[own] | ~np.isfinite(sum(metrics, reward))] > 0).any():
            continue  # which is for the check of faults to judge
        state, action = divmod(int(row), len(spec.actions))
        is_start = row == spec.mask.size
        code = variables.size if is_start else variables.code(spec.states[state])
        with step_settings():
            ends = list(islice(plain_step.ends(code * len(spec.actions) + action), paths))
        for end in ends:
            label = None if end.state == FAULTY else variables.label(end.state)
            is_it = pattern.state[own] == spec.states.numbers.get(label, -1)
            is_it &= (pattern.observation[own] == end.observation) & (pattern.ends[own] == end.done)
            is_it &= is_start | np.isclose(reward, end.reward, *_CLOSE)
            amounts = {number: amount for number, amount, _ in end.metrics}
            for number in registry.metrics.values():
                listed = metrics[number] if number < len(metrics) else 0.0
                is_it &= np.isclose(listed, amounts.get(number, 0.0), *_CLOSE)
            if prob[is_it].sum() < end.branch.prob * (1 - _CLOSE[0]) - _CLOSE[1]:
                raise Disagreement("the start" if is_start else step_text(spec, state, action))


def step_outcomes(step_fn: StepFunction, state: Label, action: Label) -> OutcomeList:
    """The outcomes of one step from any state, reachable or not. No other state is listed."""
    variables, registry = step_fn.variables, PathRegistry(step_fn.spec.observations)
    label = with_names(plain(state, keeps_names=True), template_of(variables.label(0)))
    if names_of(label) != variables.names:
        raise MCBRLError(
            f"A state needs a value for each of {listing(variables.names)}, not {state!r}."
        )
    code, taken = variables.code(label), step_fn.actions.number(action)
    with model_settings(), step_settings():
        if not is_available(step_fn, variables.given(code), step_fn.actions.given(taken)):
            raise MCBRLError(f"The action {action!r} is not available in state {label!r}.")
        ends = list(PlainStep(step_fn, registry).ends(code * len(step_fn.actions) + taken))
    for end in ends:
        if end.fault and not end.must_be_last:
            raise MCBRLError(end.fault[0].upper() + end.fault[1:])
    if fault := next((end.fault for end in ends if end.fault), None):
        warn(f"These outcomes hold for the horizon's last step only. On any other, {fault}")
    seen = list(registry.observations)
    return OutcomeList.of(
        Outcome(
            e.branch.prob, variables.label(e.state), seen[e.observation], 1.0 * e.reward, e.done
        )
        for e in ends
    )


def common_scope(specs: Sequence[ModelSpec]) -> Scope:
    """The scope that covers all these worlds, which must have the same variables."""
    variables = specs[0].variables
    assert variables is not None
    codes = [np.array([variables.code(state) for state in spec.states]) for spec in specs]
    live = [own[~spec.is_terminal] for own, spec in zip(codes, specs, strict=True)]
    return Scope(
        np.unique(np.concatenate(live)),
        np.unique(np.concatenate(codes)),
        joined_observations([spec.observations or Names([None]) for spec in specs]),
        any(spec.may_end for spec in specs),
    )


def widened(worlds: list[World], step_fns: Sequence[StepFunction | None]) -> list[World]:
    """List each step function again, until no world leads to a state that the others lack."""
    size = -1
    while True:
        scope = common_scope(list(map(spec_of, worlds)))
        if size == (size := len(scope.live) + len(scope.named) + len(scope.observations or ())):
            break
        open_scope = scope._replace(observations=None)
        worlds = _again(worlds, step_fns, open_scope)
    return _again(worlds, step_fns, scope)


def _again(
    worlds: list[World], step_fns: Sequence[StepFunction | None], scope: Scope
) -> list[World]:
    pairs = zip(worlds, step_fns, strict=True)
    return [world if own is None else list_world(own, scope)[0] for world, own in pairs]
