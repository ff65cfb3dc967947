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
