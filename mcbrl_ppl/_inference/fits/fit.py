"""`Fit`: draws by name, with the chain of each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._inference.draws import Draws
from mcbrl_ppl._support.errors import MCBRLError, listing
from mcbrl_solver.base.arrays import Ints


class Fit(NamedTuple):
    """The draws that a user gave, in one form whatever program made them."""

    draws: Draws
    chain: Ints  # [draw], numbered from 0
    # Another program also saves quantities that our model does not have, and saves whole numbers
    # as floats. In a dict of the user's own, an unknown name is a slip.
    is_foreign: bool

    @staticmethod
    def of_chains(draws: Draws, num_chains: int, is_foreign: bool) -> Fit:
        """Chains of equal length, one after another."""
        count = num_draws(draws)
        return Fit(draws, np.arange(count) * num_chains // count, is_foreign)

    @staticmethod
    def joined(fits: Sequence[Fit], names: Sequence[str]) -> Fit:
        """The fits of several files, each with chains of its own."""
        shapes = [{name: own.shape[1:] for name, own in fit.draws.items()} for fit in fits]
        for name, own in zip(names, shapes, strict=True):
            if differing := sorted({site for site, _ in own.items() ^ shapes[0].items()}):
                raise MCBRLError(
                    f"{name} and {names[0]} are not draws of one model: they differ in "
                    f"{listing(differing)}."
                )
        firsts = np.cumsum([0, *(fit.num_chains for fit in fits)])
        return Fit(
            {name: np.concatenate([fit.draws[name] for fit in fits]) for name in shapes[0]},
            np.concatenate([first + fit.chain for first, fit in zip(firsts, fits, strict=False)]),
            is_foreign=True,
        )

    @property
    def num_chains(self) -> int:
        return int(self.chain.max()) + 1

    def rows_by_chain(self) -> list[Ints]:
        order = np.argsort(self.chain, kind="stable")
        return np.split(order, np.bincount(self.chain).cumsum()[:-1])

    def take(self, rows: Ints) -> Draws:
        return {name: values[rows] for name, values in self.draws.items()}


def num_draws(draws: Draws) -> int:
    lengths = {name: len(values) if values.ndim else 0 for name, values in draws.items()}
    if not any(lengths.values()) and all(values.ndim for values in draws.values()):
        raise MCBRLError("samples holds no draws of any site.")
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise MCBRLError(
            "Each site in samples needs the same number of draws on its first axis: "
            f"{lengths!r:.400}. If the draw is the last axis of some, transpose those."
        )
    return max(lengths.values())
