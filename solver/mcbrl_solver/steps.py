"""One step of a belief forwards, or of a vector backwards: what every kernel is made of.

Beliefs and vectors are flat here, with (state slot i, hypothesis k) at `i * K + k`. Indices are
cast to unsigned because Numba's check for negative ones stops a loop from vectorising.
"""

from numba import uint64

from mcbrl_solver.arrays import Floats, Ints
from mcbrl_solver.jit import inline, view
from mcbrl_solver.model import Dynamics, Links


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
    """Over the length of `left`."""
    result = 0.0
    for i in range(len(left)):
        result += left[i] * right[i]
    return result


@inline
def size_of(dynamics: Dynamics, context: int) -> int:
    """The length of a flat belief or vector."""
    states: int = dynamics.context_start[context + 1] - dynamics.context_start[context]
    return states * int(dynamics.pool.shape[1])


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
def predict(dynamics: Dynamics, choice: int, belief: Floats, arrivals: Floats) -> None:
    """arrivals(s', k) = Σ_s b(s, k) T_k(s, a, s')"""
    moves = dynamics.moves
    fill(arrivals[: dynamics.num_arrivals[choice] * dynamics.pool.shape[1]], 0.0)
    _add_along(moves, choice, moves.tail, moves.head, dynamics.pool, belief, arrivals)


@inline
def add_observed(dynamics: Dynamics, branch: int, arrivals: Floats, child: Floats) -> None:
    """child(s', k) += arrivals(s', k) O_k(s', a, o)"""
    sightings = dynamics.sightings
    _add_along(sightings, branch, sightings.tail, sightings.head, dynamics.pool, arrivals, child)


@view
def observe(dynamics: Dynamics, branch: int, arrivals: Floats, buffer: Floats) -> Floats:
    """The next belief times the probability of the branch's signal, as a view of `buffer`."""
    child = buffer[: size_of(dynamics, dynamics.branch_context[branch])]
    fill(child, 0.0)
    add_observed(dynamics, branch, arrivals, child)
    return child


@inline
def expected_reward(dynamics: Dynamics, context: int, action: int, belief: Floats) -> float:
    """Σ b(s, k) R_k(s, a)"""
    width, first = dynamics.pool.shape[1], dynamics.context_start[context]
    result = 0.0
    for slot in range(dynamics.context_start[context + 1] - first):
        row = dynamics.context_state[first + slot] * dynamics.num_actions + action
        if dynamics.reward_scale[row] != 0:
            rewards = dynamics.pool[dynamics.reward_source[row]]
            result += dynamics.reward_scale[row] * dot(rewards, belief[slot * width :])
    return result


@inline
def step_back(
    dynamics: Dynamics,
    context: int,
    action: int,
    children: Ints,
    row_start: Ints,
    values: Floats,
    arrivals: Floats,
    vector: Floats,
) -> None:
    """α(s, k) = R_k(s, a) + γ Σ_s' T_k(s, a, s') Σ_o O_k(s', a, o) α_child(o)(s', k)"""
    pool, moves, sightings = dynamics.pool, dynamics.moves, dynamics.sightings
    width, choice = pool.shape[1], context * dynamics.num_actions + action
    fill(arrivals[: dynamics.num_arrivals[choice] * width], 0.0)
    first = dynamics.branch_start[choice]
    for branch in range(first, dynamics.branch_start[choice + 1]):
        child = values[row_start[children[branch - first]] * width :]
        _add_along(sightings, branch, sightings.head, sightings.tail, pool, child, arrivals)
    fill(vector, 0.0)
    _add_along(moves, choice, moves.head, moves.tail, pool, arrivals, vector)
    first = dynamics.context_start[context]
    for slot in range(dynamics.context_start[context + 1] - first):
        row = dynamics.context_state[first + slot] * dynamics.num_actions + action
        source, scale = uint64(dynamics.reward_source[row]), dynamics.reward_scale[row]
        at = uint64(slot * width)
        for k in range(uint64(width)):
            vector[at + k] = scale * pool[source, k] + dynamics.discount * vector[at + k]


@inline
def most_sweeps(discount: float) -> float:
    """After these only rounding moves the values, and it may go round in a cycle for ever."""
    return 2 + 50 / (1 - discount)  # γ^n ≤ e^−50
