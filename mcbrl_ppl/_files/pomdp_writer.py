"""Writing a problem as one flat `.pomdp`."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcbrl_ppl._files.cells import Cells
from mcbrl_ppl._files.export_notes import STAMP, note_text
from mcbrl_ppl._files.exported import decimal, exported, flattened, whole_rewards
from mcbrl_ppl._files.names import to_name
from mcbrl_ppl._files.patches import ALL
from mcbrl_ppl._files.stages import written_discount
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.labels import Label


def pomdp_lines(problem: Problem) -> Iterator[str]:
    frame, export = problem.frame, exported(problem)
    if len(problem.space.start_visible) > 1:
        raise MCBRLError(
            "Here the agent sees which of several states it starts in, which .pomdp cannot say. "
            "Export to .pomdpx instead."
        )
    export = flattened(export)
    count, whole = problem.num_worlds, whole_rewards(problem)
    yield f"# {STAMP}. State s of world k is number s * {count} + k."
    yield f"# {note_text(problem, export, whole is not None)}"
    yield f"discount: {decimal(written_discount(frame.objective))}"
    yield "values: reward"
    yield f"states: {_declared(export.states)}"
    yield f"actions: {_declared(frame.actions)}"
    yield f"observations: {_declared(frame.signals)}"
    yield "start: " + " ".join(map(decimal, export.start[:, 0]))
    seen = export.observation
    # The agent can count its steps, so signals leave out the stage, and graphs fit as they are.
    part = export.visible[seen.state] % problem.tables.num_visible
    signal = part * frame.num_observations + seen.column
    yield from _statements("T", export.transition, "")
    yield from _statements("O", seen._replace(column=signal), "")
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
