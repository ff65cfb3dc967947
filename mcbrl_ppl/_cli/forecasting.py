"""The command `forecast`. Importing this module adds it to the app."""

import json
import math
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mcbrl_ppl as mc
from mcbrl_ppl._analysis.forecasts.quantities import Labelled
from mcbrl_ppl._analysis.forecasts.result import Forecast, laws_of
from mcbrl_ppl._analysis.forecasts.table import forecast_columns
from mcbrl_ppl._cli import commands
from mcbrl_ppl._cli.targets import find_baselines, find_log
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.disk import replacing, suffix_of
from mcbrl_ppl._support.errors import MCBRLError, counted, unknown
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import percent

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<=": operator.le, ">=": operator.ge, "!=": operator.ne, "==": operator.eq,
    "<": operator.lt, ">": operator.gt, "=": operator.eq,
}  # fmt: skip


@commands.app.command()
def forecast(
    plan: commands.SavedPlan,
    steps: Annotated[
        int | None, Option(help="How far to look.  [default: the horizon, or by the discount]")
    ] = None,
    events: Annotated[
        list[str] | None,
        Option("--event", help="Also the probability that this ever holds, as 'stock<=3'."),
    ] = None,
    rivals: Annotated[
        list[str] | None,
        Option("--baseline", help="Also forecast this policy: passive, or as for run. Repeatable."),
    ] = None,
    split: Annotated[
        bool, Option("--split", help="A forecast for each named world, or each rival model.")
    ] = False,
    plot: Annotated[Path | None, Option(help="Draw fan charts, as .png, .svg or .pdf.")] = None,
    log: commands.LogFile = None,
    unit: Annotated[str | None, Option(help="The log's unit to go on from.")] = None,
    columns: commands.Columns = None,
    sheet: commands.Sheet = None,
    day_first: commands.DayFirst = None,
    period: commands.Period = None,
    idle: commands.Idle = None,
    runs: Annotated[int | None, Option(help="The runs of whatever is simulated.")] = None,
    seed: commands.Seed = 0,
    as_json: commands.AsJson = False,
) -> None:
    """Say what will happen under a saved plan, from the start or from where the records end."""
    kind = plot and suffix_of(plot, (".png", ".svg", ".pdf"))[1:]
    records = find_log(log, columns, sheet, day_first, period, idle) or ()
    saved = mc.load_plan(plan / "plan.mcbrl" if plan.is_dir() else plan)
    policies: dict[str, Any] = {"this plan": None}
    policies |= {name: name for name in rivals or () if name == "passive"}
    for name, own in find_baselines([name for name in rivals or () if name != "passive"]).items():
        policies[name] = mc.read_rulebook(own, saved.problem) if isinstance(own, Path) else own
    found = {
        name: saved.forecast(steps, policy=policy, log=records, unit=unit, runs=runs, seed=seed)
        for name, policy in policies.items()
    }
    if split:
        found = {
            f"{name}, " * bool(rivals) + f"if {label_text(world)}": part
            for name, whole in found.items()
            for world, part in whole.split().items()
        }
    if as_json:
        print(json.dumps([_as_data(*own, events or []) for own in found.items()], indent=2))
    else:
        texts = (_as_text(own, events or []) for own in found.values())
        titles = (f"{printable(name)}\n" * (len(found) > 1) for name in found)
        print("\n\n".join(map(operator.add, titles, texts)))
    if plot:
        figure = mc.plot(found)
        with replacing(plot) as file:
            figure.savefig(file, format=kind)


def _event_figures(found: Forecast, text: str) -> tuple[float, float]:
    """The probability that it has happened by the last step, and the standard error of that."""
    event = _event(found, text)

    def last(own: Forecast) -> float:
        return float(own.probability(event)[-1])

    return last(found), 0.0 if found.is_exact else float(found.standard_error(last))


def _event(found: Forecast, text: str) -> Callable[[Any], bool]:
    laws = laws_of(found)
    if not (parts := re.fullmatch(rf"\s*(\w+)\s*({'|'.join(_COMPARISONS)})\s*(.+?)\s*", text)):
        raise MCBRLError(f"--event compares a variable with a value, as 'stock<=3', not {text!r}.")
    name, sign, written = parts.groups()
    variables = {
        key: own
        for key, own in laws.quantities.items()
        if isinstance(own, Labelled) and own.of == "state"
    }
    if name not in variables:
        raise unknown("variable", name, variables)
    compare, labels = _COMPARISONS[sign], variables[name].labels
    if variables[name].is_number:
        try:
            limit = float(written)
        except ValueError:
            raise MCBRLError(f"--event compares {name} with a number, not {written!r}.") from None
        holds = [compare(label, limit) for label in labels]
    elif written not in (texts := list(map(label_text, labels))):
        raise unknown(f"value of {name}", written, texts)
    elif compare not in (operator.eq, operator.ne):
        raise MCBRLError(f"The values of {name} are no numbers, so --event takes = or != for it.")
    else:
        holds = [compare(own, written) for own in texts]
    states = laws.outset.problem.spec.states
    return lambda state: bool(holds[variables[name].place[states.number(state)]])


def _as_text(found: Forecast, events: list[str]) -> str:
    lines = [repr(found), *[""] * bool(events)]
    for text in events:
        probability, error = _event_figures(found, text)
        margin = f" ± {percent(2 * error)}" * bool(error)
        within = f"within {counted(found.steps, 'step')}"
        lines.append(f"{printable(text)} {within}: {percent(probability)}{margin}")
    return "\n".join(lines)


def _as_data(name: str, found: Forecast, events: list[str]) -> dict[str, Any]:
    columns = forecast_columns(laws_of(found))
    rows = [
        {
            key: None if isinstance(x, float) and math.isnan(x) else x
            for key, x in zip(columns, row, strict=True)
        }
        for row in zip(*columns.values(), strict=True)
    ]
    keys = "probability", "standard_error"
    return {
        "forecast": name,
        "is_exact": found.is_exact,
        "runs": found.runs,
        "events": {
            text: dict(zip(keys, _event_figures(found, text), strict=True)) for text in events
        },
        "rows": rows,
    }
