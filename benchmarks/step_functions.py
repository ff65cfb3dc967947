"""Time and memory of compiling step functions, and the values of the built-in ones.

    python benchmarks/step_functions.py [intersection | plain | growth | trial | machine | repairs]

Run `intersection` or `machine` alone for its peak memory.
"""

import itertools
import resource
import sys
import time

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc


def junction():
    """`mcbrl_models.intersection`, written as a step function. Cells are 2 m, and steps 1 s."""
    imperfection = numpyro.sample("imperfection", dist.Uniform(0, 1))
    reaction = numpyro.sample("reaction_time", dist.Uniform(0.5, 2))
    acceleration = numpyro.sample("acceleration", dist.Uniform(0.5, 3))
    braking = -numpyro.sample("deceleration", dist.Uniform(-3, -0.5))
    pushes = {"accelerate": 1, "hold": 0, "decelerate": -1}

    def their_next_speed(cell, speed):  # Krauss's model, with the stop line as the car in front
        gap, speed = 2 * jnp.maximum(11 - cell, 0), 2 * speed
        safe = jnp.sqrt((braking * reaction) ** 2 + 2 * braking * gap) - braking * reaction
        safe = jnp.where(cell > 11, 10, jnp.maximum(safe, 1))
        wanted = jnp.minimum(jnp.minimum(safe, speed + acceleration), 10)
        dawdle = (numpyro.sample("dawdle", dist.DiscreteUniform(0, 15)) + 0.5) / 16
        actual = jnp.maximum(wanted - imperfection * acceleration * dawdle, speed - braking)
        return numpyro.sample("speed", mc.rounded(actual / 2, range(6)))

    def reading(name, true, most):
        error = numpyro.sample(name, dist.Categorical(np.array([0.1, 0.8, 0.1]))) - 1
        return jnp.clip(true + error, 0, most)

    def step(state, action):
        works = numpyro.sample("works", dist.Bernoulli(0.9))
        speed = jnp.clip(state.speed + works * pushes[action], 0, 2)
        cell = jnp.minimum(state.cell + speed, 6)
        their_speed = their_next_speed(state.their_cell, state.their_speed)
        their_cell = jnp.minimum(state.their_cell + their_speed, 17)
        crashed = (cell >= 2) & (cell <= 5) & (their_cell >= 12) & (their_cell <= 16)
        return mc.Step(
            {"cell": cell, "speed": speed, "their_cell": their_cell, "their_speed": their_speed},
            reward=jnp.where(crashed, -500, jnp.where(cell == 6, 100, -5)),
            observation=(reading("cell", their_cell, 17), reading("pace", their_speed, 5)),
            done=crashed | (cell == 6),
        )

    def start():
        return {
            "their_cell": numpyro.sample("their_cell", dist.DiscreteUniform(0, 2)),
            "their_speed": numpyro.sample("their_speed", dist.DiscreteUniform(4, 5)),
        }

    sizes = {"cell": 7, "speed": 3, "their_cell": 18, "their_speed": 6}
    return mc.Dynamics(
        step, {name: range(size) for name, size in sizes.items()}, list(pushes), discount=0.99,
        start=start, hidden=["their_cell", "their_speed"], value_range=(-500, 100),
    )  # fmt: skip


def queue(states=1000, actions=4, outcomes=10):
    """In plain Python. The arrivals depend on the draw, the action and the state."""
    rate = numpyro.sample("rate", dist.Uniform(1, 5))

    def step(state, servers):
        patience = 1.0 if state.waiting < 20 else 20 / state.waiting
        arrivals = mc.binned(dist.Poisson(rate * (patience + servers / 4)), range(outcomes))
        waiting = max(state.waiting + numpyro.sample("arrivals", arrivals) - 2 * servers, 0)
        if waiting >= states:
            return mc.Step({"waiting": states - 1}, -100 - servers)
        return mc.Step({"waiting": waiting}, -min(waiting, 50) - servers)

    return mc.Dynamics(step, {"waiting": range(states)}, {"servers": range(actions)}, discount=0.95)


def worn_parts(levels):
    """A machine of three parts, which has `levels` cubed states."""
    wear = numpyro.sample("wear", dist.Uniform(0.05, 0.5).expand([3]))

    def step(state, mended):
        worn = [state[i] + numpyro.sample(f"wears {i}", dist.Bernoulli(wear[i])) for i in range(3)]
        after = [jnp.where(mended == i, 0, jnp.minimum(worn[i], levels - 1)) for i in range(3)]
        profit = 10 - 4 * (mended < 3) - 6 * sum(after) / levels
        return mc.Step(dict(zip("abc", after, strict=True)), profit)

    return mc.Dynamics(step, dict.fromkeys("abc", range(levels)), range(4), discount=0.95)


def hidden_parts(count):
    """Each part is left, replaced or inspected, so that an action is a tuple."""
    ages = np.array([[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]])
    blind, inspected = np.eye(3)[[0, 0, 0]], [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]
    moves, sensors = np.array([ages, ages[[0, 0, 0]], ages]), np.array([blind, blind, inspected])
    names = [f"part{i}" for i in range(count)]

    def step(state, action):
        after, seen = {}, []
        for name, now, done in zip(names, state, action, strict=True):
            after[name] = numpyro.sample(name, dist.Categorical(jnp.asarray(moves)[done, now]))
            reading = dist.Categorical(jnp.asarray(sensors)[done, after[name]])
            seen.append(numpyro.sample(f"{name} seen", reading))
        return mc.Step(after, -sum(action) - 9 * (sum(state) == 2 * count), tuple(seen))

    actions = list(itertools.product(range(3), repeat=count))
    return mc.Dynamics(step, dict.fromkeys(names, range(3)), actions, discount=0.8, hidden=names)


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def intersection():
    problem, seconds = timed(mc.compile_prior, junction, 300)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{problem}: {seconds:.1f} s, peak {peak:.1f} GB")
    built_in = mc.compile_prior(mcbrl_models.intersection, 300)
    (ours, seconds), (theirs, before) = (
        timed(mc.solve, each, max_iterations=2) for each in (problem, built_in)
    )
    print(f"Two rounds: {ours.lower:.4f} to {ours.upper:.4f} in {seconds:.0f} s")
    print(f"The built-in: {theirs.lower:.4f} to {theirs.upper:.4f} in {before:.0f} s")
    graph = mc.policy_graph(ours)
    one, other = (mc.world_losses(graph, each) for each in (problem, built_in))
    print(f"One graph's values in the two differ by {np.abs(one.value - other.value).max():.1e},")
    print(f"and those of knowing the world by {np.abs(one.best - other.best).max():.1e}")


def plain():
    problem, seconds = timed(mc.compile_prior, queue, 1000)
    print(f"{problem}: {seconds:.1f} s")
    seconds = sum(timed(problem.fresh, 1000, seed=seed)[1] for seed in range(20))
    print(f"20,000 fresh worlds: {seconds:.1f} s")


def growth():
    mc.compile_prior(queue, 10, model_args=[30])
    base = {"states": 200, "actions": 4, "outcomes": 10, "worlds": 1000}
    for name, size in base.items():
        sizes = [base | {name: size * factor} for factor in (1, 2, 4)]
        times = [timed(mc.compile_prior, queue, s.pop("worlds"), model_kwargs=s)[1] for s in sizes]
        print(f"{name:>8} {size} × 1, 2, 4: " + ", ".join(f"{seconds:.1f} s" for seconds in times))


def machine():
    for levels in (20, 40):
        problem, seconds = timed(mc.compile_prior, worn_parts, 200, model_args=[levels])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        further = sum(timed(problem.fresh, 32, seed=seed)[1] for seed in range(20)) / 20
        print(f"{problem}: {seconds:.1f} s, peak {peak:.1f} GB; {further:.3f} s for 32 more worlds")


def repairs():
    problem, seconds = timed(mc.compile_worlds, [hidden_parts(4)])
    print(f"{problem}: {seconds:.1f} s")


def trial():
    """Gauss–Legendre points, 31 a side, give a graph's true value exactly."""
    points, weights = np.polynomial.legendre.leggauss(31)
    a, b = np.meshgrid((points + 1) / 2, (points + 1) / 2)
    samples = {"cure_rate_A": a.ravel(), "cure_rate_B": b.ravel()}
    grid = mc.compile_prior(mcbrl_models.trial, samples=samples)
    for seed in range(5):
        plan = mc.plan(mcbrl_models.trial, seed=seed, num_fresh=1000)
        value = mc.evaluate(plan.graph, grid) @ np.outer(weights, weights).ravel() / 4
        print(f"Seed {seed}: true regret {38.562343 - value:.4f}, {len(plan.graph):,} nodes")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["intersection", "plain", "growth", "trial", "machine", "repairs"]:
        globals()[part]()
