"""The names of metrics, and the keys that their numbers have among a world's arrays."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

from mcbrl_ppl._model.variables import Variables
from mcbrl_ppl._support.errors import MCBRLError

_PREFIX = "metric "


def metric_key(name: str) -> str:
    """It also names the metric in errors."""
    return f"{_PREFIX}{name!r}"


def metrics_among(keys: Iterable[str]) -> list[str]:
    own = (key for key in keys if key.startswith(_PREFIX) and not key.endswith(" index"))
    return [ast.literal_eval(key.removeprefix(_PREFIX)) for key in own]


def checked_metrics(metrics: Any, variables: Variables | None) -> dict[str, Any]:
    """The argument `metrics` of a step, or of a world of tables."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise MCBRLError(
            f"metrics must be a dict from each name to its amount, not {metrics!r:.60}."
        )
    for name in metrics:
        require_metric_name(name, variables)
    return {str(name): amount for name, amount in metrics.items()}


def require_metric_name(name: Any, variables: Variables | None) -> None:
    """A forecast asks for variables, the action, the reward and metrics by name, so all differ."""
    if not isinstance(name, str) or not name:
        raise MCBRLError(f"metrics are named by words, and {name!r:.60} is none.")
    taken = {"reward": "the reward", "action": "the action", "has ended": "the ending"}
    if variables is None:
        taken["state"] = "the state"
    else:
        taken |= {variables.action or "action": "the action"}
        taken |= dict.fromkeys(variables.names, "a variable")
    if name in taken:
        raise MCBRLError(
            f"metrics has {name!r}, which is already the name of {taken[name]}. Give the metric "
            f"another, such as {'total_' + name!r}. A forecast shows {taken[name]} without one."
        )


def checked_undiscounted(names: Any, horizon: int | None) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not all(isinstance(name, str) for name in listed):
        raise MCBRLError(f"undiscounted must list the names of metrics, not {names!r:.60}.")
    if "reward" in listed:
        raise MCBRLError("undiscounted is for metrics. For the reward, give discount=1.")
    if listed and horizon is None:
        raise MCBRLError(
            f"undiscounted has {listed[0]!r}, whose total need not be finite without a horizon. "
            "Give horizon=, or leave out undiscounted."
        )
    return tuple(sorted(set(map(str, listed))))
