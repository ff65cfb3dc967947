"""`frontier`, which shows what one metric costs in value."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcbrl_ppl._analysis.frontier_result import Frontier
from mcbrl_ppl._analysis.frontier_search import Axes, FrontierSearch, among_given
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._model.world import World
from mcbrl_ppl._plan.goals import kind_for_goal
from mcbrl_ppl._plan.policies import PolicyOptions
from mcbrl_ppl._plan.today import Today
from mcbrl_ppl._plan.worlds import WorldOptions, planning_worlds
from mcbrl_ppl._policies.kinds import AnyPolicy, require_policy
from mcbrl_ppl._policies.objectives.goal import require_metric
from mcbrl_ppl._policies.objectives.solver import Solver
from mcbrl_ppl._support.errors import MCBRLError, expect, seed_number, whole_number
from mcbrl_ppl._support.progress import progress_setting


def frontier(
    model: Callable[..., Any] | MOMDP | World | Mapping[Any, World] | list[World],
    metric: str,
    num_samples: int | None = None,
    *,
    value: str | None = None,
    maximise: bool = False,
    policies: Mapping[str, AnyPolicy | Path] | None = None,
    max_rows: int = 10,
    seed: int = 0,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    sampling: str = "independent",
    weights: Any = None,
    time_limit: float | None = None,
    precision: float = 1e-3,
    max_iterations: int | None = None,
    policy: str | None = None,
    max_nodes: int | None = None,
    max_modes: int | None = None,
    max_rules: int | None = None,
    progress: bool | None = None,
) -> Frontier:
    """The efficient policies between the reward and one metric, each with its price.

    A policy is efficient if no other, and no lottery of others, is better in both. Ctrl-C gives
    those found so far.

    Args:
        model, num_samples, seed, model_args, model_kwargs, sampling, weights: as for `plan`. For
            data, give a model from `condition_on`, or a plan's `problem`.
        metric: its name.
        value: another metric to take the place of the reward, such as "qalys".
        maximise: whether more of `metric` is better. By default less is, as of a cost.
        policies: by name, to compare these alone. Each is as in the `baselines` of `plan`.
        max_rows: the most policies to seek.
        time_limit: seconds for all the solves together. By default 20, or no limit if
            `max_iterations` is given.
        precision, max_iterations: for each solve.
        policy, max_nodes, max_modes, max_rules: as for `plan`, of a graph or a rulebook.
        progress: whether to show it. By default, on a terminal only.

    Returns:
        A `Frontier`, which prints as a table.

    Example:
        >>> import mcbrl_ppl as mc
        >>> world = mc.MDP([[[1], [1], [1]]], [[1, 2, 5]], 0, metrics={"cost": [[0, 8, 10]]})
        >>> [round(row.value) for row in mc.frontier(world, "cost").rows]
        [1, 5]
    """
    wanted = PolicyOptions(policy, max_nodes, 0, max_modes, max_rules).checked()
    kind, rows, seed = (
        kind_for_goal(wanted),
        whole_number("max_rows", max_rows, 2),
        seed_number(seed),
    )
    expect("maximise", maximise, bool, "True or False")
    if value == metric:
        raise MCBRLError(f"value and metric are both {metric!r}. A frontier needs two quantities.")
    if policies is not None:
        _require_policies(policies, has_kind=policy is not None or kind.is_small)
    settings = {
        "seed": seed, "time_limit": time_limit, "precision": precision,
        "max_iterations": max_iterations,
    }  # fmt: skip
    solver, axes = Solver(settings), Axes(metric, value, maximise)
    today = Today.checked(None, None, None, None, None)
    worlds = WorldOptions(
        num_samples, seed, model_args, model_kwargs, sampling, weights, None, None, None, today
    )
    with progress_setting(progress):
        problem = record_of(planning_worlds(model, worlds))
        for name in [metric] if value is None else [metric, value]:
            require_metric(name, problem)
        if policies is not None:
            return among_given(problem, axes, policies, seed)
        wanted.require_fit(problem)
        return FrontierSearch(problem, axes, kind, solver).run(rows)


def _require_policies(policies: Any, *, has_kind: bool) -> None:
    expect("policies", policies, Mapping, "a dict from a name to a policy")
    if not policies:
        raise MCBRLError("policies is empty. Leave it out, to search among all policies.")
    if has_kind:
        raise MCBRLError(
            "policies compares your own alone, so there is no kind or size to seek. Leave out "
            "policy, max_nodes, max_modes and max_rules."
        )
    for name, policy in policies.items():
        expect("A policy's name", name, str, "a string")
        if not isinstance(policy, Path):
            require_policy(f"The policy {name!r}", policy)
