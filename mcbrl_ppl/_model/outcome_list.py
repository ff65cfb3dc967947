"""What one step can do, as a table to read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from mcbrl_ppl._model.labels import Label, label_text

_MOST_SHOWN = 40


class Outcome(NamedTuple):
    """One thing that a step can do. `chance` is its probability."""

    chance: float
    state: Label
    observation: Label
    reward: float
    done: bool


class OutcomeList(list[Outcome]):
    """The outcomes of one step, likeliest first. It prints as a table."""

    @staticmethod
    def of(outcomes: Iterable[Outcome]) -> OutcomeList:
        """Outcomes that differ only in their probabilities are added up."""
        totals: dict[Outcome, float] = defaultdict(float)
        for outcome in outcomes:
            totals[outcome._replace(chance=0.0)] += outcome.chance
        joined = (end._replace(chance=chance) for end, chance in totals.items() if chance > 0)
        return OutcomeList(sorted(joined, key=lambda outcome: -outcome.chance))

    def __repr__(self) -> str:
        shown = self[:_MOST_SHOWN]
        columns = {
            "probability": [f"{outcome.chance:.4g}" for outcome in shown],
            "next state": [label_text(outcome.state) for outcome in shown],
            "observation": [label_text(outcome.observation) for outcome in shown],
            "reward": [f"{outcome.reward + 0.0:.6g}" for outcome in shown],
            "done": [str(outcome.done) for outcome in shown],
        }
        blank = {"next state": "()", "observation": "None", "done": "False"}
        cells = [
            [name, *texts] for name, texts in columns.items() if set(texts) != {blank.get(name)}
        ]
        cells = [[text.rjust(max(map(len, column))) for text in column] for column in cells]
        lines = ["  ".join(row) for row in zip(*cells, strict=True)]
        if rest := self[_MOST_SHOWN:]:
            lines.append(
                f"and {len(rest):,} more, of probability {sum(o.chance for o in rest):.2g} in all"
            )
        return "\n".join(lines)
