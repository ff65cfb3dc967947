"""Rules over estimates beside a simple rival, on fresh worlds: `estimates.py [NAME...]`

Each problem is solved with the defaults. Both policies then meet the same luck in new worlds that
are spread evenly over the prior.
"""

import sys
import time

import numpy as np
from real_sizes import stall

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.agents.base import runner_of
from mcbrl_ppl._policies.estimates.reading import read_estimate_rules
from mcbrl_ppl._policies.estimates.search import best_estimate_rules
from mcbrl_ppl._policies.gaps import KnownValues
from mcbrl_ppl._policies.kinds import agent_of
from mcbrl_ppl._policies.simulated_values import RunDesign, mean_of_runs, run_values
from mcbrl_ppl._support.machine import all_cores

FRESH_WORLDS = 2048

# The model, the number of runs, and the rival's rules.
PROBLEMS = {
    "stall": (stall, 16384, ["always: bake = round(0.3 + estimate(mean))"]),
    "ricker": (mcbrl_models.ricker, 8192, ["always: catch = round(stock − 5)"]),
    "perishable": (
        mcbrl_models.perishable,
        2048,
        ["always: order = round(1.5 × estimate(mean) − fresh − old)"],
    ),
    "fatigue": (
        mcbrl_models.fatigue_crack,
        2048,
        [
            "if observation = found: action = repair",
            "if steps_since(inspect) ≥ 2 and steps_since(repair) ≥ 2: action = inspect",
            "otherwise: action = wait",
        ],
    ),
    "pricing": (mcbrl_models.pricing, 32768, ["always: price = 139"]),
    "mallard": (
        mcbrl_models.mallards,
        8192,
        ["if ducks ≤ 5: season = closed", "otherwise: season = liberal"],
    ),
    "chain": (
        mcbrl_models.chain,
        8192,
        ["if estimate(slip[0]) + estimate(slip[1]) > 1: action = b", "otherwise: action = a"],
    ),
}


def compared(rules, fresh, runs, rival_lines):
    """Words for the value of the rules and of the rival, and for their difference."""
    rival = read_estimate_rules("\n".join(["Rules over estimates", *rival_lines]), rules.problem)
    design = RunDesign.spread(fresh.weights, runs, np.random.default_rng(0))
    with all_cores() as workers:
        known = KnownValues.of(fresh, 6, workers)
        own, theirs = (
            run_values(runner_of(agent_of(policy, fresh)), known, design, workers)
            for policy in (rules, rival)
        )
    # The worlds' own values are known, so only what is lost against them has to be estimated.
    level, loss = known.at_start @ fresh.weights, known.at_start[design.world]
    mean, error = mean_of_runs(loss - own, design.world)
    gain, gain_error = mean_of_runs(own - theirs, design.world)
    return f"worth {level - mean:.2f} ± {error:.2f}, {gain:+.2f} ± {gain_error:.2f} on the rival"


if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        model, runs, rival_lines = PROBLEMS[name]
        if name == "mallard":
            problem = fresh = mc.compile_prior(model, sampling="exact")
        else:
            problem = mc.compile_prior(model, 1000)
            fresh = mc.compile_prior(model, FRESH_WORLDS, sampling="balanced", seed=1)
        solution = mc.solve(problem)
        began = time.perf_counter()
        rules = best_estimate_rules(solution)
        seconds = time.perf_counter() - began
        figures = compared(rules, record_of(fresh), runs, rival_lines)
        print(f"{name}: found in {seconds:.1f} s, {figures}\n{rules}\n", flush=True)
