"""Whole plans for problems of real size, with the time of each stage and the peak memory.

python benchmarks/real_sizes.py [NAME ...] [--total-time SECONDS] [--report]

Each plan runs in a process of its own, after the kernels have been compiled.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc


def inventory(capacity, orders=3, horizon=None):
    """Two products with unknown demand, and a fixed cost for each order."""
    mean = numpyro.sample("mean", dist.Uniform(0.5, 2.5).expand([2]))

    def step(state, order):
        first, second = order // orders, order % orders
        demand = [
            numpyro.sample(f"demand{i}", mc.binned(dist.Poisson(mean[i]), range(5))) for i in (0, 1)
        ]
        x, y = jnp.minimum(state.x + first, capacity), jnp.minimum(state.y + second, capacity)
        sold_x, sold_y = jnp.minimum(x, demand[0]), jnp.minimum(y, demand[1])
        cost = 2 * (first + second) + 1.0 * (order > 0) + 0.3 * (x - sold_x + y - sold_y)
        return mc.Step({"x": x - sold_x, "y": y - sold_y}, reward=4 * sold_x + 5 * sold_y - cost)

    stock, discount = range(capacity + 1), 1 if horizon else 0.95
    actions = {"order": range(orders**2)}
    return mc.Dynamics(step, {"x": stock, "y": stock}, actions, discount=discount, horizon=horizon)


def machine(levels):
    """Three parts that wear at unknown rates, of which one can be mended at a time."""
    wear = numpyro.sample("wear", dist.Uniform(0.05, 0.5).expand([3]))

    def step(state, fix):
        worn = [state[i] + numpyro.sample(f"wears{i}", dist.Bernoulli(wear[i])) for i in range(3)]
        after = [jnp.where(fix == i + 1, 0, jnp.minimum(worn[i], levels - 1)) for i in range(3)]
        reward = 10 - 4.0 * (fix > 0) - 6 * sum(after) / levels
        return mc.Step(dict(zip("abc", after, strict=True)), reward)

    return mc.Dynamics(
        step, {part: range(levels) for part in "abc"}, {"fix": range(4)}, discount=0.95
    )


def stall():
    """That of the tutorial."""
    mean = numpyro.sample("mean", dist.Uniform(1, 7))

    def step(state, bake):
        demand = numpyro.sample("demand", mc.binned(dist.Poisson(mean), range(9)))
        sold = jnp.minimum(demand, bake)
        return mc.Step(reward=20 * sold - 8 * bake, observation=sold)

    return mc.Dynamics(step, variables={}, actions={"bake": range(9)}, discount=0.9)


def leave_five(now):
    return max(now.stock - 5, 0)


def every_two_years(now):
    if now.observation == "found":
        return "repair"
    return "inspect" if now.last_action == "wait" else "wait"


def rules(**baselines):
    return {"policy": "estimates", "baselines": baselines}


mallards = mcbrl_models.mallards
TASKS = {
    "stall": (stall, rules()),
    "ricker": (mcbrl_models.ricker, rules(leave_five=leave_five)),
    "perishable": (mcbrl_models.perishable, rules()),
    "crack": (mcbrl_models.fatigue_crack, rules(every_two_years=every_two_years)),
    "pricing": (mcbrl_models.pricing, rules()),
    "mallard-belief": (mallards, {"sampling": "exact", "policy": "belief"}),
    "mallard-estimates": (mallards, {"sampling": "exact", "policy": "estimates"}),
    "mallard-graph": (mallards, {"sampling": "exact"}),
    "inventory-18": (partial(inventory, 18), {}),
    "inventory-9-10": (partial(inventory, 9, 10), {}),
    "inventory-horizon": (partial(inventory, 5, horizon=120), {"policy": "belief"}),
    "machine-20": (partial(machine, 20), {"num_samples": 200}),
}


def measure(name, total_time, writes_report):
    model, options = TASKS[name]
    began = time.perf_counter()
    plan = mc.plan(model, total_time=total_time, **options)
    taken, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    stages = ", ".join(
        f"{stage} {seconds:.1f}" for stage, seconds in vars(plan)["_seconds"].items()
    )
    text = f"== {name}: {taken:.1f} s ({stages}), {time.process_time():.0f} s of processor time, "
    text += f"{peak / 1e6:.2f} GB"
    if writes_report:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            plan.report(folder)
            text += f", report {time.perf_counter() - began:.1f} s"
    return f"{text}\n{plan}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS), metavar="NAME")
    parser.add_argument("--total-time", type=float)
    parser.add_argument("--report", action="store_true")
    given = parser.parse_args()
    for task in given.names:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(
                process.submit(measure, task, given.total_time, given.report).result(), flush=True
            )
