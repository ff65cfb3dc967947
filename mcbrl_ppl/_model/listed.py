"""A world as one list of outcomes, which is what a step function compiles to."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from mcbrl_ppl._model.label_texts import part_text
from mcbrl_ppl._model.outcome_list import Outcome
from mcbrl_ppl._model.pattern import Pattern, checked_pools
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import make_spec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, counted, listing
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Floats


class Listed(World):
    """A world given as a pattern of outcomes, and the numbers that fill it.

    `arrays` has the pools, under "prob", "reward" and the key of each metric that depends on a
    draw, and whatever `pattern.explain` needs.
    """

    def __init__(self, spec: ModelSpec, pattern: Pattern, arrays: dict[str, Any]) -> None:
        self._spec, self.pattern, self.arrays = spec, pattern, arrays

    def _arrays(self) -> dict[str, Any]:
        return dict(self.arrays)

    def _outcomes(self, state: int, action: int) -> Iterable[Outcome]:
        spec, pattern = self._spec, self.pattern
        pools = checked_pools(spec, pattern, self._batch_of_one(), 1, lambda _: "this world")
        prob, reward = pattern.prob.of(pools.prob[:, 0]), pattern.reward.of(pools.reward[:, 0])
        for at in np.flatnonzero(pattern.row == state * len(spec.actions) + action):
            seen = spec.observation_labels[pattern.observation[at]]
            arrival, done = spec.states[pattern.state[at]], bool(pattern.ends[at])
            yield Outcome(float(prob[at]), arrival, seen, float(reward[at]), done)

    @property
    def transition(self) -> Floats:
        """`[state, action, next state]`, if the agent sees just the state and no step is `done`."""
        return self._moves(1.0)

    @property
    def reward(self) -> Floats:
        """`[state, action, next state]`, the mean reward of each move."""
        prob = self.transition
        earned = self._moves(self.pattern.reward.of(np.asarray(self.arrays["reward"])))
        return earned / np.where(prob > 0, prob, 1)

    def _moves(self, factor: Any) -> Floats:
        spec, pattern = self._spec, self.pattern
        if not spec.is_mdp or (pattern.ends & ~spec.is_terminal[pattern.state]).any():
            raise MCBRLError(
                "This world has no tables of an MDP, since its step function has an observation, a "
                "hidden variable, or an ending in a state where runs can also go on. Use outcomes."
            )
        cells = (spec.mask.size + 1) * len(spec.states)
        require_memory(8.0 * cells, "A dense table of this world", "Use outcomes.")
        values = factor * pattern.prob.of(np.asarray(self.arrays["prob"]))
        table = np.bincount(pattern.row * len(spec.states) + pattern.state, values, cells)
        return table[: -len(spec.states)].reshape(spec.move_shape).astype(float)

    def with_arrays(self, arrays: dict[str, Any]) -> Listed:
        return Listed(self._spec, self.pattern, arrays)

    def replace(self, **changes: Any) -> Self:
        """A copy with another `discount`, `reward_range` or `value_range`, or a shorter horizon."""
        spec = self._spec
        fixed = {
            name: changes.pop(name, getattr(spec, name))
            for name in ("discount", "horizon", "reward_range", "value_range")
        }
        if changes:
            raise MCBRLError(
                f"This world is the compiled form of a Dynamics, so {listing(changes)} cannot be "
                "replaced. Change the Dynamics itself."
            )
        new = make_spec(spec.states, spec.actions, None, None, **fixed)
        if (new.horizon or np.inf) > (spec.horizon or np.inf):
            raise MCBRLError(
                f"This world's step function was checked for {counted(spec.horizon or 0, 'step')} "
                "only. Give the longer horizon to the Dynamics itself."
            )
        spec = dataclasses.replace(spec, **{name: getattr(new, name) for name in fixed})
        return type(self)(spec, self.pattern, self.arrays)

    def __repr__(self) -> str:
        return described("World", self._spec, counted(len(self._spec.states), "state"))


def described(kind: str, about: Any, states: str) -> str:
    """A world's printed form. `about` has a spec's variables, actions, discount and horizon."""
    variables = about.variables
    steps = "" if about.horizon is None else f", {counted(about.horizon, 'step')}"
    rows = [
        (name + " (hidden)" * (name in variables.hidden), values)
        for name, values in zip(variables.names, variables.values, strict=True)
    ]
    rows.append((f"{variables.action} (action)" if variables.action else "action", about.actions))
    width = max(len(name) for name, _ in rows)
    actions = counted(len(about.actions), "action")
    head = f"{kind}: {states}, {actions}, discount {about.discount:g}{steps}"
    return "\n".join([head, *(f"  {name:<{width}}  {_span(values)}" for name, values in rows)])


def _span(values: tuple[Any, ...]) -> str:
    if len(values) <= 6:
        return ", ".join(part_text(value, repr) for value in values)
    return f"{_span(values[:3])}, …, {_span(values[-1:])} ({len(values):,} values)"
