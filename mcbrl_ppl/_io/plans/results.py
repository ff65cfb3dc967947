"""The figures of a saved plan."""

from typing import Any

from mcbrl_ppl._analysis.baselines import TITLES, Baseline
from mcbrl_ppl._analysis.results import PlanResults, policy_fields
from mcbrl_ppl._bounds.certificate import HELD_OUT, REMEDIES, Certificate
from mcbrl_ppl._bounds.theorem import PacBound
from mcbrl_ppl._io.plans.checked import Arrays, Header, require, typed
from mcbrl_ppl._io.plans.goal import goal_header, with_goal
from mcbrl_ppl._io.plans.metrics import read_totals, totals_header
from mcbrl_ppl._io.plans.policy import read_policy
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._policies.vectors import AlphaVectors
from mcbrl_solver.running.driver import Snapshot

# The keys are the format's own: a field that is renamed in the code must keep its key here.
ROUND_KEYS = {
    "iteration": int, "seconds": float, "lower": float, "upper": float, "num_vectors": int,
    "num_beliefs": int,
}  # fmt: skip
CERTIFICATE_KEYS = {
    "tau": float, "sample_value": float, "delta": float, "regret": float, "value_lower": float,
    "value_upper": float, "reason": str, "warning": str, "num_fresh": int, "fresh_value": float,
    "fresh_standard_error": float, "loss_upper": float, "optimal_loss_lower": float,
    "num_pooled": int, "parts": dict, "could_be_exact": bool, "estimate": float,
    "estimate_standard_error": float, "relative_regret": float, "remedy": str,
    "was_interrupted": bool, "scope": str, "held_out_standard_error": float, "num_listed": int,
    "num_runs": int, "sample_standard_error": float,
}  # fmt: skip
CERTIFICATE_DEFAULTS = {
    "could_be_exact": False, "estimate": None, "estimate_standard_error": None,
    "relative_regret": None, "remedy": None, "was_interrupted": False, "scope": "prior",
    "held_out_standard_error": None, "num_listed": 0, "num_runs": 0, "sample_standard_error": None,
}  # fmt: skip
THEOREM_KEYS = {
    "policy_size": int, "num_actions": int, "num_observations": int, "num_samples": int,
    "max_reward": float, "discount": float, "delta": float, "tau": float, "value_span": float,
    "horizon": int,
}  # fmt: skip
BASELINE_KEYS = {"name": str, "value": float, "difference": float, "standard_error": float}
_PART_KEYS = dict.fromkeys(("solver", "generalisation", "fresh_draws", "planning_draws"), float)
_MAY_BE_NULL = {
    "regret", "value_lower", "value_upper", "reason", "warning", "fresh_value",
    "fresh_standard_error", "loss_upper", "optimal_loss_lower", "parts", "value_span",
    "horizon", "difference", "standard_error", "estimate", "estimate_standard_error",
    "relative_regret", "remedy", "held_out_standard_error", "sample_standard_error",
}  # fmt: skip
_STOP_REASONS = ("precision", "time", "iterations", "memory", "interrupted")


def results_header(plan: PlanResults) -> Header:
    return {
        "stop_reason": plan.solution.stop_reason,
        "history": [_written(snapshot, ROUND_KEYS) for snapshot in plan.solution.history],
        "certificate": _written(plan.certificate, CERTIFICATE_KEYS),
        "theorem": None if plan.theorem is None else _written(plan.theorem, THEOREM_KEYS),
        **goal_header(plan.certificate),
        "pac_reason": plan.pac_reason,
        "settings": dict(plan.settings),
        "yardsticks": [_written(row, BASELINE_KEYS) for row in plan.yardsticks],
        "baselines": [_written(row, BASELINE_KEYS) for row in plan.baselines.values()],
        **({"metric_totals": totals_header(plan.metrics)} if plan.metrics else {}),
    }


def read_results(header: Header, arrays: Arrays, vectors: AlphaVectors) -> PlanResults:
    history = tuple(Snapshot(**_read(saved, ROUND_KEYS)) for saved in header["history"])
    require(history, "history")
    require(header["stop_reason"] in _STOP_REASONS, "stop_reason")
    certificate = _read(CERTIFICATE_DEFAULTS | header["certificate"], CERTIFICATE_KEYS)
    require(certificate["remedy"] in (None, *REMEDIES), "remedy")
    require(certificate["scope"] in ("prior", HELD_OUT), "scope")
    theorem = header["theorem"]
    if certificate["parts"] is not None:
        certificate["parts"] = _read(certificate["parts"], _PART_KEYS)
    yardsticks = [Baseline(**_read(row, BASELINE_KEYS)) for row in header.get("yardsticks", ())]
    require([row.name for row in yardsticks] in ([], list(TITLES)), "yardsticks")
    rivals = [Baseline(**_read(row, BASELINE_KEYS)) for row in header.get("baselines", ())]
    solution = Solution(vectors, header["stop_reason"], history)
    return PlanResults(
        solution=solution,
        certificate=with_goal(Certificate(**certificate), header),
        theorem=None if theorem is None else PacBound(**_read(theorem, THEOREM_KEYS)),
        pac_reason=typed(header["pac_reason"], "pac_reason", str, or_null=True),
        settings=typed(header["settings"], "settings", dict),
        yardsticks=tuple(yardsticks),
        baselines={row.name: row for row in rivals},
        metrics=read_totals(header.get("metric_totals", [])),
        **policy_fields(read_policy(header, arrays, solution)),
    )


def _written(record: Any, keys: dict[str, type]) -> Header:
    return {key: getattr(record, key) for key in keys}


def _read(saved: Header, keys: dict[str, Any]) -> Header:
    return {
        key: typed(saved[key], key, kind, or_null=key in _MAY_BE_NULL) for key, kind in keys.items()
    }
