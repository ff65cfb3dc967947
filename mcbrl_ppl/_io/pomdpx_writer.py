"""Writing a problem as POMDPX, with the world as a hidden variable."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._io.cells import Cells
from mcbrl_ppl._io.export_notes import STAMP, note_text
from mcbrl_ppl._io.exported import Exported, decimal, exported, flattened, is_rewritten
from mcbrl_ppl._io.names import to_name
from mcbrl_ppl._io.pomdpx_parts import StateVariable, identifier, state_parts
from mcbrl_ppl._io.stages import written_discount
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_solver.base.arrays import Floats, first_members

_Entry = tuple[Sequence[str], str]  # an instance and its numbers
_TIMES = "_0", "_1"  # how the names of state variables end, before and after a step


def pomdpx_lines(problem: Problem) -> Iterator[str]:
    spec, export = problem.spec, exported(problem)
    # The format cannot make one hidden variable's start depend on another, so these then merge.
    if not spec.is_mdp and not export.start_is_independent:
        export = flattened(export)
    writer = _PomdpxWriter(spec, export)
    yield '<?xml version="1.0" encoding="ISO-8859-1"?>\n<pomdpx version="1.0">'
    written = problem.rewards.written
    is_whole = written.table is not None and written.shape[2] == 1 and not is_rewritten(spec)
    yield f"<Description>{STAMP}. {note_text(problem, export, is_whole)}</Description>"
    yield f"<Discount>{decimal(written_discount(spec.objective))}</Discount>"
    sections = {
        "Variable": writer.variables(),
        "InitialStateBelief": writer.start(),
        "StateTransitionFunction": writer.transition(),
        "ObsFunction": writer.observation(),
        "RewardFunction": writer.reward(),
    }
    for tag, lines in sections.items():
        yield f"<{tag}>"
        yield from lines
        yield f"</{tag}>"
    yield "</pomdpx>"


class _PomdpxWriter:
    """Writes the sections. The variables are the visible parts, the hidden parts and `world`."""

    def __init__(self, spec: ModelSpec, export: Exported) -> None:
        self.export, (self.visible, self.hidden) = export, state_parts(spec, export)
        self.parts = [*self.visible, *self.hidden]
        self.visible_words = [_words(self.visible, at) for at in first_members(export.visible)]
        self.actions = [to_name(action) for action in spec.actions]
        self.observations = [to_name(seen) for seen in spec.observations or ["none"]]
        self.shows_only_steps = spec.horizon is not None and spec.visible_states == (None,)
        self.world = ["world_0"] if export.start.shape[1] > 1 else []
        self.action = "action"
        if name := spec.action_name:
            is_free = name not in ("observation", "reward", "null") and name[-2:] not in _TIMES
            self.action = identifier(name if is_free else f"{name}_")
        self.parents = [self.action, *(f"{part.name}_0" for part in self.parts), *self.world]

    def variables(self) -> Iterator[str]:
        worlds = [("world", [f"k{k}" for k in range(self.export.start.shape[1])])] * len(self.world)
        for at, (name, values) in enumerate([*(part[:2] for part in self.parts), *worlds]):
            shown = str(at < len(self.visible)).lower()
            yield f'<StateVar vnamePrev="{name}_0" vnameCurr="{name}_1" fullyObs="{shown}">'
            yield f"{_enumeration(values)}</StateVar>"
        yield f'<ObsVar vname="observation">{_enumeration(self.observations)}</ObsVar>'
        yield f'<ActionVar vname="{self.action}">{_enumeration(self.actions)}</ActionVar>'
        yield '<RewardVar vname="reward"/>'

    def start(self) -> Iterator[str]:
        export, prob = self.export, self.export.start.sum(axis=1)
        for part in self.visible:
            marginal: Any = np.bincount(part.place, prob, len(part.values))
            yield from _function(f"{part.name}_0", [], [(["-"], _numbers(marginal))])
        marginal = np.bincount(export.visible, prob)
        unseen = {
            p.name: prob[:, None] * (p.place[:, None] == np.arange(len(p.values)))
            for p in self.hidden
        }
        for name, joint in (unseen | ({"world": export.start} if self.world else {})).items():
            given = np.zeros((len(marginal), joint.shape[1]))
            np.add.at(given, export.visible, joint)
            mean = given.sum(axis=0)
            if np.allclose(given, np.outer(marginal, mean), 0, 1e-15):
                yield from _function(f"{name}_0", [], [(["-"], _numbers(mean))])
                continue
            rows = [_numbers(row / row.sum() if row.any() else mean) for row in given]
            entries = zip(([*words, "-"] for words in self.visible_words), rows, strict=True)
            yield from _function(f"{name}_0", [f"{part.name}_0" for part in self.visible], entries)

    def transition(self) -> Iterator[str]:
        """P(x', y' | …) = P(x' | …) P(y' | …, x')"""
        # Where only the steps are seen x' is certain, and as a parent would square the size.
        is_given = bool(self.visible) and not self.shows_only_steps
        for part in self.visible if is_given else self.parts:
            moves = self.export.transition
            if len(self.parts) > 1:
                moves, _ = moves._replace(column=part.place[moves.column]).summed()
            entries = self._entries(moves, [[part.values[at]] for at in moves.column])
            unused = self._unused_rows(part.values[0])
            yield from _function(f"{part.name}_1", self.parents, [*unused, *entries])
        for part in self.hidden if is_given else ():
            yield from self._given_visible(part)
        if self.world:
            yield from _function("world_1", self.world, [(["-", "-"], "identity")])

    def _given_visible(self, part: StateVariable) -> Iterator[str]:
        moves, size, seen = self.export.transition, len(part.values), self.visible_words
        column = self.export.visible[moves.column] * size + part.place[moves.column]
        moves, _ = moves._replace(column=column).summed()
        grouped, group = moves._replace(column=moves.column // size).summed()
        totals = grouped.value[group]
        shares = np.where(
            totals > 0,
            moves.value / np.where(totals > 0, totals, 1),
            1 / np.bincount(group)[group, None],
        )
        # Every row needs a distribution: first all lead to one value, which the real rows undo.
        parents = [*self.parents, *(f"{shown.name}_1" for shown in self.visible)]
        default = (["*"] * len(parents) + part.values[:1], "1")
        undone = self._entries(
            grouped._replace(value=0 * grouped.value),
            [[*seen[at], part.values[0]] for at in grouped.column],
        )
        ends = [[*seen[at // size], part.values[at % size]] for at in moves.column]
        entries = self._entries(moves._replace(value=shares), ends)
        yield from _function(f"{part.name}_1", parents, [default, *undone, *entries])

    def observation(self) -> Iterator[str]:
        seen = self.export.observation
        if len(self.observations) == 1:
            return _function("observation", [self.action], [(["*", "-"], "1")])
        parents = [self.action, *(f"{name[:-1]}1" for name in self.parents[1:])]
        entries = self._entries(seen, [[self.observations[at]] for at in seen.column])
        return _function(
            "observation", parents, [*self._unused_rows(self.observations[0]), *entries]
        )

    def reward(self) -> Iterator[str]:
        """The mean over next states, which as parents would make SARSOP reshape the problem."""
        moves = self.export.transition
        earned = moves.value * self.export.reward.value
        mean, _ = moves._replace(column=0 * moves.column, value=earned).summed()
        return _function("reward", self.parents, self._entries(mean, [[]] * len(mean.state)))

    def _entries(self, cells: Cells, ends: Sequence[Sequence[str]]) -> Iterator[_Entry]:
        for state, action, end, values in zip(
            cells.state, cells.action, ends, cells.value, strict=True
        ):
            row = [self.actions[action], *_words(self.parts, state)]
            shared = (values == values[0]).all()
            world = ["*" if shared else "-"] * len(self.world)
            yield [*row, *world, *end], _numbers(values[:1] if shared else values)

    def _unused_rows(self, value: str) -> Iterator[_Entry]:
        """A visible state with fewer hidden states than others has rows that nothing reaches."""
        if not (self.visible and self.hidden):
            return
        combinations = list(product(*(part.values for part in self.hidden)))
        for words, size in zip(self.visible_words, np.bincount(self.export.visible), strict=True):
            for hidden in combinations[size:]:
                yield ["*", *words, *hidden, *["*"] * len(self.world), value], "1"


def _words(parts: Sequence[StateVariable], state: int) -> list[str]:
    return [part.values[part.place[state]] for part in parts]


def _enumeration(values: Sequence[str]) -> str:
    return f"<ValueEnum>{' '.join(values)}</ValueEnum>"


def _numbers(values: Floats) -> str:
    return " ".join(map(decimal, values))


def _function(variable: str, parents: Sequence[str], entries: Iterable[_Entry]) -> Iterator[str]:
    tag, table = ("Func", "ValueTable") if variable == "reward" else ("CondProb", "ProbTable")
    yield f"<{tag}><Var>{variable}</Var><Parent>{' '.join(parents) or 'null'}</Parent>"
    yield '<Parameter type="TBL">'
    for instance, numbers in entries:
        words = " ".join(instance)
        yield f"<Entry><Instance>{words}</Instance><{table}>{numbers}</{table}></Entry>"
    yield f"</Parameter></{tag}>"
