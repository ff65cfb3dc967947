"""Classic learners for MDPs, as baselines. They use nothing but the public agent interface."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from random import Random
from typing import Any

import numpy as np

import mcbrl_ppl as mc


class QLearning(mc.Agent):
    """ε-greedy, from values of 0, with a constant learning rate."""

    def __init__(
        self,
        actions: Sequence[Hashable],
        discount: float,
        *,
        epsilon: float = 0.1,
        learning_rate: float = 0.1,
    ) -> None:
        self.actions, self.discount = tuple(actions), discount
        self.epsilon, self.learning_rate = epsilon, learning_rate

    def reset(self, start: Hashable = None, *, seed: int = 0) -> None:
        self._q: dict[Hashable, dict[Hashable, float]] = {}
        self._random = Random(seed)
        self.next_episode(start)

    def next_episode(self, start: Hashable = None) -> None:
        self._here = self._values(start)

    def act(self) -> Hashable:
        least = -np.inf if self._random.random() < self.epsilon else max(self._here.values())
        return self._random.choice([action for action, q in self._here.items() if q >= least])

    def observe(self, action: Hashable, observation: Hashable, reward: float = 0.0) -> None:
        values, self._here = self._here, self._values(observation)
        target = reward + self.discount * max(self._here.values())
        values[action] += self.learning_rate * (target - values[action])

    def _values(self, state: Hashable) -> dict[Hashable, float]:
        if state not in self._q:
            self._q[state] = dict.fromkeys(self.actions, 0.0)
        return self._q[state]


def _dense(reward: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(reward, mc.Sparse):
        return np.broadcast_to(np.atleast_3d(reward), shape)
    index, value = np.broadcast_arrays(reward.index, reward.value, np.zeros((*shape[:2], 1)))[:2]
    table, listed = np.zeros(shape), np.nonzero(value)
    np.add.at(table, (*listed[:2], index[listed]), value[listed])
    return table


class _ModelBased(mc.Agent):
    """Keeps a posterior over transitions, and acts as if one table were the truth."""

    def __init__(self, prior: mc.MOMDP | mc.MDP, *, counts: Any = None) -> None:
        worlds = (
            [prior.world(k) for k in range(prior.num_samples)]
            if isinstance(prior, mc.MOMDP)
            else [prior]
        )
        if not isinstance(worlds[0], mc.MDP) or isinstance(worlds[0].transition, mc.Sparse):
            raise mc.MCBRLError(
                f"{type(self).__name__} needs MDPs that are small enough to be dense."
            )
        self._states, self._actions, self._discount = prior.states, prior.actions, prior.discount
        self._tables = np.stack([world.transition for world in worlds], axis=-1)  # [s, a, s', k]
        shape = self._tables.shape[:3]
        self._goes_on = np.array([state not in worlds[0].terminal for state in prior.states])
        rewards = np.stack([_dense(world.reward, shape) for world in worlds], axis=-1)
        self._rewards = np.where(self._goes_on[:, None, None, None], rewards, 0.0)
        self._earned = (self._tables * self._rewards).sum(axis=2, keepdims=True)  # [s, a, 1, k]
        self._prior_weights = prior.weights if isinstance(prior, mc.MOMDP) else np.ones(1)
        self._prior_counts = None if counts is None else np.broadcast_to(counts, shape) * 1.0

    def __deepcopy__(self, _: Any) -> Any:
        """`reset` replaces all that changes, so copies can share the tables."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def reset(self, start: Hashable = None, *, seed: int = 0) -> None:
        self._weights = self._prior_weights.copy()
        self._counts = None if self._prior_counts is None else self._prior_counts.copy()
        self._rng, self._steps = np.random.default_rng(seed), 0
        self._policy = np.zeros(len(self._states), int)
        self.next_episode(start)

    def next_episode(self, start: Hashable = None) -> None:
        self._state = self._states.index(start)

    def act(self) -> Hashable:
        self._update_policy()
        return self._actions[self._policy[self._state]]

    def observe(self, action: Hashable, observation: Hashable, reward: float = 0.0) -> None:
        move = self._state, self._actions.index(action), self._states.index(observation)
        if self._counts is not None:
            self._counts[move] += 1
        elif (weights := self._weights * self._tables[move]).any():
            self._weights = np.where(weights > 1e-250, weights / weights.sum(), 0.0)
        self._state, self._steps = move[2], self._steps + 1

    @abstractmethod
    def _update_policy(self) -> None: ...

    def _plan_for(self, transition: Any, reward: Any) -> None:
        """Policy iteration, from the last policy."""
        states = np.arange(len(transition))
        earned = (transition * reward).sum(axis=2) * self._goes_on[:, None]
        onward = self._discount * transition * self._goes_on[:, None, None]
        while True:
            chosen = states, self._policy
            q = earned + onward @ np.linalg.solve(
                np.eye(len(states)) - onward[chosen], earned[chosen]
            )
            better = q.max(axis=1) > q[chosen] + 1e-9 * np.abs(q).max()
            if not better.any():
                return
            self._policy = np.where(better, q.argmax(axis=1), self._policy)


class Exploit(_ModelBased):
    """At every step, the best action for the posterior's mean world. It never explores on purpose.

    Args:
        prior: a problem, whose worlds are the hypotheses; or one world, with `counts`.
        counts: a Dirichlet prior `[state, action, next state]` for the transitions, which is then
            updated exactly. The world gives only the rewards and the labels.
    """

    def _update_policy(self) -> None:
        counts = self._tables @ self._weights if self._counts is None else self._counts
        mean = counts / np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
        # Where both depend on the world, the mean of chance × reward is no product of means.
        rewards = self._earned if self._counts is None else self._rewards
        self._plan_for(mean, rewards @ self._weights)


class PosteriorSampling(_ModelBased):
    """Strens (2000): follow the best policy of one world drawn from the posterior, then draw again.

    It draws every 1 / (1 − discount) steps. The arguments are those of `Exploit`.
    """

    def _update_policy(self) -> None:
        if self._steps % round(1 / (1 - self._discount)):
            return
        world = self._rng.choice(len(self._weights), p=self._weights / self._weights.sum())
        transition = self._tables[..., world]
        if self._counts is not None:
            drawn = self._rng.gamma(self._counts)
            transition = drawn / np.maximum(drawn.sum(axis=2, keepdims=True), 1e-300)
        self._plan_for(transition, self._rewards[..., world])
