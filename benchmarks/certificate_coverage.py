"""How often the certificate fails where the truth is known. Run it from the project's root.

python benchmarks/certificate_coverage.py [--simulated] [--seeds N]
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
from loky import ProcessPoolExecutor

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.bounds import coverage_study

parser = argparse.ArgumentParser()
parser.add_argument("--simulated", action="store_true", help="certify each graph by runs")
parser.add_argument("--seeds", type=int, default=200)
given = parser.parse_args()
SEEDS, TAU = given.seeds, 0.2  # a large τ, so that a fault would show in so few seeds
CASES = [(30, False), (3, True)]  # K, and whether the graph is a random one

print(f"Each term may miss {TAU / 2 * SEEDS:.0f} times in {SEEDS}, and the value twice that.")
print(
    "| Task | K | Graph | Misses: regret, first term, second term, value | Median bound | "
    "Median true regret |\n" + "|---" * 6 + "|"
)
with ProcessPoolExecutor(env={"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}) as pool:
    for task in coverage_study.TASKS:
        for count, poor in CASES:
            trial = partial(
                coverage_study.trial,
                task,
                count,
                poor,
                tau=TAU,
                num_fresh=1000,
                effort=0.02,
                is_simulated=given.simulated,
            )
            trials = np.array(list(pool.map(trial, range(SEEDS), chunksize=10)))
            failures = ", ".join(str(int(total)) for total in trials[:, :4].sum(axis=0))
            bound, regret = np.median(trials[:, 4:], axis=0)
            print(
                f"| {task} | {count} | {'random' if poor else 'solved'} | {failures} | "
                f"{bound:.2f} | {max(regret, 0):.3f} |",
                flush=True,
            )
