"""From tables to their space of beliefs."""

from dataclasses import replace

import numpy as np

from mcbrl_solver.base.arrays import Ints, members, offsets, owners
from mcbrl_solver.beliefs.space import Links, Space, SparseLayout
from mcbrl_solver.beliefs.supports import find_supports
from mcbrl_solver.problem.endings import ending_at, idle_states
from mcbrl_solver.problem.table import Table
from mcbrl_solver.problem.tables import Tables


def build_space(tables: Tables) -> Space:
    return staged(one_stage(tables))


def without_stages(tables: Tables, reach: float | None = None) -> Space:
    """The space of a like task without a horizon. Its supports are those of the first stage."""
    return one_stage(replace(tables, objective=tables.objective.endless(reach)))


def with_endings_found(space: Space) -> Space:
    """The same supports, branches and values, but no mass goes on to where nothing is earned.

    Beliefs that differ only in that mass then become equal, and the upper bound can merge them.
    """
    is_idle = idle_states(space.tables)
    tables = ending_at(space.tables, is_idle)
    if tables is space.tables:
        return space
    supports, obs_entries = space.supports, space.layout.obs_entries
    support = supports.of_full_obs[space.branch_full_obs][owners(obs_entries.start)]
    goes_on = ~is_idle[supports.state[supports.start[support] + obs_entries.head]]
    layout = space.layout._replace(
        leak=float(tables.objective.per_step(1.0)),
        obs_entries=obs_entries._replace(scale=obs_entries.scale * goes_on),
    )
    return replace(space, tables=tables, layout=layout, is_idle=is_idle)


def one_stage(tables: Tables) -> Space:
    """The space of one step, whose branches lead back to its own supports."""
    supports, pairs, reward = find_supports(tables), tables.pairs, tables.mean_reward
    prob, arrivals = tables.valued_moves, tables.outcomes.arrivals
    first_pair = pairs.start[supports.state]  # [slot]
    choice_start = offsets(pairs.counts[supports.state[supports.start[:-1]]])
    choice_support, num_choices = owners(choice_start), int(choice_start[-1])
    option = np.arange(num_choices) - choice_start[choice_support]
    slot, choice = members(supports.start, choice_support)
    cell_pair = first_pair[slot] + option[choice]
    cell_start = offsets(np.diff(supports.start)[choice_support])

    move, cell = members(prob.start, cell_pair)
    goes_on = ~arrivals.ends[prob.column[move]]
    move, cell = move[goes_on], cell[goes_on]
    choice = choice[cell]
    reached, which = np.unique(
        choice * len(arrivals.state) + prob.column[move], return_inverse=True
    )
    reached_choice, arrival = np.divmod(reached, max(len(arrivals.state), 1))
    num_arrivals = np.bincount(reached_choice, minlength=num_choices)
    place = np.arange(len(reached)) - offsets(num_arrivals)[reached_choice]
    moves = _links(num_choices, choice, cell - cell_start[choice], place[which], prob, move, 0)

    observation, shift = arrivals.observation, len(prob.pool)
    obs_entry, owner = members(observation.start, arrival)
    state = arrivals.state[arrival[owner]]
    full_obs = tables.visible[state] * tables.num_observations + observation.column[obs_entry]
    branches, branch = np.unique(
        reached_choice[owner] * tables.num_full_obs + full_obs, return_inverse=True
    )
    branch_choice, branch_full_obs = np.divmod(branches, tables.num_full_obs)
    head = supports.slots(supports.of_full_obs[full_obs], state)
    obs_entries = _links(len(branches), branch, place[owner], head, observation, obs_entry, shift)

    num_branches = np.bincount(branch_choice, minlength=num_choices)
    layout = SparseLayout(
        discount=float(tables.objective.discount),
        leak=float(tables.objective.per_step(1.0)),
        pool=np.concatenate([prob.pool, observation.pool, reward.pool]),
        support_start=supports.start,
        choice_start=choice_start,
        cell_start=cell_start,
        reward_source=reward.source[cell_pair] + shift + len(observation.pool),
        reward_scale=reward.scale[cell_pair],
        moves=moves,
        num_arrivals=num_arrivals,
        branch_start=offsets(num_branches),
        branch_support=supports.of_full_obs[branch_full_obs],
        obs_entries=obs_entries,
        widest=int(max(np.diff(supports.start).max(initial=1), num_arrivals.max(initial=1))),
        most_choices=int(np.diff(choice_start).max(initial=1)),
        most_branches=int(num_branches.max(initial=1)),
        is_direct=False,
        is_plain=False,
    )
    layout = _shortened(layout)
    choice_action = pairs.action[cell_pair[cell_start[:-1]]]
    return Space(
        tables, supports, layout, choice_support, choice_action, cell_pair, branch_full_obs
    )


def _shortened(layout: SparseLayout) -> SparseLayout:
    """Direct, unless that takes many more links, or one that weighs by two rows of the pool."""
    moves, obs_entries = layout.moves, layout.obs_entries
    first_arrival, branch = offsets(layout.num_arrivals), owners(obs_entries.start)
    arrival = first_arrival[owners(moves.start)] + moves.head
    seen = first_arrival[owners(layout.branch_start)[branch]] + obs_entries.tail
    counts = np.bincount(arrival, minlength=first_arrival[-1])
    if counts[seen].sum() > len(arrival) + len(seen) + first_arrival[-1]:
        return layout
    place, obs_entry = members(offsets(counts), seen)
    move = np.argsort(arrival, kind="stable")[place]
    if ((moves.source[move] > 0) & (obs_entries.source[obs_entry] > 0)).any():
        return layout
    links = Links(
        offsets(np.bincount(branch[obs_entry], minlength=len(layout.branch_support))),
        moves.tail[move],
        obs_entries.head[obs_entry],
        moves.source[move] + obs_entries.source[obs_entry],
        moves.scale[move] * obs_entries.scale[obs_entry],
    )
    cells, sizes = layout.cell_start, np.diff(layout.cell_start)
    slot = (np.arange(cells[-1]) - cells[owners(cells)]).astype(np.uint32)
    return layout._replace(
        moves=Links(cells, slot, slot, 0 * slot, np.ones(len(slot))),
        num_arrivals=sizes,
        obs_entries=links,
        widest=int(sizes.max(initial=1)),
        is_direct=True,
        is_plain=bool((sizes == 1).all() and (np.diff(links.start) == 1).all()),
    )


def staged(space: Space) -> Space:
    """One stage, repeated for each step of the horizon."""
    layout, horizon = space.layout, space.tables.objective.horizon
    if horizon is None:
        return space

    def repeated(start: Ints) -> Ints:
        return offsets(np.tile(np.diff(start), horizon))

    def at_stages(support: Ints, first: int) -> Ints:
        return space.at_stage(support[None], np.arange(first, horizon)[:, None]).ravel()

    branch_support = at_stages(layout.branch_support, 1)
    layout = layout._replace(
        support_start=repeated(layout.support_start),
        choice_start=repeated(layout.choice_start),
        cell_start=repeated(layout.cell_start),
        branch_start=np.minimum(repeated(layout.branch_start), len(branch_support)),
        branch_support=branch_support,
    )
    if space.tables.final_reward is not None:
        last = space.tables.at_last_step.mean_reward
        layout = layout._replace(
            pool=np.concatenate([layout.pool, last.pool]),
            reward_source=np.append(
                layout.reward_source, last.source[space.cell_pair] + len(layout.pool)
            ),
            reward_scale=np.append(layout.reward_scale, last.scale[space.cell_pair]),
        )
    return replace(
        space,
        layout=layout,
        choice_support=at_stages(space.choice_support, 0),
        choice_action=np.tile(space.choice_action, horizon),
    )


def _links(
    num_groups: int, group: Ints, tail: Ints, head: Ints, table: Table, entry: Ints, shift: int
) -> Links:
    """`shift` is where the table's pool begins within that of the layout."""
    order = np.argsort(group, kind="stable")
    source = table.source[entry[order]]
    return Links(
        offsets(np.bincount(group, minlength=num_groups)),
        tail[order].astype(np.uint32),
        head[order].astype(np.uint32),
        np.where(source > 0, source + shift, 0).astype(np.uint32),
        table.scale[entry[order]],
    )
