"""The rulebook of a saved plan. Its graph is the plan's."""

import math
from typing import Any

from mcbrl_ppl._io.plans.checked import Header, require, typed
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.rules.rulebook import ActionMap, Rulebook
from mcbrl_ppl._policies.rules.text import ModeText, RuleText


def rulebook_header(rules: Rulebook) -> Header:
    axes, action, actions, cells, note = rules.action_map
    modes = [
        {"name": name, "note": note, "actions": acting, "switches": switching}
        for name, note, acting, switching in rules.modes
    ]
    chart = {"axes": axes, "action": action, "actions": actions, "cells": cells, "note": note}
    return {"modes": modes, "chart": chart}


def read_rulebook(saved: Header, graph: Graph) -> Rulebook:
    def text(item: Any) -> str:
        return str(typed(item, "rulebook", str))

    def lines(rows: Any, heads: Any) -> tuple[RuleText, ...]:
        require(all(head in heads for _, _, head in rows), "rulebook")
        return tuple(RuleText(text(when), text(then), head) for when, then, head in rows)

    modes, own = range(len(saved["modes"])), saved["chart"]
    pages = [
        ModeText(
            text(m["name"]),
            text(m["note"]),
            lines(m["actions"], [None]),
            lines(m["switches"], modes),
        )
        for m in saved["modes"]
    ]
    axes = [(text(name), list(map(text, values))) for name, values in own["axes"]]
    chart = ActionMap(
        axes, text(own["action"]), list(map(text, own["actions"])), own["cells"], text(own["note"])
    )
    size, places = math.prod(len(values) for _, values in axes), range(-1, len(chart.actions))
    require(pages and len(axes) <= 2 and len(chart.cells) == len(pages), "rulebook")
    require(all(len(row) == size and set(row) <= set(places) for row in chart.cells), "rulebook")
    return Rulebook(pages, chart, graph)
