"""A log in one world's numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._model.labels import Label, label_text, plain
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.arrays import Bools, Ints

START = UNSTATED = -1
UNKNOWN_ACTION = -2  # each available action is taken to be equally likely


class LogSteps(NamedTuple):
    """A log as arrays over entries: for each episode a start, and then each step of its clock.

    A visible state of which only some variables were recorded is `-2 - i`, for `subsets[i]`.
    """

    action: Ints  # or `START`, or `UNKNOWN_ACTION`
    visible: Ints  # the visible state after it, which may be `UNSTATED` or a subset
    observation: Ints  # beside the visible state, or `UNSTATED`
    full_obs: Ints  # both together, or `UNSTATED` unless both are known. At a start, `visible`
    ended: Ints  # 1, 0 or `UNSTATED`: whether the step reached a terminal state
    may_be_over: Bools  # whether the run may have ended, unseen, before this step
    is_evidence: Bools  # false where it only says where the next step began
    is_cut: Bools  # whether the log says that no step follows
    unit: Ints
    subsets: Bools  # [subset, visible state]
    unit_names: list[str]  # empty if the log names none
    place: Callable[[int], str]  # for errors
    is_text: bool = False  # labels came from a file, so 3 was written "3"

    @property
    def is_start(self) -> Bools:
        return self.action == START

    @property
    def is_complete(self) -> Bools:
        """Whether the entry leaves nothing to be summed over, apart from hidden states."""
        is_whole_step = (self.action >= 0) & (self.full_obs >= 0) & self.is_evidence
        return is_whole_step | (self.is_start & (self.visible >= UNSTATED))

    @property
    def before(self) -> Ints:
        """What is known of the visible state in which each step began."""
        return np.where(self.is_start, UNSTATED, np.roll(self.visible, 1))

    @property
    def endings(self) -> Ints:
        """`ended`, given that a step that another follows did not end its episode."""
        goes_on = np.append((~self.is_start & ~self.may_be_over)[1:], False)
        return np.where(goes_on[: len(self.ended)], 0, self.ended)

    def allows(self, visible: int, candidates: Ints) -> Bools:
        """Which of these visible states agree with an entry's `visible`."""
        if visible < UNSTATED:
            return self.subsets[UNSTATED - 1 - visible, candidates]
        return (candidates == visible) | (visible == UNSTATED)

    def take(self, entries: Ints | Bools | slice) -> LogSteps:
        """Some of the entries. `place` still counts them as before."""
        arrays = self._fields[: self._fields.index("subsets")]
        return self._replace(**{name: getattr(self, name)[entries] for name in arrays})

    def quoted(self, label: Label) -> str:
        return repr(label_text(label) if self.is_text else label)


def checked(steps: LogSteps, spec: ModelSpec) -> LogSteps:
    """Raises at the first step that this world cannot have, whatever its probabilities."""
    is_step, before, faults = ~steps.is_start, steps.before, {}
    faults["this step follows one that ended its episode."] = is_step & (
        np.roll(steps.ended, 1) == 1
    )
    if not spec.can_end:
        text = "this step is marked as ended, but the world has no terminal state."
        faults[text] = steps.ended == 1
    elif spec.is_mdp and not spec.may_end:
        is_wrong = is_step & (steps.ended >= 0) & (steps.full_obs >= 0)
        is_wrong &= steps.ended != spec.is_terminal[steps.full_obs]
        for at in np.flatnonzero(is_wrong)[:1]:
            mark, truth = ("", "not ") if steps.ended[at] else ("not ", "")
            state = steps.quoted(spec.states[steps.full_obs[at]])
            faults[f"this step is marked as {mark}ended, but {state} is {truth}terminal."] = (
                is_wrong
            )
    if spec.available is not None:
        is_barred = (steps.action >= 0) & (before >= 0)
        is_barred &= ~spec.visible_mask[before.clip(0), steps.action.clip(0)]
        for at in np.flatnonzero(is_barred)[:1]:
            faults[f"this step takes {spec.unavailable(before[at], steps.action[at])}"] = is_barred
    if found := [(int(own.argmax()), text) for text, own in faults.items() if own.any()]:
        first, text = min(found, key=lambda fault: fault[0])
        raise MCBRLError(f"{steps.place(first)}: {text}")
    return steps


def may_be_unseen(spec: ModelSpec) -> bool:
    """Whether a step that ended its episode may lack its observation."""
    return spec.may_end or not spec.is_mdp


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

    def steps(self, spec: ModelSpec) -> LogSteps:
        numbers = np.full((3, len(self._rows)), UNSTATED)
        for at, (action, observation, ended, *_) in enumerate(self._rows):
            try:
                if action is not None:
                    numbers[::2, at] = spec.actions.number(action), ended
                    is_unseen = ended == 1 and may_be_unseen(spec)
                    if observation is not None or (
                        None in spec.full_observations and not is_unseen
                    ):
                        numbers[1, at] = self._full_obs(spec, at, numbers[1, at - 1])
                elif observation is not None:
                    numbers[1, at] = spec.visible_states.number(observation)
            except MCBRLError as error:
                raise MCBRLError(f"{self._place(at)}: {error}") from None
        action, full_obs, marks = numbers
        is_known = (action != START) & (full_obs >= 0)
        steps = LogSteps(
            action=action,
            visible=np.where(is_known, full_obs // spec.num_observations, full_obs),
            observation=np.where(is_known, full_obs % spec.num_observations, UNSTATED),
            full_obs=full_obs,
            ended=marks,
            may_be_over=np.zeros(len(action), bool),
            is_evidence=np.ones(len(action), bool),
            is_cut=marks == 1,
            unit=np.zeros_like(action),
            subsets=np.zeros((0, len(spec.visible_states)), bool),
            unit_names=[],
            place=self._place,
        )
        return checked(steps, spec)

    def _full_obs(self, spec: ModelSpec, at: int, above: int) -> int:
        """The number of an entry's observation. `above` is that of the entry before."""
        _, observation, ended, _, step = self._rows[at]
        follows_start = self._rows[at - 1][0] is None
        taken = step - (self._rows[at - step + 1][0] is None)  # a start is no step
        if ended != 1 and taken != spec.horizon:
            return spec.full_observations.number(observation)
        before = above if follows_start else above // spec.num_observations
        return spec.last_full_obs(observation, None if before < 0 else before)

    def _place(self, at: int) -> str:
        return "Episode {}, step {}".format(*self._rows[at][3:])
