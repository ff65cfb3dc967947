"""The commands. Each is a thin call of the public functions."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import mcbrl_ppl as mc
from mcbrl_ppl._cli import goal_options
from mcbrl_ppl._cli.targets import (
    find_baselines,
    find_log,
    find_prior,
    find_prior_or_world,
    is_table,
    refuse_options,
    stated_state,
)
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._inference.compile import checked_sampling
from mcbrl_ppl._io.parsing import given_discount
from mcbrl_ppl._support.disk import make_folder, replacing, suffix_of
from mcbrl_ppl._support.escaping import printable

app = typer.Typer(
    help="Decide under model uncertainty, with Monte Carlo Bayesian reinforcement learning.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_PRIORS = (
    "finch, trial, perishable, ricker, bus-engines, mallards, fatigue-crack, sick-sicker, pricing, "
    "chain, chain-tied, chain-full, tiger, ipd, intersection, or FILE.py:MODEL"
)
Samples = Annotated[int, Option(help="K, the number of worlds to draw.")]
Sampling = Annotated[
    str,
    Option(help="independent; balanced, to spread the draws evenly; or exact, for a finite prior."),
]
ModelArgs = Annotated[
    list[str] | None,
    Option("--arg", metavar="NAME=VALUE", help="An argument of the model. It may be repeated."),
]
Seed = Annotated[int, Option(help="For all random choices.")]
LogFile = Annotated[Path | None, Option("--log", help="The records so far: a CSV or a workbook.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="ROLE=NAME",
        help="Another name for a column of the log, as unit=Lake. NAME= leaves one out.",
    ),
]
Sheet = Annotated[str | None, Option(help="The workbook's sheet that holds the log.")]
DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="How the log writes 01/02/2024.")
]
Period = Annotated[
    str | None, Option(help="How long a step of the log takes: week, year and so on, or a number.")
]
Idle = Annotated[str | None, Option(help="The action of periods that have no row in the log.")]
StepsLeft = Annotated[int | None, Option(help="The steps that are left of the present run.")]
TimeLimit = Annotated[
    float | None,
    Option(help="Seconds for the solver.  [default: 10, or none with --max-iterations]"),
]
Precision = Annotated[float, Option(help="Stop once the bounds are this close.")]
MaxIterations = Annotated[int | None, Option(help="Stop after this many rounds, repeatably.")]
MemoryLimit = Annotated[float | None, Option(help="Bytes for the solver, such as 2e9.")]
MaxNodes = Annotated[int | None, Option(help="Fit a graph of at most this many nodes.")]
MaxModes = Annotated[int | None, Option(help="Make the policy a rulebook with so many modes.")]
MaxRules = Annotated[int | None, Option(help="The most rules.  [default: 20, or 8 over estimates]")]
Tau = Annotated[float, Option(help="The probability that a bound fails.")]
Discount = Annotated[float | None, Option(help="Replaces a model file's discount.")]
Horizon = Annotated[
    int | None, Option(help="The steps in a run of a model file. The discount may then be 1.")
]
Out = Annotated[Path | None, Option(help="A folder for the report, the graph and the saved plan.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead.")]
SavedPlan = Annotated[Path, Argument(help="A plan.mcbrl, or the folder that --out wrote.")]


@app.command()
def run(
    prior: Annotated[str, Argument(help=f"{_PRIORS}; or a long table of worlds.")],
    samples: Annotated[
        int | None, Option(help="K, the number of worlds to draw.  [default: 1000]")
    ] = None,
    seed: Seed = 0,
    log: LogFile = None,
    time_limit: TimeLimit = None,
    precision: Precision = 1e-3,
    max_iterations: MaxIterations = None,
    memory_limit: MemoryLimit = None,
    max_nodes: MaxNodes = None,
    tau: Tau = 0.05,
    num_fresh: Annotated[
        int | None, Option(help="Fresh worlds for the certificate.  [default: by --effort]")
    ] = None,
    pooled_samples: Annotated[
        int, Option(help="Each adds a quarter as many replicates to the certificate.")
    ] = 0,
    out: Out = None,
    as_json: AsJson = False,
    sampling: Sampling = "independent",
    args: ModelArgs = None,
    refine: Annotated[float, Option(help="Seconds to improve the graph on new draws.")] = 0,
    max_modes: MaxModes = None,
    max_rules: MaxRules = None,
    effort: Annotated[float, Option(help="A multiple of the certificate's usual work.")] = 1,
    columns: Columns = None,
    sheet: Sheet = None,
    day_first: DayFirst = None,
    period: Period = None,
    idle: Idle = None,
    policy: Annotated[
        str | None,
        Option(help="graph; estimates, for a few rules over estimates; rulebook; or belief."),
    ] = None,
    baselines: Annotated[
        list[str] | None,
        Option(
            "--baseline",
            metavar="FILE",
            help="A policy to compare with: a file of rules, or FILE.py:FUNCTION. Repeatable.",
        ),
    ] = None,
    total_time: Annotated[
        float | None, Option(help="Seconds for the whole plan, shared among its stages.")
    ] = None,
    draws: Annotated[
        list[Path] | None,
        Option(help="Your own draws: a CSV file, as of Stan, or NetCDF. It may be repeated."),
    ] = None,
    draws_include_log: Annotated[
        bool | None,
        Option("--draws-include-log/--draws-lack-log", help="Whether they were fitted to --log."),
    ] = None,
    discount: Annotated[float | None, Option(help="The discount of a table of worlds.")] = None,
    horizon: Annotated[int | None, Option(help="The steps in one of its runs.")] = None,
    start: Annotated[
        str | None,
        Option(help="The present state, as stock=4,age=2. For a table, the first, or a file."),
    ] = None,
    terminal: Annotated[
        list[str] | None, Option(help="A state of a table that ends a run. It may be repeated.")
    ] = None,
    test: Annotated[Path | None, Option(help="A second table, to certify against.")] = None,
    from_today: Annotated[
        bool, Option("--from-today", help="Start where --log ends, and not at the model's start.")
    ] = False,
    steps_left: StepsLeft = None,
    unit: Annotated[
        str | None, Option(help="Whose run in --log to go on with.  [default: a new unit]")
    ] = None,
    per_unit: Annotated[
        list[str] | None,
        Option(metavar="SITE", help="A site that each unit has for itself. It may be repeated."),
    ] = None,
    at_most: goal_options.AtMost = None,
    at_least: goal_options.AtLeast = None,
    level: goal_options.Level = None,
    is_worst_case: goal_options.IsWorstCase = False,
    of: goal_options.Quantity = None,
) -> None:
    """Plan for a prior: a policy, its value and a bound on its regret."""
    goal = goal_options.goal_arguments(at_most, at_least, level, is_worst_case, of)
    table: dict[str, Any] = {"discount": discount, "horizon": horizon, "start": start}
    data: dict[str, Any] = {}
    if draws or draws_include_log is not None:
        data = {"samples": draws, "samples_include_log": draws_include_log}
    if from_today and log is None:
        raise mc.MCBRLError("--from-today starts where --log ends. Give it too, or give --start.")
    is_present = from_today or any((unit, per_unit, steps_left, not is_table(prior) and start))
    model: Any
    if is_table(prior):
        refuse_options(f"needs a model, but {prior} is a table.", arg=args, draws=draws)
        if not is_present:
            refuse_options("needs --from-today for a table of worlds.", log=log)
        records = find_log(log, columns, None, day_first, period, idle)
        model = mc.load_worlds(prior, terminal=terminal or (), sheet=sheet, **table)
        if test:
            data["test"] = mc.load_worlds(test, terminal=terminal or (), **table)
    else:
        refuse_options(
            "is for a table of worlds.",
            terminal=terminal,
            test=test,
            discount=discount,
            horizon=horizon,
        )
        data["start"] = stated_state(start)
        records = find_log(log, columns, sheet, day_first, period, idle)
        model = find_prior(prior, None if is_present else records, args or [])
    data |= {"log": records if is_present else None, "unit": unit, "per_unit": per_unit}
    out = out and make_folder(out)
    plan = mc.plan(
        model, samples if callable(model) else None, seed=seed, sampling=sampling,
        time_limit=time_limit, precision=precision,
        max_iterations=max_iterations, memory_limit=memory_limit, max_nodes=max_nodes, tau=tau,
        num_fresh=num_fresh, pooled_samples=pooled_samples, refine=refine, max_modes=max_modes,
        max_rules=max_rules, effort=effort, policy=policy,
        baselines=find_baselines(baselines or []), total_time=total_time, steps_left=steps_left,
        **goal, **data,
    )  # fmt: skip
    if records:
        described = records.describe(mc.MOMDP(record_of(plan.problem).at_first_start()))
        typer.echo(f"Read {printable(described)}.", err=True)
    _show(plan, as_json, out, Path(prior).name)


@app.command("next")
def next_action(
    plan: SavedPlan,
    log: LogFile = None,
    columns: Columns = None,
    sheet: Sheet = None,
    day_first: DayFirst = None,
    period: Period = None,
    idle: Idle = None,
    as_json: AsJson = False,
    state: Annotated[str | None, Option(help="The present state, as stock=4,age=2.")] = None,
    steps_left: StepsLeft = None,
    as_csv: Annotated[bool, Option("--csv", help="Print a row for each unit instead.")] = False,
) -> None:
    """Follow the records with a saved plan, and say what to do now."""
    records = find_log(log, columns, sheet, day_first, period, idle)
    if as_json and as_csv:
        raise mc.MCBRLError("Choose one of --json and --csv.")
    advice = mc.advise(_load(plan), records or [], state=stated_state(state), steps_left=steps_left)
    if as_csv:
        print(advice.to_csv(), end="")
        for note in advice.notes:
            typer.echo(printable(note), err=True)
    else:
        print(json.dumps(advice.to_dict(), indent=2) if as_json else advice)


@app.command()
def solve(
    file: Annotated[Path, Argument(help="A .pomdp or POMDPX file.")],
    discount: Discount = None,
    horizon: Horizon = None,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    precision: Precision = 1e-3,
    max_iterations: MaxIterations = None,
    memory_limit: MemoryLimit = None,
    max_nodes: MaxNodes = None,
    policy: Annotated[
        Path | None, Option(help="Write the alpha-vectors, as .policy or .alpha.")
    ] = None,
    out: Out = None,
    as_json: AsJson = False,
    max_modes: MaxModes = None,
    max_rules: MaxRules = None,
) -> None:
    """Solve a model file."""
    world = mc.load_world(file, discount=discount, horizon=horizon)
    out = out and make_folder(out)
    if policy:
        suffix_of(policy, (".policy", ".policyx", ".alpha"))
    plan = mc.plan(
        world, seed=seed, time_limit=time_limit, precision=precision,
        max_iterations=max_iterations, memory_limit=memory_limit, max_nodes=max_nodes,
        max_modes=max_modes, max_rules=max_rules,
    )  # fmt: skip
    _show(plan, as_json, out, file.name)
    if policy:
        mc.export_policy(plan.solution, policy)


@app.command()
def export(
    prior: Annotated[str, Argument(help=f"{_PRIORS}; or a model file to convert.")],
    file: Annotated[Path, Argument(help="The .pomdpx or .pomdp file to write.")],
    samples: Samples = 1000,
    seed: Seed = 0,
    log: LogFile = None,
    discount: Discount = None,
    horizon: Horizon = None,
    sampling: Sampling = "independent",
    args: ModelArgs = None,
    columns: Columns = None,
    sheet: Sheet = None,
    day_first: DayFirst = None,
    period: Period = None,
    idle: Idle = None,
) -> None:
    """Draw worlds from a prior, and write them for another solver."""
    records = find_log(log, columns, sheet, day_first, period, idle)
    found = find_prior_or_world(prior, records, args or [], discount, horizon)
    checked_sampling(sampling)
    if callable(found):
        problem = mc.compile_prior(found, samples, seed=seed, sampling=sampling)
        mc.export_problem(problem, file)
    else:
        mc.export_problem(mc.compile_worlds(found) if isinstance(found, Mapping) else found, file)


@app.command()
def inspect(plan: SavedPlan, as_json: AsJson = False) -> None:
    """Print a saved plan's figures."""
    _show(_load(plan), as_json, None, "")


@app.command()
def draw(
    plan: SavedPlan,
    file: Annotated[Path, Argument(help="The .svg, .png or .pdf file to write.")],
    max_nodes: Annotated[int, Option(help="Show no more than this many nodes.")] = 25,
) -> None:
    """Draw a saved plan's rules or, if it has none, its graph."""
    saved = _load(plan)
    policy = (
        mc.annotate(saved.graph, saved.problem) if saved.policy is saved.graph else saved.policy
    )
    mc.draw(policy, max_nodes=max_nodes).save(file)


@app.command()
def bound(
    policy_size: Annotated[int, Option(help="The graph's number of nodes.")],
    actions: Annotated[int, Option(help="The number of actions.")],
    observations: Annotated[int, Option(help="The number of things that the agent can see.")],
    max_reward: Annotated[float, Option(help="The largest absolute reward.")],
    discount: Annotated[float, Option(help="At least 0, and below 1; with --horizon, up to 1.")],
    horizon: Annotated[int | None, Option(help="The number of steps in a run.")] = None,
    samples: Samples = 1000,
    delta: Annotated[float, Option(help="The graph's shortfall on the K worlds.")] = 0.0,
    tau: Tau = 0.05,
    target: Annotated[float | None, Option(help="Also find the K that this regret needs.")] = None,
    plot: Annotated[
        Path | None, Option(help="Plot the bound against K and size, as .png, .svg or .pdf.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compute Theorem 1 from bare numbers."""
    theorem = mc.PacBound(
        policy_size=policy_size, num_actions=actions, num_observations=observations,
        num_samples=samples, max_reward=max_reward, discount=given_discount(discount, horizon),
        delta=delta, tau=tau, horizon=horizon,
    )  # fmt: skip
    needed = None if target is None else theorem.samples_needed(target)
    if as_json:
        terms = {"sampling_term": theorem.sampling_term, "is_vacuous": theorem.is_vacuous}
        print(
            json.dumps(
                {"pac_bound": theorem.regret, **terms, "samples_needed": needed, **asdict(theorem)},
                indent=2,
            )
        )
    else:
        print(
            theorem, *([f"A bound of {target:g} needs K = {needed:,}."] if needed else []), sep="\n"
        )
    if plot:
        kind = suffix_of(plot, (".png", ".svg", ".pdf"))[1:]
        with replacing(plot) as file:
            mc.plot(theorem).savefig(file, format=kind)


def _load(path: Path) -> mc.Plan:
    return mc.load_plan(path / "plan.mcbrl" if path.is_dir() else path)


def _show(plan: mc.Plan, as_json: bool, out: Path | None, title: str) -> None:
    print(json.dumps(plan.to_dict(), indent=2) if as_json else plan, flush=True)
    if out:
        report = mc.write_report(plan, out, title=title)
        typer.echo(f"Wrote {report}, and the plan beside it.", err=True)
