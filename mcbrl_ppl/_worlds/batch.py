"""Worlds stacked along a first axis, as the sampler hands them over."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.labels import Frame
from mcbrl_ppl._worlds.world import Sparse, World

BATCH_ENTRIES = 1 << 22  # table entries in a batch


class Batch(NamedTuple):
    """`arrays` holds each table under its name, and a `Sparse` one's index under "<name> index".

    Their first axis has length `size`, or 1 where all the worlds share the array. Those of the
    worlds' `Caveats` are among them.
    """

    frame: Frame
    size: int
    arrays: dict[str, Any]


def arrays_of(world: World) -> dict[str, Any]:
    arrays = world._caveats.arrays()
    for name, table in world._tables().items():
        if isinstance(table, Sparse):
            arrays[name], arrays[f"{name} index"] = table.value, table.index
        else:
            arrays[name] = table
    return arrays


def stack_worlds(worlds: Sequence[World], noun: str, first: int = 0) -> Iterator[Batch]:
    """Neighbours whose arrays have the same shapes go into one batch."""
    for number, world in enumerate(worlds):
        require_same_frame(worlds[0]._frame, world._frame, f"{noun} {first + number}")
    parts = (arrays_of(world) for world in worlds)
    for _, alike in groupby(parts, key=lambda part: {name: part[name].shape for name in part}):
        group = list(alike)
        step = max(1, BATCH_ENTRIES // sum(array.size for array in group[0].values()))
        for begin in range(0, len(group), step):
            chunk = group[begin : begin + step]
            stacks = {name: np.stack([part[name] for part in chunk]) for name in chunk[0]}
            arrays = {name: a[:1] if (a == a[:1]).all() else a for name, a in stacks.items()}
            yield Batch(worlds[0]._frame, len(chunk), arrays)


def require_same_frame(first: Frame, other: Frame, where: str) -> None:
    for field in fields(Frame):
        mine, theirs = getattr(first, field.name), getattr(other, field.name)
        if mine != theirs:
            raise MCBRLError(
                f"{field.name} must be the same in every world, but is {theirs!r:.200} in {where} "
                f"and {mine!r:.200} in the first."
            )
