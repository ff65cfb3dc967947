"""Five problems from the literature. docs/gallery.md names their sources."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc


def finch() -> mc.Dynamics:
    """Manage the Gouldian finch, when four experts disagree about what helps.

    Returns:
        A `Dynamics`, by one expert's model.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.finch, sampling="exact").num_samples
        4
    """
    expert = numpyro.sample("expert", dist.DiscreteUniform(1, 4))
    opinions = {  # each expert's probability of a high population next, from low and from high
        "nothing": [(0.01, 0.5), (0.8, 0.95), (0.6, 0.6), (0.4, 0.6)],
        "fire and grazing": [(0.1, 0.6), (0.45, 0.7), (0.8, 0.9), (0.6, 0.75)],
        "cats": [(0.2, 0.5), (0.3, 0.4), (0.3, 0.7), (0.5, 0.8)],
        "nest boxes": [(0.344828, 0.5), (0.7, 0.9), (0.5, 0.7), (0.15, 0.6)],
    }

    def step(state: Any, action: str) -> mc.Step:
        from_low, from_high = (np.arange(1, 5) == expert) @ np.array(opinions[action])
        is_high = state.population == "high"
        thrives = numpyro.sample("thrives", dist.Bernoulli(from_high if is_high else from_low))
        reward = 20 * is_high - 5 * (action != "nothing")
        return mc.Step({"population": "high" if thrives else "low"}, reward)

    return mc.Dynamics(step, {"population": ["low", "high"]}, list(opinions), discount=0.9)


def trial(patients: int = 60) -> mc.Dynamics:
    """Give each patient one of two treatments, to cure as many as possible.

    Args:
        patients: the horizon.

    Returns:
        A `Dynamics` in which each treatment's probability of a cure is uniform.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.compile_prior(mcbrl_models.trial, 20, model_args=[10]).horizon
        10
    """
    cure_rate = {arm: numpyro.sample(f"cure_rate_{arm}", dist.Uniform(0, 1)) for arm in "AB"}

    def step(state: Any, treatment: str) -> mc.Step:
        cured = numpyro.sample("cured", dist.Bernoulli(cure_rate[treatment]))
        return mc.Step(reward=cured, observation="cured" if cured else "not cured")

    return mc.Dynamics(step, {}, {"treatment": ["A", "B"]}, discount=1, horizon=patients)


def perishable(mean: float | None = None) -> mc.Dynamics:
    """Order goods that keep for two days, seeing only sales.

    Args:
        mean: that of demand, if it is known.

    Returns:
        A `Dynamics`.

    Example:
        >>> import mcbrl_models
        >>> mcbrl_models.perishable(mean=4).discount
        0.99
    """
    if mean is None:
        mean = numpyro.sample("mean", dist.Uniform(1.5, 6.5))

    def step(state: Any, order: int) -> mc.Step:
        demand = numpyro.sample("demand", mc.binned(dist.Gamma(4, 4 / mean), range(31)))
        sold_old = jnp.minimum(demand, state.old)
        sales = jnp.minimum(demand, state.old + state.fresh)
        wasted, kept = state.old - sold_old, state.fresh - (sales - sold_old)
        cost = 3 * order + 5 * (demand - sales) + 7 * wasted + kept
        return mc.Step({"fresh": order, "old": kept}, -cost, observation=sales)

    units = range(9)
    return mc.Dynamics(step, {"fresh": units, "old": units}, {"order": units}, discount=0.99)


def ricker() -> mc.Dynamics:
    """Choose each year's catch from a stock whose growth and capacity are unknown.

    Returns:
        A `Dynamics`, with the sites `growth` and `capacity`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> sorted(mc.compile_prior(mcbrl_models.ricker, 5).draws)
        ['capacity', 'growth']
    """
    growth = numpyro.sample("growth", dist.Uniform(0.3, 1.5))
    capacity = numpyro.sample("capacity", dist.Uniform(8, 18))
    fish = range(21)

    def step(state: Any, catch: int) -> mc.Step:
        left = state.stock - catch
        grown = dist.LogNormal(jnp.log(left) + growth * (1 - left / capacity), 0.1)
        return mc.Step({"stock": numpyro.sample("stock", mc.binned(grown, fish))}, reward=catch)

    return mc.Dynamics(
        step, {"stock": fish}, {"catch": fish}, discount=0.95, start={"stock": 9},
        available=lambda state, catch: catch <= state.stock,
    )  # fmt: skip


def bus_engines(usage: Any = None) -> mc.Dynamics:
    """Decide each month whether to replace a bus's engine.

    Args:
        usage: the probabilities of each month's mileage, if they are known.

    Returns:
        A `Dynamics`.

    Example:
        >>> import mcbrl_models
        >>> mcbrl_models.bus_engines(usage=[0.35, 0.64, 0.01]).actions
        ('keep', 'replace')
    """
    if usage is None:
        usage = numpyro.sample("usage", dist.Dirichlet(np.array([4.1, 6.2, 0.3])))

    def step(state: Any, action: str) -> mc.Step:
        mileage = 0 if action == "replace" else state.mileage
        cost = 10.075 * (action == "replace") + 0.002293 * mileage
        driven = numpyro.sample("driven", dist.Categorical(jnp.asarray(usage)))
        return mc.Step({"mileage": min(mileage + driven, 89)}, -cost)

    return mc.Dynamics(step, {"mileage": range(90)}, ["keep", "replace"], discount=0.9999)
