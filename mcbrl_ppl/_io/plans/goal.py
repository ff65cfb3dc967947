"""The objective and the limits of a saved plan."""

from dataclasses import asdict
from typing import Any

from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.objectives.certificate import (
    GoalCertificate,
    LimitCheck,
    PolicyRow,
    WorldRow,
)
from mcbrl_ppl._io.plans.checked import Header, require, typed

# The keys are the format's own: a field that is renamed in the code must keep its key here.
_GOAL_KEYS = {"level": float, "is_regret": bool, "lottery_gain": float, "binding": str}
_LIMIT_KEYS = {
    "metric": str, "limit": float, "is_at_most": bool, "price": float, "total": float,
    "standard_error": float, "bound": float, "holds": bool,
}  # fmt: skip
_POLICY_KEYS = {"name": str, "objective": float, "mean": float}
_WORLD_KEYS = {
    "name": str, "probability": float, "weight": float, "score": float, "bayes_score": float,
}  # fmt: skip


def goal_header(certificate: Certificate) -> Header:
    if not isinstance(certificate, GoalCertificate):
        return {}
    fields = asdict(certificate)
    return {"goal": {key: fields[key] for key in (*_GOAL_KEYS, "limits", "policies", "worlds")}}


def with_goal(certificate: Certificate, header: Header) -> Certificate:
    if (saved := typed(header.get("goal"), "goal", dict, or_null=True)) is None:
        return certificate
    limits = tuple(LimitCheck(**_read(row, _LIMIT_KEYS)) for row in saved["limits"])
    policies = tuple(
        PolicyRow(
            **_read(row, _POLICY_KEYS),
            totals=tuple(typed(total, "totals", float) for total in row["totals"]),
        )
        for row in saved["policies"]
    )
    require(policies and all(len(row.totals) == len(limits) for row in policies), "policies")
    require(0 <= typed(saved["level"], "level", float) <= 1, "level")
    worlds = tuple(WorldRow(**_read(row, _WORLD_KEYS)) for row in saved["worlds"])
    rest = vars(certificate) | _read(saved, _GOAL_KEYS)
    return GoalCertificate(**rest, limits=limits, policies=policies, worlds=worlds)


def _read(saved: Header, keys: dict[str, Any]) -> Header:
    return {key: typed(saved[key], key, kind, or_null=key == "bound") for key, kind in keys.items()}
