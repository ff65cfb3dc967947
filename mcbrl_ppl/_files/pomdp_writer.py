"""Writing a problem as one flat `.pomdp`."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcbrl_ppl._files.export_notes import STAMP, note_text
from mcbrl_ppl._files.exported import Cells, decimal, exported, flat_cells, flattened, whole_rewards
from mcbrl_ppl._files.names import to_name
from mcbrl_ppl._files.patches import ALL
from mcbrl_ppl._problem.face import MOMDP
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.labels import Label


def pomdp_lines(problem: MOMDP) -> Iterator[str]:
    if len(problem.space.start_visible) > 1:
        raise MCBRLError(
            "Here the agent sees which of several states it starts in, which .pomdp cannot say. "
            "Export to .pomdpx instead."
        )
    model = flattened(exported(problem))
    count, whole = problem.num_samples, whole_rewards(problem)
    yield f"# {STAMP}. State s of world k is number s * {count} + k."
    yield f"# {note_text(problem, whole is not None)}"
    yield f"discount: {decimal(problem.discount)}"
    yield "values: reward"
    yield f"states: {_declared(model.states)}"
    yield f"actions: {_declared(problem.actions)}"
    yield f"observations: {_declared(problem.observations)}"
    yield "start: " + " ".join(map(decimal, model.start[:, 0]))
    seen = model.observation
    signal = model.visible[seen.state] * problem.frame.num_observations + seen.column
    yield from _statements("T", model.transition, "")
    yield from _statements("O", seen._replace(column=signal), "")
    possible = model.reward._replace(value=model.reward.value * (model.transition.value > 0))
    yield from _statements("R", possible if whole is None else flat_cells(whole, True), " : *")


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
