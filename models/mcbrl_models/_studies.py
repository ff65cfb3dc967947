"""Four published decision problems, with metrics. docs/consequences.md names their sources."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_ppl as mc

# The share of adult males that hunters take in each kind of season.
_HARVEST_RATES = {"closed": 0.0088, "restrictive": 0.0552, "moderate": 0.1011, "liberal": 0.1169}


def mallards(ducks: float = 8.5, ponds: float = 4.0) -> mc.Dynamics:
    """Set each year's hunting season for mid-continent mallards, under four rival models.

    The parameters are those of the US Fish and Wildlife Service's Adaptive Harvest Management
    report of 2012, on the grids of Fackler's MDPSolve. The reward is the harvest, devalued where
    next year's population is expected to miss the goal of 8.5 million.

    Args:
        ducks, ponds: the first year's, in millions, as multiples of 0.5.

    Returns:
        A `Dynamics`. The site `additive` says whether hunting adds to natural deaths, and `strong`
        whether crowding lowers breeding strongly. The metric `harvest` is in millions.

    Example:
        >>> import mcbrl_models, numpyro
        >>> numpyro.handlers.seed(mcbrl_models.mallards, 0)().actions
        ('closed', 'restrictive', 'moderate', 'liberal')
    """
    additive = numpyro.sample("additive", dist.Bernoulli(0.5))
    strong = numpyro.sample("strong", dist.Bernoulli(0.5))
    grids = {"ducks": np.arange(1, 37) / 2, "ponds": np.arange(1, 17) / 2}
    males, summer_ratio, retrieved = 0.5246, 0.897, 0.8
    # How likely each other group is to be shot, against adult males.
    hen, young_hen, young_drake = 0.7191, 1.1175, 1.5407

    def step(state: Any, season: str) -> mc.Step:
        rate, breeding = _HARVEST_RATES[season], 0.9407 * state.ducks

        def survival(exposure: float, is_male: bool) -> Any:
            unhunted, usual = (0.7896, 0.6467) if is_male else (0.6886, 0.5965)
            spared = 1 - exposure * rate / retrieved
            return jnp.where(additive, unhunted * spared, jnp.minimum(usual, spared))

        crowded = 1.139 + 0.1376 * state.ponds - 0.1131 * state.ducks
        roomy = 0.7166 + 0.1083 * state.ponds - 0.0373 * state.ducks
        young = 0.8647 * jnp.maximum(jnp.where(strong, crowded, roomy), 0)  # hens, for each hen
        brood = young * (survival(young_hen, False) + summer_ratio * survival(young_drake, True))
        mean = breeding * (males * survival(1, True) + (1 - males) * (survival(hen, False) + brood))
        exposed = males / summer_ratio + (1 - males) * (hen + young * (young_hen + young_drake))
        harvest = breeding * rate * exposed
        laws = {
            "ducks": dist.LogNormal(jnp.log(mean), 0.028**0.5),
            "ponds": dist.Normal(2.2127 + 0.342 * state.ponds, 1.121),
        }
        after = {name: numpyro.sample(name, mc.binned(laws[name], grids[name])) for name in grids}
        return mc.Step(after, harvest * jnp.minimum(1, mean / 8.5), metrics={"harvest": harvest})

    start = {"ducks": ducks, "ponds": ponds}
    return mc.Dynamics(step, grids, {"season": list(_HARVEST_RATES)}, discount=0.98, start=start)


def fatigue_crack(
    inspection: float = 1, repair: float = 20, failure: float = 10_000, years: int = 30
) -> mc.Dynamics:
    """Inspect and repair a weld whose hidden crack grows at an unknown rate.

    After Morato, Papakonstantinou, Andriotis, Nielsen and Rigo, Structural Safety, 2022. Here the
    growth rate survives a repair, and a failure is seen and ends the run.

    Args:
        inspection, repair, failure: what each costs.
        years: the horizon.

    Returns:
        A `Dynamics`. The total of its undiscounted metric `failures` is the probability of failing.

    Example:
        >>> import mcbrl_models, numpyro
        >>> numpyro.handlers.seed(mcbrl_models.fatigue_crack, 0)().actions
        ('wait', 'inspect', 'repair')
    """
    log_constant = numpyro.sample("log_constant", dist.Normal(-35.2, 0.5))
    stress = numpyro.sample("stress", dist.TruncatedNormal(70, 10, low=20))
    # By Paris' law with an exponent of 3.5, a million cycles lower depth^−0.75 by this much.
    speed = 0.75e6 * jnp.exp(log_constant) * (stress * np.pi**0.5) ** 3.5
    critical = 20  # millimetres
    depths = np.round(np.geomspace(0.1, critical, 40), 2)
    new_crack = mc.binned(dist.Exponential(1.0), depths)

    def start() -> dict[str, Any]:
        return {"crack": numpyro.sample("new_crack", new_crack)}

    def step(state: Any, action: str) -> mc.Step:
        if action == "repair":
            return mc.Step(start(), -repair, "none", metrics={"repairs": 1})
        grown = jnp.maximum(state.crack**-0.75 - speed, critical**-0.75) ** (-4 / 3)
        crack = numpyro.sample("crack", mc.rounded(grown, depths))
        fails, inspects = crack >= critical, action == "inspect"
        found = numpyro.sample("found", dist.Bernoulli(inspects * (1 - jnp.exp(-crack / 8))))
        return mc.Step(
            {"crack": crack}, -inspection * inspects - failure * fails,
            "found" if found else "none", done=fails, metrics={"failures": fails},
        )  # fmt: skip

    return mc.Dynamics(
        step, {"crack": depths}, ["wait", "inspect", "repair"], discount=0.95, start=start,
        horizon=years, hidden=["crack"], undiscounted=["failures", "repairs"],
    )  # fmt: skip


def sick_sicker(willingness: float = 100_000, known: bool = False) -> mc.Dynamics:
    """Choose the drugs for an illness whose two stages cannot be told apart.

    The cohort model of Alarid-Escudero and others, Medical Decision Making, 2023, without their
    correction within cycles. Drug A eases the first stage, and drug B slows the move to the second.
    Only those who are ill take them.

    Args:
        willingness: the dollars that a quality-adjusted life year is worth.
        known: whether the sixteen parameters have the values of the paper's base case, in place of
            the distributions of its sensitivity analysis.

    Returns:
        A `Dynamics` with the metrics `cost` and `qalys`. Its reward is the net monetary benefit.

    Example:
        >>> import mcbrl_models
        >>> mcbrl_models.sick_sicker(known=True).actions
        ('none', 'A', 'B', 'AB')
    """
    gamma, beta = dist.Gamma, dist.Beta
    parameters = {
        "death_rate": (0.002, gamma(20, 1e4)),
        "onset_rate": (0.15, gamma(30, 200)),
        "recovery_rate": (0.5, gamma(60, 120)),
        "progression_rate": (0.105, gamma(84, 800)),
        "sick_death_ratio": (3, dist.LogNormal(np.log(3), 0.01)),
        "sicker_death_ratio": (10, dist.LogNormal(np.log(10), 0.02)),
        "progression_ratio_B": (0.6, dist.LogNormal(np.log(0.6), 0.02)),
        "cost_healthy": (2000, gamma(100, 1 / 20)),
        "cost_sick": (4000, gamma(177.8, 1 / 22.5)),
        "cost_sicker": (15_000, gamma(225, 1 / 66.7)),
        "cost_A": (12_000, gamma(73.5, 1 / 163.3)),
        "cost_B": (13_000, gamma(86.2, 1 / 150.8)),
        "utility_healthy": (1, beta(200, 3)),
        "utility_sick": (0.75, beta(130, 45)),
        "utility_sicker": (0.5, beta(230, 230)),
        "utility_A": (0.95, beta(300, 15)),
    }
    p = {
        name: base if known else numpyro.sample(name, law)
        for name, (base, law) in parameters.items()
    }
    stages = ["healthy", "sick", "sicker"]

    def yearly(rate: Any) -> Any:
        return 1 - jnp.exp(-rate)

    def step(state: Any, drug: str) -> mc.Step:
        health = state.health
        has_a, has_b = (health != "healthy" and own in drug for own in "AB")
        cost = p[f"cost_{health}"] + has_a * p["cost_A"] + has_b * p["cost_B"]
        qalys = p["utility_A" if has_a and health == "sick" else f"utility_{health}"]
        death_rate = p["death_rate"] * p.get(f"{health}_death_ratio", 1)
        dies = numpyro.sample("dies", dist.Bernoulli(yearly(death_rate)))
        onset, recovery = yearly(p["onset_rate"]), yearly(p["recovery_rate"])
        worse = yearly(p["progression_rate"] * (p["progression_ratio_B"] if has_b else 1))
        moves = [[1 - onset, onset, 0], [recovery, 1 - recovery - worse, worse], [0, 0, 1]]
        law = dist.Categorical(jnp.array(moves[stages.index(health)]))
        after = health if dies else stages[numpyro.sample("stage", law)]
        return mc.Step(
            {"health": after, "ill": after != "healthy"}, willingness * qalys - cost, done=dies,
            metrics={"cost": cost, "qalys": qalys},
        )  # fmt: skip

    return mc.Dynamics(
        step, {"health": stages, "ill": [False, True]}, {"drug": ["none", "A", "B", "AB"]},
        discount=1 / 1.03, horizon=75, hidden=["health"],
    )  # fmt: skip


def pricing(stock: int = 10, weeks: int = 10) -> mc.Dynamics:
    """Set each week's price, to sell a fixed stock while learning how many buyers come.

    After Gallego and van Ryzin, Management Science, 1994. The Gamma prior is ours.

    Args:
        stock: the items to sell.
        weeks: the horizon.

    Returns:
        A `Dynamics` with the site `rate`, of arrivals in a week, and the metric `sold`.

    Example:
        >>> import mcbrl_models, numpyro
        >>> numpyro.handlers.seed(mcbrl_models.pricing, 0)().actions[:3]
        (105, 120, 139)
    """
    rate = numpyro.sample("rate", dist.Gamma(2.0, 2.0 / math.e))
    # The share of arrivals who buy at each price is about exp(−price / 100).
    buying = {105: 0.35, 120: 0.3, 139: 0.25, 161: 0.2, 190: 0.15, 230: 0.1, 300: 0.05}
    items = range(stock + 1)

    def step(state: Any, price: int) -> mc.Step:
        demand = numpyro.sample("demand", mc.binned(dist.Poisson(rate * buying[price]), items))
        sold = jnp.minimum(demand, state.stock)
        return mc.Step({"stock": state.stock - sold}, price * sold, metrics={"sold": sold})

    return mc.Dynamics(
        step, {"stock": items}, {"price": list(buying)}, discount=1, start={"stock": stock},
        horizon=weeks,
    )  # fmt: skip
