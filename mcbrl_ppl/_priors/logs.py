"""Logged experience."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.labels import Label, Names, label_text, plain, to_twelve_digits
from mcbrl_ppl._worlds.named import template_of, unnamed


class Row(NamedTuple):
    """A step, or with no action the start of an episode, where the observation is what is seen."""

    action: Label
    observation: Label
    place: str  # for errors
    ended: bool | None = None  # whether the step reached a terminal state, if the log says


@dataclass(frozen=True, repr=False)
class Log:
    """Logged experience, as `read_log` returns it, to pass to `condition_on`.

    It prints its size. Its labels are matched with a world's only when it is used.

    Example:
        >>> import pathlib, mcbrl_ppl as mc
        >>> _ = pathlib.Path("log.csv").write_text("action,observation\\na,1\\nb,0")
        >>> mc.read_log("log.csv")
        <Log: 2 steps in 1 episodes>
    """

    _records: Records

    def __repr__(self) -> str:
        rows = self._records.rows
        starts = sum(row.action is None for row in rows)
        return f"<Log: {len(rows) - starts:,} steps in {starts:,} episodes>"


class Records(NamedTuple):
    rows: tuple[Row, ...]
    is_text: bool = False  # labels came from a file, so 3 is written "3"

    def numbered(self, frame: Frame) -> list[tuple[int, int]]:
        """(action, signal) for a step, and (-1, visible state) for a start. Unstated is -1."""
        kinds = frame.actions, frame.signals, frame.visible_states
        action, signal, visible = (
            _by_text(names) if self.is_text else names.number for names in kinds
        )
        numbers: list[tuple[int, int]] = []
        is_over = False
        for row in self.rows:
            try:
                if row.action is None:
                    numbers.append(
                        (-1, -1 if row.observation is None else visible(row.observation))
                    )
                elif is_over:
                    raise MCBRLError("this step follows one that ended its episode.")
                else:
                    unseen = row.ended and row.observation is None
                    unseen = unseen and (frame.may_end or not frame.is_mdp)
                    numbers.append((action(row.action), -1 if unseen else signal(row.observation)))
                    _check_ending(row, numbers[-1][1], frame)
                    if frame.available is not None:
                        _check_available(*numbers[-2], numbers[-1][0], frame)
                is_over = bool(row.ended)
            except MCBRLError as error:
                raise MCBRLError(f"{row.place}: {error}") from None
        return numbers


def _check_ending(row: Row, signal: int, frame: Frame) -> None:
    if row.ended and not frame.can_end:
        raise MCBRLError("this step is marked as ended, but the world has no terminal state.")
    if frame.is_mdp and not frame.may_end and row.ended not in (None, frame.is_terminal[signal]):
        marked, truth = ("ended", "not terminal") if row.ended else ("not ended", "terminal")
        raise MCBRLError(f"this step is marked as {marked}, but {row.observation!r} is {truth}.")


def _check_available(last_action: int, seen: int, action: int, frame: Frame) -> None:
    visible = seen if last_action < 0 else seen // frame.num_observations
    if seen >= 0 and not frame.visible_mask[visible, action]:
        raise MCBRLError(f"this step takes {frame.unavailable(visible, action)}")


def _by_text(names: Names) -> Callable[[Any], int]:
    """Spreadsheets change spacing and write 3 as 3.0. Neither makes another label."""

    def loosely(text: str) -> Any:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return "".join(text.replace("'", "").split())

    exact = {text: number for number, label in enumerate(names) for text in _texts(label)}
    loose: dict[Any, set[int]] = {}
    for text, number in exact.items():
        loose.setdefault(loosely(text), set()).add(number)

    def look_up(text: str) -> int:
        if text in exact:
            return exact[text]
        found = loose.get(loosely(text), set())
        return min(found) if len(found) == 1 else names.number(text)

    return look_up


def _texts(label: Label) -> set[str]:
    """A label with names may be written without them."""
    forms = label, unnamed(label), unnamed(label, True)
    texts = {label_text(form) for form in (*forms, *map(to_twelve_digits, forms))}
    return texts | ({repr(label)} if template_of(label) else set())


def records_of(episodes: Log | Iterable[Iterable[Sequence[Label]]]) -> Records:
    if isinstance(episodes, Log):
        return episodes._records  # noqa: SLF001
    rows = []
    try:
        for number, episode in enumerate(episodes, 1):
            for step, pair in enumerate(episode, 1):
                if isinstance(pair, str):
                    raise TypeError
                action, observation, *mark = (plain(part, keeps_names=True) for part in pair)
                if mark not in ([], [True], [False]):
                    raise ValueError
                place = f"Episode {number}, step {step}"
                if step == 1 and action is not None:
                    rows.append(Row(None, None, place))
                rows.append(Row(action, observation, place, bool(mark[0]) if mark else None))
    except (TypeError, ValueError):
        raise MCBRLError(
            "A log is a list of episodes, each a list of (action, observation) pairs, as in "
            "[[('a', 1), ('b', 0)]]. A third item, True or False, may say whether the step ended "
            "the episode. For a CSV file use read_log(path)."
        ) from None
    return Records(tuple(rows))
