"""The named quantities that rules over estimates can read."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.rules.text import value_texts
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._policies.unknowns import LabelledUnknown, SiteUnknown
from mcbrl_solver.base.arrays import Bools, Floats, Ints

# What an input's `values` are indexed by. The last two are averaged under the posterior.
Kind: TypeAlias = Literal["visible", "observation", "steps", "since", "world", "state"]


@dataclass(frozen=True)
class Input:
    """A number that a run's situation gives. Where it is NaN, no condition on it holds.

    The "steps" input is `values[0]` less the steps taken, and "since" counts the steps since the
    action `values[0]`. An input with `labels` gives a position in those.
    """

    name: str
    kind: Kind
    values: Floats = field(compare=False)
    labels: tuple[Label, ...] | None = field(default=None, compare=False)
    # The signs and the inputs that it is the sum of, if any. The search puts no sum in a formula.
    parts: tuple[tuple[float, Input], ...] = field(default=(), compare=False)

    @property
    def is_compound(self) -> bool:
        return bool(self.parts)

    @property
    def is_estimate(self) -> bool:
        return self.kind in ("world", "state")

    @property
    def is_probability(self) -> bool:
        return self.is_estimate and self.name.startswith("P(") and not self.is_compound

    @property
    def may_be_undefined(self) -> bool:
        return self.kind == "observation" or bool(np.isnan(self.values).any())

    @cached_property
    def cancelling(self) -> float:
        """The size of the positive and negative numbers that can cancel in an estimate."""
        known = self.values[np.isfinite(self.values)]
        return float(min(known.max(initial=0), -known.min(initial=0))) * self.is_estimate

    def select(self, worlds: Ints) -> Input:
        return replace(self, values=self.values[worlds]) if self.kind == "world" else self


def read_inputs(inputs: Sequence[Input], now: Situations, runs: Ints) -> dict[Input, Floats]:
    """Each input's value in these runs."""
    found: dict[Input, Floats] = {}
    if estimates := [own for own in inputs if own.is_estimate]:
        posterior = now.marginals(runs)
        for own in estimates:
            found[own] = (
                SiteUnknown(own.values).mean(posterior)
                if own.kind == "world"
                else (posterior.prob * own.values[posterior.state]).sum(axis=1)
            )
    for own in inputs:
        if own.kind == "visible":
            found[own] = own.values[now.visible[runs]]
        elif own.kind == "observation":  # it is -1 before the first step
            found[own] = np.append(own.values, np.nan)[now.observation[runs]]
        elif own.kind == "steps":
            found[own] = own.values[0] - now.steps[runs]
        elif own.kind == "since":
            found[own] = 1.0 * now.steps_since[runs, int(own.values[0])]
    return found


def seen_inputs(problem: Problem, vocabulary: RuleVocabulary) -> list[Input]:
    """The visible variables, the latest observation and the steps left, named as in rulebooks."""
    tables, language = problem.tables, vocabulary.language
    count, codes = language.num_visible_features, language.seen.codes
    observed = vocabulary.for_switches[2 * count + 1 : -1]
    found: list[Input] = []
    for at, feature in enumerate([*vocabulary.for_actions[:count], *observed]):
        kind: Kind = "visible" if at < count else "observation"
        own = (
            codes[tables.num_full_obs :, at] if at < count else codes[: tables.num_observations, at]
        )
        numbers = feature.values if feature.is_ordered else range(len(feature.values))
        values = np.array([*numbers, np.nan], float)[own]
        labels = None if feature.is_ordered else feature.values
        names = feature.name.split(" + ")
        parts = tuple((1.0, other) for other in found if other.name in names)
        found.append(Input(feature.name, kind, values, labels, parts))
    if horizon := problem.spec.horizon:
        found.append(Input(vocabulary.for_actions[-1].name, "steps", np.array([1.0 * horizon])))
    return found


def steps_since(problem: Problem, action: int) -> Input:
    text = value_texts(problem.spec.actions)[action]
    return Input(f"steps_since({text})", "since", np.array([1.0 * action]))


def unknown_text(name: str) -> str:
    """An unknown's name, quoted if a part of it could be taken for the syntax of a rule."""
    is_plain = re.fullmatch(r"[^\W\d][\w.]*(\[[0-9, ]+\])?", name)
    return name if is_plain else json.dumps(name, ensure_ascii=not name.isprintable())


def mean_input(
    name: str, unknown: SiteUnknown | LabelledUnknown, of_value: Floats | Bools
) -> Input:
    """The posterior mean of `of_value`, which has an entry for each world or label."""
    if isinstance(unknown, LabelledUnknown) and unknown.of_state is not None:
        return Input(name, "state", 1.0 * of_value[unknown.of_state])
    return Input(name, "world", 1.0 * of_value)


def combined(first: Input, sign: float, second: Input) -> Input:
    """The sum or the difference of two inputs of one kind."""
    name = f"{first.name} {'+' if sign > 0 else '−'} {second.name}"
    parts = *(first.parts or [(1.0, first)]), (sign, second)
    return Input(name, first.kind, first.values + sign * second.values, parts=parts)


def numbers_of(unknown: SiteUnknown | LabelledUnknown) -> Floats | None:
    """A site's number in each world, or each label's. None if they are not single numbers."""
    if isinstance(unknown, SiteUnknown):
        return unknown.values if unknown.values.ndim == 1 else None
    return np.array(unknown.labels, float) if unknown.is_numeric else None
