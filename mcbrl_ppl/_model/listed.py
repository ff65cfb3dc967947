"""A world as one list of outcomes, which is what a step function compiles to."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mcbrl_ppl._model.label_texts import part_text
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import make_spec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, counted, listing
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Bools, Floats, Ints


class Scaled(NamedTuple):
    """Outcome e has the number `scale[e] * pool[source[e]]`, and `pool[0]` is 1."""

    source: Ints
    scale: Floats

    def of(self, pool: Any) -> Any:
        return self.scale * pool[self.source]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The outcomes that the worlds of one prior share, by row, state, observation and ending.

    A row is `state * actions + action`, and one more row, the last, lists the start. Where a step
    function fails, a *faulty* outcome stays in its state. That is an error only in a world that
    can get there.
    """

    row: Ints
    state: Ints
    observation: Ints
    ends: Bools
    is_faulty: Bools
    prob: Scaled
    reward: Scaled
    limits: tuple[float, float]  # of the rewards that no draw affects
    explain: Callable[[Mapping[str, Any], int], str | None] | None = None  # (arrays, row): a fault
    must_be_last: Bools | None = None  # whether it is a fault on any but a horizon's last step


class Listed(World):
    """`arrays` has the two pools, under "prob" and "reward", and whatever `explain` needs."""

    def __init__(self, spec: ModelSpec, pattern: Pattern, arrays: dict[str, Any]) -> None:
        self._spec, self.pattern, self.arrays = spec, pattern, arrays

    def _arrays(self) -> dict[str, Any]:
        return dict(self.arrays)

    @property
    def transition(self) -> Floats:
        """`[state, action, next state]`, if the agent sees just the state and no step is `done`."""
        return self._moves(1.0)

    @property
    def reward(self) -> Floats:
        """Likewise, the mean reward of each move."""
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
    """`about` has a spec's variables, actions, discount and horizon."""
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
