"""`Step`, and `StepFunction`: the checked arguments of a `Dynamics`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcbrl_ppl._model.final_reward import with_final_reward
from mcbrl_ppl._model.labels import Names, label_list
from mcbrl_ppl._model.objects import as_given, has_identity
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import make_spec
from mcbrl_ppl._model.variables import MOST_COMBINATIONS, Variables
from mcbrl_ppl._support.errors import MCBRLError, expect, listing

MOST_PAIRS = 10_000_000


@dataclass(frozen=True)
class Step:
    """What a step function returns: how one step turned out.

    Args:
        state: the next value of each variable that changes, by its name.
        reward: what the step pays. The agent does not see it.
        observation: what the agent sees besides the variables that are not hidden: a number, a
            word, a member of an enum, or a tuple, named tuple, dataclass or array of them.
        done: whether the run ends here. The agent sees that. The next state may then have a value
            that its variable lacks. A number is recorded as the variable's nearest value, and for
            anything else the variable keeps the value that it had.
        metrics: by name, what the step adds to other amounts that you want counted, such as costs
            or failures. One that a step leaves out is 0 there. They do not change what is best.

    Example:
        >>> import mcbrl_ppl as mc
        >>> mc.Step({"stock": 2}, reward=4).done
        False
    """

    state: Mapping[str, Any] = field(default_factory=dict)
    reward: Any = 0
    observation: Any = None
    done: Any = False
    metrics: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class StepFunction:
    """The arguments of a `Dynamics`, after they were checked."""

    step: Callable[[Any, Any], Any]
    start: Callable[[], Any]
    available: Callable[[Any, Any], Any] | None
    variables: Variables
    spec: ModelSpec  # without its states; `observations` are those that the user stated
    final_reward: Callable[[Any], Any] | None = None

    @staticmethod
    def checked(
        step: Any, variables: Any, actions: Any, start: Any, hidden: Any, available: Any,
        observations: Any, final_reward: Any, **fixed: Any,
    ) -> StepFunction:  # fmt: skip
        for name, function in (("step", step), ("available", available or step)):
            if not callable(function):
                raise MCBRLError(
                    f"{name} must be a function of (state, action), not a "
                    f"{type(function).__name__}."
                )
        action_name, labels = _actions(actions)
        named = Variables.checked(variables, hidden, action_name)
        if (pairs := named.size * len(labels)) > MOST_PAIRS:
            raise MCBRLError(
                f"There are {pairs:,} pairs of a state and an action, and the limit is "
                f"{MOST_PAIRS:,}. Use coarser values."
            )
        if not callable(start):
            start = start._asdict() if hasattr(start, "_asdict") else start
            expect("start", start, Mapping, "a dict of variables, or a function that returns one")
        seen = None
        if observations is not None:
            seen = Names(label_list("observations", observations), "observation")
            if not seen:
                raise MCBRLError("observations must list at least one, or be left out.")
        spec = make_spec(Names((), "state"), labels, seen, None, **fixed)
        if final_reward is not None and not callable(final_reward):
            expect("final_reward", final_reward, (), "a function of the state")
        spec = with_final_reward(spec, final_reward)
        begin = start if callable(start) else dict(start).copy
        return StepFunction(step, begin, available, named, spec, final_reward)

    @property
    def actions(self) -> Names:
        return self.spec.actions

    @cached_property
    def shares_objects(self) -> bool:
        """Whether a step gets some object that it could change, and that cannot be copied."""
        domains = (*self.variables.values, self.actions)
        return any(has_identity(as_given(label)) for values in domains for label in values)

    @property
    def start_row(self) -> int:
        """A row is `code * actions + action`, and this one stands for the start."""
        return self.variables.size * len(self.actions)


def _actions(actions: Any) -> tuple[str | None, Names]:
    name = None
    if isinstance(actions, Mapping):
        if len(actions) != 1 or not isinstance(next(iter(actions)), str):
            raise MCBRLError(
                f"actions must be a list, or a dict of one name, not of {listing(actions)}. For a "
                "choice in several parts, list tuples: itertools.product(prices, orders)."
            )
        ((name, actions),) = actions.items()
    if isinstance(actions, Sized) and len(actions) > MOST_COMBINATIONS:
        raise MCBRLError(
            f"There are {len(actions):,} actions, and the limit is {MOST_COMBINATIONS:,}."
        )
    if not (labels := label_list("actions", actions, keeps_arrays=True)):
        raise MCBRLError("actions must list at least one.")
    return name, Names(labels, "action")
