"""A log in one world's numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.labels import Label, label_text, plain
from mcbrl_solver.base.arrays import Bools, Ints

START = UNSTATED = -1


class Steps(NamedTuple):
    """Arrays over entries. An episode is a start, and then its steps."""

    action: Ints  # or `START`
    signal: Ints  # at a start, the visible state. It may be `UNSTATED`
    ended: Ints  # 1, 0 or `UNSTATED`: whether the step reached a terminal state
    is_evidence: Bools  # false for a start that only says where its first step began
    is_cut: Bools  # whether the log says that no step follows
    unit: Ints
    unit_names: list[str]  # empty if the log names none
    place: Callable[[int], str]  # for errors
    is_text: bool = False  # labels came from a file, so 3 was written "3"

    @property
    def is_start(self) -> Bools:
        return self.action == START

    def before(self, frame: Frame) -> Ints:
        """The visible state in which each step began, or `UNSTATED`."""
        after = np.where(self.is_start, self.signal, self.signal // frame.num_observations)
        return np.where(self.is_start, UNSTATED, np.roll(after, 1))

    def first(self, count: int) -> Steps:
        arrays = {k: v[:count] for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(**arrays)  # type: ignore[arg-type]

    def quoted(self, label: Label) -> str:
        return repr(label_text(label) if self.is_text else label)


def checked(steps: Steps, frame: Frame) -> Steps:
    """Raises at the first step that this world cannot have, whatever its chances."""
    is_step, before, faults = ~steps.is_start, steps.before(frame), {}
    faults["this step follows one that ended its episode."] = is_step & (
        np.roll(steps.ended, 1) == 1
    )
    if not frame.can_end:
        text = "this step is marked as ended, but the world has no terminal state."
        faults[text] = steps.ended == 1
    elif frame.is_mdp and not frame.may_end:
        is_wrong = is_step & (steps.ended >= 0) & (steps.ended != frame.is_terminal[steps.signal])
        for at in np.flatnonzero(is_wrong)[:1]:
            mark, truth = ("", "not ") if steps.ended[at] else ("not ", "")
            state = steps.quoted(frame.states[steps.signal[at]])
            faults[f"this step is marked as {mark}ended, but {state} is {truth}terminal."] = (
                is_wrong
            )
    if frame.available is not None:
        is_barred = is_step & (before >= 0) & ~frame.visible_mask[before, steps.action]
        for at in np.flatnonzero(is_barred)[:1]:
            faults[f"this step takes {frame.unavailable(before[at], steps.action[at])}"] = is_barred
    if found := [(int(own.argmax()), text) for text, own in faults.items() if own.any()]:
        first, text = min(found, key=lambda fault: fault[0])
        raise MCBRLError(f"{steps.place(first)}: {text}")
    return steps


def may_be_unseen(frame: Frame) -> bool:
    """Whether a step that ended its episode may lack its observation."""
    return frame.may_end or not frame.is_mdp


class Episodes:
    """A log that is written in code."""

    def __init__(self, episodes: Iterable[Iterable[Sequence[Label]]]) -> None:
        self._rows: list[tuple[Any, Any, int, int, int]] = []  # with its mark, episode and step
        try:
            for number, episode in enumerate(episodes, 1):
                for step, pair in enumerate(episode, 1):
                    if isinstance(pair, str):
                        raise TypeError
                    action, observation, *mark = (plain(part, keeps_names=True) for part in pair)
                    if mark not in ([], [True], [False]):
                        raise ValueError
                    if step == 1 and action is not None:
                        self._rows.append((None, None, UNSTATED, number, step))
                    ended = int(bool(mark[0])) if mark else UNSTATED
                    self._rows.append((action, observation, ended, number, step))
        except (TypeError, ValueError):
            raise MCBRLError(
                "A log is a list of episodes, each a list of (action, observation) pairs, as in "
                "[[('a', 1), ('b', 0)]]. A third item, True or False, may say whether the step "
                "ended the episode. For a file or a data frame use read_log."
            ) from None

    def steps(self, frame: Frame) -> Steps:
        numbers = np.full((3, len(self._rows)), UNSTATED)
        for at, (action, observation, ended, *_) in enumerate(self._rows):
            try:
                if action is not None:
                    numbers[::2, at] = frame.actions.number(action), ended
                    if not (ended == 1 and observation is None and may_be_unseen(frame)):
                        numbers[1, at] = frame.signals.number(observation)
                elif observation is not None:
                    numbers[1, at] = frame.visible_states.number(observation)
            except MCBRLError as error:
                raise MCBRLError(f"{self._place(at)}: {error}") from None
        action, signal, marks = numbers
        always, unit = np.ones(len(action), bool), np.zeros_like(action)
        return checked(
            Steps(action, signal, marks, always, marks == 1, unit, [], self._place), frame
        )

    def _place(self, at: int) -> str:
        return "Episode {}, step {}".format(*self._rows[at][3:])
