"""`MDP`, `POMDP` and `Sparse`. They check shapes and labels; numbers are checked when compiled."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any, Self

import numpy as np

from mcbrl_ppl._model.caveats import Caveats
from mcbrl_ppl._model.final_reward import FINAL_REWARD, with_final_reward
from mcbrl_ppl._model.labels import Label, Names, label_list
from mcbrl_ppl._model.metric_names import checked_metrics, metric_key
from mcbrl_ppl._model.outcome_list import Outcome
from mcbrl_ppl._model.spec_checks import is_traced, make_spec
from mcbrl_ppl._model.table_reader import TableReader
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, counted


@dataclass(frozen=True, eq=False)
class Sparse:
    """A table whose last axis is a padded list of columns: `value[..., i]` is at `index[..., i]`.

    Pad with a value of 0. Indices may depend on a draw, and repeated ones add up. `index` and
    `value` are broadcast against each other.

    Attributes:
        index: the columns, as whole numbers.
        value: the entries.

    Example:
        >>> import mcbrl_ppl as mc
        >>> ring = mc.Sparse(index=[[[1]], [[2]], [[0]]], value=1.0)  # each state leads to the next
        >>> round(mc.solve(mc.MDP(ring, [[7], [0], [0]], 0.5)).lower, 3)
        8.0
    """

    index: Any
    value: Any

    def __post_init__(self) -> None:
        index, value = _array("Sparse's index", self.index), _array("Sparse's value", self.value)
        if index.dtype.kind not in "iu":
            raise MCBRLError(f"Sparse's index must hold integers, not {index.dtype}.")
        try:
            np.broadcast_shapes(index.shape, value.shape)
        except ValueError:
            raise MCBRLError(
                f"Sparse's index has shape {index.shape} and its value {value.shape}: they must "
                "match."
            ) from None
        object.__setattr__(self, "index", index)
        object.__setattr__(self, "value", value)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to which `index` and `value` broadcast."""
        return np.broadcast_shapes(self.index.shape, self.value.shape)


class TableWorld(World):
    """What `MDP` and `POMDP` share: a world whose dynamics are given as tables."""

    _caveats = Caveats()
    _TABLES: tuple[str, ...] = ("transition", "reward", "start")
    _LABELS: tuple[str, ...] = ("states", "actions")

    def _replaced(self, changes: dict[str, Any]) -> Self:
        names = [*self._TABLES, *self._LABELS, "discount", "reward_range", "value_range", "horizon"]
        names += ["final_reward"]
        names += [] if self._spec.available is None else ["available"]
        arguments = {name: getattr(self, name) for name in names}
        arguments |= {"metrics": self.metrics, "undiscounted": self._spec.undiscounted}
        world: Self = type(self)(**{**arguments, "terminal": self._spec.is_terminal, **changes})
        replaced = [name for name, new in changes.items() if new is not arguments.get(name)]
        world._caveats = self._caveats.after(replaced)
        return world

    def _outcomes(self, state: int, action: int) -> Iterable[Outcome]:
        spec = self._spec
        reader = TableReader(spec, self._batch_of_one(), lambda _: "this world")
        moves = reader.distribution("transition")
        rewards, seen = reader.rewards(moves)[0], reader.distribution("observation", moves)
        reader.distribution("start")  # only to check it
        row, arrival = np.divmod(moves.key, len(spec.states))
        seen_row, observation = np.divmod(seen.key, spec.num_observations)
        for move in np.flatnonzero(row == state * len(spec.actions) + action):
            for at in np.flatnonzero(seen_row == arrival[move] * len(spec.actions) + action):
                yield Outcome(
                    float(moves.value[move, 0] * seen.value[at, 0]),
                    spec.states[arrival[move]],
                    spec.observation_labels[observation[at]],
                    float(rewards.value[move, 0]),
                    bool(spec.is_terminal[arrival[move]]),
                )

    def _arrays(self) -> dict[str, Any]:
        arrays = self._caveats.arrays()
        tables = {name: getattr(self, name) for name in self._TABLES}
        tables |= {metric_key(name): table for name, table in self.metrics.items()}
        tables |= {} if self.final_reward is None else {FINAL_REWARD: self.final_reward}
        for name, table in tables.items():
            if isinstance(table, Sparse):
                arrays[name], arrays[f"{name} index"] = table.value, table.index
            else:
                arrays[name] = table
        return arrays

    def _set_final_reward(self, given: Any) -> None:
        self._spec = with_final_reward(self._spec, given)
        self.final_reward = None if given is None else _array(FINAL_REWARD, given)
        if given is not None:
            _check_shape(FINAL_REWARD, self.final_reward, {"state": len(self._spec.states)})

    def _set_dynamics(
        self, transition: Any, reward: Any, start: Any, states: Any, actions: Any, metrics: Any
    ) -> tuple[Names, Names]:
        self.transition, self.reward = _table("transition", transition), _table("reward", reward)
        shape = self.transition.shape
        if len(shape) != 3 or 0 in shape:
            raise MCBRLError(
                f"transition has shape {shape}, but needs three axes, [state, action, next state]."
            )
        # A dense table with its first two axes swapped still shows its true sizes.
        swapped = not isinstance(self.transition, Sparse) and shape[0] != shape[1] == shape[2]
        state_names = _names("state", states, shape[swapped])
        num_actions = shape[2] if shape[0] == shape[1] != shape[2] else shape[not swapped]
        action_names = _names(
            "action", actions, shape[1] if isinstance(transition, Sparse) else num_actions
        )
        axes = {"state": len(state_names), "action": len(action_names)}
        moves = {**axes, "next state": len(state_names)}
        _check_shape("transition", self.transition, moves)
        _check_amounts("reward", self.reward, moves)
        self.metrics = {}
        for name, table in checked_metrics(metrics, None).items():
            self.metrics[name] = _table(metric_key(name), table)
            _check_amounts(metric_key(name), self.metrics[name], moves)
        self.start = _start(start, state_names)
        return state_names, action_names


class MDP(TableWorld):
    """A world whose state the agent sees.

    `transition`, `reward` and `start` may depend on a draw, and the rest may not.

    Args:
        transition: `[state, action, next state]`, an array or `Sparse`.
        reward: `[state, action]` or `[state, action, next state]`. An axis of length 1 is shared,
            so `[1, 1, next state]` pays on arrival.
        discount: from 0 to 1. For 1, either give a horizon, or every policy must end the run.
        start: a state's label, or a list or array of probabilities. By default the first state.
        terminal: labels of the states that end a run, or a mask. Their rows are ignored, so a
            reward for reaching one must be paid on arrival.
        states, actions: labels, by default 0, 1, 2, ….
        reward_range: (least, most) of any reward in any world of the prior. Regret bounds need it
            if rewards depend on a draw.
        value_range: (least, most) that any policy can be worth from the start, in any world of the
            prior. Stating it tightens the certificate, above all where runs end. With a discount
            of 1 and no horizon, the regret bounds of a sampled prior may need it.
        available: a mask `[state, action]` of the actions that may be taken. The rows of the other
            pairs are ignored, whatever they hold.
        horizon: the number of steps in a run, at most 100,000. By default there is no limit.
        metrics: by name, other amounts to keep count of, such as costs. Each is a table like
            `reward`, and may depend on a draw. They do not change what is best.
        undiscounted: the names of the metrics whose totals are plain sums. It needs a horizon.
        final_reward: `[state]`, what a run gets that is there at the horizon and has not ended. It
            is discounted as one more step's reward would be, and may depend on a draw.

    Example:
        >>> import mcbrl_ppl as mc
        >>> rows = [[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]]
        >>> labels = {"states": ["fine", "broken"], "actions": ["run", "mend"]}
        >>> pump = mc.MDP(rows, [[5, -3], [0, -3]], 0.9, **labels)
        >>> round(mc.solve(pump).lower, 1)
        43.4
    """

    def __init__(
        self,
        transition: Any,
        reward: Any,
        discount: float,
        *,
        start: Any = None,
        terminal: Any = (),
        states: Iterable[Label] | None = None,
        actions: Iterable[Label] | None = None,
        reward_range: tuple[float, float] | None = None,
        value_range: tuple[float, float] | None = None,
        available: Any = None,
        horizon: int | None = None,
        metrics: Mapping[str, Any] | None = None,
        undiscounted: Iterable[str] = (),
        final_reward: Any = None,
    ) -> None:
        names = self._set_dynamics(transition, reward, start, states, actions, metrics)
        self._spec = make_spec(
            *names, None, None, terminal=terminal, discount=discount, reward_range=reward_range,
            value_range=value_range, available=available, horizon=horizon,
            undiscounted=undiscounted,
        )  # fmt: skip
        self._set_final_reward(final_reward)


class POMDP(TableWorld):
    """A world whose state the agent does not see, or sees only in part.

    States with the same visible part must have the same actions `available`.

    Args:
        transition, reward, discount: as in `MDP`.
        observation: `[next state, action, observation]`, an array or `Sparse`. An action axis of
            length 1 is shared by all actions.
        start: a state's label, or a list or array of probabilities. It is required.
        terminal, states, actions, reward_range, value_range, available, horizon: as in `MDP`.
        metrics, undiscounted, final_reward: as in `MDP`.
        observations: labels, by default 0, 1, 2, ….
        visible: for each state, the label of the part that the agent sees. After each step it then
            gets the pair (visible part, observation).

    Example:
        >>> import mcbrl_ppl as mc
        >>> stays, hears = [[[1, 0]], [[0, 1]]], [[[0.8, 0.2]], [[0.2, 0.8]]]
        >>> world = mc.POMDP(stays, hears, [[0], [1]], 0.5, start=[0.5, 0.5])
        >>> round(mc.solve(world).lower, 3)
        1.0
    """

    _TABLES = ("transition", "reward", "start", "observation")
    _LABELS = ("states", "actions", "observations", "visible")

    def __init__(
        self,
        transition: Any,
        observation: Any,
        reward: Any,
        discount: float,
        *,
        start: Any = None,
        terminal: Any = (),
        states: Iterable[Label] | None = None,
        actions: Iterable[Label] | None = None,
        observations: Iterable[Label] | None = None,
        visible: Iterable[Label] | None = None,
        reward_range: tuple[float, float] | None = None,
        value_range: tuple[float, float] | None = None,
        available: Any = None,
        horizon: int | None = None,
        metrics: Mapping[str, Any] | None = None,
        undiscounted: Iterable[str] = (),
        final_reward: Any = None,
    ) -> None:
        if start is None:
            raise MCBRLError("A POMDP needs start=, a state or a list of probabilities.")
        names = self._set_dynamics(transition, reward, start, states, actions, metrics)
        self.observation = table = _table("observation", observation)
        if isinstance(table, Sparse) and observations is None:
            raise MCBRLError("A Sparse observation table needs observations=, to tell how many.")
        seen = _names("observation", observations, table.shape[-1] if table.shape else 1)
        axes = {"next state": len(names[0]), "action": len(names[1]), "observation": len(seen)}
        _check_shape("observation", table, axes, shared=(1,))
        parts = None if visible is None else label_list("visible", visible)
        if parts is not None and len(parts) != len(names[0]):
            raise MCBRLError(
                f"visible has {counted(len(parts), 'label')}, but needs one for each of the "
                f"{counted(len(names[0]), 'state')}."
            )
        self._spec = make_spec(
            *names, seen, parts, terminal=terminal, discount=discount, reward_range=reward_range,
            value_range=value_range, available=available, horizon=horizon,
            undiscounted=undiscounted,
        )  # fmt: skip
        self._set_final_reward(final_reward)

    @property
    def observations(self) -> tuple[Label, ...]:
        """The labels of the observations."""
        return tuple(self._spec.observations or ())

    @property
    def visible(self) -> tuple[Label, ...] | None:
        """For each state, the part that the agent sees; None if it sees nothing of it."""
        return self._spec.visible


def rebuilt_world(caveats: Caveats, **arguments: Any) -> World:
    """A world from a file or a problem. It is a `POMDP` if the arguments have an `observation`."""
    world = (POMDP if "observation" in arguments else MDP)(**arguments)
    world._caveats = caveats  # noqa: SLF001
    return world


def _array(name: str, values: Any) -> Any:
    if type(values).__module__.startswith("scipy.sparse"):
        raise MCBRLError(f"{name} is a SciPy sparse matrix. Use mcbrl_ppl.Sparse(index, value).")
    try:
        if is_traced(values):
            import jax.numpy as jnp

            return jnp.asarray(values)
        array = np.array(values)
    except (TypeError, ValueError) as error:
        raise MCBRLError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise MCBRLError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array


def _table(name: str, values: Any) -> Any:
    return values if isinstance(values, Sparse) else _array(name, values)


def _names(kind: str, labels: Any, default_count: int) -> Names:
    return Names(range(default_count) if labels is None else label_list(f"{kind}s", labels), kind)


def _check_amounts(name: str, table: Any, moves: dict[str, int]) -> None:
    """The shape of the rewards, or of a metric."""
    if len(table.shape) >= 3 or isinstance(table, Sparse):
        _check_shape(name, table, moves, shared=(0, 1, 2))
        return
    also, short = " or [state, action, next state]", name.partition(" ")[0]
    if table.shape == (moves["state"],):
        also += (
            f". Use {short}[None, None] to pay on arriving in a state, or {short}[:, None] to "
            "pay in a state for each step from it, which a terminal state never does"
        )
    _check_shape(name, table, dict(list(moves.items())[:2]), shared=(0, 1), also=also)


def _check_shape(
    name: str, table: Any, axes: dict[str, int], shared: tuple[int, ...] = (), also: str = ""
) -> None:
    wanted, shape = tuple(axes.values()), tuple(table.shape)
    checked = len(wanted) - isinstance(table, Sparse)
    if len(shape) == len(wanted) and all(
        shape[axis] == wanted[axis] or (axis in shared and shape[axis] == 1)
        for axis in range(checked)
    ):
        return
    message = (
        f"{name} has shape {shape}, but its axes must be [{', '.join(axes)}] = {wanted}{also}."
    )
    for order in permutations(range(len(shape))):
        if tuple(shape[axis] for axis in order) == wanted:
            raise MCBRLError(f"{message} Transposing it would fit: {name}.transpose{order}.")
    raise MCBRLError(message)


def _start(start: Any, states: Names) -> Any:
    if isinstance(start, list) or getattr(start, "ndim", 0) > 0:
        probs = _array("start", start)
        _check_shape("start", probs, {"state": len(states)})
        return probs
    if is_traced(start):
        return 1.0 * (start == np.array(states))
    try:
        return 1.0 * (np.arange(len(states)) == (0 if start is None else states.number(start)))
    except MCBRLError as error:
        is_probs = isinstance(start, tuple | dict)
        hint = " To give probabilities, use a list with one for each state." if is_probs else ""
        raise MCBRLError(f"start: {error}{hint}") from None
