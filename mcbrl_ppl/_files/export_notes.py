"""What our exports say of their rewards, in a comment that other programs pass over."""

import re
from typing import NamedTuple

from mcbrl_ppl._files.exported import decimal
from mcbrl_ppl._problem.face import MOMDP

STAMP = "mcbrl-ppl export, version 1"
_WHOLE = "They hold for impossible moves too."
_MEANS = {
    "transition": "They are means over the next state.",
    "observation": "They are means over the observation.",
}
_NUMBER = r"(-?[0-9]{1,309}\.[0-9]+)"
_HEAD = 1500  # characters, within which a note ends


class Note(NamedTuple):
    is_whole: bool  # whether the file has the rewards of impossible moves
    limits: tuple[float, ...]  # of the problem's whole table, or none if the file does not say
    means_over: tuple[str, ...]


def note_text(problem: MOMDP, is_whole: bool) -> str:
    low, high = map(decimal, problem.rewards.limits)
    means = [_MEANS[table] for table in problem.rewards.written.means_over]
    return " ".join([f"Rewards lie from {low} to {high}.", *[_WHOLE] * is_whole, *means])


def read_note(text: str) -> Note | None:
    """None if the file is not one of ours."""
    head = text[:_HEAD]
    if not head.lstrip("# \t\n").startswith(STAMP):
        return None
    limits = re.search(f"Rewards lie from {_NUMBER} to {_NUMBER}", head)
    return Note(
        _WHOLE in head,
        tuple(map(float, limits.groups())) if limits else (),
        tuple(table for table, sentence in _MEANS.items() if sentence in head),
    )
