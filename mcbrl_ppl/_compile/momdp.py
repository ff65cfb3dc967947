"""`MOMDP`, the public face of a `Problem`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.weighted_worlds import WeightedWorlds, own_weights
from mcbrl_ppl._model.labels import Label, Names, label_list
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import (
    MCBRLError,
    counted,
    expect,
    listing,
    seed_number,
    whole_number,
)
from mcbrl_solver.base.arrays import Bools, Floats


@dataclass(frozen=True, eq=False, repr=False)
class MOMDP:
    """K worlds, with the index of the true one as a hidden variable that never changes.

    It is the Bayes-adaptive problem for a prior on those worlds. `compile_prior` and
    `compile_worlds` make one.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> problem = mc.compile_prior(mcbrl_models.chain, 20)
        >>> problem.num_samples, problem.actions, problem.draws["slip"].shape
        (20, ('a', 'b'), (20, 2))
    """

    _record: Problem

    @property
    def draws(self) -> Mapping[str, np.ndarray[Any, Any]]:
        """Each NumPyro site's values, `[world, ...]`. NaN where a draw did not reach the site."""
        return self._record.draws

    @property
    def origin(self) -> str:
        """Where the worlds came from.

        A certificate needs "prior", "balanced", "exact" or a single one of "given worlds". The
        others are "posterior", "given draws" and "reweighted".
        """
        return self._record.provenance.value

    @property
    def num_samples(self) -> int:
        """K."""
        return self._record.num_worlds

    @property
    def weights(self) -> Floats:
        """`[world]`, their probabilities, which sum to 1."""
        return self._record.weights.copy()

    @property
    def world_names(self) -> tuple[Label, ...] | None:
        """The keys of the dict that the worlds were given in, or None.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.compile_worlds({"calm": mc.MDP([[[1]]], [[2]], 0.5)}).world_names
            ('calm',)
        """
        return self._record.world_names

    @property
    def discount(self) -> float:
        """γ, by which each later step's reward is multiplied."""
        return self._record.spec.discount

    @property
    def horizon(self) -> int | None:
        """The number of steps in a run, or None if there is no limit."""
        return self._record.spec.horizon

    @property
    def available(self) -> Bools:
        """`[state, action]`, whether the action may be taken there."""
        return self._record.spec.mask.copy()

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels of the states."""
        return tuple(self._record.spec.states)

    @property
    def actions(self) -> tuple[Label, ...]:
        """The labels of the actions."""
        return tuple(self._record.spec.actions)

    @property
    def observations(self) -> tuple[Label, ...]:
        """All that the agent can see after a step: the labels of a policy graph's edges.

        The states of an MDP, the observations of a POMDP, or (visible part, observation) pairs.
        """
        return tuple(self._record.spec.full_observations)

    def world(self, index: int | Label) -> World:
        """One of the K worlds.

        Args:
            index: its number or its name. If any name is a number, only a name will do.

        Returns:
            A `World`, to solve or to simulate in.

        Example:
            >>> import mcbrl_ppl as mc
            >>> problem = mc.compile_worlds({"calm": mc.MDP([[[1]]], [[2]], 0.5)})
            >>> problem.world("calm").discount
            0.5
        """
        names = self.world_names
        if names and (not isinstance(index, Integral) or any(isinstance(n, Real) for n in names)):
            index = Names(names, "world").number(index)
        if (number := whole_number("index", index, 0)) >= self.num_samples:
            raise MCBRLError(
                f"There is no world {index}: they run from 0 to {self.num_samples - 1}."
            )
        return self._record.world(number)

    def mean_world(self, weights: Any = None) -> World:
        """The world whose tables are the mean of the K worlds'.

        It has no `value_range`, since it can be worth more or less than any world of the prior.

        Args:
            weights: `[world]`, such as a posterior. By default the problem's own.

        Returns:
            A `World`. Planning for it is the certainty-equivalent policy.

        Example:
            >>> import mcbrl_ppl as mc
            >>> problem = mc.compile_worlds([mc.MDP([[[1]]], [[pay]], 0.5) for pay in (1, 3)])
            >>> round(mc.solve(problem.mean_world()).lower, 3)
            4.0
        """
        if weights is not None:
            weights = checked_weights(weights, self.num_samples, self.world_names)
        return self._record.mixed_world(self.weights if weights is None else weights)

    def fresh(self, num_samples: int, *, seed: int = 0) -> MOMDP:
        """New draws of the same model, for an out-of-sample test.

        Args:
            num_samples: how many.
            seed: picks them. With any seed they are apart from the draws that plan or certify.

        Returns:
            A problem of those worlds.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.compile_prior(mcbrl_models.chain, 20).fresh(50).num_samples
            50
        """
        count = whole_number("num_samples", num_samples)
        if self._record.provenance is Provenance.EXACT:
            raise MCBRLError("This problem is its whole prior, so there are no fresh worlds.")
        if self._record.source is None:
            raise MCBRLError(
                "This problem has no model to draw fresh worlds from: it was built from given "
                "worlds or draws, or loaded from a file. Use compile_prior(model, ...) for them."
            )
        return MOMDP(self._record.source.draw(count, "explore", seed_number(seed)))

    def __repr__(self) -> str:
        spec = self._record.spec
        steps = "" if spec.horizon is None else f", {counted(spec.horizon, 'step')}"
        return (
            f"<MOMDP: {counted(self.num_samples, 'world')} ({self.origin}), "
            f"{counted(len(spec.states), 'state')}, {counted(len(spec.actions), 'action')}, "
            f"{counted(len(spec.full_observations), 'observation')}{steps}>"
        )


def compile_worlds(worlds: Iterable[World] | Mapping[Any, World], *, weights: Any = None) -> MOMDP:
    """Compile given worlds, equally likely unless `weights` are given.

    A dict of named worlds *is* the prior, as is one world, so a policy's regret is certain. A list
    of several may stand for a wider prior: the solver's bounds hold, but there is no regret bound.

    Args:
        worlds: a dict from name to world, or a list of worlds. They share their labels and
            discount.
        weights: a number for each world, in their order or, for named worlds, under their names.
            Worlds from `load_worlds` bring those of their table.

    Returns:
        A `MOMDP`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> worlds = {"firm": mcbrl_models.chain_world(0.1), "icy": mcbrl_models.chain_world(0.6)}
        >>> mc.compile_worlds(worlds, weights={"firm": 0.75, "icy": 0.25}).weights
        array([0.75, 0.25])
    """
    if isinstance(worlds, World):
        worlds = [worlds]
    expect("worlds", worlds, Iterable, "a list or a dict of worlds")
    names = label_list("The worlds' names", worlds) if isinstance(worlds, Mapping) else None
    listed = list(worlds.values() if isinstance(worlds, Mapping) else worlds)
    if not listed:
        raise MCBRLError("compile_worlds needs at least one world.")
    for name, world in zip(names or range(len(listed)), listed, strict=True):
        expect(f"World {name!r}", world, World, "an MDP, a POMDP or a Dynamics")
    weights = own_weights(worlds) if weights is None else weights
    shares = None if weights is None else checked_weights(weights, len(listed), names)
    if any(world.value_range is None for world in listed):  # such as a mean world among its own
        listed = [w if w.value_range is None else w.replace(value_range=None) for w in listed]
    if names is None:
        return MOMDP(Problem.of_worlds(listed, "world", shares))
    return MOMDP(Problem.of_named_worlds(dict(zip(names, listed, strict=True)), shares))


def as_momdp(worlds: MOMDP | World) -> MOMDP:
    if isinstance(worlds, WeightedWorlds):
        return compile_worlds(worlds)
    expect(
        "The problem",
        worlds,
        (MOMDP, World),
        "a world, or the result of compile_prior or compile_worlds",
    )
    return compile_worlds([worlds]) if isinstance(worlds, World) else worlds


def record_of(worlds: MOMDP | World) -> Problem:
    return as_momdp(worlds)._record  # noqa: SLF001


def checked_weights(weights: Any, count: int, names: tuple[Label, ...] | None = None) -> Floats:
    if names is not None and hasattr(weights, "keys"):  # a dict, or a pandas Series
        by_name = {names[Names(names, "world").number(key)]: weights[key] for key in weights.keys()}  # noqa: SIM118
        if missing := [name for name in names if name not in by_name]:
            raise MCBRLError(f"weights lacks {listing(missing)}. Give every world its weight.")
        weights = [by_name[name] for name in names]
    try:
        shares = np.asarray(weights, float)
    except (TypeError, ValueError):
        shares = np.array([])
    if shares.shape != (count,) or not (shares >= 0).all() or not 0 < shares.sum() < np.inf:
        raise MCBRLError(
            f"weights must be {counted(count, 'finite number')}, one for each world, none negative "
            f"and not all zero. They are {weights!r:.200}."
        )
    return shares / shares.sum()
