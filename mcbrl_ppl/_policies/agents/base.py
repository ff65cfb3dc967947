"""The agent interface, and the batches in which simulation runs any agent."""

from __future__ import annotations

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats, Ints

_PYTHON_STEP_COST = 10_000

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


class AgentBatch(Protocol):
    """One agent for each run, in the solver's numbers. `runs` lists those that have not ended."""

    def act(self, runs: Ints) -> Ints: ...

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None: ...


class Runner(NamedTuple):
    """How simulation runs any agent: it starts a batch, and then acts and updates in turn."""

    start: Callable[[Setting], AgentBatch]
    batch_size: int  # the most runs in one
    step_cost: float = _PYTHON_STEP_COST  # counted nanoseconds for one step of one run
    is_told_the_world: bool = False
    agent: Agent | None = None  # that of a user, which each run gets a copy of

    @property
    def is_users_agent(self) -> bool:
        """Such an agent runs in Python, and is shown its rewards."""
        return self.agent is not None

    def reusing_one_copy(self) -> Runner:
        """Its runs take turns with one copy of the agent, which only `reset` starts anew."""
        if self.agent is None:
            return self
        own = copy.deepcopy(self.agent)
        return self._replace(start=partial(_Copies, own, copied=lambda agent: agent), batch_size=1)


class PolicyFault(MCBRLError):
    """A user's policy gave no action in one run of a batch. The simulation adds where that was."""

    def __init__(self, run: int, text: str) -> None:
        super().__init__(run, text)
        self.run, self.text = run, text

    def __str__(self) -> str:
        return f"The policy {self.text}"

    def at(self, spec: ModelSpec, visible: int, step: int) -> MCBRLError:
        part = spec.visible_states[visible]
        place = "" if part in (None, ()) else f", in state {part!r}"
        return MCBRLError(f"At step {step + 1}{place}, the policy {self.text}")


def has_memory() -> MCBRLError:
    return MCBRLError(
        "The policy acted differently when the same run was repeated. So it carries memory from "
        "one world to the next, or has random numbers of its own, and no bound would hold. Write "
        "it as an Agent that keeps its memory in its own attributes, and that takes its random "
        "numbers from the seed that reset is given."
    )


def action_number(spec: ModelSpec, run: int, act: Callable[[], Label]) -> int:
    """Call a user's policy, and look up what it returns."""
    try:
        action = act()
    except Exception as error:
        raise PolicyFault(run, f"raised {type(error).__name__}: {error}") from error
    try:
        return spec.actions.number(action)
    except MCBRLError as error:
        raise PolicyFault(run, f"returned {action!r}. {error}") from None


def checked_actions(
    spec: ModelSpec, agents: AgentBatch, runs: Ints, visible: Ints, step: int
) -> Ints:
    """[run], the agents' actions, or an error that names the step and the state."""
    try:
        action = agents.act(runs)
    except PolicyFault as fault:
        place = visible[np.searchsorted(runs, fault.run)]
        raise fault.at(spec, place, step) from fault.__cause__
    if spec.available is not None:
        for at in np.flatnonzero(~spec.visible_mask[visible, action])[:1]:
            fault_text = spec.unavailable(visible[at], action[at])
            raise MCBRLError(f"At step {step + 1}, the agent took {fault_text}")
    return action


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

    def __runner__(self) -> Runner:
        """Our own agents override this, to run many copies of themselves as arrays."""
        return Runner(partial(_Copies, self), batch_size=256, agent=self)


def runner_of(agent: Agent) -> Runner:
    """A subclass that changes how one of our agents acts runs as copies, so its methods count."""
    kind = type(agent)
    owner = next(base for base in kind.__mro__ if "__runner__" in vars(base))
    is_same = all(getattr(kind, own) is getattr(owner, own) for own in ("reset", "act", "observe"))
    return agent.__runner__() if is_same else Agent.__runner__(agent)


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
    """Runs any agent through its public methods, with a copy for each run."""

    def __init__(
        self, agent: Agent, setting: Setting, copied: Callable[[Agent], Agent] = copy.deepcopy
    ) -> None:
        require_interface(agent)
        self._spec = spec = setting.worlds.spec
        self._agents = [copied(agent) for _ in setting.start]
        with allowing_unplanned_starts():
            for own, start, seed in zip(self._agents, setting.start, setting.seed, strict=True):
                own.reset(spec.visible_states[start], seed=int(seed))

    def act(self, runs: Ints) -> Ints:
        spec, agents = self._spec, self._agents
        return np.array([action_number(spec, run, agents[run].act) for run in runs.tolist()])

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        actions, full_observations = self._spec.actions, self._spec.full_observations
        steps = zip(runs.tolist(), action.tolist(), full_obs.tolist(), reward.tolist(), strict=True)
        for run, taken, seen, earned in steps:
            self._agents[run].observe(actions[taken], full_observations[seen], earned)
