"""The K worlds of a saved plan."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.ending import require_ending
from mcbrl_ppl._compile.metrics import Metric
from mcbrl_ppl._compile.present import LoggedRun, Present, Units
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.site_values import NAMED_WORLDS
from mcbrl_ppl._compile.written_rewards import RewardFacts, WrittenRewards
from mcbrl_ppl._io.plans.checked import (
    Arrays,
    Header,
    Lists,
    flags,
    floats,
    indices,
    require,
    typed,
)
from mcbrl_ppl._model.caveats import STALE
from mcbrl_ppl._model.labels import Label, Names, label_list
from mcbrl_ppl._model.metric_names import require_metric_name
from mcbrl_ppl._model.named import names_of, template_of, with_names
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.spec_checks import make_spec
from mcbrl_ppl._model.variables import Variables
from mcbrl_solver.problem.outcomes import Arrivals, Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

_SUM_TOLERANCE = 1e-9  # probabilities were normalised before they were saved
_LABELS = "states", "actions", "observations", "visible"


def problem_header(problem: Problem) -> Header:
    spec, rewards, written = problem.spec, problem.rewards, problem.rewards.written
    optional = {
        "metrics": [
            {"name": name, "limits": own.limits, "vary": own.vary}
            for name, own in problem.metrics.items()
        ],
        "undiscounted": spec.undiscounted,
        "has_final_reward": spec.has_final_reward,
    }
    return {
        "states": spec.states,
        "actions": spec.actions,
        "observations": spec.observations,
        "visible": spec.visible,
        "variables": spec.variables
        and {
            "names": spec.variables.names,
            "values": spec.variables.values,
            "hidden": spec.variables.hidden,
            "action": spec.variables.action,
            "may_end": spec.may_end,
        },
        "names": {key: template_of((getattr(spec, key) or [None])[0]) for key in _LABELS},
        "world_names": problem.world_names,
        "records": problem.records,
        **_present_header(problem),
        "discount": spec.discount,
        "horizon": spec.horizon,
        "reward_range": spec.reward_range,
        "value_range": spec.value_range,
        "provenance": problem.provenance.value,
        "sites": list(problem.draws),
        "rewards": {
            "limits": rewards.limits,
            "vary": rewards.vary,
            "written_shape": None if written.table is None else written.shape,
            "means_over": written.means_over,
        },
    } | {key: value for key, value in optional.items() if value}


def problem_arrays(problem: Problem) -> Arrays:
    tables, written = problem.tables, problem.rewards.written.table
    (prob, reward, arrivals), present, units = tables.outcomes, problem.present, problem.units
    optional: Arrays = {}
    for number, metric in enumerate(problem.metrics.values()):
        optional |= _table_arrays(metric.table, "outcomes", "arrival", f"metric-{number}")
    if tables.final_reward is not None:
        optional |= _table_arrays(tables.final_reward, "final", "state", "reward")
    return optional | {
        "weights": problem.weights,
        **{f"draws/{number}": values for number, values in enumerate(problem.draws.values())},
        "terminal": problem.spec.is_terminal,
        "available": problem.spec.mask,
        **_table_arrays(tables.start, "start", "state", "chance"),
        **_table_arrays(prob, "outcomes", "arrival", "chance"),
        **_table_arrays(reward, "outcomes", "arrival", "reward"),
        "arrivals/state": arrivals.state,
        "arrivals/action": arrivals.action,
        "arrivals/ends": arrivals.ends,
        **_table_arrays(arrivals.observation, "observations", "observation", "chance"),
        **({} if written is None else _table_arrays(written, "written", "state", "reward")),
        **(_table_arrays(present.first_start, "first", "state", "chance") if present else {}),
        **({"units/group": units.group, "units/weights": units.weights} if units else {}),
    }


def _present_header(problem: Problem) -> Header:
    header: Header = {"units": list(problem.units.sites)} if problem.units else {}
    if own := problem.present:
        header["present"] = {
            "text": own.text, "first_horizon": own.first_horizon, "is_stated": own.is_stated,
            "unit": own.unit, "run": own.run and list(own.run),
        }  # fmt: skip
    return header


def _table_arrays(table: Table, prefix: str, column: str, quantity: str) -> Arrays:
    return {
        **Lists(table.start, table.column).arrays(prefix, column),
        f"{prefix}/{quantity}/source": table.source,
        f"{prefix}/{quantity}/scale": table.scale,
        f"{prefix}/{quantity}/pool": table.pool,
    }


def read_problem(header: Header, arrays: Arrays) -> Problem:
    spec, weights = _spec(header, arrays), floats(arrays, "weights", (None,))
    require(((weights >= 0) & (weights <= 1)).all() and _are_ones(weights.sum()), "weights")
    pairs, num_worlds = Pairs.where(spec.is_pair), len(weights)
    start = _probs(arrays, "start", "state", (1, len(spec.states)), num_worlds)
    require(not spec.is_terminal[start.column].all(), "start/state")
    tables = Tables(
        pairs,
        _outcomes(arrays, spec, pairs, num_worlds),
        spec.objective,
        spec.num_observations,
        start,
        spec.visible_of_state,
        weights,
        _final_reward(arrays, spec, num_worlds),
    )
    require_ending(spec, tables, "saved world")
    draws = {}
    for number, site in enumerate(typed(header["sites"], "sites", list)):
        draws[typed(site, "sites", str)] = values = arrays[f"draws/{number}"]
        require(values.shape[:1] == (num_worlds,), f"draws/{number}")
    rewards = _reward_facts(header["rewards"], arrays, spec, num_worlds)
    names = typed(header.get("world_names"), "world_names", list, or_null=True)
    if names is not None:
        names = label_list("world_names", names)
        require(len(names) == len(set(names)) == num_worlds, "world_names")
    records = tuple(
        (typed(length, "records", int), typed(digest, "records", str), typed(count, "records", int))
        for length, digest, count in header.get("records", ())
    )
    provenance = Provenance(header["provenance"])
    metrics = _metrics(header, arrays, spec, tables)
    problem = Problem(
        spec, tables, rewards, provenance, draws, None, names, records, metrics=metrics
    )
    if (saved := typed(header.get("present"), "present", dict, or_null=True)) is not None:
        problem = replace(problem, present=_present(saved, arrays, problem))
    if (sites := typed(header.get("units"), "units", list, or_null=True)) is not None:
        problem = replace(problem, units=_units(sites, arrays, problem))
    return problem


def _present(saved: Header, arrays: Arrays, problem: Problem) -> Present:
    start = _probs(arrays, "first", "state", (1, len(problem.spec.states)), problem.num_worlds)
    horizon = typed(saved["first_horizon"], "first_horizon", int, or_null=True)
    require(horizon is None or horizon >= (problem.spec.horizon or np.inf), "first_horizon")
    if (run := typed(saved["run"], "run", list, or_null=True)) is not None:
        kinds = int, int, int, str
        require(len(run) == len(kinds), "run")
        run = LoggedRun(*(typed(own, "run", kind) for own, kind in zip(run, kinds, strict=True)))
        require(0 <= run.recorded <= run.steps, "run")
    text, is_stated = (
        typed(saved["text"], "text", str),
        typed(saved["is_stated"], "is_stated", bool),
    )
    return Present(
        text, start, horizon, is_stated, typed(saved["unit"], "unit", str, or_null=True), run
    )


def _units(sites: list[Any], arrays: Arrays, problem: Problem) -> Units:
    known, count = [*problem.draws, *[NAMED_WORLDS] * bool(problem.world_names)], problem.num_worlds
    require(sites and all(site in known for site in sites), "units")
    group = indices(arrays, "units/group", count, count)
    require(np.bincount(group).all(), "units/group")
    weights = floats(arrays, "units/weights", (count,))
    require((weights >= 0).all() and _are_ones(weights.sum()), "units/weights")
    return Units(tuple(sites), group, weights)


def _final_reward(arrays: Arrays, spec: ModelSpec, num_worlds: int) -> Table | None:
    if not spec.has_final_reward:
        return None
    states = Lists.read(arrays, "final", "state", 1, len(spec.states))
    require(len(states.item) == len(spec.states) and spec.horizon, "final/state")
    return _table(arrays, "final/reward", states, num_worlds)


def _metrics(header: Header, arrays: Arrays, spec: ModelSpec, tables: Tables) -> dict[str, Metric]:
    found, prob = {}, tables.outcomes.prob
    for number, saved in enumerate(typed(header.get("metrics", []), "metrics", list)):
        name, entries = typed(saved["name"], "metrics", str), Lists(prob.start, prob.column)
        require_metric_name(name, spec.variables)
        table = _table(arrays, f"outcomes/metric-{number}", entries, tables.num_worlds)
        vary = typed(saved["vary"], "vary", bool, or_null=True)
        found[name] = Metric(table, name in spec.undiscounted, _limits(saved), vary)
    return found


def _limits(saved: Header) -> tuple[float, float]:
    low, high = (float(typed(limit, "limits", float)) for limit in saved["limits"])
    require(-np.inf < low <= high < np.inf, "limits")
    return low, high


def _spec(header: Header, arrays: Arrays) -> ModelSpec:
    def labels(key: str) -> tuple[Label, ...]:
        require(typed(header[key], key, list), key)
        template = header.get("names", {}).get(key)
        return tuple(with_names(label, template) for label in label_list(key, header[key]))

    states, actions = Names(labels("states"), "state"), Names(labels("actions"), "action")
    seen = None if header["observations"] is None else Names(labels("observations"), "observation")
    visible = None if header["visible"] is None else labels("visible")
    require(visible is None or (seen and len(visible) == len(states)), "visible")
    spec = make_spec(
        states,
        actions,
        seen,
        visible,
        terminal=flags(arrays, "terminal", (len(states),)),
        available=flags(arrays, "available", (len(states), len(actions))),
        discount=header["discount"],
        horizon=header["horizon"],
        reward_range=header["reward_range"],
        value_range=header["value_range"],
        undiscounted=header.get("undiscounted", ()),
    )
    has_final_reward = typed(header.get("has_final_reward", False), "has_final_reward", bool)
    spec = replace(spec, has_final_reward=has_final_reward)
    if (saved := typed(header.get("variables"), "variables", dict, or_null=True)) is None:
        return spec
    variables = Variables.checked(
        dict(zip(saved["names"], saved["values"], strict=True)),
        saved["hidden"],
        typed(saved["action"], "variables", str, or_null=True),
    )
    require(all(variables.label(variables.code(state)) == state for state in states), "variables")
    require(all(names_of(state) == variables.names for state in states), "names")
    # The variables know which of their values must be printed in full.
    states = Names((variables.label(variables.code(state)) for state in states), "state")
    own_parts = tuple(map(variables.visible_part, states))
    spec = replace(spec, states=states, visible=own_parts if visible == own_parts else visible)
    return replace(spec, variables=variables, may_end=typed(saved["may_end"], "may_end", bool))


def _outcomes(arrays: Arrays, spec: ModelSpec, pairs: Pairs, num_worlds: int) -> Outcomes:
    state = indices(arrays, "arrivals/state", None, len(spec.states))
    action = indices(arrays, "arrivals/action", len(state), len(spec.actions))
    ends = flags(arrays, "arrivals/ends", state.shape)
    require((np.diff(state) >= 0).all(), "arrivals/state")
    require(ends[spec.is_terminal[state]].all(), "arrivals/ends")
    shape = len(state), spec.num_observations
    observation = _probs(arrays, "observations", "observation", shape, num_worlds)
    shape, is_joint = (pairs.size, len(state)), spec.has_joint_outcomes
    prob = _probs(arrays, "outcomes", "arrival", shape, num_worlds, may_repeat=is_joint)
    require(not is_joint or (prob.scale > 0).all(), "outcomes/chance")
    require(spec.can_end or not ends.any(), "arrivals/ends")
    reward = _table(arrays, "outcomes/reward", Lists(prob.start, prob.column), num_worlds)
    outcomes = Outcomes(prob, reward, Arrivals(state, action, ends, observation))
    require(np.array_equal(action[prob.column], pairs.action[outcomes.pair]), "arrivals/action")
    return outcomes


def _reward_facts(saved: Header, arrays: Arrays, spec: ModelSpec, num_worlds: int) -> RewardFacts:
    means_over = tuple(typed(saved["means_over"], "means_over", list))
    require(set(means_over) <= set(STALE), "means_over")
    written = WrittenRewards(means_over=means_over)
    if saved["written_shape"] is not None:
        shape = tuple(typed(size, "written_shape", int) for size in saved["written_shape"])
        fits = (size in (1, full) for size, full in zip(shape, spec.move_shape, strict=True))
        require(all(fits), "written_shape")
        cells = Lists.read(arrays, "written", "state", shape[0] * shape[1], shape[2])
        # The rows of terminal states and of unavailable actions may hold anything.
        table = _table(arrays, "written/reward", cells, num_worlds, finite=False)
        written = WrittenRewards(shape, table, means_over)
    return RewardFacts(_limits(saved), typed(saved["vary"], "vary", bool, or_null=True), written)


def _table(arrays: Arrays, name: str, rows: Lists, num_worlds: int, finite: bool = True) -> Table:
    pool = floats(arrays, f"{name}/pool", (None, num_worlds), finite=finite)
    require(len(pool) and (pool[0] == 1).all(), f"{name}/pool")
    source = indices(arrays, f"{name}/source", len(rows.item), len(pool))
    scale = floats(arrays, f"{name}/scale", source.shape, finite=finite)
    return Table(rows.start, rows.item, source, scale, pool)


def _probs(
    arrays: Arrays,
    prefix: str,
    column: str,
    shape: tuple[int, int],
    num_worlds: int,
    may_repeat: bool = False,
) -> Table:
    """Each row is a distribution in every world, or values would not converge."""
    rows = Lists.read(arrays, prefix, column, *shape, may_repeat)
    table = _table(arrays, f"{prefix}/chance", rows, num_worlds)
    shares = sparse.csr_array((table.scale, table.source, table.start), (shape[0], len(table.pool)))
    none_negative = (table.scale >= 0).all() and (table.pool >= 0).all()
    require(none_negative and _are_ones(shares @ table.pool), f"{prefix}/chance")
    return table


def _are_ones(sums: Any) -> bool:
    return bool(np.all(np.abs(sums - 1) <= _SUM_TOLERANCE))
