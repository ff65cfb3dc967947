"""`load_policy` and `export_policy`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, as_momdp, record_of
from mcbrl_ppl._io.exported import is_rewritten
from mcbrl_ppl._io.parsing import Malformed, reading
from mcbrl_ppl._io.policy_readers import FileVector, alpha_vectors, plane_vectors, xml_vectors
from mcbrl_ppl._io.policy_writers import alpha_lines, xml_lines
from mcbrl_ppl._io.separating import separated
from mcbrl_ppl._io.stages import by_visible_state, stage_scales, staged_count
from mcbrl_ppl._io.xml_tree import is_xml
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_ppl._support.disk import PathLike, suffix_of, write_lines
from mcbrl_ppl._support.errors import expect, warn
from mcbrl_ppl._support.machine import all_cores, require_memory
from mcbrl_solver.base.arrays import Bools, Floats, Ints, ranks
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.upper.informed import informed_values

_SLACK = 1e-3  # of the largest value, for the rounding in other programs' files


class _CutVectors(NamedTuple):
    """A file's vectors, cut so that each is for one visible state and one stage."""

    line: Ints  # [part]
    action: Ints  # [part]
    visible: Ints  # [part]
    stage: Ints  # [part], 0 if the file has no stages
    values: Floats  # [part, hidden state, world]

    def where(self, kept: Bools) -> _CutVectors:
        return _CutVectors._make(field[kept] for field in self)


def load_policy(path: PathLike, problem: MOMDP | World) -> AlphaVectors:
    """Read alpha-vectors for this problem, or for what `export_problem` wrote of it.

    It refuses a file of other dimensions, one that we wrote for other draws, and one with a vector
    worth more than any policy is here. Other files hold nothing that tells their problem. A vector
    is dropped in the visible states where its action is not available.

    Args:
        path: SARSOP's `.policy`, or pomdp-solve's `.alpha`.
        problem: a compiled problem, or one world.

    Returns:
        `AlphaVectors`, for `policy_graph` or `BeliefAgent`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> world = mcbrl_models.tiger_world()
        >>> mc.export_policy(mc.solve(world), "tiger.policy")
        >>> mc.BeliefAgent(mc.load_policy("tiger.policy", world)).act()
        'listen'
    """
    problem = as_momdp(problem)
    if not (own := record_of(problem)).spec.has_joint_outcomes:
        return _read_policy(path, problem)
    export, original = separated(own)
    # Copies of a state have the same future, so the first stands for all.
    first_copy = np.searchsorted(original, np.arange(own.tables.num_states))
    return _carried(_read_policy(path, MOMDP(export)), problem, first_copy)


def _carried(policy: AlphaVectors, problem: MOMDP, source: Ints) -> AlphaVectors:
    """The vectors for another problem, whose state s is worth what their own `source[s]` is."""
    old, new = record_of(policy.problem), record_of(problem)
    visible = [new.spec.visible_states.numbers[part] for part in policy.visible]
    hidden = by_visible_state(new.tables, ranks(old.tables.visible)[source])[visible]
    is_live = by_visible_state(new.tables, ~new.tables.terminal)[visible]
    values = policy.vectors[np.arange(len(policy))[:, None], hidden] * is_live[..., None]
    steps_left = policy.steps_left
    return AlphaVectors(problem, values, policy.actions, policy.visible, steps_left=steps_left)


def _read_policy(path: PathLike, problem: MOMDP) -> AlphaVectors:
    record = record_of(problem)
    spec, tables = record.spec, record.tables
    with reading(path) as text:
        is_alpha = not is_xml(text) and "=>" not in text
        read = alpha_vectors if is_alpha else xml_vectors if is_xml(text) else plane_vectors
        listed = list(read(text, record))
        if not listed:
            raise Malformed(1, "there is no vector in this file.")
        parts, is_staged = _cut(listed, tables)
        if is_rewritten(spec):
            parts = _usable(parts, tables)
        _require_attainable(parts, tables, is_staged, may_be_short=is_alpha)
        return AlphaVectors(
            problem,
            parts.values,
            [spec.actions[action] for action in parts.action],
            [spec.visible_states[part] for part in parts.visible],
            steps_left=(tables.objective.num_stages - parts.stage).tolist() if is_staged else None,
        )


def export_policy(policy: Solution | AlphaVectors, path: PathLike) -> None:
    """Write alpha-vectors for other tools.

    Args:
        policy: the result of `solve`, or `AlphaVectors`.
        path: ending in `.policy`, to go with our POMDPX export, or `.alpha`, for our flat `.pomdp`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.export_policy(mc.solve(mcbrl_models.tiger_world()), "tiger.policy")
    """
    expect("The policy", policy, (Solution, AlphaVectors), "a Solution or AlphaVectors")
    vectors = policy.alpha_vectors if isinstance(policy, Solution) else policy
    is_alpha = suffix_of(path, (".alpha", ".policy", ".policyx")) == ".alpha"
    is_clockless = vectors.problem.horizon is not None and vectors.steps_left is None
    if is_clockless and isinstance(policy, Solution):
        warn(
            "Over this long horizon the best policy found ignores the clock, so its vectors are "
            "for the states without stages, and do not go with what export_problem writes."
        )
    if (own := record_of(vectors.problem)).spec.has_joint_outcomes:
        export, original = separated(own)
        vectors = _carried(vectors, MOMDP(export), original)
    write_lines(path, (alpha_lines if is_alpha else xml_lines)(vectors))


def _cut(listed: list[FileVector], tables: Tables) -> tuple[_CutVectors, bool]:
    """The cut vectors, and whether they have stages. If not, each serves at every step."""
    objective, count, hidden = tables.objective, tables.num_worlds, ranks(tables.visible)
    shape = int(hidden.max()) + 1, count
    sizes = {shape[0], tables.num_states, staged_count(tables.num_states, objective)}
    size = _common_length(listed, sorted(size * count for size in sizes)) // count
    line, action, number, values = (np.array(column) for column in zip(*listed, strict=True))
    is_staged = size > tables.num_states or bool(number.max() >= tables.num_visible)
    if size != shape[0]:  # flat: every vector has a part for each stage and visible state
        stages = objective.num_stages if size > tables.num_states else 1
        each = stages * tables.num_visible
        needed = 16.0 * len(listed) * each * shape[0] * count
        require_memory(needed, "This policy", "Use a smaller one.")
        flat = values[:, : stages * tables.num_states * count]
        values = np.zeros((len(listed), stages, tables.num_visible, *shape))
        values[:, :, tables.visible, hidden] = flat.reshape(len(listed), stages, -1, count)
        line, action = np.repeat(line, each), np.repeat(action, each)
        number = np.tile(np.arange(each), len(listed))
    stage, visible = np.divmod(number, tables.num_visible)
    parts = _CutVectors(line, action, visible, stage, values.reshape(-1, *shape))
    if is_staged:
        parts = parts.where(stage < objective.num_stages)  # all but the end's
        parts.values[:] /= stage_scales(objective)[parts.stage, None, None]
    return parts, is_staged


def _common_length(listed: list[FileVector], lengths: list[int]) -> int:
    length = len(listed[0].values)
    for vector in listed:
        if len(vector.values) != length or length not in lengths:
            wanted = " or ".join(f"{n:,}" for n in ([length] if length in lengths else lengths))
            raise Malformed(
                vector.line,
                f"this vector has {len(vector.values):,} numbers, but the problem needs {wanted}.",
            )
    return length


def _usable(parts: _CutVectors, tables: Tables) -> _CutVectors:
    """Drop the vectors of unavailable actions, and fillers, which lie below every true value."""
    parts = parts.where(tables.available[parts.visible, parts.action])
    is_live = by_visible_state(tables, ~tables.terminal)
    least = tables.value_limits[0] - _SLACK * tables.value_scale
    counts = ((parts.values.max(axis=2) >= least) & is_live[parts.visible]).any(axis=1)
    if not len(parts.line):
        raise Malformed(
            1, "no vector in this file has an action that is available where it applies."
        )
    return parts.where(counts) if counts.any() else parts


def _require_attainable(
    parts: _CutVectors, tables: Tables, is_staged: bool, may_be_short: bool
) -> None:
    with all_cores() as workers:
        q = informed_values(tables, 0.1 * _SLACK * tables.value_scale, workers).q
    # A policy for a few steps escapes the costs of the later ones.
    slack = _SLACK * tables.value_scale - may_be_short * q.min(initial=0)
    q = q if is_staged else q.max(axis=0, keepdims=True)
    q = np.pad(q, ((0, 0), (0, 1), (0, 0)))  # pair -1, that of a terminal state, is worth 0
    states = by_visible_state(tables, np.arange(tables.num_states), padding=-1)
    state = states[parts.visible]  # [part, hidden state], or -1 for padding
    ceiling = q[parts.stage[:, None], tables.pairs.number[state, parts.action[:, None]]]
    is_too_high = (parts.values > ceiling + slack).any(axis=2) & (state >= 0)
    for at in np.flatnonzero(is_too_high.any(axis=1))[:1]:
        raise Malformed(
            parts.line[at],
            "this vector is worth more than any policy is in this problem, so it was made for "
            "another problem, or for other draws.",
        )
