"""Small worlds for logs, and what a log is read as."""

import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._logs.log import records_of
from mcbrl_ppl._logs.steps import START

EPISODE = [("run", "used"), ("run", "used"), ("mend", "new")]
OTHER = [("run", "new"), ("run", "used")]


def pump(wear=0.3, **extra):
    rows = [[[1 - wear, wear], [0.9, 0.1]], [[wear / 3, 1 - wear / 3], [1 - wear / 2, wear / 2]]]
    labels = {"states": ["new", "used"], "actions": ["run", "mend"]}
    return mc.MDP(rows, [[5, -3], [2, -3]], 0.9, **(labels | extra))


def store(busy=0.5, **extra):
    """Two variables that are seen, one that is not, and an observation."""

    def step(state, order):
        sales = min(
            state.stock, numpyro.sample("wanted", dist.Binomial(2, busy * state.keen + 0.2))
        )
        after = {"stock": min(state.stock - sales + order, 3), "open": order > 0}
        after["keen"] = numpyro.sample("keen", dist.Bernoulli(0.8 if state.keen else 0.3))
        return mc.Step(after, 3 * sales - order, observation=sales)

    variables = {"stock": range(4), "open": [False, True], "keen": [0, 1]}
    return mc.Dynamics(step, variables, {"order": range(3)}, discount=0.8, hidden=["keen"], **extra)


def lake(values=range(0, 50, 10)):
    def step(state, catch):
        place = numpyro.sample(
            "place", dist.Categorical(probs=mc.binned(dist.Normal(state.stock, 20), values).probs)
        )
        return mc.Step({"stock": values[place]}, catch)

    return mc.Dynamics(step, {"stock": values}, {"catch": [0, 10]}, discount=0.5)


def episodes_in(log, world):
    """Without their starts. What was not recorded is None."""
    spec = record_of(world).spec
    steps, episodes = records_of(log).steps(spec), []
    for action, full_obs in zip(steps.action, steps.full_obs, strict=True):
        if action == START:
            episodes.append([])
        else:
            episodes[-1].append(
                (
                    None if action < 0 else spec.actions[action],
                    None if full_obs < 0 else spec.full_observations[full_obs],
                )
            )
    return episodes
