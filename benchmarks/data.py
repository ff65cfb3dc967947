"""Planning with data: from today, for a fleet, against test worlds, and how often bounds hold.

Run it with the names of the parts that you want: pricing, fleet, river, coverage. River swim needs
MCBRL_DATA to name a folder with riverswim/, from Su and Petrik (2023).
"""

import os
import sys
import time
from contextlib import contextmanager
from functools import cache
from itertools import product
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import mcbrl_ppl as mc

BUYS = {105: 0.35, 120: 0.3, 139: 0.25, 161: 0.2, 190: 0.15, 230: 0.1, 300: 0.05}
UNITS, TRIALS, SEEDS = 2000, 10, 100


@contextmanager
def timed(name):
    wall, processor = time.monotonic(), time.process_time()
    yield
    spent = time.monotonic() - wall, time.process_time() - processor
    print("{}: {:.1f} s, with {:.1f} s of processor time".format(name, *spent), flush=True)


def sale():
    """Ten items in ten weeks, after Gallego and van Ryzin (1994)."""
    rate = numpyro.sample("rate", dist.Gamma(2.0, 2 / np.e))

    def step(state, price):
        demand = numpyro.sample("demand", mc.binned(dist.Poisson(rate * BUYS[price]), range(11)))
        sold = jnp.minimum(demand, state.stock)
        return mc.Step({"stock": state.stock - sold}, price * sold)

    variables, prices = {"stock": range(11)}, {"price": list(BUYS)}
    return mc.Dynamics(step, variables, prices, discount=1, horizon=10, start={"stock": 10})


def pricing():
    cases = ([10, 8, 7, 5], "724.843 at 190"), ([10] * 4, "310.599 at 105")
    for (stocks, exact), sampling in product(cases, ("independent", "balanced")):
        log = mc.read_log({"week": [1, 2, 3, 4], "stock": stocks, "price": [120] * 3 + [None]})
        with timed(f"Pricing, {10 - stocks[-1]} sold, {sampling}"):
            plan = mc.plan(sale, log=log, sampling=sampling)
        own = plan.certificate
        print(
            f"  exact {exact}; planned {own.sample_value:.3f} at {plan.advise().action}; held out "
            f"{own.fresh_value:.1f} ± {own.fresh_standard_error:.1f}; certified within "
            f"{own.relative_regret:.2%}"
        )


def presses():
    usual = numpyro.sample("usual", dist.Uniform(0.05, 0.95))
    strength = numpyro.sample("strength", dist.Uniform(1, 20))
    risk = numpyro.sample("risk", dist.Beta(strength * usual, strength * (1 - usual)))
    rows = [[1 - risk, risk], [1, 0]]
    labels = {"states": ["fine", "jammed"], "actions": ["fast", "slow"]}
    return mc.MDP([rows, rows], [[[2, -3], [0.5, 0.5]]], 0.9, **labels)


def fleet():
    rng = np.random.default_rng(0)
    is_jammed = rng.random((UNITS, TRIALS)) < rng.beta(1.5, 3.5, (UNITS, 1))
    outcomes = np.where(is_jammed, "jammed", "fine").ravel()
    units = np.arange(UNITS).repeat(TRIALS)
    log = mc.read_log({"unit": units, "action": ["fast"] * len(units), "observation": outcomes})
    with timed(f"Planning from {UNITS:,} units"):
        plan = mc.plan(presses, log=log, per_unit=["risk"])
    with timed("Advising them"):
        table = plan.advise(log).to_frame()

    jams, counts = is_jammed.sum(axis=1), np.arange(TRIALS + 1)[:, None]
    usual, strength = (a.ravel() for a in np.mgrid[0.05:0.95:901j, 1:20:381j])
    logs = stats.betabinom.logpmf(counts, TRIALS, strength * usual, strength * (1 - usual))
    weights = special.softmax(np.bincount(jams, minlength=TRIALS + 1) @ logs)
    spread = usual * (1 - usual) / (strength + 1)  # of a new unit's risk, given the shared sites
    for name, values, more in (
        ("usual", usual, 0),
        ("strength", strength, 0),
        ("risk", usual, spread),
    ):
        mean, draws = weights @ values, plan.problem.draws[name]
        deviation = np.sqrt(weights @ ((values - mean) ** 2 + more))
        print(
            f"  {name}: {draws.mean():.4f} ± {draws.std():.4f}; exact {mean:.4f} ± {deviation:.4f}"
        )
    risks = ((strength * usual + counts) / (strength + TRIALS)) @ weights
    errors = np.abs(table["risk mean"] - risks[jams])
    print(f"  each unit's mean risk: off by {errors.mean():.4f}, and at most {errors.max():.4f}")
    print(f"  certified within {plan.certificate.relative_regret:.2%}")


def river():
    folder = Path(os.environ.get("MCBRL_DATA", "missing")) / "riverswim"
    if not folder.is_dir():
        print("River swim: left out, since MCBRL_DATA has no riverswim/")
        return
    with timed("River swim"):
        how = {"discount": 0.9, "horizon": 50, "start": folder / "initial.csv"}
        training, test = (mc.load_worlds(folder / f"{n}.csv", **how) for n in ("training", "test"))
        own = mc.plan(training, test=test).certificate
    print(f"  {own.fresh_value:.3f} on the test worlds, certified within {own.relative_regret:.2%}")


def arms(chances, horizon):
    rows = [[1 - chance, chance] for chance in chances]
    return mc.MDP([rows, rows], [[[0, 1]]], 1, horizon=horizon, start=0)


def bandit(counts, horizon):
    """Each arm has a Beta prior, with these (wins, losses)."""
    draws = [numpyro.sample(f"p{arm}", dist.Beta(*own)) for arm, own in enumerate(counts)]
    return arms(draws, horizon)


@cache
def best_value(counts, steps):
    """The Bayes-optimal value, by recursion over the counts."""

    def after(arm, won, lost):
        own = counts[arm][0] + won, counts[arm][1] + lost
        return best_value((*counts[:arm], own, *counts[arm + 1 :]), steps - 1)

    return steps and max(
        (wins * (1 + after(arm, 1, 0)) + losses * after(arm, 0, 1)) / (wins + losses)
        for arm, (wins, losses) in enumerate(counts)
    )


def quadrature(counts, steps):
    """Worlds on which any policy's mean value is exact, as that is a polynomial in each chance."""
    rules = [special.roots_sh_jacobi(steps // 2 + 1, sum(own) - 1, own[0]) for own in counts]
    nodes, weights = (list(product(*part)) for part in zip(*rules, strict=True))
    return mc.compile_worlds([arms(own, steps) for own in nodes], weights=np.prod(weights, axis=1))


def coverage(num_samples=50, steps=10):
    """Each seed draws new worlds to plan on and to certify against, from one compiled sampler."""
    log, counts = [[(0, 1), (0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]], ((3, 3), (2, 2))
    settings = {"max_iterations": 20, "effort": 0.02}
    logged = mc.plan(bandit, 2, model_args=[((1, 1), (1, 1)), steps + 6], log=log, **settings)
    sources = {
        "from a log": (logged.problem, SEEDS),
        "as a prior": (mc.compile_prior(bandit, 2, model_args=[counts, steps]), SEEDS // 10),
    }
    exact = quadrature(counts, steps)
    for name, (source, seeds) in sources.items():
        rows = []
        with timed(f"Coverage, {name}"):
            for seed in range(seeds):
                solution = mc.solve(source.fresh(num_samples, seed=seed), max_iterations=20)
                graph = mc.policy_graph(solution)
                own = mc.certify(
                    graph, solution, seed=seed, effort=settings["effort"], num_fresh=4000
                )
                regret = best_value(counts, steps) - mc.evaluate(graph, exact) @ exact.weights
                rows.append((regret, own.regret))
        regrets, bounds = np.transpose(rows)
        print(
            f"  covered in {(regrets <= bounds).sum()} of {seeds} at a claimed 95%; mean regret "
            f"{regrets.mean():.4f}, mean bound {bounds.mean():.4f}, least margin "
            f"{(bounds - regrets).min():.4f}"
        )


PARTS = {part.__name__: part for part in (pricing, fleet, river, coverage)}

if __name__ == "__main__":
    for wanted in sys.argv[1:] or PARTS:
        PARTS[wanted]()
