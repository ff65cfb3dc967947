"""Our graphs and agents on BBRL's three tasks, against greedy agents with an exploration bonus.

    python benchmarks/bbrl.py path/to/data {graphs,agents} [--flat] [--only gc]

`data` is a folder with `reference/bbrl.npz`. With `--flat` the agents are given the flat prior,
while the worlds still come from the true one.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import bbrl_tasks

import mcbrl_ppl as mc

STEPS = 90  # γ to this power is 1%
BONUSES = 0, 0.25, 1, 2.5


def graphs(model, true, options) -> None:
    fresh = mc.compile_prior(true, 1).fresh(20_000)
    for share in (0.25, 1):
        plan = mc.plan(model, time_limit=20 * share, refine=40 * share, num_fresh=1000)
        losses = mc.world_losses(plan.graph, fresh)
        print(
            f"  {60 * share:.0f} s: {len(plan.graph):,} nodes earn {losses.value.mean():.3f} ± "
            f"{2 * losses.value.std() / 20_000**0.5:.3f}; known world {losses.best.mean():.3f}"
        )


def agents(model, true, options) -> None:
    solution = mc.solve(mc.compile_prior(model, 1000), max_iterations=25)
    ours = mc.BeliefAgent(solution, lookahead=True, num_worlds=options.num_worlds)
    rivals = {f"bonus {bonus}": bbrl_tasks.Bonus(*model.args, bonus) for bonus in BONUSES}
    worlds, began = mc.compile_prior(true, 1).fresh(options.runs), time.perf_counter()
    runs = {"ours": mc.simulate(ours, worlds, steps=STEPS)}
    print(f"  {1000 * (time.perf_counter() - began) / (STEPS * options.runs):.2f} ms a step")
    runs |= {name: mc.simulate(rival, worlds, steps=STEPS) for name, rival in rivals.items()}
    scores = {name: bbrl_tasks.quiet_returns(own, *true.args) for name, own in runs.items()}
    for name, own in scores.items():
        mean, lead = (
            f"{s.mean():.3f} ± {2 * s.std() / len(s) ** 0.5:.3f}"
            for s in (own, scores["ours"] - own)
        )
        print(f"  {name} earns {mean}; we lead by {lead}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("part", choices=["graphs", "agents"])
    parser.add_argument("--flat", action="store_true")
    parser.add_argument("--only", nargs="+", choices=bbrl_tasks.TASKS, default=bbrl_tasks.TASKS)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--num-worlds", type=int, default=40_000)
    options = parser.parse_args()
    for task in options.only:
        print(task, flush=True)
        true, planned = (
            partial(bbrl_tasks.prior, *bbrl_tasks.load(options.data, task, is_flat))
            for is_flat in (False, options.flat)
        )
        globals()[options.part](planned, true, options)
