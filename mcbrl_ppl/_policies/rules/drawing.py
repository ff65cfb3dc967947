"""A rulebook's modes as boxes, with the conditions for a switch on the arrows."""

from mcbrl_ppl._policies.rules.text import Page
from mcbrl_ppl._support.escaping import dot_string, shortened


def modes_dot(pages: tuple[Page, ...], fills: tuple[str, ...]) -> str:
    caption = "Box: the first rule that holds gives the action."
    caption += " Arrow: the first numbered switch that holds, or else stay." * (len(pages) > 1)
    lines = [
        "digraph rulebook {",
        "graph [nodesep=0.4, ranksep=0.4, bgcolor=white, fontname=Helvetica, fontsize=11, "
        f"label={dot_string(' ', *caption.replace(' Arrow', '|Arrow').split('|'))}];",
        'node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=13, margin=0.15];',
        'edge [fontname=Helvetica, fontsize=11, color="#666666", arrowsize=0.7];',
        'start [label=start, shape=plain, style=""]; start -> m0;',
    ]
    for number, page in enumerate(pages):
        belief = page.note.removeprefix("start").lstrip("; ")
        rules = [f"{line.when}: {line.then}" for line in page.actions]
        label = dot_string(
            *map(shortened, filter(None, [f"Mode {page.name}", belief, " ", *rules])), left=True
        )
        lines.append(f'm{number} [label={label}, fillcolor="{fills[number % len(fills)]}"];')
        arrows: dict[int | None, list[str]] = {}
        for place, line in enumerate(page.switches, 1):
            first, *more = line.when.removeprefix("if ").split(" and ")
            order = f"{place}. " * (len(page.switches) > 1)
            arrows.setdefault(line.goes_to, []).extend(
                [f" {order}{first}", *(f"    and {part}" for part in more)]
            )
        for head, texts in arrows.items():
            lines.append(
                f"m{number} -> m{head} [label={dot_string(*map(shortened, texts), left=True)}];"
            )
    return "\n".join([*lines, "}"])
