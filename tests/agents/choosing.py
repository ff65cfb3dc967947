"""What the tests of policies that read the posterior share."""

import numpy as np
from hypothesis import strategies as st

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.gaps import KnownValues
from mcbrl_ppl._policies.simulated_values import RunDesign, run_values
from mcbrl_ppl._policies.situations import Situations
from mcbrl_solver.base.workers import Workers
from tests import oracles


@st.composite
def varied_worlds(draw, kinds=("mdp", "pomdp", "mixed")):
    """Four worlds, which may have endings, a horizon and unavailable actions."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind = draw(st.sampled_from(kinds))
    size = draw(st.integers(2, 4) if kind == "mdp" else st.sampled_from([2, 3, 19]))
    worlds = oracles.random_worlds(
        rng, kind, size, 4, actions=3, ends=draw(st.booleans()),
        sparsity=draw(st.sampled_from([0.0, 0.9])),
    )  # fmt: skip
    mask = rng.random((size, 3)) < 0.7
    mask[np.arange(size), rng.integers(3, size=size)] = True
    available = mask[np.arange(size) % {"mdp": size, "mixed": 2, "pomdp": 1}[kind]]
    horizon = draw(st.sampled_from([None, 4]))
    return [w.replace(available=available, horizon=horizon, discount=0.7) for w in worlds]


def values_of(chooser, problem, runs):
    """[run], each an estimate of the policy's value. Unavailable actions raise an error."""
    record, rng = record_of(problem), np.random.default_rng(0)
    design = RunDesign.spread(record.weights, runs, rng)
    with Workers(1) as workers:
        known = KnownValues.of(record, 7, workers)
        return run_values(ChooserAgent(chooser).__runner__(), known, design, workers)


def after(problem, steps, runs=1):
    """So many runs from visible state 0, which all took these (action, full observation) steps."""
    every = np.arange(runs)
    now = Situations.starting(problem, 0 * every, every)
    for action, full_obs in steps:
        now.update(every, np.full(runs, action), np.full(runs, full_obs))
    return now


def mdp_action_values(transition, reward, discount, steps=200):
    """[state, action], by value iteration."""
    q = np.zeros_like(reward)
    for _ in range(steps):
        q = reward + discount * transition @ q.max(axis=1)
    return q
