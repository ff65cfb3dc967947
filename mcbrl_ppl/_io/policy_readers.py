"""The vectors in pomdp-solve's `.alpha` files and SARSOP's policy files, as they are written."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.parsing import Malformed, index_at, to_number
from mcbrl_ppl._io.policy_writers import STAMP
from mcbrl_ppl._io.stages import staged_count
from mcbrl_ppl._io.xml_tree import parse_xml
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.problem.tables import Tables

_CHILDREN = {
    "Policy": ("AlphaVector",),
    "AlphaVector": ("Vector", "SparseVector"),
    "SparseVector": ("Entry",),
}


class FileVector(NamedTuple):
    """One alpha-vector, with the numbers that its file gives it."""

    line: int
    action: int
    visible: int
    values: Floats


def _vector(line: int, action: str, visible: str, values: Floats, tables: Tables) -> FileVector:
    num_visible = staged_count(tables.num_visible, tables.objective)
    taken = index_at(action, line, "an action", tables.num_actions)
    return FileVector(line, taken, index_at(visible, line, "a visible state", num_visible), values)


def _numbers(words: list[str], line: int) -> Floats:
    try:
        values = np.array(words, float)
        if np.isfinite(values).all():
            return values
    except ValueError:
        pass
    return np.array([to_number(word, line) for word in words])


def alpha_vectors(text: str, problem: Problem) -> Iterator[FileVector]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) % 2:
        raise Malformed(
            lines[-1][0], "each vector needs a line with its action, and one with its numbers."
        )
    for (number, action), (next_number, values) in zip(lines[::2], lines[1::2], strict=True):
        chosen = index_at(action.strip(), number, "an action", problem.tables.num_actions)
        yield FileVector(next_number, chosen, 0, _numbers(values.split(), next_number))


def xml_vectors(text: str, problem: Problem) -> Iterator[FileVector]:
    # SARSOP does not escape the path in its `model` attribute.
    root = parse_xml(re.sub(r"&(?!#?\w+;)", "&amp;", text), "Policy")
    root.check(_CHILDREN)
    made_for = root.attributes.get("model", "")
    if made_for.startswith(STAMP) and made_for != STAMP + problem.fingerprint:
        raise Malformed(root.line, "this policy was made for another problem, or for other draws.")
    section, tables = root.one("AlphaVector"), problem.tables
    longest = staged_count(tables.num_states, tables.objective) * problem.num_worlds
    length = index_at(
        section.attribute("vectorLength"), section.line, "a vectorLength", longest + 1
    )
    for vector in section.all("Vector", "SparseVector"):
        values = _numbers(vector.words, vector.line) if vector.tag == "Vector" else np.zeros(length)
        for entry in vector.all("Entry"):
            place, _, number = " ".join(entry.words).partition(" ")
            value = to_number(number, entry.line)
            values[index_at(place, entry.line, "a state", len(values))] = value
        action, visible = vector.attribute("action"), vector.attribute("obsValue")
        yield _vector(vector.line, action, visible, values, tables)


def plane_vectors(text: str, problem: Problem) -> Iterator[FileVector]:
    """SARSOP's older layout, where a state that is left out is one where the plane is not used."""
    tables, text = problem.tables, re.sub("#.*", "", text)
    length = np.bincount(tables.visible).max() * problem.num_worlds
    line, counted = 1, 0
    for plane in re.finditer(r"\{([^{}\[\]]*)\[([^{}\[\]]*)\]", text):
        line, counted = line + text.count("\n", counted, plane.start()), plane.start()
        fields = dict(re.findall(r"\b(\w+)\s*=>\s*(\w+)", plane[1]))
        words = plane[2].replace(",", " ").split()
        values = np.full(length, tables.value_limits[0], float)
        for place, number in zip(words[::2], [*words[1::2], ""], strict=False):
            values[index_at(place, line, "a state", length)] = to_number(number, line)
        visible = fields.get("obsValue", fields.get("val", "0"))
        yield _vector(line, fields.get("action", ""), visible, values, tables)
