"""From format version 1 to version 2, by what the file holds and nothing of the solver's."""

import numpy as np

from mcbrl_ppl._io.plans.checked import Arrays, Header, Lists, indices, require
from mcbrl_ppl._io.plans.problem import read_problem
from mcbrl_ppl._io.plans.results import CERTIFICATE_DEFAULTS
from mcbrl_ppl._io.plans.vectors import Successors, read_choices, start_states
from mcbrl_solver.base.arrays import distinct, offsets, owners
from mcbrl_solver.problem.tables import Tables

_SPEC_KEYS = (
    "states", "actions", "observations", "visible", "discount", "reward_range", "value_range",
)  # fmt: skip
_KEPT_KEYS = ("sites", "stop_reason", "history", "graph", "pac_reason", "settings")
_QUANTITIES = {
    "start": "start/chance",
    "transition": "outcomes/chance",
    "reward": "outcomes/reward",
    "observation": "observations/chance",
}
_NEW_NAMES = {
    "weights": "weights",
    "start/start": "start/offsets",
    "start/column": "start/state",
    "observation/start": "observations/offsets",
    "observation/column": "observations/observation",
    "contexts/start": "state_sets/offsets",
    "contexts/state": "state_sets/state",
    "vectors/context": "vectors/state_set",
    "vectors/action": "vectors/action",
    "vectors/values": "vectors/values",
    "vectors/child": "edges/target",
} | {
    f"{old}/{part}": f"{new}/{part}"
    for old, new in _QUANTITIES.items()
    for part in ("source", "scale", "pool")
}


def migrated(old_header: Header, old_arrays: Arrays) -> tuple[Header, Arrays]:
    header = _header(old_header)
    arrays = {new: old_arrays[old] for old, new in _NEW_NAMES.items()}
    arrays |= {name: array for name, array in old_arrays.items() if name.startswith("draws/")}
    arrays |= _outcomes(old_header["frame"], old_arrays)
    arrays |= _layout(read_problem(header, arrays).tables, arrays, old_arrays)
    return header, arrays


def _header(old: Header) -> Header:
    return {
        "mcbrl_plan_version": 2,
        **{key: old["frame"][key] for key in _SPEC_KEYS},
        **{key: old[key] for key in _KEPT_KEYS},
        "variables": None,
        "yardsticks": [],
        "rulebook": None,
        "names": dict.fromkeys(("states", "actions", "observations", "visible")),
        "world_names": None,
        "records": [],
        "horizon": None,
        "provenance": old["origin"],
        "certificate": CERTIFICATE_DEFAULTS | old["certificate"],
        "rewards": {
            "limits": old["reward_limits"],
            "vary": old["rewards_vary"],
            "written_shape": None,
            "means_over": [],
        },
        "theorem": None if old["theorem"] is None else {**old["theorem"], "horizon": None},
    }


def _outcomes(spec: Header, old: Arrays) -> Arrays:
    """Version 1 has a row for every (state, action), of moves from it and of observations in it."""
    num_states, num_actions = len(spec["states"]), len(spec["actions"])
    require(all(state in range(num_states) for state in spec["terminal"]), "terminal")
    start = indices(old, "transition/start", num_states * num_actions + 1, np.iinfo(np.int64).max)
    next_state = indices(old, "transition/column", int(start[-1]), num_states)
    terminal = np.isin(np.arange(num_states), spec["terminal"])
    state, action = np.indices((num_states, num_actions)).reshape(2, -1)
    sizes = np.diff(start)
    require(start[0] == 0 and np.array_equal(np.sign(sizes), ~terminal[state]), "transition/start")
    for part in ("start", "column"):
        require(np.array_equal(old[f"reward/{part}"], old[f"transition/{part}"]), f"reward/{part}")
    arrival = next_state * num_actions + action[owners(start)]
    return {
        "terminal": terminal,
        "available": np.ones((num_states, num_actions), bool),
        **Lists(offsets(sizes[~terminal[state]]), arrival).arrays("outcomes", "arrival"),
        "arrivals/state": state,
        "arrivals/action": action,
        "arrivals/ends": terminal[state],
    }


def _layout(tables: Tables, arrays: Arrays, old: Arrays) -> Arrays:
    """Version 1 leaves out what its links are for.

    A vector has a child for each full observation that can follow it, rising. The entries are a
    vector for each visible state that a run can start in, rising, and then one for each set.
    """
    state_sets, state_set, action = read_choices(arrays, tables)
    visible = distinct(tables.visible[start_states(tables)])
    entry = indices(old, "vectors/entry", len(visible) + len(state_sets.sizes), len(action))
    start = np.full(tables.num_visible, -1)
    start[visible] = entry[: len(visible)]
    return {
        **Successors.of(tables, state_sets, state_set, action).edges.arrays("edges", "observation"),
        "vectors/steps_left": np.zeros_like(action),
        "start_vectors": start,
    }
