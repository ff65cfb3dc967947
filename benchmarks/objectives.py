"""Limits, cautious objectives and frontiers on the problems of docs/limits.md.

    python benchmarks/objectives.py [--rounds N] [finch chain doses sicker fatigue coverage]

Without --rounds each plan has its usual limit on time.
"""

import argparse
import time
from collections import defaultdict

import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc

PATIENTS = 20


def doses():
    rates = {
        "standard": numpyro.sample("standard", dist.Beta(4, 6)),
        "new": numpyro.sample("new", dist.Uniform(0, 1)),
    }

    def step(state, treatment):
        cured = numpyro.sample("cured", dist.Bernoulli(rates[treatment]))
        outcome = "cured" if cured else "not cured"
        return mc.Step(reward=cured, observation=outcome, metrics={"doses": treatment == "new"})

    return mc.Dynamics(step, {}, {"treatment": list(rates)}, discount=1, horizon=PATIENTS)


def exact_trial(graph):
    """A graph's expected cures and doses under the conjugate prior, with no sampling."""
    cures = used = 0.0
    cases = {(graph.graph["start"], (4, 6, 1, 1)): 1.0}
    for _ in range(PATIENTS):
        following = defaultdict(float)
        for (node, counts), mass in cases.items():
            arm = 2 * (graph.nodes[node]["action"] == "new")
            rate = counts[arm] / (counts[arm] + counts[arm + 1])
            cures, used = cures + mass * rate, used + mass * arm / 2
            for _, head, seen in graph.out_edges(node, data="observation"):
                at = arm + (seen != "cured")
                after = (*counts[:at], counts[at] + 1, *counts[at + 1 :])
                following[head, after] += mass * (rate if seen == "cured" else 1 - rate)
        cases = following
    return cures, used


def always(action):
    return lambda now: action


def run_finch(**work):
    problem = mc.compile_prior(mcbrl_models.finch, sampling="exact")
    for quantity in ("value", "regret"):
        yield mc.plan(problem, objective=mc.WorstCase(quantity), **work)


def run_chain(**work):
    yield mc.plan(mcbrl_models.chain, 128, sampling="balanced", objective=mc.CVaR(0.2), **work)


def run_doses(**work):
    plan = mc.plan(doses, at_most={"doses": 4}, **work)
    yield "{}\nExactly: {:.4f} cures and {:.4f} doses".format(plan, *exact_trial(plan.graph))


def run_sicker(**work):
    problem = mc.compile_prior(mcbrl_models.sick_sicker, 200, sampling="balanced")
    drugs = {"standard care": "none", "A": "A", "B": "B", "both drugs": "AB"}
    fixed = {name: always(drug) for name, drug in drugs.items()}
    yield mc.frontier(problem, "cost", value="qalys", policies=fixed)
    yield "Published prices: 72,988 and 125,764"
    yield mc.frontier(problem, "cost", value="qalys", **work)


def run_fatigue(**work):
    def every(years, first):
        def policy(now):
            if now.observation == "found":
                return "repair"
            return "inspect" if (30 - now.steps_left - first) % years == 0 else "wait"

        return policy

    problem = mc.compile_prior(mcbrl_models.fatigue_crack, 400, sampling="balanced")
    plan = mc.plan(problem, at_most={"failures": 0.002}, **work)
    yield plan
    policies = {
        f"every {years} years, from year {first}": every(years, first)
        for years in (2, 3)
        for first in range(years)
    }
    yield mc.frontier(problem.fresh(6000), "failures", policies={"plan": plan.graph, **policies})


def arms(rate):
    rows = np.array([[0.6, 0.4], [1, 0]]) + rate * np.array([[0, 0], [-1, 1]])
    metrics = {"doses": [[0, 1], [0, 1]]}
    return mc.MDP(
        rows * np.ones((2, 1, 1)),
        [[[0, 1]]],
        0.9,
        horizon=3,
        metrics=metrics,
        undiscounted=["doses"],
    )


def run_coverage(seeds=15, tau=0.3, **_):
    """How often each claim fails on a prior whose truth a fine grid gives, from ten worlds."""
    rates = (np.arange(200) + 0.5) / 200
    whole = mc.compile_worlds({rate: arms(rate) for rate in rates})
    known = np.maximum(rates, 0.4) * 2.71
    problem = mc.compile_prior(lambda: arms(numpyro.sample("rate", dist.Uniform(0, 1))), 10)
    goals = [{"at_most": {"doses": 2}}] + [
        {"objective": mc.CVaR(0.6, of)} for of in ("value", "regret")
    ]
    for goal in goals:
        exact = mc.plan(whole, max_iterations=6, **goal).certificate
        best, failures, slack = exact.sample_value + exact.lottery_gain, np.zeros(3, int), []
        for seed in range(seeds):
            plan = mc.plan(
                problem.fresh(10, seed=seed),
                max_iterations=3,
                tau=tau,
                num_fresh=400,
                effort=0.01,
                seed=seed,
                **goal,
            )
            own, scores = plan.certificate, plan.evaluate(whole)
            value = np.sort(scores - known * own.is_regret)[: round(200 * own.level)].mean()
            used = mc.frontier(whole, "doses", policies={"plan": plan.graph}).rows[0].metric
            failures += [
                best - value > own.regret,
                not own.value_lower <= value <= own.value_upper,
                any(used > check.bound for check in own.limits),
            ]
            slack.append(own.regret - best + value)
        yield (
            f"{goal}: in {seeds} plans at tau {tau}, the regret, the interval and the limit failed "
            f"{failures} times. The regret bound's least slack was {min(slack):.3f}."
        )


CASES = {
    "finch": run_finch, "chain": run_chain, "doses": run_doses, "sicker": run_sicker,
    "fatigue": run_fatigue, "coverage": run_coverage,
}  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--rounds", type=int, help="max_iterations, in place of the time limit")
    given = parser.parse_args()
    for name in given.cases:
        wall, processor = time.perf_counter(), time.process_time()
        for result in CASES[name](max_iterations=given.rounds):
            taken = time.perf_counter() - wall, time.process_time() - processor
            print(f"== {name}: {taken[0]:.1f} s, {taken[1]:.1f} of processor\n{result}", flush=True)
            wall, processor = time.perf_counter(), time.process_time()


if __name__ == "__main__":
    main()
