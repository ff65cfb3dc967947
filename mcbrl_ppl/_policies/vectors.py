"""`AlphaVectors`: a policy as linear functions of the belief."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, as_momdp, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label, label_list
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, whole_number
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Floats, Ints, members, offsets, ranks
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.policies.backup import VectorSet
from mcbrl_solver.policies.vectors import Vectors


class AlphaVectors:
    """Vectors with their actions and visible states, and the problem that they are for.

    Args:
        problem: a `MOMDP`, or one world.
        vectors: `[vector, hidden state, world]`, or with the last two axes flattened. A
            vector's hidden states are those that share its visible state, in the world's order: one
            in an MDP, and all of them in a plain POMDP.
        actions: a label for each vector.
        visible: a visible state for each vector; in an MDP, the state. Not needed in a plain POMDP.
        steps_left: with a horizon, the number of steps that each vector is for. By default each
            serves at every step.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1], [1]]], [[1, 3]], 0.5, actions=["rest", "go"])
        >>> mc.BeliefAgent(mc.AlphaVectors(world, [[[4]], [[6]]], ["rest", "go"], [0, 0])).act()
        'go'
    """

    def __init__(
        self,
        problem: MOMDP | World,
        vectors: Any,
        actions: Iterable[Label],
        visible: Iterable[Label] | None = None,
        *,
        steps_left: Iterable[int] | None = None,
    ) -> None:
        self.problem = as_momdp(problem)
        spec, space = self._record.spec, self._record.space
        self._action = np.array([spec.actions.number(a) for a in label_list("actions", actions)])
        if visible is None and len(spec.visible_states) > 1:
            raise MCBRLError("These vectors need visible=, the visible state of each.")
        parts = (
            [spec.visible_states[0]] * len(self)
            if visible is None
            else label_list("visible", visible)
        )
        self._visible = np.array([spec.visible_states.number(part) for part in parts])
        shape = (len(self), int(ranks(space.tables.visible).max()) + 1, self.problem.num_samples)
        dense = np.array(vectors, float)
        if (
            not len(self)
            or len(parts) != len(self)
            or dense.shape not in (shape, (shape[0], shape[1] * shape[2]))
        ):
            raise MCBRLError(
                f"vectors has shape {dense.shape}, with {len(self)} actions and {len(parts)} "
                "visible states, but this problem needs [vector, hidden state, world] = "
                f"{shape}, and at least one vector."
            )
        if not np.isfinite(dense).all():
            raise MCBRLError(f"Vector {np.argwhere(~np.isfinite(dense))[0, 0]} is not finite.")
        for at in np.flatnonzero(~spec.visible_mask[self._visible, self._action])[:1]:
            fault = spec.unavailable(self._visible[at], self._action[at])
            raise MCBRLError(f"Vector {at} has {fault}")
        self.__dict__["vectors"] = dense = dense.reshape(shape)
        self._stage = None if steps_left is None else _stages(steps_left, len(self), spec.horizon)
        packed = _packed(space, dense, self._action, self._visible, self._stage)
        self._placed = _PlacedVectors(space, packed)

    @property
    def _record(self) -> Problem:
        return record_of(self.problem)

    def __deepcopy__(self, _: Any) -> AlphaVectors:
        return self  # it never changes, so copies of an agent share it

    def __len__(self) -> int:
        return len(self._action)

    def __repr__(self) -> str:
        return f"<AlphaVectors: {len(self):,} vectors for {self.problem.num_samples:,} worlds>"

    @property
    def actions(self) -> tuple[Label, ...]:
        """Each vector's action."""
        return tuple(self._record.spec.actions[action] for action in self._action)

    @property
    def visible(self) -> tuple[Label, ...]:
        """Each vector's visible state."""
        return tuple(self._record.spec.visible_states[part] for part in self._visible)

    @property
    def steps_left(self) -> tuple[int, ...] | None:
        """The steps that each vector is for, or None if each serves at every step.

        Over a long horizon the solver may find the best policy without a clock. Its vectors then
        hold the values with the whole horizon ahead.
        """
        horizon = self.problem.horizon
        if horizon is None or self._stage is None:
            return None
        return tuple((horizon - self._stage).tolist())

    @cached_property
    def vectors(self) -> Floats:
        """`[vector, hidden state, world]`.

        The solver's vector has the least possible value at states where it is never used.
        """
        space, hidden = self._record.space, ranks(self._record.tables.visible)
        shape = (len(self), int(hidden.max()) + 1, self.problem.num_samples)
        require_memory(
            8.0 * np.prod(shape, dtype=float), "These vectors", "Solve for a shorter time."
        )
        blank = np.zeros((space.tables.num_visible, shape[1]))
        blank[space.tables.visible, hidden] = ~space.tables.terminal * space.tables.value_limits[0]
        dense = np.repeat(blank[self._visible, :, None], shape[2], axis=2)
        state, vector = space.states_of(nodes_of(self).nodes.support)
        dense[vector, hidden[state]] = nodes_of(self).values
        return dense


@dataclass(frozen=True, eq=False)
class _PlacedVectors:
    """The vectors in the solver's form, with the space whose belief supports they cover."""

    space: Space
    packed: Vectors

    @cached_property
    def searchable(self) -> VectorSet:
        return self.packed.searchable(self.space)


def from_nodes(problem: MOMDP, packed: Vectors) -> AlphaVectors:
    """The solver's own vectors, which need none of the checks on a user's."""
    space, nodes = record_of(problem).space_of(packed), packed.nodes
    stage = space.stage_of(nodes.support)[0] if space.tables.objective.horizon else None
    vectors = AlphaVectors.__new__(AlphaVectors)
    vars(vectors).update(
        problem=problem, _placed=_PlacedVectors(space, packed), _action=nodes.actions(space),
        _stage=stage, _visible=space.support_visible[nodes.support],
    )  # fmt: skip
    return vectors


def _placed(vectors: AlphaVectors) -> _PlacedVectors:
    return vectors._placed  # noqa: SLF001


def nodes_of(vectors: AlphaVectors) -> Vectors:
    return _placed(vectors).packed


def searchable(vectors: AlphaVectors) -> VectorSet:
    return _placed(vectors).searchable


def _stages(steps_left: Iterable[int], count: int, horizon: int | None) -> Ints:
    steps = [whole_number("Each of steps_left", n) for n in label_list("steps_left", steps_left)]
    if horizon is None or len(steps) != count or max(steps) > horizon:
        raise MCBRLError(
            f"steps_left needs a problem with a horizon, and a number up to it for each of the "
            f"{count} vectors. The horizon is {horizon}."
        )
    return horizon - np.array(steps)


def _packed(
    space: Space, dense: Floats, action: Ints, visible: Ints, stage: Ints | None
) -> Vectors:
    """Each belief support gets its part of every vector of its visible state and its stage."""
    tables, wanted = space.tables, space.support_visible
    if stage is not None:
        visible = stage * tables.num_visible + visible
        wanted = space.stage_of(np.arange(space.num_supports))[0] * tables.num_visible + wanted
    counts = np.bincount(visible, minlength=tables.num_visible * tables.objective.num_stages)
    numbers = float(counts[wanted] @ space.sizes) * tables.num_worlds
    require_memory(8 * numbers, "These vectors", "Use fewer, or give their steps_left.")
    place, support = members(offsets(counts), wanted)
    source = np.argsort(visible, kind="stable")[place]
    state, owner = space.states_of(support)
    values = dense[source[owner], ranks(tables.visible)[state]]
    return Vectors.bare(space, space.choice_of(support, action[source]), values)
