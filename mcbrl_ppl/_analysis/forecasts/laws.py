"""The distribution of each quantity at each step, exact where that is affordable."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
from scipy import sparse

from mcbrl_ppl._analysis.forecasts.config import ForecastConfig
from mcbrl_ppl._analysis.forecasts.exact import ExactLaw
from mcbrl_ppl._analysis.forecasts.outset import Outset
from mcbrl_ppl._analysis.forecasts.quantities import (
    Amount,
    Labelled,
    lowest_reaching,
    quantities_of,
)
from mcbrl_ppl._analysis.forecasts.sampled import SampledLaw, affordable_runs
from mcbrl_ppl._model.variables import is_numeric
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown
from mcbrl_solver.base.arrays import Bools, Floats
from mcbrl_solver.problem.table import Table

Figure = TypeVar("Figure")


class Laws:
    """One policy's runs from one outset. Nothing is worked out until it is asked for."""

    def __init__(
        self, outset: Outset, steps: int, runs: int | None, seed: int, config: ForecastConfig
    ) -> None:
        self.outset, self.steps, self.seed, self.config = outset, steps, seed, config
        self.runs = runs or affordable_runs(outset, steps, config)
        self.quantities = quantities_of(outset.problem)

    @cached_property
    def exact(self) -> ExactLaw | None:
        return ExactLaw.within(self.outset, self.steps, self.config)

    @cached_property
    def sampled(self) -> SampledLaw:
        return SampledLaw.of(self.outset, self.steps, self.runs, self.seed)

    @property
    def best(self) -> ExactLaw | SampledLaw:
        return self.exact or self.sampled

    def given(self, is_true: Bools) -> Laws:
        return Laws(self.outset.given(is_true), self.steps, self.runs, self.seed, self.config)

    @cached_property
    def parts(self) -> list[Laws]:
        """Copies that share what is exact, and have a part of the runs each."""
        count, parts = min(self.config.parts, self.runs), []
        for number in range(count):
            parts.append(part := copy.copy(self))
            part.exact, part.sampled = self.exact, self.sampled.part(number, count)
            part.runs = len(part.sampled.world)
        return parts

    def quantity(self, name: str) -> Labelled | Amount:
        if name == "action" and name not in self.quantities:
            name = self.outset.problem.spec.action_name or name
        if not isinstance(name, str) or name not in self.quantities:
            raise unknown("variable, action or metric", name, self.quantities)
        return self.quantities[name]

    def amount(self, name: str) -> Amount:
        if not isinstance(found := self.quantity(name), Amount):
            amounts = (key for key, own in self.quantities.items() if isinstance(own, Amount))
            raise MCBRLError(f"{name!r} has no total. Choose from: {listing(amounts)}.")
        return found

    def by_step(
        self, figures: Callable[[Table], Iterable[Figure]], amount: Amount
    ) -> Iterator[Figure]:
        """A figure for each step, where that of the horizon's last includes any final reward."""
        for step, own in enumerate(figures(amount.table)):
            if amount.at_last_step is not None and step + 1 == self.outset.steps_left:
                own = next(islice(figures(amount.at_last_step), step, None))
            yield own

    def shares(self, quantity: Labelled, among_going: bool) -> Floats:
        """[step, label]. Unless `among_going`, a run that has ended counts in its last state."""
        law, place = self.best, quantity.place
        mass = law.actions if quantity.of == "action" else law.states[:, : 2 - among_going].sum(1)
        places, shape = (np.arange(len(place)), place), (len(place), len(quantity.labels))
        return mass @ sparse.csr_array((np.ones(len(place)), places), shape)

    def means(self, name: str, among_going: bool) -> Floats:
        if isinstance(quantity := self.quantity(name), Amount):
            totals = np.array([*self.by_step(self.best.means, quantity)])
            mass = self.best.actions.sum(axis=1) if among_going else np.ones(len(totals))
        else:
            shares = self.shares(quantity, among_going)
            totals, mass = shares @ _numbers(name, quantity), shares.sum(axis=1)
        return np.divide(totals, mass, out=np.full(len(mass), np.nan), where=mass > 0)

    def quantiles(self, name: str, levels: Floats, among_going: bool) -> Floats:
        """[level, step], or [step] for a single level."""
        each = self._distributions(name, among_going)
        return np.transpose([lowest_reaching(values, mass, levels) for values, mass in each])

    def _distributions(self, name: str, among_going: bool) -> Iterator[tuple[Floats, Floats]]:
        """For each step, rising values and their mass."""
        if isinstance(quantity := self.quantity(name), Labelled):
            order = np.argsort(numbers := _numbers(name, quantity))
            yield from ((numbers[order], own[order]) for own in self.shares(quantity, among_going))
            return
        idle = self.best.states[:, 1].sum(axis=1)  # the mass of the runs that take no step
        idle[np.arange(len(idle)) == self.outset.steps_left] = 1
        for (values, mass), rest in zip(
            self.by_step(self.best.distributions, quantity), idle, strict=True
        ):
            at = np.searchsorted(values, 0.0)
            yield np.insert(values, at, 0.0), np.insert(mass, at, 0.0 if among_going else rest)


def _numbers(name: str, quantity: Labelled) -> Floats:
    if not is_numeric(quantity.labels):
        raise MCBRLError(
            f"{name} is one of {listing(quantity.labels)}, so it has no mean or quantile. Use "
            f"shares({name!r})."
        )
    return np.array(quantity.labels, float)
