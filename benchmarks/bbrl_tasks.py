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


def mean_world_values(counts, reward):
    """[run, state], by policy iteration in each run's posterior mean."""
    mean = counts / counts.sum(axis=-1, keepdims=True)
    earned, policy = (mean * reward).sum(axis=-1), np.zeros(counts.shape[:2], int)
    run, state = np.indices(policy.shape)
    while True:
        matrix = np.eye(len(reward)) - DISCOUNT * mean[run, state, policy]
        values = np.linalg.solve(matrix, earned[run, state, policy][..., None])
        q = earned + DISCOUNT * (mean @ values[:, None])[..., 0]
        if not (is_better := q.max(axis=2) > values[..., 0] + 1e-9).any():
            return values[..., 0]
        policy = np.where(is_better, q.argmax(axis=2), policy)


def quiet_returns(runs: mc.Runs, counts, reward):
    """[world, 1]. Each step's luck is replaced by its mean under the exact posterior.

    For any V, the return has the mean of V(b₀) + Σ γᵗ (E[r + γV(bₜ₊₁) | bₜ, aₜ] − V(bₜ)). Here V is
    the value of the posterior's mean world, which also stands for the steps beyond the last.
    """
    states, actions, run = runs.states[:, 0], runs.actions[:, 0], np.arange(len(runs.states))
    counts = np.repeat(counts[None], len(run), axis=0)
    total = now = mean_world_values(counts, reward)[run, states[:, 0]]
    for step, (state, action, arrival) in enumerate(
        zip(states.T, actions.T, states.T[1:], strict=False)
    ):
        row, expected, later = counts[run, state, action], 0.0, 0.0
        for other in np.argsort(-row, axis=1).T[: (row > 0).sum(axis=1).max()]:
            after = counts.copy()
            after[run, state, action, other] += 1
            value = mean_world_values(after, reward)[run, other]
            expected += (
                row[run, other]
                / row.sum(axis=1)
                * (reward[state, action, other] + DISCOUNT * value)
            )
            later += value * (other == arrival)
        total, now = total + DISCOUNT**step * (expected - now), later
        counts[run, state, action, arrival] += 1
    return total[:, None]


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
