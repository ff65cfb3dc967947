"""Whether an agent's labels are those of an environment."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, TypeAlias

from gymnasium import spaces

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.named import Named, unnamed
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._policies.agents.base import Agent
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.graphs.convert import labelled_edges, to_automaton
from mcbrl_ppl._support.errors import MCBRLError, listing, warn

_Values: TypeAlias = "range | tuple[_Values, ...]"
_ADVICE = "Give the world the environment's numbers as labels."


def require_matching_labels(agent: Agent, env: Any, env_spec: ModelSpec | None) -> None:
    """An agent with neither a graph nor a problem does not tell its labels, and passes."""
    problem = getattr(agent, "problem", None)
    if isinstance(agent, GraphAgent):
        if env_spec:
            _check_graph(agent, env_spec)
            return
        actions = dict.fromkeys(action for _, action in agent.graph.nodes(data="action"))
        _check_actions(actions, env)
        _check_observations(dict.fromkeys(edge[2] for edge in labelled_edges(agent.graph)), env)
    elif isinstance(problem, MOMDP):
        spec = record_of(problem).spec
        if env_spec:
            _check_problem(spec, env_spec)
            return
        _check_actions(spec.actions, env)
        ends = {spec.states[state] for state in spec.terminal} if spec.is_mdp else set()
        if unknown := _check_observations(spec.full_observations, env, ends):
            warn(
                f"The agent has no label for {unknown:,} of the observations in the environment's "
                f"{env.observation_space}, and will fail if it meets one."
            )


def _check_graph(agent: GraphAgent, spec: ModelSpec) -> None:
    try:
        to_automaton(agent.graph, spec)
    except MCBRLError as error:
        raise MCBRLError(f"The graph does not fit the environment. {error}") from None


def _check_problem(own: ModelSpec, env_spec: ModelSpec) -> None:
    if own.variables is not None and own.variables == env_spec.variables:
        own.numbers_of(env_spec, "The environment")  # one world may show less than the prior can
        return
    for kind, mine, theirs in (
        ("actions", own.actions, env_spec.actions),
        ("observations", own.full_observations, env_spec.full_observations),
    ):
        if set(mine) != set(theirs):
            raise MCBRLError(
                f"The environment has the {kind} {listing(theirs)}, but the agent was planned for "
                f"{listing(mine)}."
            )


def _check_actions(actions: Collection[Label], env: Any) -> None:
    values = _values(env.action_space)
    if values is not None and (extra := [label for label in actions if not _holds(values, label)]):
        raise MCBRLError(
            f"The agent has the actions {listing(extra)}, which are not in the environment's "
            f"{env.action_space}. {_ADVICE}"
        )


def _check_observations(labels: Collection[Label], env: Any, ends: Collection[Label] = ()) -> int:
    """Returns how many of the environment's observations the agent lacks.

    A world may add states of its own, or leave out some that never occur. Both at once mean that
    it numbers them differently, unless all that it adds are `ends` with names.
    """
    if (values := _values(getattr(env, "observation_space", None))) is None:
        return 0
    extra = [label for label in labels if not _holds(values, label)]
    unknown = _count(values) - (len(labels) - len(extra))
    if unknown and any(
        label not in ends or isinstance(unnamed(label, True), int) for label in extra
    ):
        raise MCBRLError(
            f"The agent expects the observations {listing(extra)}, which are not in the "
            f"environment's {env.observation_space}, and lacks {unknown:,} that are. {_ADVICE}"
        )
    return unknown


def _values(space: Any) -> "_Values | None":
    """The values of a Gymnasium space, or None if it is not made of whole numbers."""
    if isinstance(space, spaces.Discrete):
        return range(int(space.start), int(space.start + space.n))
    if isinstance(space, spaces.MultiBinary) and len(space.shape) == 1:
        return (range(2),) * space.shape[0]
    if isinstance(space, spaces.Tuple | spaces.MultiDiscrete):
        count = len(space) if isinstance(space, spaces.Tuple) else space.shape[0]
        parts = [part for at in range(count) if (part := _values(space[at])) is not None]
        return tuple(parts) if len(parts) == count else None
    return None


def _holds(values: _Values, label: Label) -> bool:
    """A state of one variable is in a space if its bare value is."""
    if isinstance(label, Named) and len(label) == 1 and _holds(values, label[0]):
        return True
    if isinstance(values, range):
        return isinstance(label, Real) and label in values
    return (
        isinstance(label, tuple) and len(label) == len(values) and all(map(_holds, values, label))
    )


def _count(values: _Values) -> int:
    return len(values) if isinstance(values, range) else math.prod(map(_count, values))
