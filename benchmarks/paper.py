"""Regenerate the paper's Tables 1 to 3, and its Figures 2 and 4.

Finished runs are kept under --out, so an interrupted run resumes. Delete them after a change.
"""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import intersection
import numpy as np
from matplotlib.figure import Figure

import mcbrl_models
import mcbrl_ppl as mc

EPSILONS = (0.02, 0.1, 0.2, 0.5, 0.7)
TIGER_EPISODES, TIGER_STEPS = 100, 1500
# Quoted from the paper: the mean and two standard errors.
PAPER = {
    "semi-tied": {
        "MC-BRL, K = 10": (3216, 64),
        "MC-BRL, K = 100": (3603, 32),
        "MC-BRL, K = 1000": (3618, 29),
        "World known": (3677, 0),
        "Beetle (quoted only)": (3648, 41),
        "Exploit": (3257, 124),
        "Q-learning": (1560, 18),
    },
    "full": {
        "MC-BRL, K = 10": (1661, 27),
        "MC-BRL, K = 100": (1630, 25),
        "MC-BRL, K = 1000": (1646, 32),
        "MC-BRL+, K = 10": (3655, 24),
        "MC-BRL+, K = 100": (3644, 24),
        "MC-BRL+, K = 1000": (3638, 24),
        "World known": (3677, 0),
        "Beetle (quoted only)": (1754, 42),
        "Exploit": (3078, 49),
        "Q-learning": (1560, 18),
    },
    "tiger": {
        "MC-BRL, K = 10": (68.63, 13.45),
        "MC-BRL, K = 100": (113.36, 2.38),
        "World known": (126.34, 3.73),
        "Prior-mean model": (7.12, 0.16),
    },
    "ipd": {
        "MC-BRL, K = 250": (917.92, 15.97),
        "MC-BRL, K = 1000": (928.03, 15.70),
        "World known": (942.75, 15.74),
        "Omega Tit-for-Tat": (935.80, 15.60),
        "Q-learning": (841.61, 13.86),
        "Pavlov": (742.15, 15.49),
        "Tit-for-Tat": (661.24, 7.98),
        "Adaptive Pavlov": (520.13, 14.87),
    },
}


@dataclass(frozen=True)
class Protocol:
    out: Path
    quick: bool

    @property
    def repeats(self) -> int:
        return 4 if self.quick else 100

    def sizes(self, *counts: int) -> tuple[int, ...]:
        return counts[:1] if self.quick else counts

    def compare(self, agents: dict, worlds: object, **settings: int) -> mc.Comparison:
        return mc.compare(
            agents, worlds, repeats=self.repeats, folder=self.out / "runs", **settings
        )


def planner(
    prior: object,
    count: int,
    iterations: int,
    seed: int,
    *,
    truth: object = None,
    graph: bool = False,
) -> mc.Agent:
    """Solves are stopped by a count of rounds, so that results do not depend on the machine."""
    problem = mc.compile_prior(prior, count, seed=seed)
    if truth is not None:
        problem = mc.compile_worlds([truth, *map(problem.world, range(count - 1))])
    solution = mc.solve(problem, max_iterations=iterations, seed=seed)
    return mc.GraphAgent(mc.policy_graph(solution)) if graph else mc.BeliefAgent(solution)


def q_learners(world: object) -> dict:
    return {
        f"Q-learning, ε = {e}": mcbrl_models.QLearning(world.actions, world.discount, epsilon=e)
        for e in EPSILONS
    }


def show(title: str, task: str, result: mc.Comparison, names: list, columns: dict) -> None:
    """`columns` maps a heading to a function of an agent's name."""
    print(
        f"\n{title}\n\n| Agent | Paper | {' | '.join(columns)} |\n"
        + "|---" * (2 + len(columns))
        + "|"
    )
    sweep = [name for name in names if name.startswith("Q-learning")]
    best = max(sweep, key=lambda name: result.mean(name).mean, default=None)
    for name in [name for name in names if name not in sweep or name == best] + [
        n for n in PAPER[task] if "quoted" in n
    ]:
        key = name.split(": ")[-1]
        mean, error = PAPER[task].get(key.split(", ε")[0], (None, None))
        quoted = "" if mean is None else f"{mean:,}" + (f" ± {error}" if error else "")
        cells = [str(cell(name)) if name in result.names else "" for cell in columns.values()]
        print(f"| {key} | {quoted} | {' | '.join(cells)} |", flush=True)


def table_1(protocol: Protocol) -> None:
    truth = mcbrl_models.chain_world()
    shared = {"World known": mc.KnownWorldAgent(), **q_learners(truth)}
    many = mc.compile_prior(mcbrl_models.chain, 2000)
    for task, prior, belief in (
        ("semi-tied", mcbrl_models.chain, {"prior": many}),
        ("full", mcbrl_models.chain_full, {"prior": truth, "counts": 1}),
    ):
        counts = protocol.sizes(10, 100, 1000)
        agents = {
            f"MC-BRL, K = {k}": partial(planner, prior, k, 8 if task == "semi-tied" else 4)
            for k in counts
        }
        if task == "full":
            agents |= {
                f"MC-BRL+, K = {k}": partial(planner, prior, k, 4, truth=truth) for k in counts
            }
        agents |= {
            "Exploit": mcbrl_models.Exploit(**belief),
            "Posterior sampling": mcbrl_models.PosteriorSampling(**belief),
        }
        agents = {f"{task}: {name}": agent for name, agent in agents.items()} | shared
        result = protocol.compare(agents, truth, steps=1000, runs=5)
        show(f"Table 1, {task}", task, result, list(agents), {"Ours": result.mean})


def tiger_episodes(runs: mc.Runs, per_step: bool = True) -> np.ndarray:
    """[world, run, episode]: its reward, by default over its length. The last may be cut off."""
    scores = np.zeros((*runs.rewards.shape[:2], TIGER_EPISODES))
    for at in np.ndindex(scores.shape[:2]):
        starts = np.append(0, np.flatnonzero(runs.actions[at][:-1] != 0) + 1)
        rewards = np.add.reduceat(runs.rewards[at], starts) / (
            np.diff(starts, append=TIGER_STEPS) if per_step else 1
        )
        scores[at][: len(rewards)] = rewards[:TIGER_EPISODES]
    return scores


def table_2(protocol: Protocol) -> None:
    counts = protocol.sizes(10, 100)
    agents = {f"MC-BRL, K = {k}": partial(planner, mcbrl_models.tiger, k, 10) for k in counts}
    agents[f"Its graph, K = {counts[-1]}"] = partial(
        planner, mcbrl_models.tiger, counts[-1], 10, graph=True
    )
    for name, error in (("World known", 0.15), ("Prior-mean model", 3 / 8)):
        agents[name] = mc.BeliefAgent(
            mc.solve(mcbrl_models.tiger_world(error), precision=1e-5, max_iterations=200)
        )
    result = protocol.compare(agents, mcbrl_models.tiger_world(), steps=TIGER_STEPS, runs=10)
    columns = {
        "Ours, the paper's score": lambda name: result.mean(
            name, lambda runs: tiger_episodes(runs).sum(axis=2)
        ),
        "Plain total": lambda name: result.mean(
            name, lambda runs: tiger_episodes(runs, False).sum(axis=2)
        ),
        "Runs capped": lambda name: sum(
            ((r.actions != 0).sum(axis=2) < TIGER_EPISODES).sum() for r in result.runs[name]
        ),
    }
    show("Table 2", "tiger", result, list(agents), columns)
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="episode", ylabel="reward ÷ steps, mean over five episodes")
    for name in result.names:
        scores = np.mean(
            [tiger_episodes(runs).mean(axis=(0, 1)) for runs in result.runs[name]], axis=0
        )
        axes.plot(np.arange(3, TIGER_EPISODES, 5), scores.reshape(-1, 5).mean(axis=1), label=name)
    figure.legend(loc="outside right upper")
    figure.savefig(protocol.out / "figure-2.png", dpi=110)


def table_3(protocol: Protocol) -> None:
    opponents = mc.compile_prior(mcbrl_models.ipd, 1).fresh(10 * protocol.repeats)
    agents = {
        f"MC-BRL, K = {k}": partial(planner, mcbrl_models.ipd, k, 6)
        for k in protocol.sizes(250, 1000)
    }
    agents |= {
        "World known": mc.KnownWorldAgent(),
        "Always defect": mc.GraphAgent(mcbrl_models.always_defect()),
        "Omega Tit-for-Tat": mcbrl_models.OmegaTitForTat(),
        **q_learners(opponents),
        "Pavlov": mc.GraphAgent(mcbrl_models.pavlov()),
        "Tit-for-Tat": mc.GraphAgent(mcbrl_models.tit_for_tat()),
        "Adaptive Pavlov": mcbrl_models.AdaptivePavlov(),
    }
    result = protocol.compare(agents, opponents, steps=300, runs=20)
    columns = {
        "Ours": result.mean,
        "Short of the known world, paired": lambda name: result.difference("World known", name),
    }
    show("Table 3", "ipd", result, list(agents), columns)


def figure_4(protocol: Protocol) -> None:
    print("\nFigure 4\n")
    intersection.figure_4(protocol.out, protocol.quick)


if __name__ == "__main__":
    parts = {
        part.__name__.replace("_", "-"): part for part in (table_1, table_2, table_3, figure_4)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version of each")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    chosen = Protocol(options.out / "quick" if options.quick else options.out, options.quick)
    for part in options.only:
        parts[part](chosen)
