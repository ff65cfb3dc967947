"""From tables to their space of beliefs."""

from dataclasses import replace

import numpy as np

from mcbrl_solver.base.arrays import Ints, members, offsets, owners
from mcbrl_solver.beliefs.contexts import find_contexts
from mcbrl_solver.beliefs.space import Links, Space, Wiring
from mcbrl_solver.problem.endings import ending_at, idle_states
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


def build_space(tables: Tables) -> Space:
    return staged(one_stage(tables))


def without_stages(tables: Tables, reach: float | None = None) -> Space:
    """That of an endless task like this one. It has the same contexts as the first stage."""
    return one_stage(replace(tables, objective=tables.objective.endless(reach)))


def with_endings_found(space: Space) -> Space:
    """The same contexts, branches and values, but no mass goes on to where nothing is earned.

    Beliefs that differ only in that mass then become equal, and the upper bound can merge them.
    """
    is_idle = idle_states(space.tables)
    tables = ending_at(space.tables, is_idle)
    if tables is space.tables:
        return space
    contexts, sightings = space.contexts, space.wiring.sightings
    context = contexts.of_signal[space.branch_signal][owners(sightings.start)]
    goes_on = ~is_idle[contexts.state[contexts.start[context] + sightings.head]]
    wiring = space.wiring._replace(
        leak=float(tables.objective.per_step(1.0)),
        sightings=sightings._replace(scale=sightings.scale * goes_on),
    )
    return replace(space, tables=tables, wiring=wiring, is_idle=is_idle)


def one_stage(tables: Tables) -> Space:
    """Its branches lead back to its own contexts, as they do without a horizon."""
    contexts, pairs, reward = find_contexts(tables), tables.pairs, tables.mean_reward
    chance, arrivals = tables.valued_moves, tables.outcomes.arrivals
    first_pair = pairs.start[contexts.state]  # [slot]
    choice_start = offsets(pairs.counts[contexts.state[contexts.start[:-1]]])
    choice_context, num_choices = owners(choice_start), int(choice_start[-1])
    option = np.arange(num_choices) - choice_start[choice_context]
    slot, choice = members(contexts.start, choice_context)
    cell_pair = first_pair[slot] + option[choice]
    cell_start = offsets(np.diff(contexts.start)[choice_context])

    move, cell = members(chance.start, cell_pair)
    goes_on = ~arrivals.ends[chance.column[move]]
    move, cell = move[goes_on], cell[goes_on]
    choice = choice[cell]
    reached, which = np.unique(
        choice * len(arrivals.state) + chance.column[move], return_inverse=True
    )
    reached_choice, arrival = np.divmod(reached, max(len(arrivals.state), 1))
    num_arrivals = np.bincount(reached_choice, minlength=num_choices)
    place = np.arange(len(reached)) - offsets(num_arrivals)[reached_choice]
    moves = _links(num_choices, choice, cell - cell_start[choice], place[which], chance, move, 0)

    observation, shift = arrivals.observation, len(chance.pool)
    sighting, owner = members(observation.start, arrival)
    state = arrivals.state[arrival[owner]]
    signal = tables.visible[state] * tables.num_observations + observation.column[sighting]
    branches, branch = np.unique(
        reached_choice[owner] * tables.num_signals + signal, return_inverse=True
    )
    branch_choice, branch_signal = np.divmod(branches, tables.num_signals)
    head = contexts.slots(contexts.of_signal[signal], state)
    sightings = _links(len(branches), branch, place[owner], head, observation, sighting, shift)

    num_branches = np.bincount(branch_choice, minlength=num_choices)
    wiring = Wiring(
        discount=float(tables.objective.discount),
        leak=float(tables.objective.per_step(1.0)),
        pool=np.concatenate([chance.pool, observation.pool, reward.pool]),
        context_start=contexts.start,
        choice_start=choice_start,
        cell_start=cell_start,
        reward_source=reward.source[cell_pair] + shift + len(observation.pool),
        reward_scale=reward.scale[cell_pair],
        moves=moves,
        num_arrivals=num_arrivals,
        branch_start=offsets(num_branches),
        branch_context=contexts.of_signal[branch_signal],
        sightings=sightings,
        widest=int(max(np.diff(contexts.start).max(initial=1), num_arrivals.max(initial=1))),
        most_choices=int(np.diff(choice_start).max(initial=1)),
        most_branches=int(num_branches.max(initial=1)),
        is_direct=False,
        is_plain=False,
    )
    wiring = _shortened(wiring)
    choice_action = pairs.action[cell_pair[cell_start[:-1]]]
    return Space(tables, contexts, wiring, choice_context, choice_action, cell_pair, branch_signal)


def _shortened(wiring: Wiring) -> Wiring:
    """Direct, unless that takes many more links, or one that weighs by two rows of the pool."""
    moves, sightings = wiring.moves, wiring.sightings
    first_arrival, branch = offsets(wiring.num_arrivals), owners(sightings.start)
    arrival = first_arrival[owners(moves.start)] + moves.head
    seen = first_arrival[owners(wiring.branch_start)[branch]] + sightings.tail
    counts = np.bincount(arrival, minlength=first_arrival[-1])
    if counts[seen].sum() > len(arrival) + len(seen) + first_arrival[-1]:
        return wiring
    place, sighting = members(offsets(counts), seen)
    move = np.argsort(arrival, kind="stable")[place]
    if ((moves.source[move] > 0) & (sightings.source[sighting] > 0)).any():
        return wiring
    links = Links(
        offsets(np.bincount(branch[sighting], minlength=len(wiring.branch_context))),
        moves.tail[move],
        sightings.head[sighting],
        moves.source[move] + sightings.source[sighting],
        moves.scale[move] * sightings.scale[sighting],
    )
    cells, sizes = wiring.cell_start, np.diff(wiring.cell_start)
    slot = (np.arange(cells[-1]) - cells[owners(cells)]).astype(np.uint32)
    return wiring._replace(
        moves=Links(cells, slot, slot, 0 * slot, np.ones(len(slot))),
        num_arrivals=sizes,
        sightings=links,
        widest=int(sizes.max(initial=1)),
        is_direct=True,
        is_plain=bool((sizes == 1).all() and (np.diff(links.start) == 1).all()),
    )


def staged(space: Space) -> Space:
    """One stage, repeated for each step of the horizon."""
    wiring, horizon = space.wiring, space.tables.objective.horizon
    if horizon is None:
        return space

    def repeated(start: Ints) -> Ints:
        return offsets(np.tile(np.diff(start), horizon))

    def at_stages(context: Ints, first: int) -> Ints:
        return space.at_stage(context[None], np.arange(first, horizon)[:, None]).ravel()

    branch_context = at_stages(wiring.branch_context, 1)
    wiring = wiring._replace(
        context_start=repeated(wiring.context_start),
        choice_start=repeated(wiring.choice_start),
        cell_start=repeated(wiring.cell_start),
        branch_start=np.minimum(repeated(wiring.branch_start), len(branch_context)),
        branch_context=branch_context,
    )
    return replace(
        space,
        wiring=wiring,
        choice_context=at_stages(space.choice_context, 0),
        choice_action=np.tile(space.choice_action, horizon),
    )


def _links(
    num_groups: int, group: Ints, tail: Ints, head: Ints, table: Table, entry: Ints, shift: int
) -> Links:
    """`shift` is where the table's pool begins within the wiring's."""
    order = np.argsort(group, kind="stable")
    source = table.source[entry[order]]
    return Links(
        offsets(np.bincount(group, minlength=num_groups)),
        tail[order].astype(np.uint32),
        head[order].astype(np.uint32),
        np.where(source > 0, source + shift, 0).astype(np.uint32),
        table.scale[entry[order]],
    )
