"""The compiler: from batches of worlds to the solver's tables, with one pattern for all."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcbrl_ppl._compile.batch import Batch, Noun
from mcbrl_ppl._compile.config import CompileConfig
from mcbrl_ppl._compile.ending import longest_run, require_ending
from mcbrl_ppl._compile.joining import Joiner, LastLayout
from mcbrl_ppl._compile.metrics import Metric, joined_metrics, marked_final
from mcbrl_ppl._compile.outcomes import OutcomeBatch, outcome_batches
from mcbrl_ppl._compile.warnings import learning_warnings
from mcbrl_ppl._compile.written_rewards import RewardCollector, RewardFacts
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import counted, warn
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.problem.tables import Tables


class Tabulated(NamedTuple):
    """What the compiler makes of some worlds."""

    spec: ModelSpec
    tables: Tables
    rewards: RewardFacts
    metrics: dict[str, Metric]


def tabulate(
    batches: Iterable[Batch],
    count: int,
    noun: Noun,
    weights: Floats | None = None,
    layout: LastLayout | None = None,
) -> Tabulated:
    """Check and join `count` worlds, which are equally likely unless `weights` are given."""
    require_memory(8.0 * count, f"A problem of {count:,} worlds", "Use fewer samples.")
    # Worlds under any other noun follow some that were warned about.
    warns = not isinstance(noun, str) or noun in ("draw", "world")
    joiner, metrics = Joiner(layout), []
    rewards = RewardCollector(count, config_of(CompileConfig).most_written)
    for number, batch in enumerate(outcome_batches(batches, noun)):
        if not number:
            spec = batch.spec
            _require_room(batch, count)
        joiner.add(batch)
        rewards.add(batch.rewards)
        metrics.append(batch.metrics)
        for message in batch.warnings if warns else ():
            warn(message)
    weights = np.full(count, 1 / count) if weights is None else weights
    tables, amounts = joiner.tables(spec, weights)
    for message in learning_warnings(spec, tables) if warns else ():
        warn(message)
    require_ending(spec, tables, noun)
    facts = rewards.facts(tables, longest_run(spec, batch.prior_pattern))
    joined = joined_metrics(spec, tables, amounts, metrics, warns)
    return Tabulated(spec, tables, facts, marked_final(joined, spec, batch.prior_pattern))


def _require_room(first: OutcomeBatch, count: int) -> None:
    # Joining holds three copies of the pools, and the solver's first bounds about eight arrays
    # over states and actions.
    pools = [first.pools.prob, first.pools.reward, *first.pools.metrics]
    pools += [first.sensor.table.pool] if first.sensor else []
    needed = 8.0 * count * (3 * sum(map(len, pools)) + 8 * first.spec.mask.size)
    require_memory(needed, f"A problem of {counted(count, 'world')}", "Use fewer samples.")
