"""`WeightedWorlds`: named worlds that bring their own weights."""

from collections.abc import Mapping
from typing import Any

from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import counted


class WeightedWorlds(dict[Label, World]):
    """A dict from name to world. `compile_worlds` uses its `weights`, unless it is given others."""

    def __init__(self, worlds: Mapping[Label, World], weights: dict[Label, float] | None) -> None:
        super().__init__(worlds)
        self.weights = weights

    def copy(self) -> "WeightedWorlds":
        return WeightedWorlds(self, self.weights)

    def __repr__(self) -> str:
        kind = "world" if self.weights is None else "weighted world"
        first = f", such as {next(iter(self.values()))!r}" if self else ""
        return f"<a dict of {counted(len(self), kind)}{first}>"


def own_weights(worlds: Any) -> dict[Label, float] | None:
    """The weights that these worlds bring, if any, without those of worlds that were removed."""
    if not isinstance(worlds, WeightedWorlds) or worlds.weights is None:
        return None
    return {name: weight for name, weight in worlds.weights.items() if name in worlds}
