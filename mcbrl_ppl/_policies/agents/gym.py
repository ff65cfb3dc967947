"""To and from Gymnasium, which is an optional extra."""

from __future__ import annotations

import inspect
from importlib.util import find_spec
from typing import Any

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._model.labels import plain
from mcbrl_ppl._model.objects import as_label
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.agents.base import Agent, allowing_unplanned_starts, require_interface
from mcbrl_ppl._support.errors import MCBRLError, expect, listing, seed_number, warn, whole_number
from mcbrl_solver.base.arrays import Floats


def to_gym(worlds: MOMDP | World, *, max_steps: int | None = None) -> Any:
    """A Gymnasium environment with discrete spaces. Given a problem, each reset draws a world.

    Actions and observations are positions in the problem's `actions` and `observations`. A POMDP
    shows nothing before its first step, so its reset gives a further observation, one for each
    visible state. Each step's `info` has the observation's `label`, and every `info` an
    `action_mask`, with 1 for each available action. A horizon truncates the episode.

    Args:
        worlds: one world, or a problem.
        max_steps: after which an episode is truncated.

    Returns:
        A `gymnasium.Env`. It needs the extra `gym`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> env = mc.to_gym(mcbrl_models.chain_world(slip=0))
        >>> env.reset(seed=0)[0], env.step(0)[0]
        (0, 1)
    """
    if find_spec("gymnasium") is None:
        raise MCBRLError("to_gym needs Gymnasium. Install mcbrl-ppl with its extra, [gym].")
    from mcbrl_ppl._policies.agents.gym_env import WorldEnv

    return WorldEnv(
        record_of(worlds), None if max_steps is None else whole_number("max_steps", max_steps)
    )


def run_in_gym(
    agent: Agent, env: Any, *, episodes: int = 1, max_steps: int = 1000, seed: int = 0
) -> Floats:
    """Run an agent in a Gymnasium environment. It keeps what it learns between episodes.

    In an environment that others wrote, the agent's labels must be the environment's own numbers
    (or tuples of them), and the first observation must be the start state. A state of one variable
    may be that variable's bare value. The labels of an agent's graph or problem are checked against
    the environment's spaces. If `observe` takes `done`, it is told whether each step terminated the
    episode.

    Args:
        agent: any `Agent`.
        env: an environment with discrete spaces.
        episodes: how many.
        max_steps: in each.
        seed: for the environment and the agent.

    Returns:
        `[episode]`, the total rewards.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> env = mc.to_gym(mcbrl_models.ipd_world([1] * 4))
        >>> mc.run_in_gym(mc.GraphAgent(mcbrl_models.pavlov()), env, episodes=2, max_steps=10)
        array([30., 30.])
    """
    expect("agent", agent, Agent, "an Agent")
    require_interface(agent)
    if hasattr(env, "num_envs"):
        raise MCBRLError("run_in_gym runs one agent in one environment, not in a vector of them.")
    from mcbrl_ppl._policies.agents.gym_env import WorldEnv
    from mcbrl_ppl._policies.agents.gym_spaces import require_matching_labels

    spec = env.unwrapped.model_spec if isinstance(env.unwrapped, WorldEnv) else None  # its labels
    totals = np.zeros(whole_number("episodes", episodes))
    has_warned, takes_done = False, "done" in inspect.signature(agent.observe).parameters
    for episode in range(episodes):
        seen, info = env.reset(seed=seed_number(seed) if episode == 0 else None)
        start = as_label(info.get("label")) if spec else plain(seen)
        with allowing_unplanned_starts() as unplanned:
            if episode == 0:
                agent.reset(start, seed=seed)
                require_matching_labels(agent, env, spec)  # some have no problem before a reset
            else:
                agent.next_episode(start)
        if unplanned and not has_warned:
            has_warned = True
            warn(
                f"The environment started in {listing(unplanned)}, which the graph was not planned "
                "for, so it began at a node made for another. Give that start a probability with "
                "start= in the world, or use BeliefAgent."
            )
        for _ in range(whole_number("max_steps", max_steps)):
            action = agent.act()
            if not spec and not env.action_space.contains(action):
                raise MCBRLError(
                    f"The agent chose {action!r}, which is not in the environment's "
                    f"{env.action_space}. Give the world the environment's numbers as labels."
                )
            seen, reward, terminated, truncated, info = env.step(
                spec.actions.number(action) if spec else action
            )
            ending = {"done": bool(terminated)} if takes_done else {}
            label = as_label(info["label"]) if spec else plain(seen)
            agent.observe(action, label, float(reward), **ending)
            totals[episode] += reward
            if terminated or truncated:
                break
    return totals
