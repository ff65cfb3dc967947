"""Chain as K grows, time limits, and with `--long` a ten-minute solve under a memory limit."""

import resource
import sys
import time

from loky import ProcessPoolExecutor

import mcbrl_models
import mcbrl_ppl as mc


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def warmed_up() -> float:
    mc.solve(mc.compile_prior(mcbrl_models.chain, 10), max_iterations=2)
    return peak_megabytes()


def measure(count: int) -> str:
    before, started = warmed_up(), time.perf_counter()
    problem = mc.compile_prior(mcbrl_models.chain, count)
    compiling = time.perf_counter() - started
    a_round = mc.solve(problem, max_iterations=3).history[-1].seconds / 3
    memory, overshoots = peak_megabytes() - before, []
    for limit in (0, 0.5, 3):
        started = time.perf_counter()
        mc.solve(problem, time_limit=limit)
        overshoots.append(f"{time.perf_counter() - started - limit:.2f}")
    return (
        f"| {count:,} | {compiling:.2f} s | {a_round:.2f} s | {memory:,.0f} MB | "
        f"{', '.join(overshoots)} s |"
    )


if __name__ == "__main__" and "--long" in sys.argv:
    baseline = warmed_up()
    solution = mc.solve(
        mc.compile_prior(mcbrl_models.chain, 1000), time_limit=600, memory_limit=2e9
    )
    print(solution, f"Peak growth {peak_megabytes() - baseline:,.0f} MB of 2,000.", sep="\n")
    print("Its graph is worth", mc.evaluate(mc.policy_graph(solution), solution.problem).mean())
elif __name__ == "__main__":
    print(
        "| K | Compiling | One of the first three rounds | Memory for both | Overshoot of 0, 0.5 "
        "and 3 s |\n" + "|---" * 5 + "|"
    )
    for num_samples in (1000, 10_000, 100_000):
        with ProcessPoolExecutor(1) as fresh_process:
            print(fresh_process.submit(measure, num_samples).result(), flush=True)
