"""`Frontier`: the efficient policies between a value and one metric, and how they read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mcbrl_ppl._analysis.goal_summary import table_lines
from mcbrl_ppl._policies.kinds import AnyPolicy
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import decimals, figure, fixed, round_up


@dataclass(frozen=True, eq=False)
class FrontierRow:
    """One policy of a `Frontier`. Its figures are means over the worlds that were compiled.

    Attributes:
        name: yours, or its number.
        value, metric: its expected value, and its expected total of the metric.
        price: the cost of a further unit of benefit, against the row before. That is the metric
            paid for each unit of value; or with `maximise`, the value paid for each unit of the
            metric. It is None in the first row, and for a dominated policy.
        policy: for `draw`, `GraphAgent`, `evaluate` or `certify`. A `Rulebook` prints its rules.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1], [1]]], [[1, 3]], 0, metrics={"cost": [[0, 10]]})
        >>> round(mc.frontier(world, "cost").rows[1].price, 3)
        5.0
    """

    name: str
    value: float
    metric: float
    price: float | None
    policy: AnyPolicy = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The efficient policies between a value and one metric. It prints, and `plot` draws it.

    Attributes:
        rows: a `FrontierRow` for each, from the cheapest. Lotteries fill the lines between them.
        dominated: those of your own policies that a row, or a lottery of two rows, improves on.
        metric, value, maximise: the arguments of `frontier`.
        gap: on these worlds, no policy's value is further than this above the line between two
            rows, or above the best row. It is None among your own policies.
        scope: the worlds that the figures are means over, and any caution about them.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1], [1]]], [[1, 3]], 0, metrics={"cost": [[0, 10]]})
        >>> [round(row.metric) for row in mc.frontier(world, "cost").rows]
        [0, 10]
    """

    rows: tuple[FrontierRow, ...]
    dominated: tuple[FrontierRow, ...]
    metric: str
    value: str | None
    maximise: bool
    gap: float | None
    scope: str

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns:
            The attributes, with a dict for each row. The policies are left out.

        Example:
            >>> import mcbrl_ppl as mc
            >>> world = mc.MDP([[[1]]], [[1]], 0, metrics={"cost": [[2]]})
            >>> mc.frontier(world, "cost").to_dict()["rows"][0]["price"] is None
            True
        """
        names = "name", "value", "metric", "price"
        return vars(self) | {
            key: [{name: getattr(row, name) for name in names} for row in getattr(self, key)]
            for key in ("rows", "dominated")
        }

    def __repr__(self) -> str:
        value, every = self.value or "value", (*self.rows, *self.dominated)
        paid, gained = (value, self.metric) if self.maximise else (self.metric, value)
        places = [decimals([getattr(row, key) for row in every], 5) for key in ("value", "metric")]
        prices = ["" if row.price is None else figure(row.price, 4) for row in self.rows]
        cells = [["policy", value, self.metric, f"price ({paid} per unit of {gained})"]] + [
            [row.name, fixed(row.value, places[0]), fixed(row.metric, places[1]), price]
            for row, price in zip(every, prices + ["dominated"] * len(self.dominated), strict=True)
        ]
        notes = [self.scope]
        if self.gap is not None:
            notes.append(
                f"On these worlds no policy's {value} is more than {round_up(self.gap, 2)} above "
                "the lines between these rows."
            )
        if len(self.rows) == 1:
            other = "less of it is better, leave out" if self.maximise else "more is better, give"
            notes.append(
                f"One policy is best in {value} and in {self.metric}. If {other} maximise."
            )
        return "\n".join([*table_lines(cells), *map(printable, notes)])
