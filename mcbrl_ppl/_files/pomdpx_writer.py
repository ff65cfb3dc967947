"""Writing a problem as POMDPX, with the hypothesis as a hidden variable."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mcbrl_ppl._files.cells import Cells
from mcbrl_ppl._files.export_notes import STAMP, note_text
from mcbrl_ppl._files.exported import Exported, decimal, exported, flattened, is_rewritten
from mcbrl_ppl._files.names import to_name
from mcbrl_ppl._files.stages import staged_labels, written_discount
from mcbrl_ppl._problem.record import Problem
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_solver.base.arrays import Floats, ranks

_Entry = tuple[Sequence[str], str]  # an instance and its numbers


def pomdpx_lines(problem: Problem) -> Iterator[str]:
    frame, export = problem.frame, exported(problem)
    start = export.start
    # The format cannot make one hidden variable's start depend on another, so these then merge.
    if not frame.is_mdp and not np.allclose(
        start, np.outer(start.sum(axis=1), start.sum(axis=0)), 0, 1e-15
    ):
        export = flattened(export)
    writer = _Writer(frame, export)
    yield '<?xml version="1.0" encoding="ISO-8859-1"?>\n<pomdpx version="1.0">'
    written = problem.rewards.written
    is_whole = written.table is not None and written.shape[2] == 1 and not is_rewritten(frame)
    yield f"<Description>{STAMP}. {note_text(problem, export, is_whole)}</Description>"
    yield f"<Discount>{decimal(written_discount(frame.objective))}</Discount>"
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


class _Writer:
    """The state variables are those of `visible`, `hidden` and `world` that the problem needs."""

    def __init__(self, frame: Frame, export: Exported) -> None:
        self.export, self.hidden = export, ranks(export.visible)
        self.actions = [to_name(action) for action in frame.actions]
        self.observations = [to_name(seen) for seen in frame.observations or ["none"]]
        self.values: dict[str, list[str]] = {}
        shows_state = frame.is_mdp or frame.visible is not None
        self.shows_only_steps = frame.horizon is not None and not shows_state
        if frame.horizon is not None:
            staged = staged_labels(frame.visible_states, frame.horizon)
            self.values["visible"] = [to_name(part) for part in staged]
        elif shows_state:
            self.values["visible"] = [to_name(part) for part in frame.visible_states]
        if not frame.is_mdp:
            numbered = [f"h{place}" for place in range(self.hidden.max() + 1)]
            self.values["hidden"] = (
                numbered if self.values else [to_name(state) for state in export.states]
            )
        self.parts = list(self.values)
        self.world = ["world_0"] if export.start.shape[1] > 1 else []
        if self.world:
            self.values["world"] = [f"k{k}" for k in range(export.start.shape[1])]

    def variables(self) -> Iterator[str]:
        for name, values in self.values.items():
            shown = str(name == "visible").lower()
            yield f'<StateVar vnamePrev="{name}_0" vnameCurr="{name}_1" fullyObs="{shown}">'
            yield f"{_enumeration(values)}</StateVar>"
        yield f'<ObsVar vname="observation">{_enumeration(self.observations)}</ObsVar>'
        yield f'<ActionVar vname="action">{_enumeration(self.actions)}</ActionVar>'
        yield '<RewardVar vname="reward"/>'

    def start(self) -> Iterator[str]:
        export = self.export
        joint = np.zeros((export.visible.max() + 1, self.hidden.max() + 1, export.start.shape[1]))
        joint[export.visible, self.hidden] = export.start
        marginal = joint.sum(axis=(1, 2))
        if "visible" in self.values:
            yield from _function("visible_0", [], [(["-"], _numbers(marginal))])
        for name, other_axis in (("hidden", 2), ("world", 1)):
            if name not in self.values:
                continue
            given = joint.sum(axis=other_axis)
            mean = given.sum(axis=0)
            if np.allclose(given, np.outer(marginal, mean), 0, 1e-15):
                yield from _function(f"{name}_0", [], [(["-"], _numbers(mean))])
            else:
                rows = [row / row.sum() if row.any() else mean for row in given]
                entries = [
                    ([part, "-"], _numbers(row))
                    for part, row in zip(self.values["visible"], rows, strict=True)
                ]
                yield from _function(f"{name}_0", ["visible_0"], entries)

    def transition(self) -> Iterator[str]:
        moves = self.export.transition
        parents = ["action", *(f"{part}_0" for part in self.parts), *self.world]
        if len(self.parts) == 1:
            names = self.values[self.parts[0]]
            yield from _function(
                f"{self.parts[0]}_1",
                parents,
                self._entries(moves, [[names[at]] for at in moves.column]),
            )
        else:
            yield from self._split_transition(parents)
        if self.world:
            yield from _function("world_1", self.world, [(["-", "-"], "identity")])

    def _split_transition(self, parents: list[str]) -> Iterator[str]:
        """P(x', y' | …) = P(x' | …) P(y' | …, x')"""
        moves, (seen, hidden) = self.export.transition, (self.values[part] for part in self.parts)
        part = self.export.visible[moves.column]
        grouped, group = moves._replace(column=part).summed()
        entries = self._entries(grouped, [[seen[at]] for at in grouped.column])
        yield from _function("visible_1", parents, [*self._unused_rows(seen[0]), *entries])
        if self.shows_only_steps:  # x' is certain, and as a parent would square the table's size
            entries = self._entries(moves, [[hidden[y]] for y in self.hidden[moves.column]])
            yield from _function("hidden_1", parents, [*self._unused_rows(hidden[0]), *entries])
            return
        totals = grouped.value[group]
        shares = np.where(
            totals > 0,
            moves.value / np.where(totals > 0, totals, 1),
            1 / np.bincount(group)[group, None],
        )
        # Every row needs a distribution: first all lead to one value, which the real rows undo.
        default = (["*"] * (len(parents) + 1) + [hidden[0]], "1")
        undone = self._entries(
            grouped._replace(value=0 * grouped.value),
            [[seen[at], hidden[0]] for at in grouped.column],
        )
        ends = [[seen[x], hidden[y]] for x, y in zip(part, self.hidden[moves.column], strict=True)]
        entries = self._entries(moves._replace(value=shares), ends)
        yield from _function("hidden_1", [*parents, "visible_1"], [default, *undone, *entries])

    def observation(self) -> Iterator[str]:
        seen = self.export.observation
        if len(self.observations) == 1:
            return _function("observation", ["action"], [(["*", "-"], "1")])
        parents = [
            "action",
            *(f"{part}_1" for part in self.parts),
            *(["world_1"] if self.world else []),
        ]
        entries = self._entries(seen, [[self.observations[at]] for at in seen.column])
        return _function(
            "observation", parents, [*self._unused_rows(self.observations[0]), *entries]
        )

    def reward(self) -> Iterator[str]:
        """The mean over next states, which as parents would make SARSOP reshape the problem."""
        moves = self.export.transition
        earned = moves.value * self.export.reward.value
        mean, _ = moves._replace(column=0 * moves.column, value=earned).summed()
        parents = ["action", *(f"{part}_0" for part in self.parts), *self.world]
        return _function("reward", parents, self._entries(mean, [[]] * len(mean.state)))

    def _entries(self, cells: Cells, ends: Sequence[Sequence[str]]) -> Iterator[_Entry]:
        places = {"visible": self.export.visible, "hidden": self.hidden}
        for state, action, end, values in zip(
            cells.state, cells.action, ends, cells.value, strict=True
        ):
            row = [
                self.actions[action],
                *(self.values[part][places[part][state]] for part in self.parts),
            ]
            shared = (values == values[0]).all()
            world = ["*" if shared else "-"] * len(self.world)
            yield [*row, *world, *end], _numbers(values[:1] if shared else values)

    def _unused_rows(self, value: str) -> Iterator[_Entry]:
        """A visible state with fewer hidden states than others has rows that nothing reaches."""
        for part, size in enumerate(np.bincount(self.export.visible)):
            for hidden in self.values["hidden"][size:]:
                yield (
                    ["*", self.values["visible"][part], hidden, *["*"] * len(self.world), value],
                    "1",
                )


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
