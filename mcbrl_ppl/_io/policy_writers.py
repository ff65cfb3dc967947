"""Alpha-vectors as values of our exports: `.alpha` for the flat `.pomdp`, XML for POMDPX."""

from collections.abc import Iterator

import numpy as np

from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.exported import is_rewritten
from mcbrl_ppl._io.penalty import penalised_floor
from mcbrl_ppl._io.stages import by_visible_state, stage_scales, staged_count
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Floats, Ints, ranks

STAMP = "mcbrl-ppl-v1:"
_MOST_FLAT_NUMBERS = 20_000_000  # about as many as fit in a file that we can read


def alpha_lines(policy: AlphaVectors) -> Iterator[str]:
    problem = record_of(policy.problem)
    tables, is_staged = problem.tables, policy.steps_left is not None
    if is_staged:
        _require_few_numbers(len(policy), problem)
    scales = stage_scales(tables.objective)[: None if is_staged else 1, None, None]
    hidden, blank = ranks(tables.visible), _blank_values(problem)[:, None]
    end = np.zeros(is_staged * problem.num_worlds)
    for action, visible, stage, values in zip(*_numbered(policy), policy.vectors, strict=True):
        is_own = (np.arange(len(scales))[:, None] == stage) & (tables.visible == visible)
        flat = scales * np.where(is_own[..., None], values[hidden], blank)  # [stage, state, world]
        yield f"{action}\n{_text(flat)}{_text(end)}\n"


def xml_lines(policy: AlphaVectors) -> Iterator[str]:
    problem, length = record_of(policy.problem), policy.vectors[0].size
    tables, (action, visible, stage) = problem.tables, _numbered(policy)
    scales, number = stage_scales(tables.objective), stage * tables.num_visible + visible
    # SARSOP wants a vector for every visible state, also for one where no run goes on.
    if policy.steps_left is None:
        count, wanted = tables.num_visible, np.flatnonzero(tables.class_sizes == 0)
    else:
        count = staged_count(tables.num_visible, tables.objective)
        wanted = np.arange(count)
    missing = np.setdiff1d(wanted, number)
    yield '<?xml version="1.0" encoding="ISO-8859-1"?>'
    yield f'<Policy version="0.1" type="value" model="{STAMP}{problem.fingerprint}">'
    yield (
        f'<AlphaVector vectorLength="{length}" numObsValue="{count}" '
        f'numVectors="{len(policy) + len(missing)}">'
    )
    for at, values in enumerate(policy.vectors):
        yield _vector(action[at], number[at], scales[stage[at]] * values)
    blank = by_visible_state(tables, _blank_values(problem))[..., None] * np.ones(tables.num_worlds)
    factors, first_action = np.append(scales, 0.0), tables.available.argmax(axis=1)
    for place in missing:
        step, part = divmod(place, tables.num_visible)
        yield _vector(first_action[part], place, factors[step] * blank[part] + 0.0)
    yield "</AlphaVector> </Policy>"


def _numbered(policy: AlphaVectors) -> tuple[Ints, Ints, Ints]:
    """[vector], the action, the visible state and the stage."""
    spec, steps_left = record_of(policy.problem).spec, policy.steps_left
    action = np.array([spec.actions.numbers[label] for label in policy.actions])
    visible = np.array([spec.visible_states.numbers[label] for label in policy.visible])
    stage = 0 * action if steps_left is None else spec.objective.num_stages - np.array(steps_left)
    return action, visible, stage


def _blank_values(problem: Problem) -> Floats:
    """[state], what a vector holds where it does not apply: a lower bound, whatever its action."""
    tables = problem.tables
    least = penalised_floor(tables) if is_rewritten(problem.spec) else tables.value_limits[0]
    return ~tables.terminal * float(least)


def _require_few_numbers(num_vectors: int, problem: Problem) -> None:
    tables = problem.tables
    numbers = num_vectors * staged_count(tables.num_states, tables.objective) * problem.num_worlds
    if numbers > _MOST_FLAT_NUMBERS:
        raise MCBRLError(
            f"In an .alpha file every vector spans all {problem.spec.horizon:,} steps. That makes "
            f"{numbers:,} numbers, and the limit is {_MOST_FLAT_NUMBERS:,}. Export to .policy."
        )


def _vector(action: int, visible: int, values: Floats) -> str:
    return f'<Vector action="{action}" obsValue="{visible}">{_text(values)}</Vector>'


def _text(values: Floats) -> str:
    return "".join(f"{value!r} " for value in values.ravel().tolist())
