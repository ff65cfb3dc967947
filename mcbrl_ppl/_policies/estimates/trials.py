"""Comparing decision lists by simulation, on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_ppl._policies.estimates.lists import Actions, Linear, Rules, inputs_of, terms_of
from mcbrl_ppl._policies.estimates.worlds import SearchWorlds
from mcbrl_ppl._policies.simulated_values import RunDesign
from mcbrl_solver.acting.rule_runs import KINDS, FlatRules, Histories, Runs, run_rules
from mcbrl_solver.base.arrays import Floats, Ints, offsets
from mcbrl_solver.base.workers import Stopped, Workers

_LEAST_WEIGHT = 0.25  # from there on, runs are thinned out and keep their weight
_BATCH_ENTRIES = 1 << 16  # numbers in the beliefs of runs that may share them, to stay in cache…
_SHARED_ENTRIES = 1 << 21  # …and where states are hidden, so that sharing saves more than that
_FEWEST_RUNS = 8
_GROWTH = 8  # of a block between two trials of its size
_HIDDEN_FACTOR = 2.5  # beliefs about hidden states are dear, and larger blocks share more of them
_CALL_COST = 1.5e5  # counted nanoseconds in Python


class Trials:
    """Scores lists on blocks of runs, and counts the work. A list's *loss* is its sum of gaps."""

    def __init__(
        self,
        worlds: SearchWorlds,
        config: EstimateConfig,
        rng: np.random.Generator,
        workers: Workers,
        progress: Callable[[float], float] = lambda share: share,
    ) -> None:
        """`progress` is told the share of the work that is spent, and may answer a larger one."""
        self.worlds, self.actions, self.work = worlds, Actions.of(worlds.problem), worlds.work
        self._config, self._rng, self._workers, self._progress = config, rng, workers, progress
        objective = worlds.problem.tables.objective
        discount, steps = objective.discount, objective.horizon
        if steps is None:
            discount = min(discount, 1 - 1 / config.longest_reach)
            steps = math.ceil(10 / (1 - discount))
        self.discounts: Floats = discount ** np.arange(steps, dtype=float)  # [step]
        self._size = _FEWEST_RUNS
        self._blocks: list[Runs] = []
        self._scores: dict[Rules, list[Floats]] = {}

    def size_blocks(self, *typical: Rules) -> None:
        """Give blocks as many runs as their work allows, for the dearest of these lists."""
        config, self._size = self._config, _FEWEST_RUNS
        allowed = config.block_work * (_HIDDEN_FACTOR if self.worlds.arrays.places > 1 else 1)
        while True:
            block = self._block()
            work = max(self.run(rules, block)[1] for rules in typical)
            wanted = self._size * min(allowed / work, _GROWTH)
            self._size, before = int(np.clip(wanted, _FEWEST_RUNS, config.most_runs)), self._size
            if self._size < 2 * before:
                return self.renew()

    def renew(self) -> None:
        """Draw new runs, so that a list gains nothing by having been tuned to the old ones."""
        self._blocks, self._scores = [], {}

    def runs(self, lengths: Ints, step_weight: Floats) -> Runs:
        design = RunDesign.spread(self.worlds.arrays.weights, len(lengths), self._rng)
        return Runs(*design, lengths, step_weight)

    def evenly(self, count: int) -> Floats:
        """One number from each of `count` equal parts of [0, 1), in a random order."""
        return (self._rng.permutation(count) + self._rng.random(count)) / count

    def run(self, rules: Rules, runs: Runs, last: Histories | None = None) -> tuple[Floats, float]:
        found = self._run(flat_rules(rules, self.actions), runs, last)
        self.work += found[1] + _CALL_COST
        return found

    def has(self, share: float) -> bool:
        """Whether less than this share of the work is spent."""
        return self._progress(self.work / self._config.work) < share

    def rough_loss(self, rules: Rules) -> float:
        return float(self._losses(rules, self._config.blocks[0]).mean())

    def fresh_loss(self, rules: Rules) -> tuple[float, float]:
        """The loss on new runs, and its standard error. It ignores the limit on work."""
        flat = flat_rules(rules, self.actions)
        blocks = [self._block() for _ in range(self._config.blocks[-1])]
        losses = np.concatenate(self._workers.map(lambda own: self._run(flat, own)[0], blocks))
        return float(losses.mean()), float(losses.std() / math.sqrt(len(losses)))

    def gains(self, new: Rules, old: Rules, needed: float, errors: float, fine: float) -> bool:
        """Whether `new` loses less than `old`, by `needed` plus so many standard errors.

        It stops early where the answer is clear, or the standard error is below `fine`.
        """
        for blocks in self._config.blocks:
            gain = self._losses(old, blocks) - self._losses(new, blocks)
            excess, error = gain.mean() - needed, gain.std() / math.sqrt(len(gain))
            if error < fine:
                return bool(excess > errors * error)
            last_error = error * math.sqrt(blocks / self._config.blocks[-1])
            excess, doubt = excess - errors * last_error, math.sqrt(error**2 - last_error**2)
            if not -doubt <= excess <= 2.5 * doubt:
                break
        return bool(excess > 0)

    def _block(self) -> Runs:
        weight = np.maximum(self.discounts, _LEAST_WEIGHT)
        lengths = np.searchsorted(-self.discounts / weight, -self.evenly(self._size))
        return self.runs(np.maximum(lengths, 1), weight)

    def _losses(self, rules: Rules, blocks: int) -> Floats:
        """[run of the first blocks]"""
        self._blocks += [self._block() for _ in range(len(self._blocks), blocks)]
        known = self._scores.setdefault(rules, [])
        if waiting := self._blocks[len(known) : blocks]:
            if not self.has(1):
                raise Stopped
            flat = flat_rules(rules, self.actions)
            for scores, work in self._workers.map(lambda own: self._run(flat, own), waiting):
                known.append(scores)
                self.work += work + _CALL_COST
        return np.concatenate(known[:blocks])

    def _run(
        self, flat: FlatRules, runs: Runs, last: Histories | None = None
    ) -> tuple[Floats, float]:
        arrays, count = self.worlds.arrays, len(runs.world)
        entries = arrays.places * len(arrays.weights)
        batch = max((_SHARED_ENTRIES if arrays.places > 1 else _BATCH_ENTRIES) // entries, 1)
        last = last or Histories.empty(arrays, count, keeps_beliefs=False)
        found = run_rules(arrays, flat, runs, min(batch, count), last, self._workers.stop_flag)
        self._workers.raise_if_stopped()
        return found


def flat_rules(rules: Rules, actions: Actions) -> FlatRules:
    """No condition may have a set of several values, and no estimate may be undefined."""
    inputs = inputs_of(rules)
    tests = [condition for rule in rules for condition in rule.conditions]
    action, formula = np.full(len(rules), -1), np.zeros((len(rules), len(inputs) + 1))
    for at, rule in enumerate(rules):
        if isinstance(rule.outcome, Linear):
            formula[at, -1] = rule.outcome.constant
        else:
            action[at] = rule.outcome
        for coefficient, own in terms_of(rule):
            formula[at, inputs.index(own)] += coefficient
    return FlatRules(
        np.array([KINDS.index(own.kind) for own in inputs], np.int64),
        offsets(np.array([len(own.values) for own in inputs], np.int64)),
        np.concatenate([np.zeros(0), *(own.values for own in inputs)]),
        offsets(np.array([len(rule.conditions) for rule in rules])),
        np.array([inputs.index(test.input) for test in tests], np.int64),
        np.array([test.ranges() for test in tests]).reshape(len(tests), 2),
        np.array([test.operator == "≠" for test in tests], bool),
        action,
        formula,
        *actions,
    )
