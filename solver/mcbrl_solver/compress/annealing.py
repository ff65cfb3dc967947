"""Annealed gradient ascent on discrete choices that are relaxed to probabilities.

The exact gradient of a policy's value is occupancy × value. Graphs and rules each bring a kernel
that tracks both by a few sweeps after each step, in place of solving for them. One kernel cannot
serve both. That for graphs cannot change actions. That for rules tries every action and mixes the
modes on every link: on `ricker` it has 231 backups and 3,717 mixtures where a graph has 21 of each.
"""

from collections.abc import Callable

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.compress.config import OptimiserConfig
from mcbrl_solver.compress.scale import value_spread


class RelaxedChoices:
    """The logits of some choices, each along the last axis, with the moments that Adam keeps.

    `bias` is added to the logits throughout. They stay as they are for the first `held` steps.
    """

    def __init__(self, logits: Floats, bias: Floats, heat: float, held: float = 0) -> None:
        self._logits, self._bias, self._heat, self.held = logits, bias, heat, held
        self._mean, self._square = np.zeros((2, *logits.shape))
        self._step = 0

    def probs(self) -> Floats:
        whole = self._logits + self._bias
        weights: Floats = np.exp(whole - whole.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def climb(self, slope: Floats, steps: int, scale: float, config: OptimiserConfig) -> None:
        """Take one of so many steps. `slope` is the gradient with respect to the logits."""
        self._mean += config.moment_updates[0] * (slope - self._mean)
        self._square += config.moment_updates[1] * (slope**2 - self._square)
        spread = np.sqrt(self._square) + config.epsilon * scale
        self._logits += config.learning_rate * self._mean / spread
        # Without annealing everything would collapse to a constant action.
        self._step += 1
        cooled = self._step / (config.cooling_share * steps)
        factor = 1 - self._heat * (1 - cooled) if cooled < 1 else config.freezing
        self._logits -= (self._logits + self._bias).max(axis=-1, keepdims=True)
        self._logits = np.maximum(self._logits * factor, config.least_logit)

    def best(self) -> Ints:
        return (self._logits + self._bias).argmax(axis=-1)


def anneal(
    space: Space, size: int, groups: list[RelaxedChoices], gradients: Callable[..., list[Floats]],
    config: OptimiserConfig, workers: Workers,
) -> list[Ints]:  # fmt: skip
    """The rounded choices after an ascent, for a policy with `size` nodes or modes.

    `gradients(sweeps, *probs)` gives the value's gradient in each group's probabilities.
    """
    steps, sweeps = _schedule(space, size, config)
    scale = value_spread(space.tables)
    for step in range(steps):
        if workers.stopped:
            break
        all_probs = [group.probs() for group in groups]
        found = gradients(sweeps if step else sweeps * config.first_sweeps, *all_probs)
        for group, probs, gradient in zip(groups, all_probs, found, strict=True):
            if step >= group.held:
                slope = probs * (gradient - (probs * gradient).sum(axis=-1, keepdims=True))
                group.climb(slope, steps, scale, config)
    return [group.best() for group in groups]


def num_steps(size: int, config: OptimiserConfig) -> int:
    fewest, per_node, most = config.steps
    return min(fewest + per_node * size, most)


def sweeping_cost(
    space: Space, size: int, backups: float, mixed: Ints, config: OptimiserConfig
) -> float:
    """The cost of an ascent, if in a sweep each node pays `backups` and mixes these supports."""
    steps, sweeps = _schedule(space, size, config)
    entries = space.sizes[mixed].sum() * space.tables.num_worlds
    mixing = entries * (config.mixing_cost[0] + config.mixing_cost[1] * size)
    return float(steps * 2 * sweeps * size * (backups + mixing))


def _schedule(space: Space, size: int, config: OptimiserConfig) -> tuple[int, int]:
    """The number of steps, and of sweeps in each."""
    sweeps = np.clip(space.tables.objective.total(config.sweep_share), *config.sweeps)
    return num_steps(size, config), int(sweeps)
