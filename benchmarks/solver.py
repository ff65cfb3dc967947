"""Race our solver against SARSOP on the same problems.

    python benchmarks/solver.py path/to/pomdpsol --data path/to/data

`--data` is a folder with `reference/*.npz` (sampled worlds) and `corpus/` (model files). Without
it, the paper's priors are sampled afresh and the model files are left out. Each run of ours has a
process of its own, so that its peak memory is its own. In place of the path, `recorded` takes
SARSOP's final bounds on the first six problems from `reference/sarsop.tsv`.
"""

import argparse
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import mcbrl_ppl as mc

SAMPLED = ["chain-100", "chain-1000", "ipd-250", "ipd-1000", "tiger-100", "chain-full-100"]
SAMPLED += ["pricing-200", "upkeep-200", "channels-100"]
FILES = ["Hallway.pomdp", "Hallway2.pomdp", "TagAvoid.pomdpx", "RockSample_7_8.pomdpx"]
SARSOP_ROW = re.compile(r"^ *([\d.]+) +\d+ +\d+ +(\S+) +(\S+) +\S+ +\d+ +\d+ *$", re.MULTILINE)


def load_problem(name: str, data: Path | None) -> mc.MOMDP:
    if data and name in FILES:
        return mc.compile_worlds([mc.load_world(data / "corpus" / "appl" / name)])
    if data and (path := data / "reference" / f"{name}.npz").exists():
        saved = dict(np.load(path))
        shared = {"reward": saved["reward"], "discount": saved["discount"], "start": saved["start"]}
        if "observation" in saved:
            pairs = zip(saved["transition"], saved["observation"], strict=True)
            return mc.compile_worlds([mc.POMDP(*pair, **shared) for pair in pairs])
        return mc.compile_worlds([mc.MDP(table, **shared) for table in saved["transition"]])
    import hard_priors  # loads JAX, which would count towards the other problems' memory

    import mcbrl_models

    prior, count = name.replace("-", "_").rsplit("_", 1)
    return mc.compile_prior(
        getattr(hard_priors, prior, None) or getattr(mcbrl_models, prior), int(count)
    )


def run(command: list, log: Path) -> float:
    """Returns its peak memory in MB, from Linux's /proc: `rusage` would count ours too."""
    peak = 0.0
    with (
        log.open("w") as output,
        subprocess.Popen(list(map(str, command)), stdout=output) as process,
    ):
        while process.poll() is None:
            for size in re.findall(
                r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()
            ):
                peak = int(size) / 1000
            time.sleep(0.1)
    if process.returncode:
        sys.exit(f"{command[0]} failed: see {log}")
    return peak


def run_sarsop(name: str, options: argparse.Namespace) -> dict:
    result, log = options.out / f"{name}.sarsop.json", options.out / f"{name}.sarsop.log"
    if options.pomdpsol == "recorded":
        table = (options.data / "reference" / "sarsop.tsv").read_text().splitlines()
        (row,) = (line.split()[1:4] for line in table if line.split()[0] == name)
        return {"history": [list(map(float, row))], "memory": np.nan}
    if not (options.reuse and result.exists()):
        model, policy = options.out / f"{name}.pomdpx", options.out / "sarsop.policy"
        if name in FILES:
            model = options.data / "corpus" / "appl" / name
        else:
            mc.export_problem(load_problem(name, options.data), model)
        seconds = options.file_seconds if name in FILES else options.sarsop_seconds
        memory = run([options.pomdpsol, model, "--timeout", seconds, "--output", policy], log)
        policy.unlink()
        history = np.array(SARSOP_ROW.findall(log.read_text()), float).tolist()
        result.write_text(json.dumps({"history": history, "memory": memory}))
    return json.loads(result.read_text())


def run_ours(name: str, threads: int, options: argparse.Namespace) -> dict:
    log = options.out / f"{name}.ours-{threads}.json"
    seconds = options.file_seconds if name in FILES else options.seconds
    data = ["--data", options.data] if options.data else []
    command = [sys.executable, __file__, "-", "--only", name, "--seconds", seconds, *data]
    memory = run([*command, "--child-threads", threads], log)
    return {"history": json.loads(log.read_text()), "memory": memory}


def passing_time(ours: dict, sarsop: dict) -> str:
    _, lower, upper = sarsop["history"][-1]
    times = [seconds for seconds, low, high in ours["history"] if low >= lower and high <= upper]
    return f"{times[0]:.2f} s" if times else "not passed"


def gap_at(run: dict, seconds: float) -> float:
    _, lower, upper = [run["history"][0], *(row for row in run["history"] if row[0] <= seconds)][-1]
    return upper - lower


def table_row(name: str, sarsop: dict, ours: dict, one_core: dict) -> str:
    seconds, runs = ours["history"][-1][0], [ours] if one_core is ours else [ours, one_core]
    cells = [
        name,
        *("{:.3f} to {:.3f}".format(*run["history"][-1][1:]) for run in (sarsop, ours)),
        ", ".join(passing_time(run, sarsop) for run in runs),
        ", ".join(f"{gap_at(run, np.inf) / gap_at(sarsop, np.inf):.2f}" for run in runs),
        f"{gap_at(sarsop, seconds):.3g}, {gap_at(ours, seconds):.3g}",
        f"{sarsop['memory']:,.0f}, {ours['memory']:,.0f}",
    ]
    return "| " + " | ".join(cells) + " |"


def plot(results: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = -(-len(results) // 3)
    figure = Figure(figsize=(11, 2.6 * rows), layout="constrained")
    for at, (name, (sarsop, ours, _)) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, 3, at, title=name, xscale="log", xlabel="seconds")
        for label, run, colour in (("SARSOP", sarsop, "C1"), ("mcbrl-ppl", ours, "C0")):
            seconds, *bounds = np.array(run["history"]).T
            axes.step(np.maximum(seconds, 0.01), np.transpose(bounds), colour, where="post")[
                0
            ].set_label(label)
        _, lower, upper = sarsop["history"][-1]
        axes.set(xlim=(0.05, None), ylim=(1.5 * lower - 0.5 * upper, 1.5 * upper - 0.5 * lower))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("pomdpsol")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/solver"))
    parser.add_argument("--only", nargs="+", choices=SAMPLED + FILES)
    parser.add_argument("--seconds", type=float, default=20, help="ours, on a sampled prior")
    parser.add_argument("--sarsop-seconds", type=float, default=180)
    parser.add_argument("--file-seconds", type=float, default=60, help="both, on a model file")
    parser.add_argument("--reuse", action="store_true", help="keep SARSOP's runs that are in --out")
    parser.add_argument("--one-core", action="store_true", help="also run ours on one core")
    parser.add_argument("--child-threads", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.only or SAMPLED + (FILES if options.data else [])
    if options.child_threads is not None:
        problem = load_problem(names[0], options.data)
        solution = mc.solve(
            problem, time_limit=options.seconds, threads=options.child_threads or None
        )
        print(json.dumps([(row.seconds, row.lower, row.upper) for row in solution.history]))
        return

    options.out.mkdir(parents=True, exist_ok=True)
    print("| Problem | SARSOP | Ours | Passes both | Gap ratio | Gaps at equal time | Peak MB |")
    print("|---" * 7 + "|")
    results = {}
    for name in names:
        results[name] = (
            run_sarsop(name, options),
            ours := run_ours(name, 0, options),
            run_ours(name, 1, options) if options.one_core else ours,
        )
        print(table_row(name, *results[name]), flush=True)
    plot(results, options.out / "bounds.png")


if __name__ == "__main__":
    main()
