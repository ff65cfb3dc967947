"""Which inputs the search offers to rules. A person's own rules may read others too."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import choices
from mcbrl_ppl._policies.estimates.inputs import (
    Input,
    combined,
    mean_input,
    numbers_of,
    seen_inputs,
    steps_since,
    unknown_text,
)
from mcbrl_ppl._policies.estimates.lists import Condition
from mcbrl_ppl._policies.estimates.text import comparison_text
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._policies.unknowns import LabelledUnknown, SiteUnknown, unknowns_of
from mcbrl_solver.base.arrays import Floats

_MOST_LABELS = 64  # of an unknown whose labels each get a probability
_FEW_VALUES = 5  # of a number whose values do, and the most ranges of a hidden variable
_MOST_TIMED_ACTIONS = 8
_MOST_PAIRED = 6  # estimates; among more, none are added or subtracted
_ALIKE = 3  # the largest ratio of the ranges of two such estimates


def offered_inputs(problem: Problem, vocabulary: RuleVocabulary) -> list[Input]:
    """Each has a name of its own, and no estimate among them can be undefined."""
    actions, is_hidden = problem.spec.actions, problem.tables.class_sizes.max() > 1
    # Where no state is hidden, the past says nothing that the estimates do not.
    found = seen_inputs(problem, vocabulary)
    found = [own for own in found if is_hidden or own.kind != "observation"]
    if is_hidden and len(actions) <= _MOST_TIMED_ACTIONS:
        found += [steps_since(problem, action) for action in range(len(actions))]
    discrete = choices(problem)
    for name, unknown in unknowns_of(problem).items():
        estimates = _estimates(unknown_text(name), unknown, name in discrete)
        found += [own for own in estimates if np.ptp(own.values) > 0]
    means = [own for own in found if own.kind == "world" and not own.is_probability]
    for first, second in combinations(means if len(means) <= _MOST_PAIRED else [], 2):
        if _are_alike(first.values, second.values):
            found += [combined(first, sign, second) for sign in (1, -1)]
    return list(dict.fromkeys(found))


def _estimates(
    name: str, unknown: SiteUnknown | LabelledUnknown, is_discrete: bool
) -> Iterator[Input]:
    numbers, events = numbers_of(unknown), []
    if numbers is None and isinstance(unknown, LabelledUnknown):
        subject = Input(name, "world", np.arange(1.0 * len(unknown.labels)), unknown.labels)
        if len(unknown.labels) <= _MOST_LABELS:
            events = [Condition(subject, "=", (value,)) for value in subject.values]
    elif numbers is not None and np.isfinite(numbers).all():
        subject, values = Input(name, "world", numbers), np.unique(numbers)
        is_listed = isinstance(unknown, LabelledUnknown) or is_discrete
        if len(values) > 2 or not is_listed:
            yield mean_input(f"estimate({name})", unknown, numbers)
        if is_listed and len(values) <= _FEW_VALUES:
            events = [Condition(subject, "=", (float(f"{v:.12g}"),)) for v in values[::-1]]
        elif isinstance(unknown, LabelledUnknown):
            places = np.linspace(0, len(values), _FEW_VALUES + 3)[2:-1].astype(int)
            events = [Condition(subject, "≥", (_limit(*values[at - 1 : at + 1]),)) for at in places]
    for event in events[: 1 if len(events) == 2 else None]:
        yield mean_input(f"P({comparison_text(event)})", unknown, event.holds(event.input.values))


def _limit(below: float, value: float) -> float:
    """A number of few digits, which the value reaches and the one below it does not."""
    shorter = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(own for own in shorter if below + (value - below) / 100 < own <= value)


def _are_alike(first: Floats, second: Floats) -> bool:
    """Whether two sites seem to be in the same units: their ranges overlap and are of one size."""
    overlaps = max(first.min(), second.min()) < min(first.max(), second.max())
    return bool(overlaps and 1 / _ALIKE < np.ptp(first) / np.ptp(second) < _ALIKE)
