"""A rulebook's modes as boxes, with the conditions for a switch on the arrows."""

from collections.abc import Iterable

from mcbrl_ppl._policies.rules.text import ModeText
from mcbrl_ppl._support.escaping import dot_string, shortened


def modes_dot(modes: tuple[ModeText, ...], fills: tuple[str, ...]) -> str:
    caption = "Box: the first rule that holds gives the action."
    caption += " Arrow: the first numbered switch that holds, or else stay." * (len(modes) > 1)
    lines = [
        "digraph rulebook {",
        "graph [nodesep=0.4, ranksep=0.4, bgcolor=white, fontname=Helvetica, fontsize=11, "
        f"label={dot_string(' ', *caption.replace(' Arrow', '|Arrow').split('|'))}];",
        'node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=13, margin=0.15];',
        'edge [fontname=Helvetica, fontsize=11, color="#666666", arrowsize=0.7];',
        'start [label=start, shape=plain, style=""]; start -> m0;',
    ]
    for number, mode in enumerate(modes):
        belief = mode.note.removeprefix("start").lstrip("; ")
        rules = [f"{line.when}: {line.then}" for line in mode.actions]
        label = _label(filter(None, [f"Mode {mode.name}", belief, " ", *rules]))
        lines.append(f'm{number} [label={label}, fillcolor="{fills[number % len(fills)]}"];')
        arrows: dict[int | None, list[str]] = {}
        for place, line in enumerate(mode.switches, 1):
            first, *more = line.when.removeprefix("if ").split(" and ")
            order = f"{place}. " * (len(mode.switches) > 1)
            arrows.setdefault(line.goes_to, []).extend(
                [f" {order}{first}", *(f"    and {part}" for part in more)]
            )
        for head, texts in arrows.items():
            lines.append(f"m{number} -> m{head} [label={_label(texts)}];")
    return "\n".join([*lines, "}"])


def _label(lines: Iterable[str]) -> str:
    return dot_string(*map(shortened, lines), left=True)
