"""Cassandra's `.pomdp` format, for POMDPs and MDPs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcbrl_ppl._compile.rebuild import MOST_CELLS, table_from_entries
from mcbrl_ppl._io.export_notes import read_note
from mcbrl_ppl._io.names import KEYWORDS, from_name
from mcbrl_ppl._io.parsing import (
    MOST_STATES,
    NUMBER,
    Malformed,
    choose_discount,
    is_index,
    require_size,
    to_number,
)
from mcbrl_ppl._io.patches import ALL, EACH, Patches
from mcbrl_ppl._io.rewards import FileRewards, reward_table
from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.table_worlds import rebuilt_world
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_solver.base.arrays import Floats, Ints, distinct, members, offsets

_TOKEN = re.compile(r"[:*]|[^\s:*]+")
_PREAMBLE = ("discount", "values", "states", "actions", "observations")
_STATEMENTS = frozenset({*_PREAMBLE, "start", "T", "O", "R"})


class _Tokens:
    """The words of a `.pomdp` file, taken one at a time. `next` is empty at its end."""

    def __init__(self, text: str) -> None:
        self._stream = self._scan(text)
        self.line = 1  # of the token last taken
        self.next, self.next_line = next(self._stream)

    @staticmethod
    def _scan(text: str) -> Iterator[tuple[str, int]]:
        number = 1
        for number, line in enumerate(text.rstrip().split("\n"), 1):
            for token in _TOKEN.findall(line.partition("#")[0]):
                yield token, number
        while True:
            yield "", number

    def take(self) -> str:
        token, self.line = self.next, self.next_line
        if not token:
            raise Malformed(self.line, "the file ends in the middle of a statement.")
        self.next, self.next_line = next(self._stream)
        return token

    def skip(self, token: str) -> bool:
        return self.next == token and bool(self.take())

    def colon(self, after: str) -> None:
        if not self.skip(":"):
            raise Malformed(
                self.line, f"expected a colon after {after!r}, but found {self.next[:40]!r}."
            )

    def at_number(self) -> bool:
        return self.next in ("+", "-") or bool(NUMBER.fullmatch(self.next))

    def number(self) -> float:
        sign = self.take() if self.next in ("+", "-") else ""
        return to_number(sign + self.take(), self.line)

    def numbers(self) -> list[float]:
        values = []
        while self.at_number():
            values.append(self.number())
        return values

    def words(self) -> list[str]:
        """Take every token up to the next statement."""
        words: list[str] = []
        while self.next and self.next not in _STATEMENTS:
            if self.next == ":":
                raise Malformed(
                    self.line, f"{(words or [':'])[-1][:40]!r} is not a known statement."
                )
            words.append(self.take())
        return words


class _Parser:
    """Reads a whole `.pomdp` file into its labels, its start and its three tables."""

    def __init__(self, text: str) -> None:
        self.tokens = _Tokens(text)
        self.stated_discount: float | None = None
        self.discount_line, self.sign = 1, 1.0
        self.names: dict[str, Names] = {}
        self.stated_start: tuple[str, list[str], int] | None = None  # mode, words, line
        while self.tokens.next in (*_PREAMBLE, "start"):
            self._preamble_item(self.tokens.take())
        line = self.tokens.next_line
        for kind in ("states", "actions"):
            if kind not in self.names:
                found = f", but found {self.tokens.next[:40]!r}" if self.tokens.next else ""
                raise Malformed(line, f"expected '{kind}:' before anything else{found}.")
        self.is_mdp = "observations" not in self.names
        self.names.setdefault("observations", Names([0], "observation"))
        states, actions, observations = (self.names[kind] for kind in _PREAMBLE[2:])
        self.axes = {
            "T": (actions, states, states),
            "O": (actions, states, observations),
            "R": (actions, states, states, observations),
        }
        self.tables = {
            kind: Patches([len(a) for a in axes], line) for kind, axes in self.axes.items()
        }
        self.start = self._start(*self.stated_start or ("", ["uniform"], line))
        while self.tokens.next:
            self._statement(self.tokens.take())

    def _preamble_item(self, kind: str) -> None:
        tokens = self.tokens
        mode = tokens.take() if kind == "start" and tokens.next in ("include", "exclude") else ""
        tokens.colon(kind)
        if kind == "start":
            if self.stated_start is not None:
                raise Malformed(tokens.line, "start is given twice.")
            self.stated_start = mode, tokens.words(), tokens.line
        elif kind == "discount":
            self.stated_discount, self.discount_line = tokens.number(), tokens.line
        elif kind == "values":
            word = tokens.take().lower().removesuffix("s")
            if word not in ("reward", "cost"):
                raise Malformed(
                    tokens.line, f"values must be 'reward' or 'cost', not {word[:40]!r}."
                )
            self.sign = -1.0 if word == "cost" else 1.0
        else:
            self.names[kind] = self._declared(kind)

    def _declared(self, kind: str) -> Names:
        words, line = self.tokens.words(), self.tokens.line
        if len(words) == 1 and is_index(words[0]) and int(words[0]) > 0:
            require_size(line, int(words[0]), kind, MOST_STATES)
            return Names(range(int(words[0])), kind[:-1])
        wrong = [word for word in words if not word[0].isalpha() or word in KEYWORDS]
        if wrong or not words:
            found = (wrong or [self.tokens.next])[0][:40]
            raise Malformed(
                line,
                f"{kind} needs a count, or names that start with a letter and are not keywords, "
                f"but found {found!r}.",
            )
        try:
            return Names(map(from_name, words), kind[:-1])
        except MCBRLError as error:
            raise Malformed(line, error) from None

    def _place(self, token: str, names: Names, line: int | None = None) -> int:
        if token == "*":
            return ALL
        if is_index(token) and int(token) < len(names):
            return int(token)
        if (label := from_name(token)) in names.numbers:
            return names.numbers[label]
        raise Malformed(line or self.tokens.line, unknown(names.kind, token[:40], names))

    def _start(self, mode: str, words: list[str], line: int) -> Floats:
        states = self.names["states"]
        start = np.zeros(len(states))
        is_vector = (
            len(words) > 1 or (len(states) == 1 and words != ["0"]) or not all(map(is_index, words))
        )
        if not mode and words and NUMBER.fullmatch(words[0]) and is_vector:
            table = Patches([1, len(states)], line)
            if len(words) != len(states):
                raise Malformed(
                    line, f"start needs {len(states):,} numbers, but has {len(words):,}."
                )
            table.set([0, EACH], [to_number(word, line) for word in words], line)
            _, column, prob = table.distributions(lambda _: "start")
            start[column] = prob
            return start
        for word in words:
            place = ALL if word == "uniform" else self._place(word, states, line)
            start[slice(None) if place == ALL else place] = 1
        start = 1 - start if mode == "exclude" else start
        if not start.any():
            raise Malformed(line, "start leaves no state to start in.")
        return start / start.sum()

    def _statement(self, kind: str) -> None:
        tokens, line = self.tokens, self.tokens.line
        if kind == "O" and self.is_mdp:
            raise Malformed(line, "'O' needs observations:.")
        if kind not in _STATEMENTS:
            raise Malformed(line, f"{kind[:40]!r} is not a known statement.")
        if kind not in self.tables:
            raise Malformed(line, f"{kind!r} must come before T, O and R.")
        tokens.colon(kind)
        table, axes = self.tables[kind], self.axes[kind]
        selector = [self._place(tokens.take(), axes[0])]
        # Some files have a colon before the value, so what follows one may not be a place.
        while tokens.skip(":") and len(selector) < len(axes):
            if tokens.next in KEYWORDS or (tokens.at_number() and not is_index(tokens.next)):
                break
            if self.is_mdp and len(selector) == 3 and tokens.next != "*":
                break
            selector.append(self._place(tokens.take(), axes[len(selector)]))
        free = len(axes) - len(selector)
        whole = selector + [EACH] * free
        if kind != "R" and free and tokens.skip("uniform"):
            table.set(selector + [ALL] * free, [1 / len(axes[-1])], line)
        elif kind != "R" and free == 2 and len(axes[1]) == len(axes[2]) and tokens.skip("identity"):
            table.set_identity(whole, line)
        elif kind == "T" and free == 1 and tokens.skip("reset"):
            table.set(whole, self.start, line)
        else:
            self._set(table, whole, tokens.numbers(), line)

    def _set(self, table: Patches, selector: list[int], values: list[float], line: int) -> None:
        if len(values) != table.count(selector):
            after = self.tokens.next
            then = f", and then {after[:40]!r}" if after and after not in _STATEMENTS else ""
            counts = f"{table.count(selector):,} numbers, but has {len(values):,}"
            raise Malformed(line, f"this statement needs {counts}{then}.")
        table.set(selector, values, line)

    def entries(self, kind: str) -> tuple[Any, Any, Floats]:
        """The entries of T or O, sorted by row, which is state × action as in a world."""
        actions, states, _ = self.axes[kind]
        row, column, prob = self.tables[kind].distributions(
            lambda at: f"{kind} for action {actions[at[0]]!r} and state {states[at[1]]!r}"
        )
        row = row % len(states) * len(actions) + row // len(states)
        order = np.argsort(row, kind="stable")
        return row[order], column[order], prob[order]


def read_pomdp(text: str, discount: float | None, horizon: int | None) -> World:
    parser = _Parser(text)
    actions, states, observations = parser.axes["O"]
    row, arrival, prob = parser.entries("T")
    seen = None if parser.is_mdp else parser.entries("O")
    shape = len(states), len(actions), len(states)
    rewards = _rewards(parser, seen)
    reward, caveats = reward_table(rewards, shape, row * len(states) + arrival, read_note(text))
    sensing: dict[str, Any] = {}
    if seen is not None:
        sensor = table_from_entries((*shape[:2], len(observations)), *seen)
        sensing = {"observation": sensor, "observations": observations}
    return rebuilt_world(
        caveats,
        transition=table_from_entries(shape, row, arrival, prob),
        reward=reward,
        discount=choose_discount(parser.stated_discount, discount, horizon, parser.discount_line),
        horizon=horizon,
        start=parser.start,
        states=states,
        actions=actions,
        **sensing,
    )


def _rewards(parser: _Parser, seen: tuple[Ints, Ints, Floats] | None) -> FileRewards:
    table = parser.tables["R"]
    num_actions, num_states = table.shape[:2]
    seen = seen if table.varies_along(3) else None

    def at(state: Ints, action: Ints, arrival: Ints) -> Floats:
        if seen is None:
            return parser.sign * table.at([action, state, arrival, 0 * state])
        starts, row = offsets(np.bincount(seen[0])), arrival * num_actions + action
        require_size(table.line, np.diff(starts)[row].sum(), "rewards")
        obs_entry, move = members(starts, row)
        cells = [action[move], state[move], arrival[move], seen[1][obs_entry]]
        return parser.sign * np.bincount(move, table.at(cells) * seen[2][obs_entry], len(state))

    def nonzero() -> Ints | None:
        if (key := table.nonzero(MOST_CELLS)) is None:
            return None
        action, state, arrival, _ = np.unravel_index(key, table.shape)
        return distinct((state * num_actions + action) * num_states + arrival)

    spread = 1 if seen is None else int(np.bincount(seen[0]).max())
    roles = {"action": 0, "state": 1, "next": 2, "observation": 3}
    low, high = sorted(parser.sign * limit for limit in table.limits())
    varying = {role for role, axis in roles.items() if table.varies_along(axis)}
    return FileRewards(at, varying, spread, (low, high), nonzero)
