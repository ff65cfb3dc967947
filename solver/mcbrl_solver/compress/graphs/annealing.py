"""Choices that are relaxed to probabilities, climb a gradient, and slowly freeze."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.compress.graphs import tuning
from mcbrl_solver.problem.objective import Objective


def sweeps_per_step(objective: Objective, *, is_first: bool = False) -> int:
    sweeps = int(np.clip(objective.total(tuning.TRACKING), *tuning.SWEEPS))
    return sweeps * (tuning.FIRST_SWEEPS if is_first else 1)


class Annealing:
    """Adam on logits, with one choice along the last axis. `bias` is added to them throughout."""

    def __init__(self, logits: Floats, bias: Floats, steps: int, scale: float, heat: float) -> None:
        self._logits, self._bias, self._heat = logits, bias, heat
        self._flat, self._step, self._steps = tuning.FLAT_SLOPE * scale, 0, steps
        self._mean, self._square = np.zeros((2, *logits.shape))

    def probs(self) -> Floats:
        whole = self._logits + self._bias
        weights: Floats = np.exp(whole - whole.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def climb(self, probs: Floats, gradient: Floats) -> None:
        """`gradient` is with respect to the probabilities."""
        slope = probs * (gradient - (probs * gradient).sum(axis=-1, keepdims=True))
        self._mean += tuning.SLOPE_UPDATE * (slope - self._mean)
        self._square += tuning.SQUARE_UPDATE * (slope**2 - self._square)
        self._logits += tuning.LEARNING_RATE * self._mean / (np.sqrt(self._square) + self._flat)
        # Without annealing everything would collapse to a constant action.
        self._step += 1
        cooled = self._step / (tuning.COOLING_SHARE * self._steps)
        factor = 1 - self._heat * (1 - cooled) if cooled < 1 else tuning.FREEZING
        self._logits -= (self._logits + self._bias).max(axis=-1, keepdims=True)
        self._logits = np.maximum(self._logits * factor, tuning.LEAST_LOGIT)

    def best(self) -> Ints:
        return (self._logits + self._bias).argmax(axis=-1)
