"""Belief policies and passive adaptive management on fresh worlds, with what a step costs.

    python benchmarks/belief_policies.py [potoroo chain ...] [--data path/to/data]

Where the prior is Dirichlet, both are paired with the agent that is greedy on the exact posterior.
`data` is a folder with `reference/bbrl.npz`, which adds the tasks gc, gdl and grid.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import bbrl_tasks
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.agents.base import Runner
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.belief_policy import best_belief_policy
from mcbrl_ppl._policies.gaps import KnownValues, step_cost, usual_steps
from mcbrl_ppl._policies.passive import passive_chooser
from mcbrl_ppl._policies.simulated_values import RunDesign, run_values
from mcbrl_ppl._support.machine import all_cores

POTOROO_PAY = (np.array([[0.0], [20.0]]) - [0, 1, 2, 2.36, 3.36, 4.36])[..., None]


def potoroo() -> mc.MDP:
    """From the Universal Adaptive Management Solver: every transition is uniform."""
    high = numpyro.sample("high", dist.Uniform(0, 1).expand([2, 6]))
    return mc.MDP(jnp.stack([1 - high, high], axis=-1), POTOROO_PAY, 0.9)


class Greedy:
    """Runs that each solve the mean world of their exact Dirichlet posterior at every step."""

    def __init__(self, counts, reward, discount, setting) -> None:
        self.counts = np.repeat(counts[None], len(setting.start), axis=0).astype(float)
        self.reward, self.discount, self.state = reward, discount, setting.start.copy()
        self.policy = np.zeros(self.counts.shape[:2], int)

    def act(self, runs):
        mean = self.counts[runs] / self.counts[runs].sum(axis=-1, keepdims=True)
        earned, policy = (mean * self.reward).sum(axis=-1), self.policy[runs]
        run, state = np.indices(policy.shape)
        while True:
            matrix = np.eye(len(self.reward)) - self.discount * mean[run, state, policy]
            values = np.linalg.solve(matrix, earned[run, state, policy][..., None])
            q = earned + self.discount * (mean @ values[:, None])[..., 0]
            if not (is_better := q.max(axis=2) > values[..., 0] + 1e-9).any():
                self.policy[runs] = policy
                return self.policy[runs, self.state[runs]]
            policy = np.where(is_better, q.argmax(axis=2), policy)

    def update(self, runs, action, full_obs, reward) -> None:
        self.counts[runs, self.state[runs], action, full_obs] += 1
        self.state[runs] = full_obs


def timed(function, *args):
    began = time.process_time()
    return function(*args), time.process_time() - began


def measure(name, model, dirichlet, options) -> None:
    problem = mc.compile_prior(model, 1000)
    solution = mc.solve(problem, max_iterations=options.rounds)
    policy, choosing = timed(best_belief_policy, solution, 0)
    passive, building = timed(passive_chooser, record_of(problem), 0)
    print(f"{name}, after {len(solution.history) - 1} rounds\n{policy}")
    print(f"  Found in {choosing:.1f} s of processor time, and passive in {building:.1f} s.")
    choosers = {"passive": passive, "belief": policy.__chooser__()}
    runners = {key: ChooserAgent(own).__runner__() for key, own in choosers.items() if own}
    if dirichlet:
        runners = {"greedy": Runner(partial(Greedy, *dirichlet, problem.discount), 512), **runners}
    fresh, first = record_of(problem.fresh(options.runs)), None
    design = RunDesign.spread(fresh.weights, options.runs, np.random.default_rng(0))
    with all_cores() as workers:
        known = KnownValues.of(fresh, 5, workers)
        for key, runner in runners.items():
            values, seconds = timed(run_values, runner, known, design, workers)
            first = values if first is None else first
            error = (values - first).std() / np.sqrt(options.runs)
            counted = options.runs * usual_steps(fresh.tables) * step_cost(runner, fresh.tables)
            print(
                f"  {key:8}{values.mean():10.3f}, {(values - first).mean():+.3f} ± {error:.3f}; "
                f"{options.runs:,} runs in {seconds:.1f} s, counted as {counted / 1e9:.1f} s"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, help="of the solve, in place of its time limit")
    options = parser.parse_args()
    tasks = {"potoroo": (potoroo, (np.ones((2, 6, 2)), POTOROO_PAY))}
    for name in ("chain", "trial", "ricker", "perishable", "tiger"):
        tasks[name] = getattr(mcbrl_models, name), None
    for name in bbrl_tasks.TASKS if options.data else ():
        tables = bbrl_tasks.load(options.data, name)
        tasks[name] = partial(bbrl_tasks.prior, *tables), tables
    for name in options.tasks or tasks:
        measure(name, *tasks[name], options)
