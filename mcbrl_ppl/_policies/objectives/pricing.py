"""Worlds whose reward is a weighted sum of the reward and some metrics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.written_rewards import RewardFacts
from mcbrl_solver.base.arrays import Floats, offsets
from mcbrl_solver.problem.objective import Objective
from mcbrl_solver.problem.outcomes import Arrivals, Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables

Factor = float | Floats  # the same in every world, or [world]


def priced(problem: Problem, reward: Factor, metrics: Mapping[str, Factor]) -> Problem:
    """The same worlds, in which a policy's value is this weighted sum of its value and its totals.

    The result shows the agent what the original does, so a graph serves in both. It has no source.
    """
    tables = problem.tables
    terms: list[tuple[Factor, Table]] = [(reward, tables.outcomes.reward)]
    lasting: list[tuple[Factor, Table]] = []  # not discounted, though the reward is
    for name, factor in metrics.items():
        if np.any(factor):
            is_lasting = name in problem.spec.undiscounted and tables.objective.discount < 1
            (lasting if is_lasting else terms).append((factor, problem.metric(name).table))
    if tables.final_reward is not None:
        tables = replace(tables, final_reward=_summed([(reward, tables.final_reward)]))
    if lasting:
        tables = _with_hidden_discount(tables, _summed(terms + lasting), _summed(lasting))
    else:
        tables = replace(tables, outcomes=tables.outcomes._replace(reward=_summed(terms)))
    paid = tables.outcomes.reward
    ends = np.concatenate(
        [paid.scale * f(paid.pool, axis=1)[paid.source] for f in (np.min, np.max)]
    )
    limits = float(ends.min(initial=0)), float(ends.max(initial=0))
    return replace(
        problem.without_source(),
        spec=replace(
            problem.spec, discount=tables.objective.discount, reward_range=None, value_range=None
        ),
        tables=tables,
        rewards=RewardFacts(limits, True, longest_run=problem.rewards.longest_run),
        metrics={},
    )


def _summed(terms: list[tuple[Factor, Table]]) -> Table:
    """Σ factor · table, for tables on the same entries. Like entries share a row of the pool."""
    keys = np.column_stack([part for _, own in terms for part in (own.source, own.scale)])
    _, first, kind = np.unique(keys, True, True, axis=0)
    rows, kind = np.arange(len(first)), kind.ravel()
    values = np.sum([factor * own.values(first) for factor, own in terms], axis=0)
    found = Table.from_entries(len(rows), rows, rows, values)
    return terms[0][1]._replace(source=found.source[kind], scale=found.scale[kind], pool=found.pool)


def _with_hidden_discount(tables: Tables, early: Table, late: Table) -> Tables:
    """Undiscounted tables in which a run is paid `early` until a hidden switch, and then `late`.

    The switch comes with probability 1 − γ after each step, so step t is early with probability
    γᵗ. Nothing shows it, so no policy can act on it. State s + S is state s after the switch.
    """
    prob, _, arrivals = tables.outcomes
    discount, pair, count = tables.objective.discount, tables.outcomes.pair, len(arrivals.state)
    # Each outcome comes three times: before the switch, with it, and after it.
    row = np.concatenate([pair, pair, pair + tables.pairs.size])
    column = np.concatenate([prob.column, prob.column + count, prob.column + count])
    share = np.repeat([discount, 1 - discount, 1.0], len(pair))
    kept = np.flatnonzero(share)
    kept = kept[np.argsort(row[kept], kind="stable")]
    entries = offsets(np.bincount(row[kept], minlength=2 * tables.pairs.size)), column[kept]
    late_source = np.where(late.source > 0, late.source + len(early.pool) - 1, 0)
    reward = Table(
        *entries,
        np.concatenate([early.source, early.source, late_source])[kept],
        np.concatenate([early.scale, early.scale, late.scale])[kept],
        np.concatenate([early.pool, late.pool[1:]]),
    )
    source, scale = np.tile(prob.source, 3), np.tile(prob.scale, 3) * share
    shown = arrivals.observation
    arrivals = Arrivals(
        np.concatenate([arrivals.state, arrivals.state + tables.num_states]),
        np.tile(arrivals.action, 2),
        np.tile(arrivals.ends, 2),
        Table(
            offsets(np.tile(np.diff(shown.start), 2)),
            np.tile(shown.column, 2),
            np.tile(shown.source, 2),
            np.tile(shown.scale, 2),
            shown.pool,
        ),
    )
    if (final := tables.final_reward) is not None:  # which is paid only before the switch
        states = np.arange(2 * tables.num_states)
        paid = np.append(final.source, 0 * final.source), np.append(final.scale, 0 * final.scale)
        final = Table(2 * final.start, states, *paid, final.pool)
    return replace(
        tables,
        final_reward=final,
        pairs=Pairs.where(np.tile(tables.pairs.number >= 0, (2, 1))),
        outcomes=Outcomes(Table(*entries, source[kept], scale[kept], prob.pool), reward, arrivals),
        objective=Objective(1.0, tables.objective.horizon),
        visible=np.tile(tables.visible, 2),
    )
