"""What may be learnt before the first step: some sites, the whole world, or a study's result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import NAMED_WORLDS, site_columns
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_solver.base.arrays import Floats, Ints

if TYPE_CHECKING:
    from mcbrl_ppl._inference.studies import Study

ALL_TOGETHER = "all together"
_MISSING = np.finfo(float).max  # the value of a site in a draw that did not reach it
_EVEN_SPLITS = 0.02  # the worth of splitting a wide column, against a share of variance explained


class Sites(NamedTuple):
    """Learning the values of some sites, or of single entries such as `slip[0]`."""

    name: str
    sites: tuple[str, ...]
    is_whole_world: bool = False  # then all is learnt, even randomness that no site shows

    def columns(self, worlds: Problem) -> dict[str, Floats]:
        """Each number that is learnt, as `[world]`."""
        if self.is_whole_world and not worlds.draws:
            return {NAMED_WORLDS: np.arange(float(worlds.num_worlds))}
        found: dict[str, Floats] = {}
        for site, values in worlds.draws.items():
            is_learnt = self.is_whole_world or site in self.sites
            if is_learnt or any(name.startswith(f"{site}[") for name in self.sites):
                own = site_columns({site: values})
                found |= own if is_learnt else {n: own[n] for n in self.sites if n in own}
        return {name: np.where(np.isnan(own), _MISSING, own) for name, own in found.items()}

    def groups(self, worlds: Problem) -> Ints:
        """[world], a number that is the same for just those that cannot be told apart."""
        if self.is_whole_world:
            return np.arange(worlds.num_worlds)
        numbers = np.column_stack([np.zeros(worlds.num_worlds), *self.columns(worlds).values()])
        return np.unique(numbers, return_inverse=True, axis=0)[1]


Signal: TypeAlias = "Sites | Study"
WHOLE_WORLD = Sites(ALL_TOGETHER, (), is_whole_world=True)


def site_names(problem: Problem) -> list[str]:
    """All that may be asked about: the sites, and then their entries."""
    named = [] if problem.world_names is None else [NAMED_WORLDS]
    return list(dict.fromkeys([*named, *problem.draws, *site_columns(problem.draws)]))


def require_site(problem: Problem, name: Any) -> None:
    if not (valid := site_names(problem)):
        raise MCBRLError(
            f"There is no site {name!r}: these worlds were not drawn from a model with unknowns, "
            "and have no names."
        )
    if not isinstance(name, str) or name not in valid:
        raise unknown("site", name, valid)


def sites_meant(problem: Problem, sites: str | Iterable[str]) -> Sites:
    is_list = isinstance(sites, Iterable) and not isinstance(sites, str)
    if callable(sites):
        raise MCBRLError("sites takes the names of sites. Give a function as study=.")
    if not (names := list(sites) if is_list else [sites]):
        raise MCBRLError("sites is empty. Name a site, or leave it out for a table of all.")
    for name in names:
        require_site(problem, name)
    distinct = tuple(dict.fromkeys(map(str, names)))
    return Sites(" and ".join(distinct), distinct, problem.world_names is not None)


class Bins(NamedTuple):
    """Cuts the values of sites into bins. Cut n moves a part of one earlier bin to bin n + 1."""

    cuts: tuple[tuple[int, str, float], ...]  # the bin, the column, and the last value that stays

    @staticmethod
    def fitted(columns: Mapping[str, Floats], weights: Floats, guide: Floats, count: int) -> Bins:
        """Halve the heaviest bin, again and again, where that explains most of `guide[world]`."""
        part, cuts = np.zeros(len(weights), np.int64), list[tuple[int, str, float]]()
        ranks = {name: np.searchsorted(np.sort(own), own) for name, own in columns.items()}
        spread, whole = float(guide.var()) or 1.0, set[int]()
        while len(cuts) + 1 < count and len(whole) <= len(cuts):
            mass = np.bincount(part, weights)
            mass[list(whole)] = -1
            inside, found = (part == mass.argmax()) & (weights > 0), []
            for name, own in columns.items():
                if (cut := _median_cut(own[inside], weights[inside])) is not None:
                    low, high = (guide[inside & (side ^ (own > cut))] for side in (True, False))
                    width = np.ptp(ranks[name][inside]) / len(own)
                    score = (low.mean() - high.mean()) ** 2 / spread + _EVEN_SPLITS * width
                    found.append((score, name, cut))
            if not found:
                whole.add(int(mass.argmax()))
                continue
            _, name, cut = max(found)
            cuts.append((int(mass.argmax()), name, cut))
            part[(part == cuts[-1][0]) & (columns[name] > cut)] = len(cuts)
        return Bins(tuple(cuts))

    def of(self, columns: Mapping[str, Floats], count: int) -> Ints:
        """[world], its bin."""
        part = np.zeros(count, np.int64)
        for number, (earlier, name, cut) in enumerate(self.cuts, 1):
            part[(part == earlier) & (columns.get(name, _MISSING) > cut)] = number
        return part

    def members(self, columns: Mapping[str, Floats], count: int) -> Floats:
        """[bin, world], 1 where the world is in the bin."""
        return 1.0 * (self.of(columns, count) == np.arange(len(self.cuts) + 1)[:, None])


def _median_cut(values: Floats, weights: Floats) -> float | None:
    distinct, which = np.unique(values, return_inverse=True)
    below = np.cumsum(np.bincount(which, weights))[:-1]
    return float(distinct[np.abs(below - weights.sum() / 2).argmin()]) if len(below) else None
