"""The agent interface, and the batches in which simulation runs any agent."""

from __future__ import annotations

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats, Ints

# Not an argument of `reset`, since it has to pass through users' subclasses and wrappers.
UNPLANNED_STARTS: ContextVar[list[Label] | None] = ContextVar("unplanned_starts", default=None)


@contextmanager
def allowing_unplanned_starts() -> Iterator[list[Label]]:
    """Within, a graph begins an unplanned start where it does in `evaluate`.

    Yields the list to which such starts are added.
    """
    met: list[Label] = []
    token = UNPLANNED_STARTS.set(met)
    try:
        yield met
    finally:
        UNPLANNED_STARTS.reset(token)


class Setting(NamedTuple):
    """A batch of runs that is about to start."""

    worlds: Problem
    world: Ints  # [run], the true one
    start: Ints  # [run], the visible state
    seed: Ints  # [run]


class Batch(Protocol):
    """One agent for each run, in the solver's numbers. `runs` lists those that have not ended."""

    def act(self, runs: Ints) -> Ints: ...

    def observe(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None: ...


class Agent(ABC):
    """Subclass this, with `reset`, `act` and `observe`, to simulate and compare your own agent.

    Actions and observations are the world's labels. An observation is the next state in an MDP,
    and a pair (visible part, observation) in a POMDP with a visible part.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> class Stubborn(mc.Agent):
        ...     def reset(self, start=None, *, seed=0): pass
        ...     def act(self): return "b"
        ...     def observe(self, action, observation, reward=0.0): pass
        >>> mc.simulate(Stubborn(), mcbrl_models.chain_world(slip=0), steps=10).totals
        array([[20.]])
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Our agents' fast batches would skip a subclass's own methods, so it runs as copies."""
        super().__init_subclass__(**options)
        planner = next(base for base in cls.__mro__ if "_batch" in vars(base))
        methods = ("reset", "act", "observe")
        if any(getattr(cls, name) is not getattr(planner, name) for name in methods):
            for name in ("_batch", "_batch_size"):
                setattr(cls, name, vars(cls).get(name, vars(Agent)[name]))

    @abstractmethod
    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        """Forget everything, and begin a run in an unknown world.

        Args:
            start: what the agent sees of its first state: None in a plain POMDP.
            seed: for an agent that makes random choices.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agent = mc.GraphAgent(mcbrl_models.tit_for_tat())
            >>> agent.reset()
        """

    @abstractmethod
    def act(self) -> Label:
        """Choose what to do now.

        Returns:
            The action's label.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.GraphAgent(mcbrl_models.tit_for_tat()).act()
            'cooperate'
        """

    @abstractmethod
    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        """Take in one step.

        Args:
            action: what was done, which need not be what `act` gave.
            observation: what was then seen.
            reward: what was earned. Our Bayesian agents learn from the observation alone.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agent = mc.GraphAgent(mcbrl_models.tit_for_tat())
            >>> agent.observe("cooperate", "S")  # the opponent defected
            >>> agent.act()
            'defect'
        """

    def next_episode(self, start: Label = None) -> None:
        """Begin again in the same world. Agents that learn keep what they have learnt.

        Args:
            start: what the agent sees of its first state.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agent = mc.GraphAgent(mcbrl_models.tit_for_tat())
            >>> agent.next_episode()
        """
        self.reset(start)

    def _batch_size(self) -> int:
        return 256

    def _batch(self, setting: Setting) -> Batch:
        return _Copies(self, setting)


def batch_of(agent: Agent, setting: Setting) -> Batch:
    return agent._batch(setting)  # noqa: SLF001


def batch_size_of(agent: Agent) -> int:
    return agent._batch_size()  # noqa: SLF001


def require_interface(agent: Agent) -> None:
    """Python's own error would point into our code, and not say what is wanted."""
    for name, wanted, args, kwargs in (
        ("reset", "self, start=None, *, seed=0", (None,), {"seed": 0}),
        ("act", "self", (), {}),
        ("observe", "self, action, observation, reward=0.0", (None, None, 0.0), {}),
    ):
        try:
            inspect.signature(getattr(agent, name)).bind(*args, **kwargs)
        except TypeError:
            raise MCBRLError(
                f"{type(agent).__name__}.{name} must be defined as {name}({wanted})."
            ) from None


class _Copies:
    def __init__(self, agent: Agent, setting: Setting) -> None:
        require_interface(agent)
        self._spec = spec = setting.worlds.spec
        self._agents = [copy.deepcopy(agent) for _ in setting.start]
        with allowing_unplanned_starts():
            for own, start, seed in zip(self._agents, setting.start, setting.seed, strict=True):
                own.reset(spec.visible_states[start], seed=int(seed))

    def act(self, runs: Ints) -> Ints:
        number = self._spec.actions.number
        return np.array([number(self._agents[run].act()) for run in runs.tolist()])

    def observe(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        actions, full_observations = self._spec.actions, self._spec.full_observations
        steps = zip(runs.tolist(), action.tolist(), full_obs.tolist(), reward.tolist(), strict=True)
        for run, taken, seen, earned in steps:
            self._agents[run].observe(actions[taken], full_observations[seen], earned)
