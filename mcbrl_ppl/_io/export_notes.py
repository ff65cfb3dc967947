"""What our exports say of their rewards, in a comment that other programs pass over."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.exported import Exported, decimal, is_rewritten
from mcbrl_ppl._io.penalty import penalty

STAMP = "mcbrl-ppl export, version 1"
_WHOLE = "They hold for impossible moves too."
_MEANS = {
    "transition": "They are means over the next state.",
    "observation": "They are means over the observation.",
}
_NUMBER = r"(-?[0-9]{1,309}\.[0-9]+)"
_HEAD = 1500  # characters, within which a note ends


class ExportNote(NamedTuple):
    """What one of our own exports says of its rewards."""

    is_whole: bool  # whether the file has the rewards of impossible moves
    limits: tuple[float, ...]  # of the problem's whole table, or none if the file does not say
    means_over: tuple[str, ...]


def note_text(problem: Problem, export: Exported, is_whole: bool) -> str:
    low, high = problem.rewards.limits
    if is_rewritten(problem.spec):
        low, high = export.reward.value.min(initial=low), export.reward.value.max(initial=high)
    means = [_MEANS[table] for table in problem.rewards.written.means_over]
    limits = f"Rewards lie from {decimal(low)} to {decimal(high)}."
    return " ".join([limits, *[_WHOLE] * is_whole, *means, *_changes(problem)])


def _changes(problem: Problem) -> Iterator[str]:
    """How the export differs from the problem, for the people who read the file."""
    spec = problem.spec
    if spec.available is not None:
        yield f"An unavailable action changes nothing and pays {decimal(penalty(problem.tables))}."
    if spec.horizon is not None:
        yield f"The states count down a horizon of {spec.horizon} steps, and the last is the end."
    if spec.discount == 1:
        yield "The true discount is 1: rewards after t steps are divided by discount^t."


def read_note(text: str) -> ExportNote | None:
    """The note at the head of a text, or None if the file is not one of ours."""
    head = text[:_HEAD]
    if not head.lstrip("# \t\n").startswith(STAMP):
        return None
    limits = re.search(f"Rewards lie from {_NUMBER} to {_NUMBER}", head)
    return ExportNote(
        _WHOLE in head,
        tuple(map(float, limits.groups())) if limits else (),
        tuple(table for table, sentence in _MEANS.items() if sentence in head),
    )
