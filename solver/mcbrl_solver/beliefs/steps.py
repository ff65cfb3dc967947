"""One step of a belief forwards, or of a vector backwards: what every kernel is made of.

Beliefs and vectors are flat here, with (state slot i, world k) at `i * K + k`. Indices are
cast to unsigned because Numba's check for negative ones stops a loop from vectorising.
"""

from numba import uint64

from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.base.jit import inline, view
from mcbrl_solver.beliefs.space import Links, SparseLayout
from mcbrl_solver.problem import tolerances


@inline
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inline
def scale_into(target: Floats, source: Floats, factor: float) -> None:
    for i in range(len(source)):
        target[i] = factor * source[i]


@inline
def total(source: Floats) -> float:
    result = 0.0
    for i in range(len(source)):
        result += source[i]
    return result


@inline
def dot(left: Floats, right: Floats) -> float:
    """The inner product, over the length of `left`."""
    result = 0.0
    for i in range(len(left)):
        result += left[i] * right[i]
    return result


@inline
def size_of(layout: SparseLayout, support: int) -> int:
    """The length of a flat belief or vector."""
    states: int = layout.support_start[support + 1] - layout.support_start[support]
    return states * int(layout.pool.shape[1])


@view
def rows_of(flat: Floats, row_start: Ints, item: int, width: int) -> Floats:
    return flat[row_start[item] * width : row_start[item + 1] * width]


@inline
def _add_along(
    links: Links, group: int, read: Ints, write: Ints, pool: Floats, source: Floats, target: Floats
) -> None:
    width = uint64(pool.shape[1])
    first, last = uint64(links.start[group]), uint64(links.start[group + 1])
    if width == 1:
        for link in range(first, last):
            target[write[link]] += (
                links.scale[link] * pool[links.source[link], 0] * source[read[link]]
            )
        return
    for link in range(first, last):
        read_at, write_at = read[link] * width, write[link] * width
        row, scale = links.source[link], links.scale[link]
        if row == 0:
            for k in range(width):
                target[write_at + k] += scale * source[read_at + k]
        else:
            for k in range(width):
                target[write_at + k] += scale * pool[row, k] * source[read_at + k]


@inline
def in_first_stage(links: Links, group: int) -> int:
    count: int = len(links.start) - 1
    return group if group < count else group % count


@inline
def predict(layout: SparseLayout, choice: int, belief: Floats, arrivals: Floats) -> None:
    """arrivals(s', k) = Σ_s b(s, k) T_k(s, a, s')"""
    moves, choice = layout.moves, in_first_stage(layout.moves, choice)
    size = layout.num_arrivals[choice] * layout.pool.shape[1]
    if layout.is_direct:
        scale_into(arrivals, belief[:size], 1.0)
        return
    fill(arrivals[:size], 0.0)
    _add_along(moves, choice, moves.tail, moves.head, layout.pool, belief, arrivals)


@inline
def add_observed(layout: SparseLayout, branch: int, arrivals: Floats, child: Floats) -> None:
    """child(s', k) += arrivals(s', k) O_k(s', a, o)"""
    links, branch = layout.obs_entries, in_first_stage(layout.obs_entries, branch)
    _add_along(links, branch, links.tail, links.head, layout.pool, arrivals, child)


@inline
def _set_observed(layout: SparseLayout, branch: int, arrivals: Floats, child: Floats) -> None:
    if layout.is_plain:
        link = in_first_stage(layout.obs_entries, branch)
        scale, prob = layout.obs_entries.scale[link], layout.pool[layout.obs_entries.source[link]]
        for k in range(len(child)):
            child[k] = scale * prob[k] * arrivals[k]
    else:
        fill(child, 0.0)
        add_observed(layout, branch, arrivals, child)


@view
def observe(layout: SparseLayout, branch: int, arrivals: Floats, buffer: Floats) -> Floats:
    """The next belief times the probability of the branch, as a view of `buffer`."""
    child = buffer[: size_of(layout, layout.branch_support[branch])]
    _set_observed(layout, branch, arrivals, child)
    return child


@inline
def reward_cells(layout: SparseLayout, choice: int) -> tuple[int, int]:
    """Where a choice's rewards begin and end. Those of the last stage may be kept apart."""
    count, own = len(layout.num_arrivals), in_first_stage(layout.moves, choice)
    is_last = choice + count >= len(layout.cell_start) - 1
    shift = len(layout.reward_scale) - layout.cell_start[count] if is_last else 0
    return layout.cell_start[own] + shift, layout.cell_start[own + 1] + shift


@inline
def expected_reward(layout: SparseLayout, choice: int, belief: Floats) -> float:
    """Σ b(s, k) R_k(s, a)"""
    width, result = layout.pool.shape[1], 0.0
    first, end = reward_cells(layout, choice)
    for cell in range(first, end):
        if layout.reward_scale[cell] != 0:
            rewards = layout.pool[layout.reward_source[cell]]
            result += layout.reward_scale[cell] * dot(rewards, belief[(cell - first) * width :])
    return result


@inline
def step_back(
    layout: SparseLayout,
    choice: int,
    children: Ints,
    row_start: Ints,
    values: Floats,
    arrivals: Floats,
    vector: Floats,
) -> None:
    """α(s, k) = R_k(s, a) + γ Σ_s' T_k(s, a, s') Σ_o O_k(s', a, o) α_child(o)(s', k)"""
    pool, moves, links = layout.pool, layout.moves, layout.obs_entries
    num_branches = layout.branch_start[choice + 1] - layout.branch_start[choice]
    first_cell, end = reward_cells(layout, choice)
    width, choice = pool.shape[1], in_first_stage(moves, choice)
    if layout.is_plain and num_branches:
        step_back_plainly(layout, choice, children, row_start, values, vector)
        return
    ahead = vector if layout.is_direct else arrivals[: layout.num_arrivals[choice] * width]
    fill(ahead, 0.0)
    first = layout.branch_start[choice]
    for edge in range(num_branches):
        child = values[row_start[children[edge]] * width :]
        _add_along(links, first + edge, links.head, links.tail, pool, child, ahead)
    if not layout.is_direct:
        fill(vector, 0.0)
        _add_along(moves, choice, moves.head, moves.tail, pool, arrivals, vector)
    for cell in range(first_cell, end):
        source, scale = uint64(layout.reward_source[cell]), layout.reward_scale[cell]
        at = uint64((cell - first_cell) * width)
        for k in range(uint64(width)):
            vector[at + k] = scale * pool[source, k] + layout.discount * vector[at + k]


@inline
def step_back_plainly(
    layout: SparseLayout,
    choice: int,
    children: Ints,
    row_start: Ints,
    values: Floats,
    vector: Floats,
) -> None:
    """`step_back` on a plain layout. It takes two branches to a pass, as memory sets the pace."""
    pool, links, width = layout.pool, layout.obs_entries, uint64(layout.pool.shape[1])
    first, last = layout.branch_start[choice], layout.branch_start[choice + 1] - 1
    paid, reward = uint64(layout.reward_source[choice]), layout.reward_scale[choice]
    for one in range(first, last + 1, 2):
        two = min(one + 1, last)
        row, other_row = links.source[one], links.source[two]
        scale = layout.discount * links.scale[one]
        other_scale = layout.discount * links.scale[two] * (two > one)
        at = uint64(row_start[children[one - first]]) * width
        other_at = uint64(row_start[children[two - first]]) * width
        if one == first:
            for k in range(width):
                vector[k] = (
                    reward * pool[paid, k]
                    + scale * pool[row, k] * values[at + k]
                    + other_scale * pool[other_row, k] * values[other_at + k]
                )
        else:
            for k in range(width):
                vector[k] += (
                    scale * pool[row, k] * values[at + k]
                    + other_scale * pool[other_row, k] * values[other_at + k]
                )


@inline
def most_sweeps(leak: float) -> float:
    """The number of sweeps after which only rounding moves the values, perhaps for ever."""
    return 2 + tolerances.FORGOTTEN / leak
