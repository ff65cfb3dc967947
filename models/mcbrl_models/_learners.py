"""Classic learners for MDPs, as baselines. They use nothing but the public agent interface."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from random import Random
from typing import Any

import numpy as np

import mcbrl_ppl as mc

_NEARLY_ONE = 1 - 1e-9


class _Learner(mc.Agent):
    """An agent that must be told its start by `reset` before it acts."""

    _is_reset = False

    def _require_reset(self) -> None:
        if not self._is_reset:
            raise mc.MCBRLError("Call reset first, with the state in which the run starts.")


class QLearning(_Learner):
    """ε-greedy, from values of 0, with a constant learning rate.

    Args:
        actions: their labels.
        discount: γ.
        epsilon: the probability of a random action.
        learning_rate: the weight of each new step.
        available: whether `(state, action)` may be taken. By default every action may.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agent = mcbrl_models.QLearning(["a", "b"], 0.95)
        >>> mc.simulate(agent, mcbrl_models.chain_world(), steps=10).rewards.shape
        (1, 1, 10)
    """

    def __init__(
        self,
        actions: Sequence[Hashable],
        discount: float,
        *,
        epsilon: float = 0.1,
        learning_rate: float = 0.1,
        available: Callable[[Any, Any], bool] | None = None,
    ) -> None:
        self.actions, self.discount = tuple(actions), discount
        self.epsilon, self.learning_rate = epsilon, learning_rate
        self.available = available

    def reset(self, start: Hashable = None, *, seed: int = 0) -> None:
        self._q: dict[Hashable, dict[Hashable, float]] = {}
        self._random, self._is_reset = Random(seed), True
        self.next_episode(start)

    def next_episode(self, start: Hashable = None) -> None:
        self._require_reset()
        self._state, self._here = start, self._values(start)

    def act(self) -> Hashable:
        self._require_reset()
        if not self._here:
            raise mc.MCBRLError(f"No action is available in state {self._state!r}.")
        least = -np.inf if self._random.random() < self.epsilon else max(self._here.values())
        return self._random.choice([action for action, q in self._here.items() if q >= least])

    def observe(self, action: Hashable, observation: Hashable, reward: float = 0.0) -> None:
        self._require_reset()
        if action not in self._here:
            raise mc.MCBRLError(f"The action {action!r} is not available in state {self._state!r}.")
        values, self._state, self._here = self._here, observation, self._values(observation)
        # A terminal state may have no action.
        target = reward + self.discount * max(self._here.values(), default=0.0)
        values[action] += self.learning_rate * (target - values[action])

    def _values(self, state: Hashable) -> dict[Hashable, float]:
        if state not in self._q:
            self._q[state] = {
                action: 0.0
                for action in self.actions
                if self.available is None or self.available(state, action)
            }
        return self._q[state]


def _dense(table: Any, is_pair: Any) -> Any:
    """[state, action, next state], with 0 in the rows that are ignored, whatever they held."""
    shape, kept = (*is_pair.shape, len(is_pair)), is_pair[..., None]
    if not isinstance(table, mc.Sparse):
        return np.where(kept, np.broadcast_to(np.atleast_3d(table), shape), 0.0)
    index, value = np.broadcast_arrays(table.index, np.where(kept, table.value, 0.0))
    dense, listed = np.zeros(shape), np.nonzero(value)
    np.add.at(dense, (*listed[:2], index[listed]), value[listed])
    return dense


def _policy_iteration(earned: Any, onward: Any, policy: Any) -> Any:
    """[state], the best action. `earned[state, action]` is −inf where that is not available."""
    states = np.arange(len(earned))
    while True:
        chosen = states, policy
        q = earned + onward @ np.linalg.solve(np.eye(len(states)) - onward[chosen], earned[chosen])
        better = q.max(axis=1) > q[chosen] + 1e-9 * np.abs(q[np.isfinite(q)]).max()
        if not better.any():
            return policy
        policy = np.where(better, q.argmax(axis=1), policy)


def _backward_induction(earned: Any, onward: Any, steps: int) -> Any:
    """[steps left − 1, state], the best action."""
    policy, values = np.empty((steps, len(earned)), int), np.zeros(len(earned))
    for row in policy:
        q = earned + onward @ values
        row[:], values = q.argmax(axis=1), q.max(axis=1)
    return policy


def _number(kind: str, label: Hashable, labels: Sequence[Hashable]) -> int:
    if label not in labels:
        choices = ", ".join(map(repr, labels[:12])) + ", …" * (len(labels) > 12)
        raise mc.MCBRLError(f"There is no {kind} {label!r}. Choose from: {choices}.")
    return labels.index(label)


class _TableLearner(_Learner):
    """Keeps a posterior over transitions, and acts as if one table were the truth."""

    def __init__(self, prior: mc.MOMDP | mc.World, *, counts: Any = None) -> None:
        worlds = (
            [prior.world(k) for k in range(prior.num_samples)]
            if isinstance(prior, mc.MOMDP)
            else [prior]
        )
        if isinstance(worlds[0], mc.POMDP) or isinstance(worlds[0].transition, mc.Sparse):
            raise mc.MCBRLError(
                f"{type(self).__name__} needs MDPs that are small enough to be dense."
            )
        self._states, self._actions, self._discount = prior.states, prior.actions, prior.discount
        self._horizon = prior.horizon
        goes_on = np.array([[state not in worlds[0].terminal] for state in prior.states])
        is_pair = prior.available & goes_on
        self._allowed = is_pair | ~goes_on  # [s, a]; where runs have ended, any action will do
        # Both are [s, a, s', k].
        self._tables = np.stack([_dense(world.transition, is_pair) for world in worlds], axis=-1)
        self._rewards = np.stack([_dense(world.reward, is_pair) for world in worlds], axis=-1)
        self._earned = (self._tables * self._rewards).sum(axis=2, keepdims=True)  # [s, a, 1, k]
        self._prior_weights = prior.weights if isinstance(prior, mc.MOMDP) else np.ones(1)
        self._prior_counts = None
        if counts is not None:
            self._prior_counts = _dense(np.broadcast_to(counts, self._tables.shape[:3]), is_pair)

    def __deepcopy__(self, _: Any) -> Any:
        """`reset` replaces all that changes, so copies can share the tables."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def reset(self, start: Hashable = None, *, seed: int = 0) -> None:
        self._weights, self._is_reset = self._prior_weights.copy(), True
        self._counts = None if self._prior_counts is None else self._prior_counts.copy()
        self._rng, self._steps = np.random.default_rng(seed), 0
        self._policy = self._allowed.argmax(axis=1)[None]  # [steps left − 1, s], or one row for all
        self.next_episode(start)

    def next_episode(self, start: Hashable = None) -> None:
        self._require_reset()
        self._state, self._steps_left = _number("state", start, self._states), self._horizon
        self._episode_start = self._steps

    def act(self) -> Hashable:
        self._require_reset()
        if self._steps_left == 0:
            raise mc.MCBRLError(
                f"The agent has taken all {self._horizon:,} steps of its horizon. Call "
                "next_episode or reset."
            )
        self._update_policy()
        return self._actions[self._policy[(self._steps_left or 1) - 1, self._state]]

    def observe(self, action: Hashable, observation: Hashable, reward: float = 0.0) -> None:
        self._require_reset()
        taken = _number("action", action, self._actions)
        move = self._state, taken, _number("state", observation, self._states)
        if self._counts is not None:
            self._counts[move] += 1
        elif (weights := self._weights * self._tables[move]).any():
            self._weights = np.where(weights > 1e-250, weights / weights.sum(), 0.0)
        self._state, self._steps = move[2], self._steps + 1
        if self._steps_left:
            self._steps_left -= 1

    @abstractmethod
    def _update_policy(self) -> None: ...

    def _plan_for(self, transition: Any, reward: Any) -> None:
        """Both are [s, a, s'], and 0 in the rows that are ignored."""
        earned = np.where(self._allowed, (transition * reward).sum(axis=2), -np.inf)
        onward = self._discount * transition
        if self._steps_left is None:
            # A mean or a drawn table can have a cycle that never ends, and so no finite values.
            onward *= _NEARLY_ONE if self._discount == 1 else 1.0
            self._policy = _policy_iteration(earned, onward, self._policy[0])[None]
        else:
            self._policy = _backward_induction(earned, onward, self._steps_left)


class Exploit(_TableLearner):
    """At every step, the best action for the posterior's mean world. It never explores on purpose.

    Args:
        prior: a problem, whose worlds are the worlds; or one world, with `counts`.
        counts: a Dirichlet prior `[state, action, next state]` for the transitions, which is then
            updated exactly. The world gives all but the transitions.

    Example:
        >>> import mcbrl_models
        >>> agent = mcbrl_models.Exploit(mcbrl_models.chain_world())
        >>> agent.reset(0)
        >>> agent.act()
        'a'
    """

    def _update_policy(self) -> None:
        counts = self._tables @ self._weights if self._counts is None else self._counts
        mean = counts / np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
        # Where both depend on the world, the mean of probability × reward is no product of means.
        rewards = self._earned if self._counts is None else self._rewards
        self._plan_for(mean, rewards @ self._weights)


class PosteriorSampling(_TableLearner):
    """Strens (2000): follow the best policy of one world drawn from the posterior, then draw again.

    It draws every 1 / (1 − discount) steps. With a horizon it counts them from the start of each
    episode. A discount of 1 means one draw an episode.

    Args:
        prior, counts: as in `Exploit`.

    Example:
        >>> import mcbrl_models
        >>> agent = mcbrl_models.PosteriorSampling(mcbrl_models.chain_world())
        >>> agent.reset(0)
        >>> agent.act()
        'a'
    """

    def _update_policy(self) -> None:
        is_episodic = self._horizon is not None or self._discount == 1
        taken = self._steps - is_episodic * self._episode_start
        if taken and (self._discount == 1 or taken % round(1 / (1 - self._discount))):
            return
        world = self._rng.choice(len(self._weights), p=self._weights / self._weights.sum())
        transition = self._tables[..., world]
        if self._counts is not None:
            drawn = self._rng.gamma(self._counts)
            transition = drawn / np.maximum(drawn.sum(axis=2, keepdims=True), 1e-300)
        self._plan_for(transition, self._rewards[..., world])
