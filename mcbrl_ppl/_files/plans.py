"""`save_plan` and `load_plan`. A change to this format needs a new version, and a migration."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.theorem import PacBound
from mcbrl_ppl._files.archive import opened_archive, write_archive
from mcbrl_ppl._files.node_link import from_node_link, to_node_link
from mcbrl_ppl._plan import Plan
from mcbrl_ppl._problem.face import MOMDP
from mcbrl_ppl._solving import Solution
from mcbrl_ppl._support.disk import PathLike, require_version
from mcbrl_ppl._support.errors import discount_factor, expect
from mcbrl_ppl._vectors import AlphaVectors
from mcbrl_ppl._worlds.frame import Frame
from mcbrl_ppl._worlds.labels import Names, plain
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.vectors import Vectors
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables
from mcbrl_solver.running.driver import Snapshot

VERSION = 1
_TABLES = ("transition", "reward", "observation", "start")


def save_plan(plan: Plan, path: PathLike) -> None:
    """Save a plan whole. If saving fails, an earlier file at `path` is left as it was."""
    expect("plan", plan, Plan, "the result of plan")
    problem, solution = plan.problem, plan.solution
    header = {
        "mcbrl_plan_version": VERSION,
        "frame": {name: getattr(problem.frame, name) for name in Frame.__dataclass_fields__},
        "origin": problem.origin,
        "sites": list(problem.draws),
        "reward_limits": problem.rewards.limits,
        "rewards_vary": problem.rewards.vary,
        "stop_reason": solution.stop_reason,
        "history": [snapshot._asdict() for snapshot in solution.history],
        "graph": to_node_link(plan.graph),
        "certificate": asdict(plan.certificate),
        "theorem": plan.theorem and asdict(plan.theorem),
        "pac_reason": plan.pac_reason,
        "settings": dict(plan.settings),
    }
    arrays = {f"draws/{number}": values for number, values in enumerate(problem.draws.values())}
    for name in _TABLES:
        arrays |= {
            f"{name}/{field}": array
            for field, array in getattr(problem.tables, name)._asdict().items()
        }
    arrays |= {
        "weights": problem.weights,
        "contexts/start": problem.space.contexts.start,
        "contexts/state": problem.space.contexts.state,
        "vectors/context": solution._controller.context,
        "vectors/action": solution._controller.action,
        "vectors/child": solution._controller.child,
        "vectors/entry": solution._entry_nodes,
        "vectors/values": solution.alpha_vectors._packed.values,
    }
    write_archive(path, header, arrays)


def load_plan(path: PathLike) -> Plan:
    """Open a saved plan. It can act and be analysed, but has no model to draw fresh worlds from."""
    with opened_archive(path, "a saved plan") as (header, arrays):
        require_version(header["mcbrl_plan_version"], VERSION)
        return Plan(
            _solution(_problem(header, arrays), header, arrays),
            from_node_link(header["graph"]),
            Certificate(**header["certificate"]),
            header["theorem"] and PacBound(**header["theorem"]),
            header["pac_reason"],
            header["settings"],
        )


def _require(holds: Any, what: str) -> None:
    """Kernels do not check their indices, so none from a file goes unchecked."""
    if not holds:
        raise ValueError(f"its {what} do not fit the rest")


def _indices(array: Any, count: int, what: str) -> Any:
    _require(
        array.ndim == 1 and array.dtype.kind == "i" and ((array >= 0) & (array < count)).all(), what
    )
    return array.astype(np.int64)


def _table(arrays: dict[str, Any], name: str, num_rows: int, num_columns: int) -> Table:
    start, column, source, scale, pool = (arrays[f"{name}/{field}"] for field in Table._fields)
    _require(
        pool.shape[1:] == arrays["weights"].shape
        and np.isfinite(pool).all()
        and np.isfinite(scale).all(),
        name + " values",
    )
    _require(
        start.shape == (num_rows + 1,) and start[0] == 0 and (np.diff(start) >= 0).all(),
        name + " rows",
    )
    _require(column.shape == source.shape == scale.shape == (start[-1],), name + " entries")
    return Table(
        _indices(start, len(column) + 1, name + " rows"),
        _indices(column, num_columns, name + " columns"),
        _indices(source, len(pool), name + " values"),
        scale.astype(float),
        pool.astype(float),
    )


def _problem(header: dict[str, Any], arrays: dict[str, Any]) -> MOMDP:
    saved: dict[str, Any] = {name: plain(value) for name, value in header["frame"].items()}
    for name in ("states", "actions", "observations"):
        saved[name] = saved[name] and Names(saved[name], name[:-1])
    frame = Frame(**saved)
    num_states, num_rows = len(frame.states), len(frame.states) * len(frame.actions)
    tables = Tables(
        len(frame.actions),
        frame.num_observations,
        discount_factor(frame.discount),
        _table(arrays, "transition", num_rows, num_states),
        _table(arrays, "reward", num_rows, num_states),
        _table(arrays, "observation", num_rows, frame.num_observations),
        _table(arrays, "start", 1, num_states),
        frame.is_terminal,
        frame.visible_of_state,
        arrays["weights"].astype(float),
    )
    _require(np.array_equal(tables.reward.start, tables.transition.start), "rewards")
    _require(
        len(tables.visible) == num_states and np.diff(tables.observation.start).all(),
        "observations",
    )
    draws = {name: arrays[f"draws/{number}"] for number, name in enumerate(header["sites"])}
    low, high = header["reward_limits"]
    return MOMDP(draws, header["origin"], frame, tables, (low, high), header["rewards_vary"])


def _solution(problem: MOMDP, header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    model, values = problem.space, arrays["vectors/values"].astype(float)
    for field in ("start", "state"):
        _require(
            np.array_equal(arrays[f"contexts/{field}"], getattr(model.contexts, field)), "contexts"
        )
    context = _indices(arrays["vectors/context"], len(model.sizes), "vectors")
    action = _indices(arrays["vectors/action"], len(problem.actions), "actions")
    child, entry = (
        _indices(arrays[f"vectors/{name}"], len(context), "links") for name in ("child", "entry")
    )
    controller = Controller.build(model, context, action, child)
    _require(values.shape == (controller.row_start[-1], problem.num_samples), "vectors")
    _require(
        np.array_equal(context[child], model.dynamics.branch_context[controller.branches(model)]),
        "links",
    )
    _require(
        np.array_equal(context[entry], [*model.roots.context, *range(len(model.sizes))]), "links"
    )
    history = tuple(Snapshot(**snapshot) for snapshot in header["history"])
    vectors = AlphaVectors._from_packed(problem, Vectors(context, action, values))
    return Solution(vectors, header["stop_reason"], history, controller, entry)
