"""The brief's section on what may happen: a forecast, the metrics and the worst scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from mcbrl_ppl._analysis.forecasts.quantities import Amount
from mcbrl_ppl._analysis.forecasts.result import Forecast, laws_of
from mcbrl_ppl._analysis.forecasts.table import ENDED, Series, series_of
from mcbrl_ppl._analysis.metrics import PLANNED, PRIOR
from mcbrl_ppl._bounds.certificate import HELD_OUT
from mcbrl_ppl._policies.graphs.losses import WorldLosses, has_hidden_states, parameter_text
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.page import Amounts, image, left_out, paragraph, table, tag
from mcbrl_ppl._support.errors import counted
from mcbrl_ppl._support.rounding import percent, percent_confidence

_MOST_CHARTS = 4
_SCOPES = {
    PRIOR: "all scenarios",
    HELD_OUT: "the scenarios kept back for testing",
    PLANNED: "the scenarios used for planning",
}


def outlook_section(found: Findings) -> Iterator[str]:
    yield tag("h2", "What may happen, and the risks")
    if (forecast := found.forecast) is None:
        yield left_out("a forecast", "plan.forecast")
    else:
        yield from _totals(found, forecast)
        yield from _charts(forecast)
    yield from _metrics(found)
    if found.goal or found.problem.num_worlds == 1 or found.plan.graph is None:
        return
    if (losses := found.losses) is None:
        yield left_out("the scenarios in which the policy gives up most", "world_losses")
    elif found.amounts.shows(losses.worst(1)[0]["loss"]):
        yield paragraph(
            "The policy gives up most in these scenarios, against a policy made for each alone:"
        )
        yield worst_table(losses, found.parameters, has_hidden_states(found.problem), found.amounts)


def _totals(found: Findings, forecast: Forecast) -> Iterator[str]:
    laws, rows = laws_of(forecast), list[list[str]]()
    for name, quantity in laws.quantities.items():
        if isinstance(quantity, Amount):
            mean = forecast.total(name)[-1]
            ends = forecast.return_quantile([0.05, 0.95], name)
            amounts = Amounts.suiting([mean, *ends]) if rows else found.amounts  # reward is first
            title = name + ", discounted" * (quantity.discount < 1)
            rows.append([title, *(amounts(own) for own in (ends[0], mean, ends[1]))])
    is_whole = forecast.steps == found.problem.spec.horizon
    span = f"{'the' if is_whole else 'the first'} {counted(forecast.steps, 'step')}"
    (_, low, mean, high), discounted = rows[0], " discounted" * (found.problem.spec.discount < 1)
    yield paragraph(
        f"Over {span}, the total{discounted} reward is {mean} on average.",
        f"At most one run in twenty earns less than {low}, and at most one more than {high}."
        * (low != high),
        _ending(forecast, span) * found.problem.tables.can_end,
    )
    if rows[1:]:
        yield table([f"Total over {span}", "5% quantile", "Mean", "95% quantile"], rows, "words")
    yield paragraph(
        f"The {'range' if forecast.is_exact else 'forecast'} comes from "
        f"{counted(forecast.runs, 'simulated run')}"
        + " in the scenarios used for planning" * (not found.problem.is_whole_prior)
        + ", so it can miss rare events.",
        kind="note",
    )


def _ending(forecast: Forecast, span: str) -> str:
    share = percent(forecast.ended[-1])
    if forecast.is_exact:
        return f"The probability that a run comes to an end within {span} is {share}."
    return f"Of the simulated runs, {share} come to an end within {span}."


def _charts(forecast: Forecast) -> Iterator[str]:
    from mcbrl_ppl._report.fan_charts import quantity_chart  # which loads Matplotlib

    groups = [list(own) for _, own in groupby(series_of(laws_of(forecast)), lambda own: own.name)]
    groups.sort(key=lambda own: own[0].name != ENDED)
    if shown := list(islice(filter(_changes, groups), _MOST_CHARTS)):
        for series in shown:
            yield image(quantity_chart(series), f"The forecast of {series[0].name}")
        has_bands = any(own[0].quantiles is not None for own in shown)
        yield paragraph(
            "Lines are means, and bands hold the middle 50% and 90% of runs." * has_bands,
            "Percentages are shares of the runs." * any(own[0].value is not None for own in shown),
            kind="note",
        )


def _changes(series: list[Series]) -> bool:
    """Whether a chart would show more than flat lines."""
    for own in series:
        for line in [own.mean, *(() if own.quantiles is None else own.quantiles)]:
            values = line[np.isfinite(line)]
            if len(values) > 1 and np.ptp(values) > 1e-6 * np.abs(values).max():
                return True
    return False


def _metrics(found: Findings) -> Iterator[str]:
    metrics, rows = found.plan.metrics, []
    if not metrics:
        return
    for name, total in metrics.items():
        is_discounted = found.problem.spec.discount < 1 and not total.is_undiscounted
        policies = [("this policy", total), *total.baselines.items()]
        amounts = Amounts.suiting([own.mean for _, own in policies])
        for policy, own in policies:
            ends = amounts(own.lower), amounts(own.upper)
            title = f"{name}{', discounted' * is_discounted}: {policy}"
            rows.append([title, amounts(own.mean), " to ".join(ends) * (ends[0] != ends[1])])
    has_ranges = any(row[2] for row in rows)
    sureness = percent_confidence(found.plan.certificate.tau)
    yield paragraph(
        f"Totals over a whole run, on average over {_SCOPES[total.scope]}.",
        f"The intervals are approximate, with about {sureness}." * has_ranges,
    )
    yield table(["", "Mean", "Interval" * has_ranges], rows, "words")


def worst_table(
    losses: WorldLosses, parameters: list[str], is_hidden: bool, amounts: Amounts
) -> str:
    names = [name for name in losses.parameters if name in parameters]
    is_named = losses.names is not None or not names
    rows = (
        [
            *[row["world"]] * is_named,
            *(parameter_text(losses, name, row[name]) for name in names),
            amounts(row["value"]),
            amounts(row["loss"]),
        ]
        for row in losses.worst(3)
        if amounts.shows(row["loss"])
    )
    header = [*["Scenario"] * is_named, *names, "Earns", "Gives up" + ", at most" * is_hidden]
    return table(header, rows)
