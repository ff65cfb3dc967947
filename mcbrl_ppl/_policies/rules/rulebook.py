"""`Rulebook`: how it prints and is written out."""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.rules.text import ModeText
from mcbrl_ppl._support.disk import PathLike, suffix_of, write_lines
from mcbrl_ppl._support.escaping import printable

_ALIGNED = 44  # characters; a longer condition does not push the others' actions aside


class ActionMap(NamedTuple):
    """Each mode's action against the variables that matter most, for `plot`."""

    axes: list[tuple[str, list[str]]]  # none, one or two names, each with its values
    action: str
    actions: list[str]
    cells: list[list[int]]  # [mode][the axes' values, flat], a position in `actions`, or -1
    note: str  # where the other variables are held


class PrintedRules:
    """Rules in words, and the forms that they are printed and saved in."""

    modes: tuple[ModeText, ...]

    @property
    def num_rules(self) -> int:
        """The lines that give an action or a switch."""
        return sum(len(mode.actions) + len(mode.switches) for mode in self.modes)

    def __repr__(self) -> str:
        lines = []
        for mode in self.modes:
            lines.append(mode.title)
            for own in (mode.actions, mode.switches):
                width = max((len(when) for when, *_ in own if len(when) <= _ALIGNED), default=0)
                lines += [f"  {line.when + ':':<{width + 1}} {line.then}" for line in own]
        return "\n".join(map(printable, lines))

    def to_markdown(self) -> str:
        """The rules, for a document.

        Returns:
            A heading and a table for each mode.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> rules = mc.rulebook(mc.solve(mcbrl_models.chain_world()))
            >>> "action = a" in rules.to_markdown()
            True
        """

        def text(plain: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", printable(plain))

        parts = []
        for mode in self.modes:
            lines = mode.actions + mode.switches
            rows = [f"| {text(line.when)} | {text(line.then)} |" for line in lines]
            heading = [f"### {text(mode.title)}", "", "| When | Then |", "|---|---|"]
            parts.append("\n".join([*heading, *rows]))
        return "\n\n".join(parts)

    def to_csv(self) -> str:
        """The rules, for a spreadsheet.

        Returns:
            A row for each rule: its `mode`, its `kind` (action or switch), `when` and `then`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.rulebook(mc.solve(mcbrl_models.chain_world())).to_csv().splitlines()[0]
            'mode,kind,when,then'
        """
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["mode", "kind", "when", "then"])
        for mode in self.modes:
            for kind, lines in (("action", mode.actions), ("switch", mode.switches)):
                for (
                    when,
                    then,
                    _,
                ) in lines:  # a spreadsheet would run a cell that begins with a sign
                    writer.writerow([mode.name, kind, when, " " * (then[0] in "=+-@") + then])
        return text.getvalue()

    def save(self, path: PathLike) -> None:
        """Write the rules, for a person to read or edit. `read_rulebook` reads them again.

        Args:
            path: ending in `.md`, `.csv` or `.txt`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.rulebook(mc.solve(mcbrl_models.chain_world())).save("rules.md")
        """
        forms = {".md": self.to_markdown, ".csv": self.to_csv, ".txt": self.__repr__}
        write_lines(path, [forms[suffix_of(path, tuple(forms))]().rstrip("\n")])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Rulebook(PrintedRules):
    """A policy as a few modes, each with rules for the action and for the next mode.

    In a mode, the first rule that holds gives the action. After the step, the first switch that
    holds gives the next mode, and with none the mode stays. `print` it, `draw` it or `plot` it.

    Args:
        pages, chart, graph: made by `rulebook`, `read_rulebook` or `load_plan`.

    Attributes:
        graph: the same policy as a total policy graph, whose nodes carry their `mode`.
        modes, action_map: the rules in words, and the table of actions that `plot` shows.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1], [1]]], [[1, 3]], 0.5, actions=["rest", "go"])
        >>> print(mc.rulebook(mc.solve(world)))
        Mode A (start)
          always: action = go
    """

    def __init__(self, pages: Sequence[ModeText], chart: ActionMap, graph: Graph) -> None:
        self.modes, self.action_map, self.graph = tuple(pages), chart, graph

    @property
    def num_modes(self) -> int:
        """The states of its memory."""
        return len(self.modes)
