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

from mcbrl_ppl._sites.settings import model_settings
from mcbrl_ppl._steps.assembly import assemble, joined_observations
from mcbrl_ppl._steps.paths import FAULTY, Notes
from mcbrl_ppl._steps.plain import Walker
from mcbrl_ppl._steps.rules import Rules
from mcbrl_ppl._steps.walking import Scope, Way, explained, is_available, step_settings, walk
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError, listing, warn
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.inspecting import Outcome, OutcomeList
from mcbrl_ppl._worlds.labels import Label, Names, plain
from mcbrl_ppl._worlds.listed import Listed
from mcbrl_ppl._worlds.named import names_of, template_of, with_names
from mcbrl_ppl._worlds.pools import step_text
from mcbrl_ppl._worlds.world import World, frame_of

Result = TypeVar("Result")

PROBED_ROWS = 250
_PATHS_OF_A_ROW = 4
_CLOSE = 1e-5, 1e-9  # relative and absolute: a step may use float32 on the way


class Disagreement(Exception):
    """A plain call of the step, at the place that it names, gives what a listing lacks."""


def list_world(
    rules: Rules, scope: Scope, may_trace: bool = True, probes: int | None = None
) -> tuple[Listed, bool]:
    """Also returns whether JAX traced any of it."""
    is_float64 = _is_float64()

    def attempt(traces: bool) -> tuple[Listed, bool]:
        with step_settings():
            found = walk(rules, scope, Way(traces, has_draws=False))
        if found.notes.terms and _is_float64() != is_float64:
            with jax.enable_x64(is_float64):  # the caller's trace has a precision of its own
                return attempt(traces)
        made = assemble(rules, scope, found)
        pattern = replace(
            made.pattern, explain=lambda _, row: explained(rules, scope, made.rows[row])
        )
        if found.notes.terms:  # the caller's own trace, such as that of an MCMC
            terms = jnp.concatenate([jnp.ravel(part) for part in found.notes.terms])
            return Listed(made.frame, pattern, made.pools(terms)), found.was_traced
        numbers = (
            *pattern.chance,
            *pattern.reward,
            pattern.row,
            pattern.state,
            pattern.observation,
            np.asarray(pattern.must_be_last),
        )
        digest = hashlib.sha256(b"".join(array.tobytes() for array in numbers)).digest()
        arrays = made.pools(()) | {"list of outcomes": np.frombuffer(digest, np.uint8)}
        world = Listed(made.frame, pattern, arrays)
        count = PROBED_ROWS // (1 if found.was_traced else 25) if probes is None else probes
        probe(rules, world, count, np.random.default_rng(0))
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
    rules: Rules, world: Listed, count: int, rng: np.random.Generator, paths: int = _PATHS_OF_A_ROW
) -> None:
    """Raises `Disagreement` unless `world` has so many paths from the start and `count` pairs."""
    frame, pattern, variables = frame_of(world), world.pattern, rules.variables
    if variables != frame.variables or rules.frame != replace(
        frame, states=rules.frame.states, observations=rules.frame.observations, visible=None,
        terminal=(), available=None, variables=None, may_end=False,
    ):  # fmt: skip
        raise Disagreement("the model")
    chances, rewards = (np.asarray(world.arrays[name]) for name in ("chance", "reward"))
    pairs, alphabet = np.flatnonzero(frame.is_pair), frame.observations or Names([None])
    notes = Notes(alphabet, {label: at for at, label in enumerate(alphabet)})
    walker = Walker(rules, notes, rng=rng)
    ends_too = np.append(pairs[: count // 10], pairs[::-1][: count // 10])  # where slips gather
    for row in [frame.mask.size, *ends_too, *rng.choice(pairs, min(count, len(pairs)), False)]:
        own = slice(*np.searchsorted(pattern.row, [row, row + 1]))
        chance = pattern.chance.scale[own] * chances[pattern.chance.source[own]]
        reward = pattern.reward.scale[own] * rewards[pattern.reward.source[own]]
        if (chance[pattern.is_faulty[own] | ~np.isfinite(reward)] > 0).any():
            continue  # which is for the check of faults to judge
        state, action = divmod(int(row), len(frame.actions))
        is_start = row == frame.mask.size
        code = variables.size if is_start else variables.code(frame.states[state])
        with step_settings():
            ends = list(islice(walker.ends(code * len(frame.actions) + action), paths))
        for end in ends:
            label = None if end.state == FAULTY else variables.label(end.state)
            is_it = pattern.state[own] == frame.states.numbers.get(label, -1)
            is_it &= (pattern.observation[own] == end.observation) & (pattern.ends[own] == end.done)
            is_it &= is_start | np.isclose(reward, end.reward, *_CLOSE)
            if chance[is_it].sum() < end.branch.chance * (1 - _CLOSE[0]) - _CLOSE[1]:
                raise Disagreement("the start" if is_start else step_text(frame, state, action))


def step_outcomes(rules: Rules, state: Label, action: Label) -> OutcomeList:
    """Of any state, reachable or not, and with no need for the other states to be sound."""
    variables, notes = rules.variables, Notes(rules.frame.observations)
    label = with_names(plain(state, keeps_names=True), template_of(variables.label(0)))
    if names_of(label) != variables.names:
        raise MCBRLError(
            f"A state needs a value for each of {listing(variables.names)}, not {state!r}."
        )
    code, taken = variables.code(label), rules.actions.number(action)
    with model_settings(), step_settings():
        if not is_available(rules, variables.given(code), rules.actions.given(taken)):
            raise MCBRLError(f"The action {action!r} is not available in state {label!r}.")
        ends = list(Walker(rules, notes).ends(code * len(rules.actions) + taken))
    for end in ends:
        if end.fault and not end.must_be_last:
            raise MCBRLError(end.fault[0].upper() + end.fault[1:])
    if fault := next((end.fault for end in ends if end.fault), None):
        warn(f"These outcomes hold for the horizon's last step only. On any other, {fault}")
    seen = list(notes.observations)
    return OutcomeList.of(
        Outcome(
            e.branch.chance, variables.label(e.state), seen[e.observation], 1.0 * e.reward, e.done
        )
        for e in ends
    )


def common_scope(frames: Sequence[Frame]) -> Scope:
    """Of listed worlds with the same variables."""
    variables = frames[0].variables
    assert variables is not None
    codes = [np.array([variables.code(state) for state in frame.states]) for frame in frames]
    live = [own[~frame.is_terminal] for own, frame in zip(codes, frames, strict=True)]
    return Scope(
        np.unique(np.concatenate(live)),
        np.unique(np.concatenate(codes)),
        joined_observations([frame.observations or Names([None]) for frame in frames]),
        any(frame.may_end for frame in frames),
    )


def widened(worlds: list[World], rules: Sequence[Rules | None]) -> list[World]:
    """Those that have rules are listed again, until no world's states lead beyond the rest."""
    size = -1
    while True:
        scope = common_scope(list(map(frame_of, worlds)))
        if size == (size := len(scope.live) + len(scope.named) + len(scope.observations or ())):
            break
        open_scope = scope._replace(observations=None)
        worlds = _again(worlds, rules, open_scope)
    return _again(worlds, rules, scope)


def _again(worlds: list[World], rules: Sequence[Rules | None], scope: Scope) -> list[World]:
    pairs = zip(worlds, rules, strict=True)
    return [world if own is None else list_world(own, scope)[0] for world, own in pairs]
