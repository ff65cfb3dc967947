"""Every history of a few steps, listed one by one, with its probability."""

import copy
from typing import Any, NamedTuple

import numpy as np

import mcbrl_ppl as mc
from tests.oracles import dense


class History(NamedTuple):
    """`states` and `ended` have an entry for each step; the rest only for those that were taken."""

    probability: float
    world: int
    states: tuple
    ended: tuple
    actions: tuple = ()
    seen: tuple = ()
    agent: Any = None


def histories(worlds, weights, agent, steps):
    """Of worlds of tables, after so many steps."""
    found = []
    for number, (world, weight) in enumerate(zip(worlds, weights, strict=True)):
        for state in np.flatnonzero(world.start):
            own = copy.copy(agent)
            own.reset(visible_part(world, state))
            first = (state,), (state in world.terminal,)
            found.append(History(weight * world.start[state], number, *first, agent=own))
    for step in range(steps):
        found = [new for old in found for new in _longer(old, worlds[old.world], step)]
    return found


def visible_part(world, state):
    return state if isinstance(world, mc.MDP) else world.visible and world.visible[state]


def _longer(old, world, step):
    state, size = old.states[-1], len(world.states)
    if old.ended[-1] or step == world.horizon:
        yield old._replace(states=(*old.states, state), ended=(*old.ended, old.ended[-1]))
        return
    action = old.agent.act()
    for after, moving in enumerate(dense(world.transition, size)[state, action]):
        is_mdp = isinstance(world, mc.MDP)
        for observation, seeing in enumerate([1] if is_mdp else world.observation[after, action]):
            if moving * seeing > 0:
                seen = after if is_mdp else observation
                seen = (world.visible[after], seen) if not is_mdp and world.visible else seen
                agent = copy.copy(old.agent)
                agent.observe(action, seen)
                yield History(
                    old.probability * moving * seeing, old.world, (*old.states, after),
                    (*old.ended, after in world.terminal), (*old.actions, action),
                    (*old.seen, seen), agent,
                )  # fmt: skip


def amounts(history, tables, steps):
    """[step], from each world's table `[state, action, next state]`."""
    moves = zip(history.states, history.actions, history.states[1:], strict=False)
    taken = [tables[history.world][move] for move in moves]
    return np.pad(taken, (0, steps - len(taken)))


def quantile(values, probabilities, level):
    values, probabilities = np.asarray(values), np.asarray(probabilities)
    reached = [own for own in values if probabilities[values <= own].sum() >= level - 1e-12]
    return min(reached)
