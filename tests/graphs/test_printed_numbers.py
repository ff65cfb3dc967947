"""Printed values show no rounding error, and values or labels that differ print differently."""

import re

import numpy as np
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._policies.rules.text import value_texts
from mcbrl_ppl._report.decision import earnings_section, sureness_section
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.outlook import worst_table
from mcbrl_ppl._report.page import Amounts
from mcbrl_ppl._report.plots import label_axis, stacked_panels
from mcbrl_ppl._report.technical import _mean_and_deviation
from mcbrl_ppl._support.rounding import figure, interval_text


@pytest.mark.parametrize(
    ("value", "beside", "text"),
    [
        (-9.9e-13, [], "0"),
        (-2e-7, [50], "0"),
        (1.23456e-6, [], "0.000001235"),
        (10_000_100.25, [10_000_101.5], "10,000,100.25"),
        (60.0000001, [60], "60"),
    ],
)
def test_figures(value, beside, text):
    assert figure(value, 4, beside) == text


def test_intervals_round_outwards():
    texts = [interval_text(*ends) for ends in [(0, 0), (0, 1.231), (1.2349, 1.2351)]]
    assert texts == ["0", "at most 1.24", "1.234 to 1.236"]


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([-2.2e-16, 0.1 + 0.2, 10_000_101.0], ["0", "0.3", "10000101"]),
        ([1e13 + 1, 1e13 + 2], ["10000000000001", "10000000000002"]),
        ([1e-20, 2e-20, 1.0], ["1e-20", "2e-20", "1.0"]),
        ([(0.3, 1), (0.1 + 0.2, 1)], ["(0.3, 1)", "(0.30000000000000004, 1)"]),
    ],
)
def test_values_in_rules(values, texts):
    assert value_texts(values) == texts


@pytest.mark.parametrize(
    "form", ["{} and then a long ending", "a long beginning and {}", "{0:x^41}"]
)
def test_long_ticks_stay_apart(form):
    axes = stacked_panels(1)[1][0]
    label_axis(axes.yaxis, [form.format(number) for number in range(3)], 5)
    assert len({tick.get_text() for tick in axes.get_yticklabels()}) == 3


def test_large_parameters_stay_apart():
    sizes = np.array([10_000_100.0, 10_000_101.0])
    losses = mc.WorldLosses(sizes, sizes + np.array([0.5, 0.25]), {"size": sizes})
    ticks = [tick.get_text() for tick in mc.plot(losses).axes[0].get_xticklabels()]
    assert ticks == ["10000100\n50%", "10000101\n50%"]
    for text in (repr(losses), worst_table(losses, ["size"], is_hidden=False, amounts=Amounts(2))):
        assert all(part in text for part in ("10,000,100", "10,000,101", "0.25"))
    assert _mean_and_deviation(10_000_100.5, 2.5) == "10,000,100.50 ± 2.50"


@pytest.mark.parametrize("horizon", [None, 1])
def test_a_plan_that_is_worth_nothing_prints_no_noise(horizon):
    worlds = {
        cost: mc.MDP([[[0.3, 0.7]] * 2] * 2, [[0, -cost]] * 2, 0.9, horizon=horizon)
        for cost in (0.1 + 0.2, 70.0)
    }
    plan = mc.plan(worlds)
    losses = mc.world_losses(plan.graph, plan.problem)
    found = Findings(plan)
    text = "\n".join([repr(plan), repr(losses), *earnings_section(found), *sureness_section(found)])
    assert not re.search(r"\de[-+]\d|-0\.0+\b|\b1 (step|node)s", text)
    assert losses.loss.tolist() == [0, 0]
