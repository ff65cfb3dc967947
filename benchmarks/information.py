"""Times the value of information on the two-armed trial, and checks it against exact values.

With FILE.py:MODEL, a model with a finite prior, it times that model's table instead.
"""

import sys
import time
from collections.abc import Callable

import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._cli.targets import find_prior

# By backward induction over the counts of cures, for ten patients.
EXACT = {"all together": 0.644881, "cure_rate_A": 0.4106, "cure_rate_B": 0.4106, "five": 0.273153}


def five(draws):
    return numpyro.sample("cures", dist.Binomial(5, draws["cure_rate_A"]))


def timed(work: Callable[[], object]) -> object:
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    seconds = time.perf_counter() - wall, time.process_time() - processor
    print(result, "{:.1f} s, and {:.1f} s of processor time\n".format(*seconds), sep="\n")
    return result


def trial() -> None:
    plan = mc.plan(mcbrl_models.trial, model_args=[10])
    rows = timed(plan.value_of_information).rows
    rows |= timed(lambda: plan.value_of_information(study=five)).rows
    for name, (lower, _, upper) in rows.items():
        verdict = "covers" if lower <= EXACT[name] <= upper else "MISSES"
        print(f"{name}: {upper - lower:.3f} wide, and {verdict} {EXACT[name]}")


def finite(target: str) -> None:
    plan = mc.plan(find_prior(target, None, []), sampling="exact")
    print(plan.solution, end="\n\n")
    timed(plan.value_of_information)
    timed(lambda: plan.sensitivity(next(iter(plan.problem.draws))))


if __name__ == "__main__":
    finite(sys.argv[1]) if sys.argv[1:] else trial()
