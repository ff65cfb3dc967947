"""`ValueOfInformation`, and its table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mcbrl_ppl._support.errors import unknown
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.frames import data_frame
from mcbrl_ppl._support.rounding import decimals, fixed, percent_confidence


class Finding(NamedTuple):
    """What was found about one signal, before it is clipped at 0."""

    lower: float
    estimate: float
    upper: float
    gap: float = 0.0  # the part of the width that longer solves would remove
    is_binned: bool = False  # whether the upper end is that of knowing the world
    added: tuple[str, ...] = ()  # sites that the upper end counts as learnt too


class Interval(NamedTuple):
    """One row of the table."""

    lower: float
    estimate: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class ValueOfInformation:
    """How much more the best policy would earn if something were learnt before the first step.

    `lower`, `estimate` and `upper` are those of the last row: the only one, or "all together".
    `result["growth"]` is one row of a table, with the same attributes.

    Attributes:
        rows: by what is learnt, `(lower, estimate, upper)`.
        tau: the probability that a row's interval is wrong. It is 0 if the intervals are certain.
        scope: what the values are averaged over, such as "the prior".
        notes: sentences on what widens the intervals, and the setting that would narrow them.

    Example:
        >>> import mcbrl_ppl as mc
        >>> bets = {n: mc.MDP([[[1], [1]]], [r], 0.5) for n, r in (("a", [1, 0]), ("b", [0, 1]))}
        >>> round(mc.plan(bets).value_of_information()["all together"].estimate, 3)
        1.0
    """

    rows: Mapping[str, Interval]
    tau: float
    scope: str
    notes: tuple[str, ...] = ()

    @property
    def lower(self) -> float:
        """The value is at least this."""
        return [*self.rows.values()][-1].lower

    @property
    def estimate(self) -> float:
        """A best guess, which lies in the interval."""
        return [*self.rows.values()][-1].estimate

    @property
    def upper(self) -> float:
        """The value is at most this."""
        return [*self.rows.values()][-1].upper

    def __getitem__(self, name: str) -> ValueOfInformation:
        if name not in self.rows:
            raise unknown("row", name, self.rows)
        return replace(self, rows={name: self.rows[name]})

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns:
            What `mcbrl information --json` prints: "rows", "tau", "scope" and "notes".

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).value_of_information().to_dict()["tau"]
            0.0
        """
        rows = [{"information": name, **row._asdict()} for name, row in self.rows.items()]
        return {"rows": rows, "tau": self.tau, "scope": self.scope, "notes": list(self.notes)}

    def to_frame(self) -> Any:
        """The table as a pandas data frame.

        Returns:
            A row for each thing that is learnt, with "lower", "estimate" and "upper".

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).value_of_information().to_frame().shape
            (1, 3)
        """
        return data_frame(self.to_dict()["rows"]).set_index("information")

    def __repr__(self) -> str:
        places = decimals([max(row.upper for row in self.rows.values())])
        cells = [
            (name, fixed(row.estimate, places), outward(row.lower, row.upper, places))
            for name, row in self.rows.items()
        ]
        table = table_lines([("Learning", "is worth about", "and lies in"), *cells])
        sureness = f"each with {percent_confidence(self.tau)}" if self.tau else "with certainty"
        sureness = sureness.removeprefix("each " * (len(cells) == 1))
        heading = f"The value of information for {self.scope}, {sureness}:"
        return "\n".join([heading, *table, *self.notes])


def outward(lower: float, upper: float, places: int) -> str:
    """An interval that still holds after rounding."""
    step = 10.0**-places
    low, high = round(lower, places), round(upper, places)
    low, high = low - step * (low > lower), high + step * (high < upper)
    return f"{fixed(low, places)} to {fixed(high, places)}"


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column is aligned on the left, and the others on the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [
        "  " + "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in cells
    ]
