"""Intersection Navigation: our agents against the baselines, and a picture of crossings.

    python benchmarks/intersection.py [--plan results/intersection/plan.mcbrl] [--quick]

`--plan` takes what `mcbrl run intersection --samples 300 --time-limit 240 --out …` saved.
Figure 4 is here too, and `paper.py` runs it.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mcbrl_models
import mcbrl_ppl as mc

STEPS = 40
MEAN_DRIVER = (0.5, 1.25, 1.75, -1.75)
DRIVERS = {"reckless": (0.1, 0.7, 2.5, -0.6), "cautious": (0.3, 1.8, 1.5, -2.8)}


def returns(runs: mc.Runs) -> np.ndarray:
    return runs.returns


def collisions(runs: mc.Runs) -> np.ndarray:
    return 100.0 * (runs.rewards == -500).any(axis=2)


def qmdp(problem: mc.MOMDP) -> mc.Agent:
    """Acts on the values that it would have if it were to see the state and the driver next."""
    parts, vectors = list(dict.fromkeys(problem.world(0).visible)), []
    for world in map(problem.world, range(problem.num_samples)):
        moves, reward = world.transition, world.reward
        earned = (moves.value * reward[0, 0][moves.index]).sum(axis=2)  # paid on arrival
        q, change = np.zeros_like(earned), np.inf
        while change > 1e-4:
            q, old = (
                earned + world.discount * (moves.value * q.max(axis=1)[moves.index]).sum(axis=2),
                q,
            )
            change = np.abs(q - old).max()
        vectors.append(q.reshape(len(parts), -1, len(world.actions)).transpose(0, 2, 1))
    stacked = np.stack(vectors, axis=-1)  # [visible, action, hidden, world]
    visible = [part for part in parts for _ in problem.actions]
    return mc.BeliefAgent(
        mc.AlphaVectors(problem, np.concatenate(stacked), problem.actions * len(parts), visible)
    )


def tuned_rule(problem: mc.MOMDP) -> mc.Agent:
    """Tuned on drivers apart from those that it is tested on."""
    drivers = problem.fresh(200, seed=1)
    rules = [mcbrl_models.GapAcceptance(gap) for gap in (0, 1, 2, 3, 4, 5, 6, 8, 10, 14, np.inf)]
    return max(
        rules, key=lambda rule: mc.simulate(rule, drivers, steps=STEPS, runs=20).returns.mean()
    )


def planner(count: int, iterations: int, seed: int) -> mc.Agent:
    problem = mc.compile_prior(mcbrl_models.intersection, count, seed=seed)
    return mc.BeliefAgent(mc.solve(problem, max_iterations=iterations))


def figure_4(out: Path, quick: bool) -> None:
    """Each point plans afresh for every repeat, and every repeat meets its own drivers."""
    counts, repeats = ((1, 10), 2) if quick else ((1, 3, 10, 30, 100, 300), 10)
    source = mc.compile_prior(mcbrl_models.intersection, 1)
    agents = {f"K = {count}": partial(planner, count, 3 if quick else 6) for count in counts}
    agents |= {"gap rule": tuned_rule(source), "driver known": mc.KnownWorldAgent(max_iterations=6)}
    drivers = source.fresh(10 if quick else 250)
    result = mc.compare(agents, drivers, steps=STEPS, runs=40, repeats=repeats, folder=out / "runs")
    print("| Agent | Return | Less the known driver's |\n|---|---|---|")
    for name in result.names:
        print(
            f"| {name} | {result.mean(name, returns)} | "
            f"{result.difference(name, 'driver known', returns)} |"
        )
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="samples, K", ylabel="discounted return, ± two standard errors"
    )
    means, errors = np.array([result.mean(f"K = {count}", returns) for count in counts]).T
    axes.errorbar(counts, means, 2 * errors, marker="o", capsize=3, label="MC-BRL")
    for name, colour in (("driver known", "C2"), ("gap rule", "C1")):
        mean, error = result.mean(name, returns)
        axes.axhline(mean, color=colour, linestyle="--", label=name)
        axes.axhspan(mean - 2 * error, mean + 2 * error, color=colour, alpha=0.15, linewidth=0)
    axes.set_xticks(counts, map(str, counts))
    axes.legend(loc="lower right")
    figure.savefig(out / "figure-4.png", dpi=110)


def table(plan: mc.Plan, quick: bool) -> None:
    source = mc.compile_prior(mcbrl_models.intersection, 1)
    rule = tuned_rule(source)
    agents = {
        "MC-BRL, tracking its belief": mc.BeliefAgent(plan.solution),
        f"MC-BRL, graph of {len(plan.graph)} nodes": mc.GraphAgent(plan.graph),
        "QMDP, same worlds": qmdp(plan.problem),
        "Plan for the mean driver": mc.BeliefAgent(
            mc.solve(mcbrl_models.intersection_world(*MEAN_DRIVER))
        ),
        f"Gap rule, {rule.gap} s": rule,
    }
    result = mc.compare(agents, source.fresh(10 if quick else 250), steps=STEPS, runs=200)
    print("| Agent | Return | Less the first, paired | Collisions, % |\n|---|---|---|---|")
    for name in result.names:
        gap = result.difference(name, result.names[0], returns)
        print(
            f"| {name} | {result.mean(name, returns)} | {gap} | {result.mean(name, collisions)} |"
        )


def crossings(plan: mc.Plan, out: Path) -> None:
    figure, problem = Figure(figsize=(10, 5.4), layout="constrained"), plan.problem
    for row, (name, driver) in zip(figure.subplots(2, 3), DRIVERS.items(), strict=True):
        agent = mc.BeliefAgent(plan.solution)
        runs = mc.simulate(agent, mcbrl_models.intersection_world(*driver), steps=STEPS, seed=1)
        ours, _, theirs, _ = np.array([problem.states[s] for s in runs.states[0, 0] if s >= 0]).T
        # Metres from the near edge of the junction.
        row[0].plot(2 * (ours - 2), "o-", label="our car")
        row[0].plot(2 * (theirs - 12), "s-", label="their car")
        row[0].axhspan(-1, 9, color="grey", alpha=0.2, linewidth=0, label="junction")
        row[0].set(title=f"A {name} driver", xlabel="seconds", ylabel="metres into the junction")
        agent.reset()
        beliefs = [agent.posterior]
        for action, seen in zip(
            runs.actions[0, 0, : len(ours) - 2], runs.observations[0, 0], strict=False
        ):
            agent.observe(problem.actions[action], problem.observations[seen])
            beliefs.append(agent.posterior)
        truth = dict(zip(problem.draws, driver, strict=True))
        for axes, site, unit in ((row[1], "deceleration", "m/s²"), (row[2], "reaction_time", "s")):
            mean, sd = (
                np.array([belief[site][kind] for belief in beliefs]) for kind in ("mean", "sd")
            )
            axes.plot(mean, "o-", color="C4", label="belief ± one sd")
            axes.fill_between(
                range(len(mean)), mean - sd, mean + sd, color="C4", alpha=0.2, linewidth=0
            )
            axes.axhline(truth[site], color="black", linestyle=":", label="truth")
            drawn = problem.draws[site]
            axes.set(
                xlabel="seconds",
                ylabel=f"{site.replace('_', ' ')}, {unit}",
                ylim=(drawn.min(), drawn.max()),
            )
        for axes in row:
            axes.locator_params(axis="x", integer=True)
    for axes in figure.axes[:2]:
        axes.legend(loc="lower right")
    figure.savefig(out / "crossings.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--plan", type=Path)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("results/intersection"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if options.plan:
        saved = mc.load_plan(options.plan)
    else:
        saved = mc.plan(
            mcbrl_models.intersection,
            10 if options.quick else 300,
            time_limit=5 if options.quick else 240,
        )
    crossings(saved, options.out)
    table(saved, options.quick)
