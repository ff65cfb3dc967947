"""`AlphaVectors`: a policy as linear functions of the belief."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from mcbrl_ppl._problem import MOMDP, as_problem
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.machine import require_memory
from mcbrl_ppl._worlds.labels import Label, label_list
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.arrays import Floats, members, offsets, ranks
from mcbrl_solver.backup import VectorSet
from mcbrl_solver.vectors import Vectors


class AlphaVectors:
    """Vectors with their actions and visible states, and the problem that they are for.

    Args:
        problem: a `MOMDP`, or one world.
        vectors: `[vector, hidden state, hypothesis]`, or with the last two axes flattened. A
            vector's hidden states are those that share its visible state, in the world's order:
            one in an MDP, and all of them in a plain POMDP.
        actions: a label for each vector.
        visible: a visible state for each vector; in an MDP, the state. Not needed in a plain POMDP.
    """

    def __init__(
        self,
        problem: MOMDP | World,
        vectors: Any,
        actions: Iterable[Label],
        visible: Iterable[Label] | None = None,
    ) -> None:
        self.problem = as_problem(problem)
        frame, model = self.problem._frame, self.problem._model
        self._action = np.array([frame.actions.number(a) for a in label_list("actions", actions)])
        if visible is None and len(frame.visible_states) > 1:
            raise MCBRLError("These vectors need visible=, the visible state of each.")
        parts = (
            [frame.visible_states[0]] * len(self)
            if visible is None
            else label_list("visible", visible)
        )
        self._visible = np.array([frame.visible_states.number(part) for part in parts])
        shape = (len(self), int(ranks(model.tables.visible).max()) + 1, self.problem.num_samples)
        dense = np.array(vectors, float)
        if (
            not len(self)
            or len(parts) != len(self)
            or dense.shape not in (shape, (shape[0], shape[1] * shape[2]))
        ):
            raise MCBRLError(
                f"vectors has shape {dense.shape}, with {len(self)} actions and {len(parts)} "
                "visible states, but this problem needs [vector, hidden state, hypothesis] = "
                f"{shape}, and at least one vector."
            )
        if not np.isfinite(dense).all():
            raise MCBRLError(f"Vector {np.argwhere(~np.isfinite(dense))[0, 0]} is not finite.")
        self.__dict__["vectors"] = dense = dense.reshape(shape)

        # Each context gets its part of every vector of its visible state.
        counts = np.bincount(self._visible, minlength=len(frame.visible_states))
        place, context = members(offsets(counts), model.context_visible)
        source = np.argsort(self._visible, kind="stable")[place]
        slot, owner = members(model.contexts.start, context)
        values = dense[source[owner], ranks(model.tables.visible)[model.contexts.state[slot]]]
        self._packed = Vectors(context, self._action[source], values).completed(model)

    @classmethod
    def _from_packed(cls, problem: MOMDP, packed: Vectors) -> AlphaVectors:
        result = cls.__new__(cls)
        result.problem, result._packed, result._action = problem, packed, packed.action
        result._visible = problem._model.context_visible[packed.context]
        return result

    def __deepcopy__(self, _: Any) -> AlphaVectors:
        return self  # it never changes, so copies of an agent share it

    def __len__(self) -> int:
        return len(self._action)

    def __repr__(self) -> str:
        return f"<AlphaVectors: {len(self):,} vectors for {self.problem.num_samples:,} worlds>"

    @property
    def actions(self) -> tuple[Label, ...]:
        return tuple(self.problem._frame.actions[action] for action in self._action)

    @property
    def visible(self) -> tuple[Label, ...]:
        return tuple(self.problem._frame.visible_states[part] for part in self._visible)

    @cached_property
    def vectors(self) -> Floats:
        """`[vector, hidden state, hypothesis]`.

        The solver's vector has the least possible value at states where it is never used.
        """
        model, hidden = self.problem._model, ranks(self.problem._tables.visible)
        shape = (len(self), int(hidden.max()) + 1, self.problem.num_samples)
        require_memory(
            8.0 * np.prod(shape, dtype=float), "These vectors", "Solve for a shorter time."
        )
        blank = np.zeros((model.tables.num_visible, shape[1]))
        blank[model.tables.visible, hidden] = ~model.tables.terminal * model.tables.value_limits[0]
        dense = np.repeat(blank[self._visible, :, None], shape[2], axis=2)
        slot, vector = members(model.contexts.start, self._packed.context)
        dense[vector, hidden[model.contexts.state[slot]]] = self._packed.values
        return dense

    @cached_property
    def _set(self) -> VectorSet:
        return self._packed.searchable(self.problem._model)
