"""Printed rules as modes of numbered lines, from plain text, Markdown or CSV.

Nothing here knows a problem, so rulebooks and rules over estimates share it. The syntax within a
line is in `expressions.py`.
"""

import csv
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mcbrl_ppl._policies.rules import expressions
from mcbrl_ppl._policies.rules.expressions import Assignment, Comparison, Switch
from mcbrl_ppl._support.disk import PathLike, decoded, file_error, read_text
from mcbrl_ppl._support.errors import MCBRLError, expect

ESTIMATES_TITLE = "Rules over estimates"
_TITLE = rf"(?i)(?:mode\s+(\w+)|({ESTIMATES_TITLE}))\s*(?:\(.*\))?\s*:?\s*(?:#.*)?"
_MOST_LINES, _LONGEST_LINE = 10_000, 100_000


class ParsedRule(NamedTuple):
    """One line of rules. It has no conditions if it says `otherwise` or `always`."""

    line: int
    conditions: tuple[Comparison, ...]
    outcome: Assignment | Switch


class ParsedMode(NamedTuple):
    """The rules under one title, in their order. What the title has in brackets is dropped."""

    line: int
    name: str  # "B" for `Mode B`, or `ESTIMATES_TITLE`
    rules: list[ParsedRule]


class ParsedRules(NamedTuple):
    """A whole text. It has at least one mode, and each mode has a name of its own."""

    source: str  # the file's path, or "The rules"
    modes: list[ParsedMode]

    @property
    def is_over_estimates(self) -> bool:
        return self.modes[0].name == ESTIMATES_TITLE

    @contextmanager
    def at_line(self, line: int) -> Iterator[None]:
        """Give an `MCBRLError` from within this source and line."""
        try:
            yield
        except MCBRLError as error:
            raise file_error(self.source, line, error) from None


def parse_rules(text_or_path: PathLike) -> ParsedRules:
    """Read rules in any form that we print or save. A string of one line may be a path."""
    expect("The rules", text_or_path, (str, os.PathLike), "a text or the path of a file")
    if isinstance(text_or_path, str) and re.search(r"[\r\n]|:.*=|^\s*$", text_or_path):
        parsed = ParsedRules("The rules", [])
        text = decoded(text_or_path.encode(errors="backslashreplace"))
    else:
        parsed, text = ParsedRules(os.fspath(text_or_path), []), read_text(text_or_path)
    lines = text.split("\n")
    if len(lines) > _MOST_LINES or max(map(len, lines)) > _LONGEST_LINE:
        limits = f"{_MOST_LINES:,} lines of {_LONGEST_LINE:,} characters"
        raise file_error(parsed.source, None, f"the text is longer than the limit of {limits}.")
    if not _read_csv(lines, parsed):
        _read_lines(lines, parsed)
    if not any(mode.rules for mode in parsed.modes):
        raise file_error(parsed.source, None, "there is no rule, such as 'always: action = wait'.")
    return parsed


def _read_lines(lines: list[str], parsed: ParsedRules) -> None:
    """Read plain text or Markdown, which is known by its tables."""
    is_markdown = any(line.lstrip().startswith("|") for line in lines)
    for number, line in enumerate(map(str.strip, lines), 1):
        with parsed.at_line(number):
            heading = line.lstrip("#").lstrip() if is_markdown else line
            if title := re.fullmatch(_TITLE, heading):
                _add_mode(parsed, number, title[1] or ESTIMATES_TITLE)
                if len(parsed.modes) > 1 and re.match(r"[^(#]*\(\s*start\b", heading):
                    raise MCBRLError("A run starts in the first mode, so move this one to the top.")
            elif line.startswith("|"):
                _read_table_row(line, number, parsed)
            elif line := expressions.without_comment(line):
                when, *then = expressions.split(line, ":")
                if len(then) != 1:
                    raise MCBRLError(
                        f"{line.strip()!r} is neither a title such as 'Mode A', nor a rule such as "
                        "'if x ≥ 2: action = wait', with one colon. A comment begins with #."
                    )
                _last_mode(parsed, number).rules.append(_rule(number, when, then[0]))


def _read_table_row(line: str, number: int, parsed: ParsedRules) -> None:
    cells = [
        re.sub(r"\\([!-/:-@\[-`{-~])", r"\1", cell).strip()
        for cell in re.findall(r"(?:\\.|[^|\\])+", line)
    ]
    is_header = [cell.lower() for cell in cells[:2]] == ["when", "then"]
    if is_header or not "".join(cells).strip(":- ") or cells[0].startswith("#"):
        return
    if len(cells) < 2:
        raise MCBRLError("A row of the table needs two cells, When and Then.")
    _last_mode(parsed, number).rules.append(_rule(number, *cells[:2]))


def _read_csv(lines: list[str], parsed: ParsedRules) -> bool:
    """Read a table with the columns `when` and `then`. The result says whether there is one."""
    headers = (
        (at, delimiter, [name.strip("\"' \xa0").lower() for name in line.split(delimiter)])
        for at, line in enumerate(lines)
        for delimiter in ",;\t|"
    )
    # In Markdown the first cell is empty, and there is no column for the mode.
    found = (own for own in headers if {"when", "then"} <= {*own[2]})
    if not (header := next((own for own in found if own[2][0] or "mode" in own[2]), None)):
        return False
    above, delimiter, names = header
    text = io.StringIO("\n".join(lines[above + 1 :]))
    rows = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    mode, number = None, above + 2
    while True:
        with parsed.at_line(number):
            try:
                cells = [cell.strip() for cell in next(rows)]
            except StopIteration:
                return True
            except csv.Error as error:
                raise MCBRLError(f"The row cannot be read ({error}).") from None
            row = dict(zip(names, cells + [""] * len(names), strict=False))
            if any(cells) and not any(own.startswith("#") for own in (cells[0], row["when"])):
                if any(cells[len(names) :]) or any("\n" in row[own] for own in ("when", "then")):
                    raise MCBRLError("The row has too many cells, or a quote that is not closed.")
                mode = _named_mode(parsed, number, row["mode"]) if row.get("mode") else mode
                rule = _rule(number, row["when"], row["then"])
                (mode or _last_mode(parsed, number)).rules.append(rule)
        number = above + 2 + rows.line_num


def _rule(line: int, when: str, then: str) -> ParsedRule:
    then = expressions.without_comment(then)
    return ParsedRule(line, expressions.conditions(when), expressions.outcome(then))


def _named_mode(parsed: ParsedRules, line: int, cell: str) -> ParsedMode:
    if not (title := re.fullmatch(_TITLE, cell) or re.fullmatch(_TITLE, f"Mode {cell}")):
        raise MCBRLError(f"A mode's name is one word, and not {cell!r}.")
    name = title[1] or ESTIMATES_TITLE
    known = (mode for mode in parsed.modes if mode.name.casefold() == name.casefold())
    return next(known, None) or _add_mode(parsed, line, name)


def _last_mode(parsed: ParsedRules, line: int) -> ParsedMode:
    """Rules before any title are those of mode A."""
    return parsed.modes[-1] if parsed.modes else _add_mode(parsed, line, "A")


def _add_mode(parsed: ParsedRules, line: int, name: str) -> ParsedMode:
    for mode in parsed.modes:
        if ESTIMATES_TITLE in (name, mode.name):
            raise MCBRLError(f"{ESTIMATES_TITLE} have no modes, and their title comes first.")
        if mode.name.casefold() == name.casefold():
            raise MCBRLError(f"Mode {name} already began at line {mode.line}.")
    parsed.modes.append(ParsedMode(line, name, []))
    return parsed.modes[-1]
