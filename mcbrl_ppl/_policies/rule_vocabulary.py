"""The named quantities that rules can read, as found in a problem's labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import Label, to_twelve_digits
from mcbrl_ppl._model.named import names_of
from mcbrl_ppl._model.objects import is_member
from mcbrl_solver.compress.rules.language import Language
from mcbrl_solver.compress.rules.lists import Cases

_MOST_SUMMED = 3  # variables that a rule may add or subtract
CLOCK = "steps_left"
_IDLE_WORDS = {"none", "nothing", "donothing", "noaction", "noop", "idle", "wait", "rest", "stay"}


class Feature(NamedTuple):
    """A named quantity that a rule can test."""

    name: str
    values: tuple[Label, ...]  # by code
    is_ordered: bool


class RuleVocabulary(NamedTuple):
    """The user's names for what a `Language` numbers, with the features in the same order."""

    language: Language
    for_actions: list[Feature]
    for_switches: list[Feature]
    action: str
    summed: list[str]
    idle: int | None  # the action whose label says that it does nothing

    @staticmethod
    def of(problem: Problem) -> RuleVocabulary:
        spec, tables = problem.spec, problem.tables
        visible = columns_of("state", spec.visible_states)
        seen = columns_of("observation", spec.observations or [None])
        action = (spec.variables and spec.variables.action) or "action"
        action, clock = (_apart(name, visible) for name in (action, CLOCK))
        seen = {_apart(name, {**visible, action: ()}): column for name, column in seen.items()}
        has_sums = _are_numbers(spec.actions)
        summed = [name for name, column in visible.items() if has_sums and _are_numbers(column)]
        summed = summed[:_MOST_SUMMED]
        amounts = np.array([visible[name] for name in summed]).reshape(-1, tables.num_visible).T
        for count in range(2, len(summed) + 1):
            for names in combinations(summed, count):
                totals = map(sum, zip(*map(visible.__getitem__, names), strict=True))
                visible[" + ".join(names)] = list(map(to_twelve_digits, totals))

        part, observation = np.divmod(np.arange(tables.num_full_obs), tables.num_observations)
        part = np.append(part, np.arange(tables.num_visible))
        observation = np.append(observation, np.full(tables.num_visible, -1))
        features, codes = [], np.empty((len(part), len(visible) + len(seen)), np.int64)
        for at, (name, column) in enumerate((visible | seen).items()):
            features.append(feature := _feature(name, column))
            number = {value: code for code, value in enumerate(feature.values)}
            own = np.array([*(number.get(value, -1) for value in column), -1])
            codes[:, at] = own[part if name in visible else observation]
        sizes = np.array([len(feature.values) for feature in features], np.int64)
        cases = Cases(codes, sizes, np.array([f.is_ordered for f in features], bool))
        numbers = np.array(spec.actions, float) if has_sums else None
        language = Language(tables, cases, len(visible), amounts.astype(float), numbers)

        now, observed = features[: len(visible)], features[len(visible) :]
        steps = Feature(clock, tuple(range(1, language.num_stages + 1)), True)
        taken = _feature(action, list(spec.actions))
        for_actions = [*now, *observed * language.reads_observation, steps]
        for_switches = [*_at("before", now), taken, *_at("after", now), *observed]
        for_switches += _at("before", [steps])
        idle = next((at for at, own in enumerate(spec.actions) if _does_nothing(own)), None)
        return RuleVocabulary(language, for_actions, for_switches, action, summed, idle)


def columns_of(name: str, labels: Sequence[Any]) -> dict[str, list[Any]]:
    """The labels as named columns. Tuples are taken apart, and constant columns are left out."""
    if len(set(labels)) < 2:
        return {}
    if not all(isinstance(label, tuple) and len(label) == len(labels[0]) for label in labels):
        return {name: list(labels)}
    names = names_of(labels[0]) or _part_names(name, labels)
    columns: dict[str, list[Any]] = {}
    for own, column in zip(names, zip(*labels, strict=True), strict=True):
        columns |= columns_of(own, column)
    return columns


def _part_names(name: str, labels: Sequence[Any]) -> list[str]:
    """`cell.row` for named tuples with the same fields, and `cell[0]` for other tuples."""
    fields, *others = {getattr(label, "_fields", None) for label in labels}
    if fields and not others:
        return [f"{name}.{field}" for field in fields]
    return [f"{name}[{at}]" for at in range(len(labels[0]))]


def _at(moment: str, features: list[Feature]) -> list[Feature]:
    """The features as a switch names them, such as `fresh after + old after`."""
    return [
        own._replace(name=" + ".join(f"{term} {moment}" for term in own.name.split(" + ")))
        for own in features
    ]


def _does_nothing(action: Any) -> bool:
    if is_member(action):
        return _does_nothing(action.name)
    if isinstance(action, tuple):
        return all(map(_does_nothing, action))
    if isinstance(action, str):
        return re.sub(r"[\W_]", "", action).lower() in _IDLE_WORDS
    return action is None or action == 0


def _apart(name: str, taken: dict[str, Any]) -> str:
    """A name that no other has, and that cannot be taken for the syntax of a rule."""
    name = re.sub(r"[^\w.\[\] -]|\[(?![0-9]+\])|(?<![0-9])\]|(?<= )(?=and )", "_", name)
    return _apart(name + "_", taken) if name in taken else name


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)


def _feature(name: str, column: list[Any]) -> Feature:
    values = list(dict.fromkeys(column))
    is_ordered = _are_numbers(values)
    return Feature(name, tuple(sorted(values) if is_ordered else values), is_ordered)
