"""Finite horizons: the two-armed trial, the cost of compiling, and a long run of Chain."""

import argparse
import resource
import time
import tracemalloc

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc


def trial_world(cure) -> mc.MDP:
    rows = jnp.stack([1 - cure, cure], axis=-1)  # [treatment, outcome]
    return mc.MDP(jnp.stack([rows, rows]), [[[0, 1]]], discount=1, horizon=10)


def trial() -> mc.MDP:
    return trial_world(numpyro.sample("cure", dist.Uniform(jnp.zeros(2), 1)))


def measure_trial() -> None:
    points, weights = np.polynomial.legendre.leggauss(31)
    rates = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2) / 2 + 0.5
    exact = mc.compile_prior(trial, samples={"cure": rates})
    for seed in range(5):
        graph = mc.policy_graph(mc.solve(mc.compile_prior(trial, 1000, seed=seed)))
        value = np.average(mc.evaluate(graph, exact), weights=np.outer(weights, weights).ravel())
        print(f"Trial, seed {seed}: {len(graph)} nodes, worth {value:.6f} of 6.021786", flush=True)


def long_chain() -> mc.MDP:
    return mcbrl_models.chain().replace(horizon=1000, discount=1)


def measure_compiling() -> None:
    priors = {"no horizon": lambda: mcbrl_models.chain().replace(), "1,000 steps": long_chain}
    for name, prior in priors.items():
        seconds = []
        for _ in range(3):
            started = time.perf_counter()
            mc.compile_prior(prior, 10_000)
            seconds.append(time.perf_counter() - started)
        tracemalloc.start()
        mc.compile_prior(prior, 10_000)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"Compiling 10,000 worlds, {name}: {min(seconds):.2f} s, {peak:.1f} MB", flush=True)


def measure_chain(limit: dict) -> None:
    problem = mc.compile_prior(long_chain, 100)
    solution = mc.solve(problem, **limit)
    started, graph = time.perf_counter(), mc.policy_graph(solution)
    print(solution, f"The graph took {time.perf_counter() - started:.1f} s.", sep="\n")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:,.0f} MB")
    endless = mc.policy_graph(mc.solve(mc.compile_prior(mcbrl_models.chain, 100), **limit))
    fresh = problem.fresh(1000)
    for name, own in (("For the horizon", graph), ("For the endless task", endless)):
        values = [mc.evaluate(own, worlds).mean() for worlds in (problem, fresh)]
        print(f"{name}: {len(own):,} nodes, {values[0]:.1f} on its worlds, {values[1]:.1f} fresh")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    options = parser.parse_args()
    measure_chain({"time_limit": options.seconds})
    measure_trial()
    measure_compiling()
