"""Hand-made strategies for the Iterated Prisoner's Dilemma."""

from collections.abc import Hashable

import networkx as nx

import mcbrl_ppl as mc
from mcbrl_models._ipd import MOVES, OUTCOMES

COOPERATE, DEFECT = MOVES
_THEY_DEFECTED = ("S", "P")


def tit_for_tat() -> nx.MultiDiGraph:
    """Cooperate first, then copy the opponent's last move.

    Returns:
        A policy graph for `ipd`.

    Example:
        >>> import mcbrl_models
        >>> len(mcbrl_models.tit_for_tat())
        2
    """
    return _reactive(defects_after=_THEY_DEFECTED)


def pavlov() -> nx.MultiDiGraph:
    """Cooperate first, then exactly when both made the same move.

    Returns:
        A policy graph for `ipd`.

    Example:
        >>> import mcbrl_models
        >>> len(mcbrl_models.pavlov())
        2
    """
    return _reactive(defects_after=("S", "T"))


def always_defect() -> nx.MultiDiGraph:
    """Defect, whatever the opponent does.

    Returns:
        A policy graph for `ipd`.

    Example:
        >>> import mcbrl_models
        >>> len(mcbrl_models.always_defect())
        1
    """
    return _reactive(defects_after=OUTCOMES, start=DEFECT).subgraph([DEFECT]).copy()


def _reactive(defects_after: tuple[str, ...], start: str = COOPERATE) -> nx.MultiDiGraph:
    graph = nx.MultiDiGraph(start=start)
    for move in MOVES:
        graph.add_node(move, action=move)
        for outcome in OUTCOMES:
            reply = DEFECT if outcome in defects_after else COOPERATE
            graph.add_edge(move, reply, outcome, observation=outcome)
    return graph


class _Remembers(mc.Agent):
    """Keeps, for each round so far, whether each player defected."""

    def reset(self, start: Hashable = None, *, seed: int = 0) -> None:
        self.ours: list[bool] = []
        self.theirs: list[bool] = []
        self._defects = False

    def act(self) -> str:
        return DEFECT if self._defects else COOPERATE

    def observe(self, action: Hashable, observation: Hashable, reward: float = 0.0) -> None:
        self.ours.append(action == DEFECT)
        self.theirs.append(observation in _THEY_DEFECTED)
        self._defects = self._defects_next()

    def _defects_next(self) -> bool:
        return self.theirs[-1]


class AdaptivePavlov(_Remembers):
    """Li, Hingston and Kendall (2011): every six rounds, class the opponent by its defections.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> pushover = mcbrl_models.ipd_world([1, 1, 1, 1])
        >>> mc.simulate(mcbrl_models.AdaptivePavlov(), pushover, steps=5).totals
        array([[15.]])
    """

    def _defects_next(self) -> bool:
        theirs = self.theirs
        if len(theirs) <= 6:
            self._opponent = "unknown"
        if len(theirs) < 6:
            return theirs[-1]
        if len(theirs) % 6 == 0:
            defections = sum(theirs[-6:])
            classes = {0: "cooperative", 1: self._opponent, 2: self._opponent, 3: "suspicious"}
            self._opponent = classes.get(defections, "hostile")
        if self._opponent == "cooperative":
            return theirs[-1]
        return all(theirs[-2:]) if self._opponent == "suspicious" else True


class OmegaTitForTat(_Remembers):
    """Slany and Kienreich (2007): Tit-for-Tat that breaks deadlocks, and defects on random play.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> pushover = mcbrl_models.ipd_world([1, 1, 1, 1])
        >>> mc.simulate(mcbrl_models.OmegaTitForTat(), pushover, steps=5).totals
        array([[15.]])
    """

    def _defects_next(self) -> bool:
        if len(self.theirs) == 1:
            self._deadlock = self._randomness = 0
            return self.theirs[-1]
        if self._deadlock >= 3:  # cooperate twice
            self._deadlock = 4 if self._deadlock == 3 else 0
            return False
        before, last = self.theirs[-2:]
        self._randomness += (before != last) + (self.ours[-1] != last) - (not before and not last)
        if self._randomness >= 8:
            return True
        self._deadlock = self._deadlock + 1 if before != last else 0
        return last
