"""Figures of the value of information, and of sensitivity to the prior."""

from __future__ import annotations

import textwrap
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from mcbrl_ppl._analysis.information.result import ValueOfInformation
from mcbrl_ppl._analysis.information.sensitivity_result import Sensitivity
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._report.plots import literal, stacked_panels
from mcbrl_ppl._support.escaping import shortened
from mcbrl_ppl._support.rounding import percent_confidence


def information_intervals(result: ValueOfInformation) -> Figure:
    figure, (axes,) = stacked_panels(1)
    figure.set_size_inches(6, 1.5 + 0.35 * len(result.rows))
    (lower, estimate, upper), places = (
        np.transpose([*result.rows.values()]),
        range(len(result.rows)),
    )
    axes.barh(places, estimate, 0.6, color="C0", alpha=0.35)
    axes.errorbar(estimate, places, xerr=[estimate - lower, upper - estimate], fmt="o", capsize=4)
    axes.set_yticks(places, [literal(shortened(name)) for name in result.rows])
    axes.set(ylim=(len(places) - 0.4, -0.6), xlim=(0, None))
    axes.set_xlabel("Gain from learning it before the first step")
    sureness = percent_confidence(result.tau) if result.tau else "certainty"
    title = f"The value of information for {result.scope}, with {sureness}"
    figure.suptitle(textwrap.fill(title, 70), fontsize="medium")
    return figure


def values_against_prior(result: Sensitivity) -> Figure:
    """The values, above what the plan's policy gives up and the best first action."""
    figure, (values, losses) = stacked_panels(2)
    figure.set_size_inches(6, 5.2)
    at, own, _, lower, upper = np.array([row[:5] for row in result.rows]).T
    values.fill_between(at, lower, upper, color="C0", alpha=0.3)
    values.plot(at, lower, "C0", label="best possible")
    values.plot(at, own, "C1--", marker=".", label="this policy")
    values.set_ylabel("Value")
    values.legend(frameon=False)
    losses.fill_between(at, np.maximum(lower - own, 0), upper - own, color="C1", alpha=0.3)
    losses.plot(at, np.maximum(lower - own, 0), "C1", marker=".")
    losses.set(ylabel="This policy's regret", ylim=(0, None))
    losses.set_xlabel(literal(f"{result.label[0].upper()}{result.label[1:]} (dotted: now)"))
    edges = [at[0], *(change.at for change in result.changes), at[-1]]
    actions = [result.rows[0].first_action, *(change.above for change in result.changes)]
    for number, ((left, right), action) in enumerate(zip(pairwise(edges), actions, strict=True)):
        text = literal(shortened(label_text(action)))
        is_narrow = right - left < 0.015 * len(text) * (at[-1] - at[0])
        losses.axvspan(left, right, color="grey", alpha=0.15 * (number % 2), linewidth=0)
        losses.text(
            (left + right) / 2, 0.97, text, transform=losses.get_xaxis_transform(), ha="center",
            va="top", rotation=90 * is_narrow, fontsize="small",
        )  # fmt: skip
    losses.set_title("Best first action", fontsize="small")
    for axes in (values, losses):
        axes.axvline(result.present, color="black", linestyle=":", linewidth=1)
    return figure
