"""`World`: what every kind of world has in common."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.outcome_list import Outcome, OutcomeList
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_solver.base.arrays import Bools


class World:
    """What `load_world` and `MOMDP.world` return. Make an `MDP`, `POMDP` or `Dynamics` instead.

    The attributes of a world of tables are the arguments that it was made with.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1]]], [[2]], 0.5)
        >>> isinstance(world, mc.World), world.replace(horizon=3).horizon
        (True, 3)
    """

    transition: Any
    reward: Any
    start: Any
    _spec: ModelSpec

    @property
    def _stated(self) -> ModelSpec:
        """The part of the spec that is known without listing a step function."""
        return self._spec

    @property
    def discount(self) -> float:
        """γ, by which each later step's reward is multiplied."""
        return self._stated.discount

    @property
    def horizon(self) -> int | None:
        """The number of steps in a run, or None if there is no limit."""
        return self._stated.horizon

    @property
    def available(self) -> Bools:
        """`[state, action]`, whether the action may be taken there."""
        return self._spec.mask.copy()

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels of the states."""
        return tuple(self._spec.states)

    @property
    def actions(self) -> tuple[Label, ...]:
        """The labels of the actions."""
        return tuple(self._stated.actions)

    @property
    def terminal(self) -> tuple[Label, ...]:
        """The labels of the states that end a run."""
        return tuple(self._spec.states[state] for state in self._spec.terminal)

    @property
    def reward_range(self) -> tuple[float, float] | None:
        """(least, most), if it was stated."""
        return self._stated.reward_range

    @property
    def value_range(self) -> tuple[float, float] | None:
        """(least, most), if it was stated."""
        return self._stated.value_range

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed. In a prior, that makes one table of a known world
        uncertain.

        Args:
            changes: any arguments of the world's class.

        Returns:
            A world of the same class.

        Example:
            >>> import mcbrl_models
            >>> mcbrl_models.chain_world().replace(horizon=20).horizon
            20
        """
        return self._replaced(changes)

    def outcomes(self, state: Label, action: Label) -> OutcomeList:
        """All that one step can lead to.

        Args:
            state: its label. For named variables a dict will do, or a bare value if there is one.
            action: its label.

        Returns:
            A list, likeliest first, that prints as a table. Each item has a `chance`, the next
            `state`, the `observation`, the `reward`, and whether the run is `done`.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.MDP([[[0.25, 0.75]], [[0, 1]]], [[2], [0]], 0.9).outcomes(0, 0)
            probability  next state  reward
                   0.75           1       2
                   0.25           0       2
        """
        spec = self._spec
        number, taken = spec.states.number(state), spec.actions.number(action)
        if not spec.mask[number, taken] and not spec.is_terminal[number]:
            fault = spec.unavailable(spec.visible_of_state[number], taken)
            raise MCBRLError(f"There is no step with {fault}")
        return OutcomeList.of(self._outcomes(number, taken))

    def __repr__(self) -> str:
        spec = self._spec
        seen = "" if spec.is_mdp else f"{counted(spec.num_observations, 'observation')}, "
        steps = "" if spec.horizon is None else f", {counted(spec.horizon, 'step')}"
        return (
            f"<{type(self).__name__}: {counted(len(spec.states), 'state')}, "
            f"{counted(len(spec.actions), 'action')}, {seen}discount {spec.discount:g}{steps}>"
        )

    def _batch_of_one(self) -> dict[str, Any]:
        return {name: np.asarray(array)[None] for name, array in self._arrays().items()}

    def _arrays(self) -> dict[str, Any]:
        raise NotImplementedError

    def _outcomes(self, state: int, action: int) -> Iterable[Outcome]:
        raise NotImplementedError

    def _replaced(self, changes: dict[str, Any]) -> Self:
        raise NotImplementedError


def spec_of(world: World) -> ModelSpec:
    return world._spec  # noqa: SLF001


def arrays_of(world: World) -> dict[str, Any]:
    """All that may depend on a draw, by name. A `Sparse` table's index is under "<name> index"."""
    return world._arrays()  # noqa: SLF001
