"""Worlds stacked along a first axis, as the sampler hands them over."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mcbrl_ppl._compile.config import CompileConfig
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.listed import Listed
from mcbrl_ppl._model.pattern import Pattern
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World, arrays_of, spec_of
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError

BATCH_ENTRIES = CompileConfig.batch_entries

Noun: TypeAlias = str | tuple[Label, ...]  # for errors: a word such as "draw", or the worlds' names


class Batch(NamedTuple):
    """Some worlds, with their numbers not yet checked.

    `arrays` is as `arrays_of` gives it, with a first axis of length `size`, or of length 1 where
    all the worlds share the array.
    """

    spec: ModelSpec
    size: int
    arrays: dict[str, Any]
    pattern: Pattern | None = None  # that the arrays fill; None if they are tables


def called(noun: Noun, number: int) -> str:
    return f"{noun} {number}" if isinstance(noun, str) else f"world {noun[number]!r}"


def stack_worlds(worlds: Sequence[World], noun: Noun, first: int = 0) -> Iterator[Batch]:
    """Neighbours whose arrays have the same shapes go into one batch."""
    for number, world in enumerate(worlds):
        require_same_spec(spec_of(worlds[0]), spec_of(world), called(noun, first + number))
    most = config_of(CompileConfig).batch_entries
    parts = ((pattern_of(world), arrays_of(world)) for world in worlds)
    for (pattern, _), alike in groupby(parts, lambda p: (p[0], {k: p[1][k].shape for k in p[1]})):
        group = [arrays for _, arrays in alike]
        step = max(1, most // sum(array.size for array in group[0].values()))
        for begin in range(0, len(group), step):
            chunk = group[begin : begin + step]
            stacks = {name: np.stack([part[name] for part in chunk]) for name in chunk[0]}
            arrays = {name: a[:1] if _is_shared(a) else a for name, a in stacks.items()}
            yield Batch(spec_of(worlds[0]), len(chunk), arrays, pattern)


def in_samples(batches: Iterable[Batch], size: int) -> Iterator[list[Batch]]:
    """The same worlds, `size` at a time."""
    sample: list[Batch] = []
    for batch in batches:
        first = 0
        while first < batch.size:
            count = min(size - sum(part.size for part in sample), batch.size - first)
            own = slice(first, first + count)
            arrays = {name: a if len(a) == 1 else a[own] for name, a in batch.arrays.items()}
            sample.append(batch._replace(size=count, arrays=arrays))
            first += count
            if sum(part.size for part in sample) == size:
                yield sample
                sample = []


def pattern_of(world: World) -> Pattern | None:
    return world.pattern if isinstance(world, Listed) else None


def _is_shared(stack: Any) -> bool:
    """Whether all the worlds have the same array. Rows that are ignored may hold NaN."""
    return np.array_equal(stack, np.broadcast_to(stack[:1], stack.shape), equal_nan=True)


def require_same_spec(first: ModelSpec, other: ModelSpec, where: str) -> None:
    if first.has_joint_outcomes != other.has_joint_outcomes:
        raise MCBRLError(
            f"Either every world or none must be a Dynamics, but {where} differs from the first."
        )
    for field in fields(ModelSpec):
        mine, theirs = getattr(first, field.name), getattr(other, field.name)
        if mine != theirs and field.name == "available":
            raise MCBRLError(f"available must be the same in every world, but differs in {where}.")
        if mine != theirs:
            hint = " Define the labels' classes outside the model." * (repr(mine) == repr(theirs))
            raise MCBRLError(
                f"{field.name} must be the same in every world, but is {theirs!r:.200} in {where} "
                f"and {mine!r:.200} in the first.{hint}"
            )
