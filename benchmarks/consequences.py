"""Metrics and forecasts against outside values: `consequences.py [sicker] [crack] [mallards]`"""

import sys
import time

import numpy as np
from scipy import stats

import mcbrl_models
import mcbrl_ppl as mc

# Cost and QALYs in Alarid-Escudero and others, 2023, who correct within cycles by Simpson's rule.
PUBLISHED = {
    "none": (151_580, 20.711),
    "A": (284_805, 21.499),
    "B": (259_100, 22.184),
    "AB": (378_875, 23.137),
}


def sicker():
    strategies = {drug: lambda now, drug=drug: drug for drug in PUBLISHED}
    plan = mc.plan(mcbrl_models.sick_sicker(known=True), baselines=strategies, max_iterations=3)
    found = {
        drug: np.array([plan.metrics[name].baselines[drug].mean for name in ("cost", "qalys")])
        for drug in PUBLISHED
    }
    print("| Drug | Cost | QALYs | Gains, against the published ones |\n|---|---|---|---|")
    for drug, own in found.items():
        theirs = np.subtract(PUBLISHED[drug], PUBLISHED["none"])
        errors = (own - found["none"]) / theirs - 1 if theirs.any() else ()
        print(f"| {drug} | {own[0]:,.0f} | {own[1]:.3f} |", *(f"{e:+.2%}" for e in errors), "|")


def planned(year, interval, has_found):
    return "repair" if has_found else "inspect" if (year + 1) % interval == 0 else "wait"


def simulated_failures(log_constant, stress, interval, rng):
    """[weld], whether it fails within 30 years. This uses nothing of the package."""
    grid = np.round(np.geomspace(0.1, 20, 40), 2)
    speed = 0.75e6 * np.exp(log_constant) * (stress * np.pi**0.5) ** 3.5

    def new_cracks():
        return grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, rng.exponential(size=len(speed)))]

    crack, (has_found, has_failed) = new_cracks(), np.zeros((2, len(speed)), bool)
    for year in range(30):
        grown = np.maximum(crack**-0.75 - speed, 20**-0.75) ** (-4 / 3)
        place = np.interp(grown, grid, np.arange(len(grid))) + rng.random(len(speed))
        crack = np.where(has_found, new_cracks(), grid[np.minimum(place.astype(int), 39)])
        has_failed |= ~has_found & (crack >= 20)
        is_seen = rng.random(len(speed)) < 1 - np.exp(-crack / 8)
        has_found = ~has_found & is_seen & ((year + 1) % interval == 0)
    return has_failed


def crack(worlds=1000, welds=500_000):
    def inspecting(interval):
        return lambda now: planned(30 - now.steps_left, interval, now.observation == "found")

    rivals = {f"every {years} years": inspecting(years) for years in (2, 3, 5)}
    plan = mc.plan(
        mcbrl_models.fatigue_crack, worlds, baselines=rivals, max_iterations=3, effort=0.1
    )
    print(plan, end="\n\n")
    rng, draws = np.random.default_rng(0), plan.problem.draws
    same = [np.tile(draws[site], welds // worlds) for site in ("log_constant", "stress")]
    stress = stats.truncnorm(-5, np.inf, 70, 10).rvs(welds, rng)
    prior = rng.normal(-35.2, 0.5, welds), stress
    print("| Policy | Forecast | Simulated in its worlds | Metric | Simulated in the prior |")
    for years, (name, policy) in zip((2, 3, 5), rivals.items(), strict=True):
        total, exact = plan.metrics["failures"].baselines[name], plan.forecast(policy=policy).ended
        shares = [simulated_failures(*own, years, rng).mean() for own in (same, prior)]
        here, there = (f"{p:.5f} ± {2 * (p / welds) ** 0.5:.5f}" for p in shares)
        interval = f"{total.mean:.5f} ({total.lower:.5f} to {total.upper:.5f})"
        print(f"| {name} | {exact[-1]:.5f} | {here} | {interval} | {there} |")
    return plan


def mallards(**options):
    plan = mc.plan(mcbrl_models.mallards, sampling="exact", **options)
    began = time.perf_counter(), time.process_time()
    forecast = plan.forecast(steps=25)
    print(forecast)
    print(f"Ever 4 million or fewer: {forecast.probability(lambda s: s.ducks <= 4)[-1]:.2%}")
    print(f"{time.perf_counter() - began[0]:.1f} s, of which the processor worked", end=" ")
    print(f"{time.process_time() - began[1]:.1f} s")
    return plan


if __name__ == "__main__":
    for task in sys.argv[1:] or ("sicker", "crack", "mallards"):
        {"sicker": sicker, "crack": crack, "mallards": mallards}[task]()
