"""Fitting a linear formula for a numeric action to what each action would lose."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mcbrl_ppl._policies.estimates.inputs import Input
from mcbrl_ppl._policies.estimates.lists import Actions, Linear, Readings
from mcbrl_solver.base.arrays import Floats, Ints

_MOST_TERMS = 4
_ITERATIONS = 6
_NEAR = 0.25  # of the step between actions; it limits a case's weight
_NEAR_ONE = 0.12
_PRECISION = 0.04  # of that step; rounding a number changes the formula by about this much


def action_step(actions: Actions) -> float:
    """The usual distance between neighbouring actions."""
    return float(np.median(np.diff(actions.ordered)))


def rounded(value: float, unit: float) -> float:
    """The nearest multiple of the largest power of ten that is at most `unit`."""
    return round(float(value), -math.floor(math.log10(unit))) + 0.0


def centred_formula(
    level: float, terms: Sequence[tuple[float, Input]], readings: Readings, step: float
) -> Linear:
    """A formula in few digits, with about these coefficients, and this mean on the readings."""
    kept = []
    for coefficient, own in terms:
        spread = float(readings[own].std())
        if abs(abs(coefficient) - 1) < _NEAR_ONE and not own.is_estimate:
            coefficient = math.copysign(1, coefficient)  # as in ordering up to a level
        if spread and (short := rounded(coefficient, 2 * _PRECISION * step / spread)):
            kept.append((short, own))
            level -= short * float(readings[own].mean())
    return Linear(rounded(level, 2.5 * _PRECISION * step), tuple(kept))


def fit_formula(
    readings: Readings, visible: Ints, loss: Floats, actions: Actions, term_price: float
) -> tuple[Linear, int]:
    """Add terms while each gains its price. The count that is returned is of passes over the cases.

    A case's loss L(x) is interpolated between the actions, and is least at t. Least squares
    towards t with the weights L′(x) / (x − t), repeated, ends where Σ L′(x) · input = 0.
    """
    ordered, step, case = actions.ordered, action_step(actions), np.arange(len(visible))
    nearest = actions.nearest(visible.repeat(len(ordered)), np.tile(ordered, len(case)))
    nearest = nearest.reshape(len(case), -1)
    curve = np.take_along_axis(loss, nearest, axis=1)  # [case, action in rising order]
    target = actions.amounts[nearest[case, curve.argmin(axis=1)]]
    slope = np.pad(np.diff(curve, axis=1) / np.diff(ordered), ((0, 0), (1, 1)))
    distance = np.abs(actions.amounts[nearest] - target[:, None])
    is_near = (distance > 0) & (distance <= 2.5 * step)
    first = (is_near * curve / np.maximum(distance, step) ** 2).sum(axis=1)
    first /= np.maximum(is_near.sum(axis=1), 1)
    if not first.any():
        return Linear(0.0, ()), 10
    inputs = [own for own, value in readings.items() if own.labels is None and value.std() > 0]
    inputs = [own for own in inputs if not own.is_compound]
    columns = [(readings[own] - readings[own].mean()) / readings[own].std() for own in inputs]
    design = np.array([np.ones(len(case)), *columns]).T

    def refit(used: list[int], weight: Floats) -> tuple[float, Floats, Floats]:
        own = design[:, used]
        for _ in range(_ITERATIONS):
            weighted = own.T * (weight + 1e-6 * first.mean())
            factors = np.linalg.lstsq(weighted @ own, weighted @ target, rcond=1e-10)[0]
            value = own @ factors
            apart = value - target
            rise = slope[case, np.searchsorted(ordered, value)] * np.sign(apart)
            weight = 0.3 * weight + 0.7 * np.maximum(rise, 0) / np.maximum(abs(apart), _NEAR * step)
        return float(loss[case, actions.nearest(visible, value)].sum()), factors, value

    used, passes = [0], 10 + len(ordered)
    least, factors, value = refit(used, first)
    while len(used) <= min(_MOST_TERMS, len(inputs)):
        # A case that wants an extreme action has it whenever the formula goes beyond that.
        is_met = (slope[case, np.searchsorted(ordered, value)] == 0) & (
            actions.amounts[actions.nearest(visible, value)] == target
        )
        weight = first * np.where(is_met, 0.05, 1)
        order = _by_promise(design, used, target, weight)[:2]
        tried = [(*refit([*used, at], weight), at) for at in order]
        passes += len(inputs) + 4 * _ITERATIONS * len(tried)
        best = min(tried, key=lambda own: own[0], default=None)
        if best is None or best[0] > least - term_price:
            break
        (least, factors, value), used = best[:3], [*used, best[3]]
    terms = [
        (factor / readings[inputs[at - 1]].std(), inputs[at - 1])
        for factor, at in zip(factors[1:], used[1:], strict=True)
    ]
    return centred_formula(factors[0], terms, readings, step), passes


def _by_promise(design: Floats, used: list[int], target: Floats, weight: Floats) -> list[int]:
    """The other columns, by how much each would lower the weighted squared error."""
    columns = np.column_stack([design, target]) * np.sqrt(weight / weight.sum())[:, None]
    products = columns.T @ columns
    products -= products[:, used] @ np.linalg.pinv(products[np.ix_(used, used)]) @ products[used]
    size = np.diag(products)[:-1]
    gain = products[-1, :-1] ** 2 / np.maximum(size, 1e-9)
    return [int(at) for at in np.argsort(-gain.round(12), kind="stable") if size[at] > 1e-6]
