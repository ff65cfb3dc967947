"""Where runs start and end, which the rows of a long table do not say."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcbrl_ppl._io.long_table.columns import START_NAMES, find_label, label_number, read_columns
from mcbrl_ppl._io.long_table.moves import Moves
from mcbrl_ppl._logs.cells import loose
from mcbrl_ppl._logs.numeric_columns import numbers_in
from mcbrl_ppl._model.labels import Names
from mcbrl_ppl._model.table_reader import SUM_TOLERANCE
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown, warn
from mcbrl_solver.base.arrays import Bools, Floats


def start_probs(start: Any, states: Names) -> Floats:
    """[state]"""
    if start is None:
        if isinstance(states[0], str) and len(states) > 1:
            warn(f"Runs start in {states[0]!r}, the first state by name. Give start= or --start.")
        start = states[0]
    if isinstance(start, str) and find_label(states, start) is None:
        if not Path(start).is_file():
            raise MCBRLError(f"start names no file and no state. {unknown('state', start, states)}")
        start = Path(start)
    if isinstance(start, os.PathLike) or hasattr(start, "columns") or hasattr(start, "read"):
        return _start_table(start, states)
    if isinstance(start, list | np.ndarray):
        if np.shape(start) != (len(states),):
            raise MCBRLError(f"start needs a probability for each state of: {listing(states)}.")
        start = dict(zip(states, start, strict=True))
    probs = np.zeros(len(states))
    # A dict, or a pandas Series.
    given: Mapping[Any, Any] = dict(start.items()) if hasattr(start, "items") else {start: 1}
    try:
        np.add.at(probs, [label_number(states, own) for own in given], [*given.values()])
    except (MCBRLError, TypeError, ValueError) as error:
        cause = error if isinstance(error, MCBRLError) else "its probabilities must be numbers."
        raise MCBRLError(f"start: {cause}") from None
    return _checked(probs, "start")


def _start_table(source: Any, states: Names) -> Floats:
    table, columns = read_columns(source, START_NAMES, None)
    [given], probs = numbers_in(table, [columns["probability"]]), np.full(len(states), np.nan)
    table.refuse(given < 0, "a probability may not be negative.")
    for row, prob in enumerate(given):
        try:
            state = label_number(states, columns["state"].text(row))
        except MCBRLError as error:
            raise MCBRLError(f"{table.place(row)}: {error}") from None
        if not np.isnan(probs[state]):
            raise MCBRLError(f"{table.place(row)}: the state {states[state]!r} is listed twice.")
        probs[state] = prob
    return _checked(np.nan_to_num(probs), table.name)


def _checked(probs: Floats, name: str) -> Floats:
    if (probs < 0).any():
        raise MCBRLError(f"{name}: a probability may not be negative.")
    if not abs(probs.sum() - 1) <= SUM_TOLERANCE:
        raise MCBRLError(f"{name}: the probabilities sum to {probs.sum():.6g}, not 1.")
    return probs


def terminal_mask(terminal: Any, moves: Moves) -> Bools:
    """[state], those that were named and those that have no rows of their own."""
    states, has_no_rows = moves.states, ~moves.available.any(axis=1)
    is_named = np.zeros(len(states), bool)
    for label in [terminal] if np.isscalar(terminal) else terminal:
        is_named[label_number(states, label)] = True
    # A misspelt next state has no rows either.
    for row in np.flatnonzero((has_no_rows & ~is_named)[moves.next_state])[:1]:
        place, unnamed = moves.table.place(row), np.flatnonzero(has_no_rows & ~is_named)
        live = {loose(str(states[at])): states[at] for at in np.flatnonzero(~has_no_rows)}
        for at in unnamed:
            if (alike := live.get(loose(str(states[at])))) is not None:
                raise MCBRLError(
                    f"{moves.table.place(int((moves.next_state == at).argmax()))}: the next state "
                    f"{states[at]!r} has no rows of its own, but {alike!r} has. Write it alike "
                    "everywhere."
                )
        warn(
            f"{place}: runs end on reaching {listing(states[at] for at in unnamed)}, since no row "
            "starts there. If that is meant, say so with terminal= or --terminal."
        )
    return has_no_rows | is_named
