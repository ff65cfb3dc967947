"""Harvest a fish stock of unknown growth and capacity, starting from a log of past seasons."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

STOCKS = {"collapsed": 5, "low": 20, "fair": 40, "good": 65, "rich": 100}  # thousand tonnes
HARVESTS = {"close": 0.0, "fish lightly": 0.25, "fish hard": 0.5}  # share of the stock


def fish_stock(growth, capacity):
    stock = np.array(list(STOCKS.values()))
    catch = np.outer(stock, list(HARVESTS.values()))  # [stock, harvest]
    left = stock[:, None] - catch
    expected = left * (1 + growth) / (1 + growth * left / capacity)  # Beverton and Holt
    closeness = jnp.exp(-0.5 * (jnp.log(stock / expected[..., None]) / 0.35) ** 2)
    transition = closeness / closeness.sum(axis=2, keepdims=True)
    return mc.MDP(transition, catch, 0.95, start="fair", states=STOCKS, actions=HARVESTS)


def fishery():
    growth = numpyro.sample("growth", dist.LogNormal(np.log(0.7), 0.7))
    return fish_stock(growth, numpyro.sample("capacity", dist.Uniform(40, 160)))


# Twelve simulated seasons stand in for the records. Real ones would come from mc.read_log("….csv").
truth, rng, stock, seasons = fish_stock(growth=0.9, capacity=110), np.random.default_rng(0), 2, []
for harvest in rng.integers(2, size=12):
    chances = np.asarray(truth.transition[stock, harvest], float)
    stock = rng.choice(len(STOCKS), p=chances / chances.sum())
    seasons.append((truth.actions[harvest], truth.states[stock]))

plan = mc.plan(mc.condition_on(fishery, [seasons]), 300, max_iterations=8, max_nodes=4)
print(plan)
for name, draws in plan.problem.draws.items():
    print(f"{name}: {draws.mean():.2f} ± {draws.std():.2f}")
print(
    f"In the true stock it is worth {mc.evaluate(plan.graph, truth)[0]:.1f} of "
    f"{mc.solve(truth).upper:.1f}."
)
mc.draw(plan.graph).save("fishery.svg")
