"""The priors of BBRL (Castronovo, Ernst, Couëtoux and Fonteneau, 2016), and its simple agents."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

TASKS = "gc", "gdl", "grid"
DISCOUNT = 0.95


def load(data: Path, task: str, is_flat: bool = False):
    """The Dirichlet counts and the rewards, each [state, action, next state]."""
    saved = np.load(data / "reference" / "bbrl.npz")
    return saved[f"{task}_theta" + "_inaccurate" * is_flat], saved[f"{task}_reward"]


def prior(counts, reward):
    """A Dirichlet for each row, over the next states that have a count."""
    cells = np.nonzero(counts)
    weight = numpyro.sample("weight", dist.Gamma(counts[cells]))
    table = jnp.zeros(counts.shape).at[cells].set(weight)
    return mc.MDP(table / table.sum(axis=-1, keepdims=True), reward, DISCOUNT)


class Bonus(mc.Agent):
    """Greedy on the exact posterior's mean, with a reward of `bonus` / (1 + a row's counts)."""

    def __init__(self, counts, reward, bonus: float) -> None:
        self.prior, self.reward, self.bonus = counts, reward, bonus

    def reset(self, start=None, *, seed=0) -> None:
        self.counts, self.state = self.prior.copy(), start
        self.policy = np.zeros(len(self.prior), int)

    def act(self) -> int:
        totals, states = self.counts.sum(axis=2), np.arange(len(self.counts))
        mean = self.counts / totals[..., None]
        earned = (mean * self.reward).sum(axis=2) + self.bonus / (1 + totals)
        while True:
            own = states, self.policy
            values = np.linalg.solve(np.eye(len(states)) - DISCOUNT * mean[own], earned[own])
            q = earned + DISCOUNT * mean @ values
            if not (is_better := q.max(axis=1) > values + 1e-9).any():
                return self.policy[self.state]
            self.policy = np.where(is_better, q.argmax(axis=1), self.policy)

    def observe(self, action, observation, reward=0.0) -> None:
        self.counts[self.state, action, observation] += 1
        self.state = observation
