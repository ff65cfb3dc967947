"""`MOMDP`: K worlds compiled together."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from mcbrl_ppl._support.errors import MCBRLError, expect, seed_number, whole_number
from mcbrl_ppl._worlds.batch import stack_worlds
from mcbrl_ppl._worlds.labels import Frame, Label
from mcbrl_ppl._worlds.rebuild import mixed_world
from mcbrl_ppl._worlds.tabulate import tabulate
from mcbrl_ppl._worlds.world import World
from mcbrl_ppl._worlds.written import WrittenRewards
from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.model import Model, build_model
from mcbrl_solver.tables import Tables

Origin: TypeAlias = Literal["prior", "posterior", "given draws", "given worlds", "reweighted"]
# Draws for different purposes never share a random key.
Purpose: TypeAlias = Literal["plan", "explore", "certify", "pool"]


class Source(Protocol):
    """Where more worlds like a problem's own come from."""

    @property
    def is_vectorised(self) -> bool: ...

    def draw(self, count: int, purpose: Purpose, *streams: int) -> MOMDP: ...


@dataclass(frozen=True, eq=False, repr=False)
class MOMDP:
    """K worlds, with the index of the true one as a hidden variable that never changes.

    Made by `compile_prior` or `compile_worlds`.

    Attributes:
        draws: each NumPyro site's values, with the world as first axis. NaN stands where a draw
            did not reach the site.
        origin: "prior", "posterior", "given draws", "given worlds" or "reweighted". Regret bounds
            need "prior".
    """

    draws: Mapping[str, np.ndarray[Any, Any]]
    origin: Origin
    _frame: Frame
    _tables: Tables
    _reward_limits: tuple[float, float]
    _rewards_vary: bool | None  # None where the model could not be traced, so nobody knows
    _source: Source | None = None
    _written_rewards: WrittenRewards = WrittenRewards()  # noqa: RUF009 (it is immutable)

    @property
    def num_samples(self) -> int:
        """K."""
        return self._tables.num_hypotheses

    @property
    def weights(self) -> Floats:
        return self._tables.weights.copy()

    @property
    def discount(self) -> float:
        return self._frame.discount

    @property
    def states(self) -> tuple[Label, ...]:
        return tuple(self._frame.states)

    @property
    def actions(self) -> tuple[Label, ...]:
        return tuple(self._frame.actions)

    @property
    def observations(self) -> tuple[Label, ...]:
        """All that the agent can see after a step: the labels of a policy graph's edges.

        The states of an MDP, the observations of a POMDP, or (visible part, observation) pairs.
        """
        return tuple(self._frame.signals)

    def world(self, index: int) -> World:
        """One of the K worlds."""
        if whole_number("index", index, 0) >= self.num_samples:
            raise MCBRLError(
                f"There is no world {index}: they run from 0 to {self.num_samples - 1}."
            )
        return self._mixed(1.0 * (np.arange(self.num_samples) == index))

    def mean_world(self, weights: Any = None) -> World:
        """The world whose tables are the mean of the K worlds', by default under `self.weights`.

        It has no `value_range`, since it can be worth more or less than any world of the prior.
        """
        chosen = self.weights if weights is None else checked_weights(weights, self.num_samples)
        return self._mixed(chosen)

    def fresh(self, num_samples: int, *, seed: int = 0) -> MOMDP:
        """New draws of the same model, apart from those that plan or certify with any seed."""
        count = whole_number("num_samples", num_samples)
        if self._source is None:
            raise MCBRLError(
                "This problem has no model to draw fresh worlds from: it was built from given "
                "worlds or draws, or loaded from a file. Use compile_prior(model, ...) for them."
            )
        return self._source.draw(count, "explore", seed_number(seed))

    def __repr__(self) -> str:
        frame = self._frame
        return (
            f"<MOMDP: {self.num_samples:,} worlds ({self.origin}), {len(frame.states):,} states, "
            f"{len(frame.actions)} actions, {len(frame.signals):,} observations>"
        )

    @cached_property
    def _model(self) -> Model:
        return build_model(self._tables)

    @cached_property
    def _fingerprint(self) -> str:
        """Tells problems apart, to about eight digits, whatever their labels."""
        tables = self._tables
        mix = np.cos(np.arange(self.num_samples))
        summary = [tables.discount, tables.weights @ mix, tables.num_states, tables.num_actions]
        for table in (tables.transition, tables.mean_reward, tables.observation, tables.start):
            entries = table.scale * (table.pool @ mix)[table.source]
            summary.append(entries @ np.cos(np.arange(len(entries)) + 0.37 * table.column))
        return hashlib.sha256(" ".join(f"{n:.7e}" for n in summary).encode()).hexdigest()[:16]

    def _select(self, worlds: Ints) -> MOMDP:
        draws = {name: values[worlds] for name, values in self.draws.items()}
        tables = self._tables.select(worlds)
        return replace(
            self,
            draws=draws,
            origin="given draws",
            _tables=tables,
            _source=None,
            _written_rewards=self._written_rewards.select(worlds),
        )

    def _alone(self, index: int) -> MOMDP:
        """One world on a pattern of its own, without the warnings that this problem gave."""
        return _compiled([self.world(index)], "rebuilt world", None)

    def _mixed(self, weights: Floats) -> World:
        return mixed_world(
            self._frame, self._tables, weights, self._written_rewards, self._reward_limits
        )


def compile_worlds(worlds: Iterable[World], *, weights: Any = None) -> MOMDP:
    """Compile given worlds, equally likely unless `weights` are given.

    One world gives a plain MDP or POMDP. The worlds are not draws from a prior, so the solver's
    bounds hold but there is no regret bound.
    """
    if isinstance(worlds, World):
        worlds = [worlds]
    expect("worlds", worlds, Iterable, "a list of MDPs or POMDPs")
    listed = list(worlds)
    if not listed:
        raise MCBRLError("compile_worlds needs at least one world.")
    for number, world in enumerate(listed):
        expect(f"World {number}", world, World, "an MDP or a POMDP")
    shares = None if weights is None else checked_weights(weights, len(listed))
    if any(world.value_range is None for world in listed):  # such as a mean world among its own
        listed = [w if w.value_range is None else w.replace(value_range=None) for w in listed]
    return _compiled(listed, "world", shares)


def _compiled(worlds: list[World], noun: str, weights: Floats | None) -> MOMDP:
    batches = stack_worlds(worlds, noun)
    frame, tables, limits, differ, written = tabulate(batches, len(worlds), noun, weights)
    return MOMDP({}, "given worlds", frame, tables, limits, differ, None, written)


def as_problem(worlds: MOMDP | World) -> MOMDP:
    expect(
        "The problem",
        worlds,
        (MOMDP, World),
        "a world, or the result of compile_prior or compile_worlds",
    )
    return compile_worlds([worlds]) if isinstance(worlds, World) else worlds


def checked_weights(weights: Any, count: int) -> Floats:
    try:
        shares = np.asarray(weights, float)
    except (TypeError, ValueError):
        shares = np.array([])
    if shares.shape != (count,) or not (shares >= 0).all() or not 0 < shares.sum() < np.inf:
        raise MCBRLError(
            f"weights must be {count} finite numbers, one for each world, none negative and not "
            f"all zero. They are {weights!r:.200}."
        )
    return shares / shares.sum()


def site_moments(problem: MOMDP, weights: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Each site's mean and standard deviation, [row, *site shape], under `weights[row, world]`."""
    return {name: _moments(weights, values) for name, values in problem.draws.items()}


def _moments(weights: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """Draws that are NaN are skipped."""
    values = draws.reshape(len(draws), -1).astype(float)
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = np.where(present, values, 0).sum(axis=0) / present.sum(axis=0)
        offset, total = np.where(present, values - centre, 0), weights @ present
        mean = weights @ offset / total
        sd = np.sqrt(np.maximum(weights @ offset**2 / total - mean**2, 0))
    shape = (len(weights), *draws.shape[1:])
    return (centre + mean).reshape(shape), sd.reshape(shape)


def site_columns(draws: Mapping[str, Any]) -> dict[str, Floats]:
    """A column for each number of each site, named like `slip[0]`."""
    columns = {}
    for name, values in draws.items():
        for index in np.ndindex(values.shape[1:]):
            suffix = f"[{', '.join(map(str, index))}]" if index else ""
            columns[name + suffix] = values[(slice(None), *index)].astype(float)
    return columns
