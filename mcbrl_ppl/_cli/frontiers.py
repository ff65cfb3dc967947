"""The command `frontier`. Importing this module adds it to the app."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mcbrl_ppl as mc
from mcbrl_ppl._cli import commands
from mcbrl_ppl._cli.targets import find_baselines, find_log, find_prior
from mcbrl_ppl._support.disk import make_folder, replacing, suffix_of, write_lines


@commands.app.command()
def frontier(
    prior: Annotated[str, Argument(help="A built-in prior, or FILE.py:MODEL.")],
    metric: Annotated[str, Argument(help="The metric to trade against the reward.")],
    value: Annotated[str | None, Option(help="A metric to take the reward's place.")] = None,
    maximise: Annotated[bool, Option("--maximise", help="More of the metric is better.")] = False,
    among: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="Compare only these: rules, or FILE.py:FUNCTION. Repeatable."),
    ] = None,
    max_rows: Annotated[int, Option(help="The most policies to seek.")] = 10,
    samples: commands.Samples = 1000,
    sampling: commands.Sampling = "independent",
    seed: commands.Seed = 0,
    args: commands.ModelArgs = None,
    log: commands.LogFile = None,
    columns: commands.Columns = None,
    time_limit: Annotated[
        float | None, Option(help="Seconds for all the solves.  [default: 20]")
    ] = None,
    max_iterations: commands.MaxIterations = None,
    max_nodes: commands.MaxNodes = None,
    max_modes: commands.MaxModes = None,
    max_rules: commands.MaxRules = None,
    plot: Annotated[Path | None, Option(help="Draw it, as .png, .svg or .pdf.")] = None,
    out: Annotated[Path | None, Option(help="A folder for each policy's rules or graph.")] = None,
    as_json: commands.AsJson = False,
) -> None:
    """Show the efficient policies between the reward and one metric, with their prices."""
    kind, out = plot and suffix_of(plot, (".png", ".svg", ".pdf"))[1:], out and make_folder(out)
    model = find_prior(prior, find_log(log, columns, None, None, None, None), args or [])
    found = mc.frontier(
        model, metric, samples if callable(model) else None, value=value, maximise=maximise,
        policies=find_baselines(among) if among else None, max_rows=max_rows, seed=seed,
        sampling=sampling, time_limit=time_limit, max_iterations=max_iterations,
        max_nodes=max_nodes, max_modes=max_modes, max_rules=max_rules,
    )  # fmt: skip
    print(json.dumps(found.to_dict(), indent=2) if as_json else found, flush=True)
    if plot:
        with replacing(plot) as file:
            mc.plot(found).savefig(file, format=kind)
    for row in found.rows if out and not among else ():
        assert out is not None
        if isinstance(row.policy, mc.Rulebook):
            write_lines(out / f"policy-{row.name}.txt", [repr(row.policy)])
        else:
            mc.export_graph(row.policy, out / f"policy-{row.name}.json")
