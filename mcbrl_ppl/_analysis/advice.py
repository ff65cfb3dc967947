"""`Advice`: what `advise` found, and how it reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcbrl_ppl._analysis.advice_table import columns_of, csv_text, site_cells
from mcbrl_ppl._analysis.hidden_values import COVERAGE
from mcbrl_ppl._compile.site_values import mean_text
from mcbrl_ppl._model.labels import Label, label_data, label_text
from mcbrl_ppl._support.errors import MCBRLError, counted
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import figure

_SHOWN_ACTIONS, _SHOWN_VALUES, _SHOWN_UNITS = 25, 4, 30
_OWN_FIELDS = (
    "unit", "action", "state", "steps_left", "has_ended", "node", "mode", "policy_action",
    "left_path_at",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Advice:
    """What to do now. With several units it is about the last, and `units` has them all.

    Attributes:
        action: the best by `action_values`, or a belief policy's own. None
            if the present state is not known, or the plan does not cover it.
        action_values: each available action's value from here on, by a one-step look-ahead.
        state: what is seen of the present state.
        hidden: `{variable: {value: prob}}`, for what is not. Tables have one variable, "state".
        hidden_estimates: for each of those that is a number with more than two values, its "mean",
            and the "low" and "high" ends of a central interval of at least 90%.
        steps_left: with a horizon.
        has_ended: whether the last episode is over, so that this is about the start of the next.
        node, mode, policy_action: where the plan's graph or rulebook stands, and what its policy
            does.
        left_path_at: the place of this episode's first action that was not the policy's, or None.
        posterior, weights: about the sites and over the worlds, as in `BeliefAgent`. With
            `per_unit`, they are the unit's own.
        effective_hypotheses: how many worlds still carry the weight.
        should_plan_again: whether they are too few, or do not explain the records.
        notes: that and other cautions, in words.
        unit, units: its name in the log, and an `Advice` for each name.

    Example:
        >>> import mcbrl_ppl as mc
        >>> plan = mc.plan(mc.MDP([[[1], [1]]], [[1, 3]], 0.5, actions=["rest", "go"]))
        >>> mc.advise(plan, []).to_dict()["action"]
        'go'
    """

    action: Label
    action_values: Mapping[Label, float]
    state: Label
    hidden: Mapping[str, Mapping[Label, float]]
    steps_left: int | None
    has_ended: bool
    node: Label
    mode: str | None
    policy_action: Label
    left_path_at: str | None
    posterior: Mapping[str, Mapping[str, Any]]
    weights: np.ndarray[Any, Any]
    effective_hypotheses: float
    should_plan_again: bool
    notes: tuple[str, ...]
    unit: str | None
    units: Mapping[str | None, Advice] = field(default_factory=dict)
    hidden_estimates: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    _words: Mapping[str, str] = field(default_factory=dict)  # about all units, by their titles
    _action_name: str | None = None
    _policy_name: str | None = None  # of a policy that has no graph
    _obstacles: Mapping[str | None, str] = field(default_factory=dict)  # to advice, by unit
    _own_sites: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns:
            The attributes but `weights`, with `units` as a list. Labels that are keys become text.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.advise(mc.plan(mc.MDP([[[1]]], [[2]], 0.5)), []).to_dict()["has_ended"]
            False
        """
        units = [
            _figures(own) | ({"posterior": _posterior(own)} if self._own_sites else {})
            for own in self.units.values()
        ]
        return _figures(self) | {
            "posterior": _posterior(self),
            "effective_hypotheses": self.effective_hypotheses,
            "should_plan_again": self.should_plan_again,
            "notes": list(self.notes),
            "log": self._words.get("Records"),
            "units": units,
        }

    def to_frame(self) -> Any:
        """The advice as a table. It needs pandas.

        Returns:
            A data frame with a row for each unit: its action, its state, the steps left, each
            action's value, and what is believed of its hidden variables and `per_unit` sites.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).advise().to_frame()["action"].tolist()
            [0]
        """
        try:
            import pandas as pd  # type: ignore[import-untyped, unused-ignore]
        except ImportError:
            raise MCBRLError("to_frame needs pandas. Install it, or use to_csv.") from None
        return pd.DataFrame(self._columns())

    def to_csv(self) -> str:
        """The table of `to_frame`, for a spreadsheet.

        Returns:
            The text of a CSV file.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).advise().to_csv().splitlines()[0]
            'action,state,has_ended,policy_action,value of 0'
        """
        return csv_text(self._columns())

    def _columns(self) -> dict[str, list[Any]]:
        units = list(self.units.values()) or [self]
        return columns_of(
            [_cells(own) | site_cells(own.posterior, self._own_sites) for own in units]
        )

    def __repr__(self) -> str:
        units = list(self.units.values()) or [self]
        names = self._action_name, self._policy_name
        blocks = [
            _rows(own, *names, self._obstacles.get(own.unit)) + _own_belief(own, self._own_sites)
            for own in units[-_SHOWN_UNITS:]
        ]
        if len(units) > _SHOWN_UNITS:
            blocks.insert(
                0, [("Units", f"the last {_SHOWN_UNITS} of {len(units):,}; CSV and JSON have all")]
            )
        blocks.append([*self._words.items(), *(("Note", note) for note in self.notes)])
        texts = ("\n".join(f"{name:<11}{printable(text)}" for name, text in own) for own in blocks)
        return ("\n\n" if len(units) > 1 else "\n").join(texts)


def _posterior(own: Advice) -> dict[str, Any]:
    return {
        site: {name: _listed(value) for name, value in about.items()}
        for site, about in own.posterior.items()
    }


def _cells(own: Advice) -> dict[str, Any]:
    cells = {"unit": own.unit, "action": own.action}
    if (names := getattr(own.state, "_fields", None)) is None:
        cells["state"] = own.state
    others: dict[str, Any] = {"steps_left": own.steps_left, "has_ended": own.has_ended}
    others["policy_action"] = own.policy_action
    for name in names or ():
        cells[f"state {name}" if name in cells | others else name] = getattr(own.state, name)
    cells |= others
    cells |= {f"value of {label_text(action)}": v for action, v in own.action_values.items()}
    for name, probs in own.hidden.items():
        if name in own.hidden_estimates:
            cells |= {f"{name} {kind}": v for kind, v in own.hidden_estimates[name].items()}
        else:
            value = max(probs, key=probs.__getitem__)
            cells |= {f"{name} likeliest": value, f"{name} probability": probs[value]}
    return cells


def _own_belief(own: Advice, sites: tuple[str, ...]) -> list[tuple[str, str]]:
    cells, texts = site_cells(own.posterior, sites), []
    for name, value in cells.items():
        if name.endswith(" mean"):
            site = name.removesuffix(" mean")
            texts.append(f"{site} {mean_text(value, cells[f'{site} sd'])}")
        elif not name.endswith(" sd") and value >= 0.005:
            texts.append(f"{name} = {value:.0%}")
    return [("Believed", ", ".join(texts))] if texts else []


def _listed(value: Any) -> Any:
    if isinstance(value, list):
        return value
    return np.where(np.isnan(value), np.array(None), value).tolist()


def _figures(own: Advice) -> dict[str, Any]:
    def keyed(values: Mapping[Label, float]) -> dict[str, float]:
        return {label_text(label): value for label, value in values.items()}

    figures = {name: label_data(getattr(own, name)) for name in _OWN_FIELDS}
    if names := getattr(own.state, "_fields", None):
        figures["state"] = dict(zip(names, figures["state"], strict=True))
    hidden = {name: keyed(probs) for name, probs in own.hidden.items()}
    return figures | {
        "action_values": keyed(own.action_values),
        "hidden": hidden,
        "hidden_estimates": dict(own.hidden_estimates),
    }


def _rows(
    own: Advice, action_name: str | None, policy_name: str | None, obstacle: str | None
) -> list[tuple[str, str]]:
    def act(action: Label) -> str:
        return f"{action_name} = " * bool(action_name) + label_text(action)

    rows = [("Unit", own.unit)] if own.unit is not None else []
    if own.action is None:
        obstacle = obstacle or "not known until the state is. Add a row with only the state."
        return [*rows, ("Do now", obstacle)]
    when = ", as a new episode begins" * own.has_ended
    when += f", with {counted(own.steps_left, 'step')} left" if own.steps_left else ""
    rows.append(("Do now", act(own.action) + when))
    if own.state not in (None, ()):
        rows.append(("State", label_text(own.state)))
    for name, probs in own.hidden.items():
        if estimate := own.hidden_estimates.get(name):
            mean, low, high = (figure(v, 3, estimate.values()) for v in estimate.values())
            rows.append(("Hidden", f"{name}: mean {mean}, {COVERAGE:.0%} interval {low} to {high}"))
            continue
        likeliest = sorted(probs, key=lambda value: -probs[value])[:_SHOWN_VALUES]
        shown = (f"{label_text(v)} ({probs[v]:.0%})" for v in likeliest if probs[v] >= 0.005)
        rows.append(("Hidden", f"{name}: {', '.join(shown) or 'spread over many values'}"))
    best = sorted(own.action_values.items(), key=lambda item: -item[1])
    shown_values = [value for _, value in best[:_SHOWN_ACTIONS]]
    values = [f"{label_text(a)}: {figure(v, 6, shown_values)}" for a, v in best[:_SHOWN_ACTIONS]]
    if values:
        rows.append(("Values", ", ".join(values) + ", …" * (len(best) > _SHOWN_ACTIONS)))
    agrees = "agrees" if own.policy_action == own.action else f"says {act(own.policy_action)}"
    if policy_name and own.policy_action is None:
        return rows
    if policy_name:
        return [*rows, ("Policy", f"{policy_name} {agrees}")]
    if own.node is None:
        return [*rows, ("Policy", "the saved graph has no node for these records")]
    place = (
        f"the graph is at node {own.node}"
        if own.mode is None
        else f"the rulebook is in mode {own.mode}"
    )
    rows.append(("Policy", f"{place}, and {agrees}"))
    if own.left_path_at:
        rows.append(("", f"The records left its path at {own.left_path_at}."))
    return rows
