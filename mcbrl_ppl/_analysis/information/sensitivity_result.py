"""`Sensitivity`, and its table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from mcbrl_ppl._analysis.information.result import outward, table_lines
from mcbrl_ppl._model.labels import Label, label_text
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.frames import data_frame
from mcbrl_ppl._support.rounding import decimals, fixed


class ShiftedPrior(NamedTuple):
    """One row of the table."""

    at: float
    policy_value: float
    standard_error: float  # 0 unless the policy is simulated
    best_lower: float
    best_upper: float
    first_action: Label


class Change(NamedTuple):
    """A point where the best first action changes."""

    at: float
    below: Label
    above: Label


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What changes when the prior on one site shifts, and the plan's policy stays as it is.

    Attributes:
        label: what is shifted, such as "mean of growth".
        present: its value under the plan's prior.
        rows: one for each shifted prior, with `at`; the `policy_value` and, if that is simulated,
            its `standard_error`; `best_lower` and `best_upper`, which enclose the best possible
            value with certainty; and the `first_action` of the best policy that was found.
        changes: each point `at` which that action changes, with the one `below` and `above` it.
        scope: the worlds that were given other weights.
        notes: sentences on what limits the result.

    Example:
        >>> import mcbrl_ppl as mc
        >>> bets = {n: mc.MDP([[[1], [1]]], [r], 0.5) for n, r in (("a", [3, 0]), ("b", [0, 1]))}
        >>> round(mc.plan(bets).sensitivity("a").changes[0].at, 2)
        0.25
    """

    label: str
    present: float
    rows: tuple[ShiftedPrior, ...]
    changes: tuple[Change, ...]
    scope: str
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns:
            The attributes by name, with actions as text.

        Example:
            >>> import mcbrl_ppl as mc
            >>> bets = {"a": mc.MDP([[[1]]], [[1]], 0.5), "b": mc.MDP([[[1]]], [[2]], 0.5)}
            >>> mc.plan(bets).sensitivity("a").to_dict()["changes"]
            []
        """
        rows = [row._asdict() | {"first_action": label_text(row.first_action)} for row in self.rows]
        changes = [
            {"at": at, "below": label_text(below), "above": label_text(above)}
            for at, below, above in self.changes
        ]
        return vars(self) | {"rows": rows, "changes": changes, "notes": list(self.notes)}

    def to_frame(self) -> Any:
        """The table as a pandas data frame.

        Returns:
            `rows`, with a column for each of their fields.

        Example:
            >>> import mcbrl_ppl as mc
            >>> bets = {"a": mc.MDP([[[1]]], [[1]], 0.5), "b": mc.MDP([[[1]]], [[2]], 0.5)}
            >>> mc.plan(bets).sensitivity("a", at=[0, 1]).to_frame().policy_value.round().tolist()
            [4.0, 2.0]
        """
        return data_frame([row._asdict() for row in self.rows])

    def __repr__(self) -> str:
        near = decimals([self.present, *(row.at for row in self.rows)], 3, 2)
        places = decimals([v for row in self.rows for v in (row.policy_value, row.best_upper)], 4)
        is_simulated = any(row.standard_error for row in self.rows)
        cells = [
            (
                fixed(row.at, near) + " (now)" * (row.at == self.present),
                fixed(row.policy_value, places)
                + f" ± {fixed(row.standard_error, places)}" * is_simulated,
                outward(row.best_lower, row.best_upper, places),
                label_text(row.first_action),
            )
            for row in self.rows
        ]
        names = self.label[0].upper() + self.label[1:], "This policy", "Best possible"
        changes = [
            f"The best first action changes from {label_text(below)} to {label_text(above)} near "
            f"{fixed(at, near)}."
            for at, below, above in self.changes
        ]
        changes = changes or ["The best first action is the same throughout."]
        table = table_lines([(*names, "Best first action"), *cells])
        heading = f"Sensitivity to the prior, by reweighting {self.scope}:"
        return "\n".join([heading, *table, *map(printable, [*changes, *self.notes])])
