"""A belief over fewer worlds, where one over all of them would make each step too slow."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_solver.acting.summaries import coordinates_of, representatives, world_rows
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.space import Space

_FEWEST_WORLDS = 128


class KeptWorlds(NamedTuple):
    """Some of a problem's worlds, each with the weight of those that are most like it."""

    worlds: Ints
    weights: Floats

    @staticmethod
    def within(problem: Problem, share: float, rng: np.random.Generator) -> KeptWorlds | None:
        """About this share of the worlds, or None if that would not halve them."""
        count = max(int(min(share, 1) * problem.num_worlds), _FEWEST_WORLDS)
        if 2 * count > problem.num_worlds:
            return None
        points = coordinates_of(world_rows(problem.tables))
        return KeptWorlds(*representatives(points, problem.weights, count, rng))


def kept_problem(problem: Problem, kept: KeptWorlds | None) -> Problem:
    if kept is None:
        return problem.without_source()
    return problem.select(kept.worlds).reweighted(kept.weights)


def kept_space(space: Space, kept: KeptWorlds | None) -> Space:
    if kept is None:
        return space
    fewer = space.select(kept.worlds)
    return replace(fewer, tables=replace(fewer.tables, weights=kept.weights))
