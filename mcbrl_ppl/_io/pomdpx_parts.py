"""The state variables of a POMDPX export."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._io.cells import Cells
from mcbrl_ppl._io.exported import Exported
from mcbrl_ppl._io.names import to_name
from mcbrl_ppl._io.stages import staged_count, staged_labels
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.named import names_of
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_solver.base.arrays import Floats, Ints, first_members, ranks

_AND = "_and_"


class StateVariable(NamedTuple):
    """One state variable of an export, and the position of its value in each state."""

    name: str
    values: list[str]
    place: Ints  # [state]


def state_parts(
    spec: ModelSpec, export: Exported
) -> tuple[list[StateVariable], list[StateVariable]]:
    """The variables that the agent sees, and the hidden ones.

    SARSOP lets no variable's move depend on that of another of its kind. So named variables stand
    apart only where they move independently, and otherwise are joined, as `fresh_and_old`.
    """
    shown = spec.visible_names
    visible, hidden = [], []
    if spec.horizon is not None:
        labels = [_bare(part) if shown else part for part in spec.visible_states]
        names = (*shown, "steps_left") if spec.variables else ()
        visible = [_part(names, "visible", staged_labels(labels, spec.horizon), export.visible)]
    elif spec.is_mdp or spec.visible is not None:
        visible = _split(shown, "visible", spec.visible_states, export.visible, export, False)
    if not spec.is_mdp:
        hidden = _hidden_parts(spec, export, shown, is_alone=not visible)
    taken = {"world"}
    for parts in (visible, hidden):
        for at, part in enumerate(parts):
            while part.name in taken:
                part = parts[at] = part._replace(name=f"{part.name}_")
            taken.add(part.name)
    return visible, hidden


def _hidden_parts(
    spec: ModelSpec, export: Exported, shown: Sequence[str], is_alone: bool
) -> list[StateVariable]:
    rank = ranks(export.visible)
    numbered = list(export.states) if is_alone else [f"h{at}" for at in range(rank.max() + 1)]
    if spec.variables is None:
        return [_part((), "hidden", numbered, rank)]
    names = [name for name in names_of(spec.states[0]) or () if name not in shown]
    if len(export.states) > staged_count(len(spec.states), spec.objective):
        return [_part([*names, "world"], "", numbered, rank)]
    own = [tuple(getattr(state, name) for name in names) for state in spec.states]
    own_rank = ranks(spec.visible_of_state)
    labels = [own[at] for at in first_members(own_rank)]
    if names and own == [labels[at] for at in own_rank]:  # a rank means the same everywhere
        return _split(names, "hidden", labels, rank, export, True)
    return [_part(names, "hidden", numbered, rank)]


def identifier(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) else to_name(name)


def _part(
    names: Sequence[str], otherwise: str, labels: Sequence[Label], place: Ints
) -> StateVariable:
    return StateVariable(
        identifier(_AND.join(names) or otherwise), [to_name(v) for v in labels], place
    )


def _bare(label: Label) -> Label:
    return label[0] if len(names_of(label) or ()) == 1 else label  # type: ignore[index]


def _split(
    names: Sequence[str], otherwise: str, labels: Sequence[Label], place: Ints, export: Exported,
    given_visible: bool,
) -> list[StateVariable]:  # fmt: skip
    """A variable for each name if they are independent and `labels` is their product, else one."""
    if not names:
        return [_part(names, otherwise, labels, place)]
    domains = [list(dict.fromkeys(column)) for column in zip(*labels, strict=True)]
    shape = tuple(map(len, domains))
    if math.prod(shape) == len(labels):
        places = np.unravel_index(np.arange(len(labels)), shape)
        is_product = all(
            [domain[at] for at in own] == list(column)
            for domain, own, column in zip(domains, places, zip(*labels, strict=True), strict=True)
        )
        parts = [
            _part([n], "", d, own[place]) for n, d, own in zip(names, domains, places, strict=True)
        ]
        if is_product and (len(parts) == 1 or _are_independent(parts, export, given_visible)):
            return parts
    return [_part(names, otherwise, [_bare(label) for label in labels], place)]


def _are_independent(parts: list[StateVariable], export: Exported, given_visible: bool) -> bool:
    """Whether the variables are independent in each step, and at the start also of all else."""
    state = np.flatnonzero(export.start.any(axis=1))
    start = Cells(0 * state, 0 * state, state, export.start[state])
    if given_visible and len(np.unique(export.visible[state])) > 1:
        return False
    if not export.start_is_independent:
        return False
    for cells in (export.transition, start):
        if given_visible:
            row = cells.state * (export.visible.max() + 1) + export.visible[cells.column]
            cells = cells._replace(state=row)

        def prob_of(column: Ints, cells: Cells = cells) -> Floats:
            totals, group = cells._replace(column=column).summed()
            return totals.value[group]

        total = prob_of(0 * cells.column)
        total = np.where(total > 0, total, 1)
        joint = np.ravel_multi_index(
            [p.place[cells.column] for p in parts], [len(p.values) for p in parts]
        )
        product = math.prod(prob_of(part.place[cells.column]) / total for part in parts)
        if not np.allclose(prob_of(joint) / total, product, 0, 1e-13):
            return False
    return True
