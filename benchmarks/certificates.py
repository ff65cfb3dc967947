"""The size of both regret bounds on the paper's priors: medians over seeds 0 to 4."""

import time

import numpy as np

import mcbrl_models
import mcbrl_ppl as mc

POOL = {"pooled_samples": 20, "pool_time_limit": 2.0}

print(
    "| Prior | K | Value | Theorem 1 | Certificate | Slowest plan | Pooled | Slowest pooling |\n"
    + "|---" * 8
    + "|"
)
for name, count in (("chain", 1000), ("ipd", 1000), ("tiger", 100)):
    rows = []
    for seed in range(5):
        started = time.perf_counter()
        plan = mc.plan(getattr(mcbrl_models, name), count, seed=seed)
        planned = time.perf_counter()
        pooled = (
            np.nan
            if name == "tiger"
            else mc.certify(plan.graph, plan.solution, seed=seed, **POOL).regret
        )
        seconds = planned - started, time.perf_counter() - planned
        rows.append(
            (
                plan.certificate.fresh_value,
                plan.pac_bound,
                plan.certificate.regret,
                pooled,
                *seconds,
            )
        )
    (value, theorem, regret, pooled, *_) = np.median(rows, axis=0)
    (*_, planning, pooling) = np.max(rows, axis=0)
    pooled_cells = "- | -" if np.isnan(pooled) else f"{pooled:.2f} | {pooling:.0f} s"
    print(
        f"| {name} | {count} | {value:.1f} | {theorem:,.0f} | {regret:.2f} | {planning:.0f} s | "
        f"{pooled_cells} |",
        flush=True,
    )
