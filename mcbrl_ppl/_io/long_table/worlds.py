"""`load_worlds`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mcbrl_ppl._compile.weighted_worlds import WeightedWorlds
from mcbrl_ppl._io.long_table.ends import start_probs, terminal_mask
from mcbrl_ppl._io.long_table.moves import Moves
from mcbrl_ppl._model.labels import Label, plain
from mcbrl_ppl._model.table_worlds import MDP, Sparse
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, discount_factor, horizon_steps


def load_worlds(
    path: Any,
    *,
    discount: float | None = None,
    start: Any = None,
    horizon: int | None = None,
    terminal: Iterable[Label] = (),
    sheet: str | None = None,
) -> dict[Label, World]:
    """Read many MDPs from one long table, which has a row for each move of each world.

    The columns are `state`, `action`, `next_state`, `world`, `probability` and `reward`. The first
    four may be called `idstatefrom`, `idaction`, `idstateto` and `idoutcome`. A state and an action
    with no row are not available. A column `weight` gives the worlds' probabilities.

    Args:
        path: a CSV file or a workbook, which may be gzipped; or an open file, or a data frame.
        discount: from 0 to 1. It is required, since the table does not say it.
        start: a state; a dict from state to probability; or a table with the columns `state` and
            `probability`, given as `path` is. By default the first state. Labels are sorted.
        horizon: the number of steps in a run. By default there is no limit.
        terminal: the states that end a run. A state with no rows of its own does so too, with a
            warning unless it is listed here.
        sheet: the sheet of a workbook, if several hold such a table.

    Returns:
        A dict from each world's label to an `MDP`, for `plan` or `compile_worlds`. They use its
        attribute `weights`, which is a dict like it, or None if the table has no weights.

    Example:
        >>> import io, mcbrl_ppl as mc
        >>> table = io.StringIO('''world,state,action,next_state,probability,reward
        ... slump,open,sell,open,1,1
        ... boom,open,sell,open,1,3''')
        >>> worlds = mc.load_worlds(table, discount=0.5)
        >>> list(worlds), round(mc.solve(mc.compile_worlds(worlds)).lower, 3)
        (['boom', 'slump'], 4.0)
    """
    if discount is None:
        raise MCBRLError("A table of worlds has no discount. Give it with discount= or --discount.")
    horizon = horizon_steps(plain(horizon))
    discount, moves = discount_factor(plain(discount), horizon), Moves.read(path, sheet)
    is_terminal = terminal_mask(terminal, moves)
    shared: dict[str, Any] = {
        "discount": discount, "horizon": horizon, "start": start_probs(start, moves.states),
        "terminal": is_terminal, "available": moves.available | is_terminal[:, None],
        "states": moves.states, "actions": moves.actions,
    }  # fmt: skip
    worlds = (MDP(transition, reward, **shared) for transition, reward in _tables(moves))
    return WeightedWorlds(dict(zip(moves.worlds or [0], worlds, strict=True)), moves.weights())


def _tables(moves: Moves) -> Iterator[tuple[Sparse, Any]]:
    """Each world's transitions and rewards. Rows of the same move become one, at their mean."""
    num_states = len(moves.states)
    key = moves.pair * num_states + moves.next_state
    key, first, move = np.unique(key, return_index=True, return_inverse=True)
    prob, reward = np.bincount(move, moves.prob), moves.reward[first]
    # r = r₁ + Σ pᵢ (rᵢ − r₁) / Σ pᵢ, which leaves the reward of a single row exactly as it is.
    excess = np.bincount(move, moves.prob * (moves.reward - reward[move]))
    reward = reward + excess / np.where(prob > 0, prob, 1)

    pair, next_state = np.divmod(key, num_states)
    first_of_pair = np.searchsorted(pair, pair)
    place = np.arange(len(pair)) - first_of_pair
    moves.require_room(width := int(place.max()) + 1)

    def padded(values: Any) -> Any:
        """[world, state, action, place]"""
        table = np.zeros((*moves.shape, width), values.dtype)
        table.reshape(-1, width)[pair, place] = values
        return table

    # A Sparse reward is 0 for the moves that it omits, which widens the range of the rewards.
    is_by_pair = (reward == reward[first_of_pair]).all()
    for index, probs, rewards in zip(*map(padded, (next_state, prob, reward)), strict=True):
        yield Sparse(index, probs), rewards[..., 0] if is_by_pair else Sparse(index, rewards)
