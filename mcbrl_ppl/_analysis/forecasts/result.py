"""`Forecast`, the public face of a policy's `Laws`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mcbrl_ppl._analysis.forecasts import table
from mcbrl_ppl._analysis.forecasts.laws import Laws
from mcbrl_ppl._analysis.forecasts.quantities import Labelled, checked_levels, states_where
from mcbrl_ppl._compile.site_values import choices
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_ppl._support.frames import data_frame
from mcbrl_solver.base.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What will happen under one policy, over the plan's worlds and the luck of each step.

    `Plan.forecast` makes one. It prints as a short table, and `plot` draws it.

    Arrays run over the steps 0 to `steps`. Entry t has the state after t steps, and the action, the
    reward and the metrics of the step that begins there. A run that has ended keeps its last state,
    takes no action, and adds 0 to the reward and the metrics. No step begins at the horizon,
    and the reward of the one before includes any `final_reward`, discounted by one step.

    Example:
        >>> import mcbrl_ppl as mc
        >>> lamp = mc.MDP([[[0.5, 0.5]], [[0, 1]]], [[1], [0]], 0.9, terminal=[1])
        >>> forecast = mc.plan(lamp).forecast(steps=2)
        >>> forecast.ended.tolist(), forecast.mean("reward").tolist()
        ([0.0, 0.5, 0.75], [1.0, 0.5, 0.25])
        >>> forecast.probability(lambda state: state == 1).tolist()
        [0.0, 0.5, 0.75]
    """

    _laws: Laws

    @property
    def steps(self) -> int:
        """How far ahead it looks."""
        return self._laws.steps

    @property
    def names(self) -> tuple[str, ...]:
        """Each variable, hidden or not, or else "state"; the action; "reward"; and each metric."""
        return tuple(self._laws.quantities)

    @property
    def is_exact(self) -> bool:
        """Whether all but `return_quantile` is exact on the plan's worlds, and not simulated."""
        return self._laws.exact is not None

    @property
    def runs(self) -> int:
        """How many are simulated, for whatever is not exact."""
        return self._laws.runs

    @property
    def ended(self) -> Floats:
        """`[step]`, the probability that the run has ended by then. The horizon is no ending."""
        return self._laws.best.states[:, 1].sum(axis=1)

    def mean(self, name: str, *, among_going: bool = False) -> Floats:
        """The expected value at each step.

        Args:
            name: one of `names`, whose values are numbers.
            among_going: whether to leave out the runs that have ended. For the action they always
                are.

        Returns:
            `[step]`. It is NaN where no run counts.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=1).mean("reward")
            array([2., 2.])
        """
        return self._laws.means(name, bool(among_going))

    def quantile(self, name: str, level: Any, *, among_going: bool = False) -> Floats:
        """At each step, the least value that has this probability of not being exceeded.

        Args:
            name, among_going: as for `mean`.
            level: from 0 to 1, or a list of such levels.

        Returns:
            `[step]`, or `[level, step]`.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=1).quantile("reward", 0.05)
            array([2., 2.])
        """
        return self._laws.quantiles(name, checked_levels(level), bool(among_going))

    def shares(self, name: str) -> dict[Label, Floats]:
        """The probability that a run is still going, and that a variable or the action has a value.

        Args:
            name: a variable or the action.

        Returns:
            `[step]` for each value. With `ended` they add up to 1, but for actions at the horizon.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=1).shares("action")
            {0: array([1., 1.])}
        """
        if not isinstance(quantity := self._laws.quantity(name), Labelled):
            raise MCBRLError(f"{name} has no list of values. Use mean, quantile or total for it.")
        return dict(zip(quantity.labels, self._laws.shares(quantity, True).T, strict=True))

    def probability(self, event: Callable[[Any], Any], *, ever: bool = True) -> Floats:
        """The probability that an event has happened by each step.

        Args:
            event: a function of the state, with its hidden variables, that gives True or False. It
                is also asked about the first state, and the one in which a run ends.
            ever: if False, the probability that the event holds at that very step.

        Returns:
            `[step]`. The last entry covers the whole forecast.

        Example:
            >>> import mcbrl_ppl as mc
            >>> plan = mc.plan(mc.MDP([[[0.5, 0.5]], [[1, 0]]], [[1], [0]], 0.9))
            >>> plan.forecast(steps=2).probability(lambda state: state == 1)
            array([0.  , 0.5 , 0.75])
        """
        law = self._laws.best
        holds = states_where(event, self._laws.outset.problem.spec, law.states.sum(axis=(0, 1)) > 0)
        return law.ever(holds) if ever else law.states.sum(axis=1) @ holds

    def total(self, name: str = "reward") -> Floats:
        """The expected sum of the steps before each one, discounted unless it is `undiscounted`.

        Args:
            name: "reward" or a metric.

        Returns:
            `[step]`, beginning with 0.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=2).total()
            array([0., 2., 3.])
        """
        return table.expected_totals(self._laws, self._laws.amount(name))

    def return_quantile(self, level: Any, name: str = "reward") -> Any:
        """A quantile of a run's `total` over the forecast's steps. It is always simulated.

        Args:
            level: as for `quantile`.
            name: "reward" or a metric.

        Returns:
            A number, or `[level]`.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=2).return_quantile(0.05)
            3.0
        """
        found = table.total_quantiles(self._laws, self._laws.amount(name), checked_levels(level))
        return found if found.ndim else float(found)

    def standard_error(self, figure: str | Callable[[Forecast], Any]) -> Any:
        """The error that simulation adds to a figure, from its spread over parts of the runs.

        It is 0 for an exact figure, and also for an event that no run met.

        Args:
            figure: a name, for its `mean`; or a function that takes a forecast, and gives a number
                or an array.

        Returns:
            A number or an array, like the figure.

        Example:
            >>> import mcbrl_ppl as mc
            >>> forecast = mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=2)
            >>> float(forecast.standard_error(lambda own: own.return_quantile(0.05)))
            0.0
        """
        if callable(figure):
            return table.standard_errors([figure(Forecast(part)) for part in self._laws.parts])
        if self.is_exact:
            return 0 * np.abs(self.mean(figure))
        return self.standard_error(lambda part: part.mean(figure))

    def split(self, *sites: str) -> dict[Label, Forecast]:
        """A forecast for each named world, or for each value of some sites, if that is the truth.

        The policy is the same, and is not told.

        Args:
            sites: those that take a few whole numbers. By default, all of them.

        Returns:
            By the world's name, the site's value, or a tuple of the sites' values. Whatever has no
            probability is left out. `plot` takes this dict.

        Example:
            >>> import mcbrl_ppl as mc
            >>> worlds = {"poor": mc.MDP([[[1]]], [[1]], 0.5), "rich": mc.MDP([[[1]]], [[3]], 0.5)}
            >>> mc.plan(worlds).forecast(steps=1).split()["rich"].mean("reward")
            array([3., 3.])
        """
        outset, found = self._laws.outset, {}
        if not (known := choices(outset.problem)):
            raise MCBRLError(
                "A forecast is split by named worlds, or by sites that take a few whole numbers, "
                "and this plan has neither."
            )
        for name in sites:
            if name not in known:
                raise unknown("site to split by with the name", name, known)
        values, masks = zip(*(known[name] for name in sites or known), strict=True)
        columns = [np.asarray(sparse.csr_array(mask).todense(), bool) for mask in masks]
        # Only the combinations that some world has are listed.
        is_possible = outset.mass.any(axis=0)
        place = np.array([np.where(own.any(axis=1), own.argmax(axis=1), -1) for own in columns]).T
        for own in np.unique(place[is_possible], axis=0):
            key = tuple(
                None if at < 0 else listed[at] for listed, at in zip(values, own, strict=True)
            )
            laws = self._laws.given((place == own).all(axis=1))
            found[key if len(key) > 1 else key[0]] = Forecast(laws)
        return found

    def to_frame(self) -> Any:
        """The forecast as a data frame of pandas, with a row for each quantity and step.

        Returns:
            The columns name, value, step, mean, standard_error, and the quantiles 5%, 25%, 50%, 75%
            and 95%. A quantity that is no number has rows for each value, with its `shares` as
            their mean. If runs can end, the name "has ended" has the probability of that.

        Example:
            >>> import mcbrl_ppl as mc
            >>> frame = mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).forecast(steps=1).to_frame()
            >>> frame[frame["name"] == "reward"]["mean"].tolist()
            [2.0, 2.0]
        """
        return data_frame(table.forecast_columns(self._laws))

    def __repr__(self) -> str:
        return table.forecast_text(self._laws)


def laws_of(forecast: Forecast) -> Laws:
    return forecast._laws  # noqa: SLF001
