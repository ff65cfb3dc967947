"""`mcbrl information`."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mcbrl_ppl as mc
from mcbrl_ppl._cli.commands import AsJson, MaxIterations, ModelArgs, Seed, TimeLimit, app
from mcbrl_ppl._cli.targets import find_baselines, find_prior, refuse_options
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.disk import replacing, suffix_of

_CERTIFYING = 0.05  # the effort of the plan's own certificate, which is not shown


@app.command()
def information(
    target: Annotated[
        str,
        Argument(help="A prior, as for run; or a saved plan, which is valued on its own worlds."),
    ],
    sites: Annotated[
        list[str] | None,
        Option("--site", help="A site to learn. Repeat it for a group.  [default: a table of all]"),
    ] = None,
    study: Annotated[
        str | None, Option(metavar="FILE.py:FUNCTION", help="A study to value instead.")
    ] = None,
    sensitivity: Annotated[
        str | None, Option(metavar="SITE", help="Shift the prior on this site or world instead.")
    ] = None,
    effort: Annotated[float, Option(help="A multiple of the usual work.")] = 1,
    tau: Annotated[
        float | None, Option(help="The probability that an interval is wrong.  [default: 0.05]")
    ] = None,
    seed: Seed = 0,
    samples: Annotated[
        int | None, Option(help="K, the number of worlds to draw.  [default: 1000]")
    ] = None,
    sampling: Annotated[
        str | None, Option(help="independent, balanced, or exact for a finite prior.")
    ] = None,
    args: ModelArgs = None,
    time_limit: TimeLimit = None,
    max_iterations: MaxIterations = None,
    plot: Annotated[Path | None, Option(help="Chart the result, as .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
) -> None:
    """Say what is worth finding out before the first step, or how much the prior matters."""
    kind = plot and suffix_of(plot, (".png", ".svg", ".pdf"))[1:]
    if sensitivity is not None:
        refuse_options("does not go with --sensitivity.", site=sites, study=study, tau=tau)
    function = None
    if study is not None:
        refuse_options("does not go with --study.", site=sites)
        if not callable(function := find_baselines([study]).popitem()[1]):
            raise mc.MCBRLError(f"--study takes FILE.py:FUNCTION, not {study!r}.")
    planning: dict[str, Any] = {"time_limit": time_limit, "max_iterations": max_iterations}
    path = Path(target) / "plan.mcbrl"
    path = path if path.is_file() else Path(target)
    if path.suffix.lower() == ".mcbrl":
        flags = {name.replace("_", "-"): given for name, given in planning.items()}
        reason = f"is for a prior, but {target} is a saved plan."
        refuse_options(reason, samples=samples, sampling=sampling, arg=args, **flags)
        plan = mc.load_plan(path)
    else:
        model, sampling = find_prior(target, None, args or []), sampling or "independent"
        plan = mc.plan(model, samples, seed=seed, sampling=sampling, effort=_CERTIFYING, **planning)
    result: mc.ValueOfInformation | mc.Sensitivity
    if sensitivity is None:
        result = plan.value_of_information(sites, study=function, effort=effort, tau=tau, seed=seed)
    else:
        worlds = {label_text(name): name for name in plan.problem.world_names or ()}
        result = plan.sensitivity(worlds.get(sensitivity, sensitivity), effort=effort, seed=seed)
    print(json.dumps(result.to_dict(), indent=2) if as_json else result, flush=True)
    if plot:
        with replacing(plot) as file:
            mc.plot(result).savefig(file, format=kind)
