"""Writing a problem as one flat `.pomdp`."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.cells import Cells
from mcbrl_ppl._io.export_notes import STAMP, note_text
from mcbrl_ppl._io.exported import decimal, exported, flattened, whole_rewards
from mcbrl_ppl._io.names import to_name
from mcbrl_ppl._io.patches import ALL
from mcbrl_ppl._io.stages import written_discount
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._support.errors import MCBRLError


def pomdp_lines(problem: Problem) -> Iterator[str]:
    spec, export = problem.spec, exported(problem)
    if len(problem.space.start_visible) > 1:
        raise MCBRLError(
            "Here the agent sees which of several states it starts in, which .pomdp cannot say. "
            "Export to .pomdpx instead."
        )
    export = flattened(export)
    count, whole = problem.num_worlds, whole_rewards(problem)
    yield f"# {STAMP}. State s of world k is number s * {count} + k."
    yield f"# {note_text(problem, export, whole is not None)}"
    yield f"discount: {decimal(written_discount(spec.objective))}"
    yield "values: reward"
    yield f"states: {_declared(export.states)}"
    yield f"actions: {_declared(spec.actions)}"
    yield f"observations: {_declared(spec.full_observations)}"
    yield "start: " + " ".join(map(decimal, export.start[:, 0]))
    seen = export.observation
    # The agent can count its steps, so observations leave out the stage, and graphs still fit.
    part = export.visible[seen.state] % problem.tables.num_visible
    full_obs = part * spec.num_observations + seen.column
    yield from _statements("T", export.transition, "")
    yield from _statements("O", seen._replace(column=full_obs), "")
    possible = export.reward._replace(value=export.reward.value * (export.transition.value > 0))
    yield from _statements("R", possible if whole is None else whole.flattened(True), " : *")


def _declared(labels: Sequence[Label]) -> str:
    if all(type(label) is int and label == at for at, label in enumerate(labels)):
        return str(len(labels))
    return " ".join(map(to_name, labels))


def _statements(kind: str, cells: Cells, rest: str) -> Iterator[str]:
    for at in np.flatnonzero(cells.value[:, 0]):
        column = "*" if cells.column[at] == ALL else cells.column[at]
        yield (
            f"{kind}: {cells.action[at]} : {cells.state[at]} : {column}{rest} "
            f"{decimal(cells.value[at, 0])}"
        )
