"""From batches of worlds to the solver's tables, with one pattern for all of them."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from mcbrl_ppl._compile.batch import Batch, Noun, called, require_same_spec, stack_worlds
from mcbrl_ppl._compile.ending import longest_run_of_tables, require_ending
from mcbrl_ppl._compile.entries import Reader
from mcbrl_ppl._compile.identifiability import is_blind
from mcbrl_ppl._compile.joining import join_listed
from mcbrl_ppl._compile.merging import Merger, Part
from mcbrl_ppl._compile.reward_warnings import TRAPS
from mcbrl_ppl._compile.written_rewards import RewardCollector, RewardFacts
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.outcome_list import Outcome, OutcomeList
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import MCBRLError, counted, warn
from mcbrl_ppl._support.machine import require_memory
from mcbrl_solver.base.arrays import Floats, members
from mcbrl_solver.problem.outcomes import Outcomes
from mcbrl_solver.problem.pairs import Pairs
from mcbrl_solver.problem.tables import Tables


def tabulate(
    batches: Iterable[Batch], count: int, noun: Noun, weights: Floats | None = None
) -> tuple[ModelSpec, Tables, RewardFacts]:
    spec, tables, rewards = _joined(batches, count, noun, weights)
    require_ending(spec, tables, noun)
    return spec, tables, rewards


def _joined(
    batches: Iterable[Batch], count: int, noun: Noun, weights: Floats | None = None
) -> tuple[ModelSpec, Tables, RewardFacts]:
    require_memory(8.0 * count, f"A problem of {count:,} worlds", "Use fewer samples.")
    weights, batches = np.full(count, 1 / count) if weights is None else weights, iter(batches)
    first = next(batches)
    if first.pattern is None:
        return _join_tables(chain([first], batches), count, noun, weights)
    spec, tables, rewards = join_listed(chain([first], batches), count, noun, weights)
    if _is_users_own(noun) and is_blind(tables):
        warn(
            "The worlds differ, but nothing that the agent sees can tell them apart, so it cannot "
            "learn. It does not see rewards, or the sites in a step. Return what it should see as "
            "Step(…, observation=outcome)."
        )
    could_move = spec.variables and any(len(values) > 1 for values in spec.variables.values)
    if _is_users_own(noun) and count > 1 and could_move and len(spec.states) == 1:
        warn(
            f"No run ever leaves the start, {spec.states[0]!r}. Each variable starts at its first "
            "value, unless Dynamics is given start=."
        )
    return spec, tables, rewards


def _is_users_own(noun: Noun) -> bool:
    """Worlds under any other noun follow some that were warned about."""
    return not isinstance(noun, str) or noun in ("draw", "world")


def _join_tables(
    batches: Iterable[Batch], count: int, noun: Noun, weights: Floats
) -> tuple[ModelSpec, Tables, RewardFacts]:
    parts: dict[str, list[Part]] = {"transition": [], "reward": [], "observation": [], "start": []}
    low, high, done, rewards_differ = np.inf, -np.inf, 0, False
    written, traps = RewardCollector(count), list(TRAPS) if _is_users_own(noun) else []
    for batch in batches:
        if not done:
            first = batch
            # A batch of one world does not show which of its arrays use a draw.
            shared = {"transition", "transition index", "start"} if batch.size > 1 else set()
        shared = {name for name in shared if _shares(first, batch, name)}
        require_same_spec(first.spec, batch.spec, called(noun, done))
        reader = Reader(batch, noun, done)
        entries = {"transition": reader.distribution("transition")}
        entries["reward"], limits = reader.rewards(entries["transition"])
        for name in ("observation", "start"):
            if not done or not _shares(first, batch, name) or batch.spec.available is not None:
                entries[name] = reader.distribution(name, entries["transition"])
        for name, found in parts.items():
            part = Part.of(entries[name], 0) if name in entries else found[0]
            found.append(part._replace(size=batch.size))
        if not done:
            _require_room(batch.spec, [found[0] for found in parts.values()], count)
        low, high = min(low, limits[0]), max(high, limits[1])
        same_rewards = _shares(first, batch, "reward")
        rewards_differ = rewards_differ or not same_rewards
        written.add(reader, same_rewards)
        for trap in [] if done and same_rewards else traps.copy():
            if message := trap(reader):
                warn(message)
                traps.remove(trap)
        done += batch.size

    spec = first.spec
    num_states, num_rows, pairs = len(spec.states), spec.mask.size, Pairs.where(spec.is_pair)
    outcomes = Outcomes.of_moves(
        pairs,
        Merger(parts["transition"]).table(num_rows, num_states),
        Merger(parts["reward"], absent_is_free=True).table(num_rows, num_states),
        Merger(parts["observation"]).table(num_rows, spec.num_observations),
    )
    tables = Tables(
        pairs,
        outcomes,
        spec.objective,
        spec.num_observations,
        Merger(parts["start"]).table(1, num_states),
        spec.visible_of_state,
        weights,
    )
    index = first.arrays.get("transition index") if "transition index" in shared else None
    steps = longest_run_of_tables(spec, tables, shared, None if index is None else index[0])
    facts = RewardFacts((float(low), float(high)), rewards_differ, written.result(), steps)
    return spec, tables, facts


def outcomes_of(world: World, state: Label, action: Label) -> OutcomeList:
    spec, tables, _ = _joined(stack_worlds([world], "this world"), 1, "this world")
    state, action = spec.states.number(state), spec.actions.number(action)
    if not spec.mask[state, action] and not spec.is_terminal[state]:
        raise MCBRLError(f"There is no step with {spec.unavailable(tables.visible[state], action)}")
    if (pair := tables.pairs.number[state, action]) < 0:
        return OutcomeList()
    prob, reward, arrivals = tables.outcomes
    own, seen = np.arange(*prob.start[pair : pair + 2]), arrivals.observation
    obs_entry, at = members(seen.start, prob.column[own])
    arrival, labels = prob.column[own[at]], spec.observations or (None,)
    return OutcomeList.of(
        map(
            Outcome,
            (prob.values(own[at]) * seen.values(obs_entry))[:, 0].tolist(),
            (spec.states[state] for state in arrivals.state[arrival]),
            (labels[column] for column in seen.column[obs_entry]),
            reward.values(own[at])[:, 0].tolist(),
            arrivals.ends[arrival].tolist(),
        )
    )


def _shares(first: Batch, other: Batch, table: str) -> bool:
    """Whether every world of both batches has the same table."""
    pairs: list[tuple[Any, Any]] = [
        (first.arrays.get(name), other.arrays.get(name)) for name in (table, f"{table} index")
    ]
    return all(
        (mine is None and theirs is None)
        or (
            mine is not None
            and len(mine) == 1
            and theirs is not None
            and np.array_equal(mine, theirs, True)
        )
        for mine, theirs in pairs
    )


def _require_room(spec: ModelSpec, parts: list[Part], count: int) -> None:
    # Three copies of the tables while merging; the solver's first bounds hold about eight arrays
    # over states and actions.
    numbers = 3 * sum(len(part.table.pool) for part in parts)
    numbers += 8 * len(spec.states) * len(spec.actions)
    require_memory(
        8.0 * numbers * count, f"A problem of {counted(count, 'world')}", "Use fewer samples."
    )
