"""Alpha-vectors in pomdp-solve's `.alpha` files and SARSOP's policy files."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._files.parsing import Malformed, index_at, reading, to_number
from mcbrl_ppl._files.xml_tree import is_xml, parse_xml
from mcbrl_ppl._problem.face import MOMDP, record_of
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.disk import PathLike, suffix_of, write_lines
from mcbrl_ppl._support.errors import expect
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_ppl._worlds.world import World
from mcbrl_solver.base.arrays import Floats, ranks
from mcbrl_solver.upper.informed import informed_values

_STAMP = "mcbrl-ppl-v1:"
_CHILDREN = {
    "Policy": ("AlphaVector",),
    "AlphaVector": ("Vector", "SparseVector"),
    "SparseVector": ("Entry",),
}


class _Record(NamedTuple):
    line: int
    action: int
    visible: int
    values: Floats


def load_policy(path: PathLike, problem: MOMDP | World) -> AlphaVectors:
    """Read alpha-vectors for this problem, or for what `export_problem` wrote of it.

    It refuses a file of other dimensions, one that we wrote for other draws, and one with a vector
    worth more than any policy is here. Other files hold nothing that tells their model.
    """
    problem = record_of(problem)
    with reading(path) as text:
        is_alpha = not is_xml(text) and "=>" not in text
        read = _alpha_records if is_alpha else _xml_records if is_xml(text) else _plane_records
        records = list(read(text, problem))
        if not records:
            raise Malformed(1, "there is no vector in this file.")
        return _assemble(records, problem, finite_horizon=is_alpha)


def export_policy(policy: Solution | AlphaVectors, path: PathLike) -> None:
    """Write alpha-vectors: `.policy` for our POMDPX export, or `.alpha` for our flat `.pomdp`."""
    expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
    vectors = policy.alpha_vectors if isinstance(policy, Solution) else policy
    is_alpha = suffix_of(path, (".alpha", ".policy", ".policyx")) == ".alpha"
    write_lines(path, (_alpha_lines if is_alpha else _xml_lines)(vectors))


def _numbers(words: list[str], line: int) -> Floats:
    try:
        values = np.array(words, float)
        if np.isfinite(values).all():
            return values
    except ValueError:
        pass
    return np.array([to_number(word, line) for word in words])


def _alpha_records(text: str, problem: MOMDP) -> Iterator[_Record]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) % 2:
        raise Malformed(
            lines[-1][0], "each vector needs a line with its action, and one with its numbers."
        )
    for (number, action), (next_number, values) in zip(lines[::2], lines[1::2], strict=True):
        chosen = index_at(action.strip(), number, "an action", len(problem.actions))
        yield _Record(next_number, chosen, 0, _numbers(values.split(), next_number))


def _xml_records(text: str, problem: MOMDP) -> Iterator[_Record]:
    # SARSOP does not escape the model's path.
    root = parse_xml(re.sub(r"&(?!#?\w+;)", "&amp;", text), "Policy")
    root.check(_CHILDREN)
    model = root.attributes.get("model", "")
    if model.startswith(_STAMP) and model != _STAMP + problem.fingerprint:
        raise Malformed(root.line, "this policy was made for another model, or for other draws.")
    section, tables = root.one("AlphaVector"), problem.tables
    longest = tables.num_states * problem.num_samples
    length = index_at(
        section.attribute("vectorLength"), section.line, "a vectorLength", longest + 1
    )
    for vector in section.all("Vector", "SparseVector"):
        values = _numbers(vector.words, vector.line) if vector.tag == "Vector" else np.zeros(length)
        for entry in vector.all("Entry"):
            place, _, number = " ".join(entry.words).partition(" ")
            values[index_at(place, entry.line, "a state", len(values))] = to_number(
                number, entry.line
            )
        action = index_at(vector.attribute("action"), vector.line, "an action", tables.num_actions)
        visible = index_at(
            vector.attribute("obsValue"), vector.line, "a visible state", tables.num_visible
        )
        yield _Record(vector.line, action, visible, values)


def _plane_records(text: str, problem: MOMDP) -> Iterator[_Record]:
    """SARSOP's older layout, where a state that is left out is one where the plane is not used."""
    tables, text = problem.tables, re.sub("#.*", "", text)
    length = np.bincount(tables.visible).max() * problem.num_samples
    line, counted = 1, 0
    for plane in re.finditer(r"\{([^{}\[\]]*)\[([^{}\[\]]*)\]", text):
        line, counted = line + text.count("\n", counted, plane.start()), plane.start()
        fields = dict(re.findall(r"\b(\w+)\s*=>\s*(\w+)", plane[1]))
        words = plane[2].replace(",", " ").split()
        values = np.full(length, tables.value_limits[0])
        for place, number in zip(words[::2], [*words[1::2], ""], strict=False):
            values[index_at(place, line, "a state", length)] = to_number(number, line)
        action = index_at(fields.get("action", ""), line, "an action", tables.num_actions)
        visible = index_at(
            fields.get("obsValue", fields.get("val", "0")),
            line,
            "a visible state",
            tables.num_visible,
        )
        yield _Record(line, action, visible, values)


def _assemble(records: list[_Record], problem: MOMDP, finite_horizon: bool) -> AlphaVectors:
    frame, tables, count = problem.frame, problem.tables, problem.num_samples
    hidden, length = ranks(tables.visible), len(records[0].values)
    shape = (tables.num_visible, int(hidden.max()) + 1, count)
    lengths = sorted({shape[1] * count, tables.num_states * count})
    for record in records:
        if len(record.values) != length or length not in lengths:
            wanted = " or ".join(f"{n:,}" for n in ([length] if length in lengths else lengths))
            raise Malformed(
                record.line,
                f"this vector has {len(record.values):,} numbers, but the problem needs {wanted}.",
            )
    line, action, visible, values = (np.array(column) for column in zip(*records, strict=True))
    if length != shape[1] * count:  # flat: every vector has a part for each visible state
        require_memory(16.0 * len(records) * np.prod(shape), "This policy", "Use a smaller one.")
        parts = np.zeros((len(records), *shape))
        parts[:, tables.visible, hidden] = values.reshape(len(records), -1, count)
        values, line, action = parts, np.repeat(line, shape[0]), np.repeat(action, shape[0])
        visible = np.tile(np.arange(shape[0]), len(records))
    values = values.reshape(-1, *shape[1:])

    with all_cores() as workers:
        q = informed_values(tables, 1e-4 * tables.value_scale, workers).q
    ceiling = np.full((*shape[:2], tables.num_actions, count), np.inf)
    ceiling[tables.visible, hidden] = q
    # A policy for a few steps escapes the costs of the later ones.
    slack = 1e-3 * tables.value_scale + finite_horizon * max(-q.min(), 0)
    for at in np.flatnonzero((values > ceiling[visible, :, action] + slack).any(axis=(1, 2)))[:1]:
        raise Malformed(
            line[at],
            "this vector is worth more than any policy is in this problem, so it was made for "
            "another model, or for other draws.",
        )
    return AlphaVectors(
        problem,
        values,
        [frame.actions[a] for a in action],
        [frame.visible_states[v] for v in visible],
    )


def _text(values: Floats) -> str:
    return "".join(f"{value!r} " for value in values.ravel().tolist())


def _alpha_lines(policy: AlphaVectors) -> Iterator[str]:
    tables = policy.problem.tables
    hidden, blank = ranks(tables.visible), ~tables.terminal[:, None] * tables.value_limits[0]
    for action, visible, values in zip(
        policy._action, policy._visible, policy.vectors, strict=True
    ):
        flat = np.where(tables.visible[:, None] == visible, values[hidden], blank)
        yield f"{action}\n{_text(flat)}\n"


def _xml_lines(policy: AlphaVectors) -> Iterator[str]:
    problem, length = policy.problem, policy.vectors[0].size
    yield '<?xml version="1.0" encoding="ISO-8859-1"?>'
    yield f'<Policy version="0.1" type="value" model="{_STAMP}{problem.fingerprint}">'
    # SARSOP wants a vector for every visible state, also for one where runs have ended.
    ended = np.setdiff1d(np.flatnonzero(problem.tables.class_sizes == 0), policy._visible)
    yield (
        f'<AlphaVector vectorLength="{length}" numObsValue="{problem.tables.num_visible}" '
        f'numVectors="{len(policy) + len(ended)}">'
    )
    rows = zip(policy._action, policy._visible, policy.vectors, strict=True)
    for action, visible, values in (*rows, *((0, part, np.zeros(length)) for part in ended)):
        yield f'<Vector action="{action}" obsValue="{visible}">{_text(values)}</Vector>'
    yield "</AlphaVector> </Policy>"
