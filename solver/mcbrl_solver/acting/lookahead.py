"""Choosing at a few beliefs in plain NumPy, so that a saved plan can answer without a kernel."""

import numpy as np
from scipy import sparse

from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.beliefs.space import Links, Space
from mcbrl_solver.policies.vectors import Vectors

_LINK_ENTRIES = 1 << 22  # products that are held at once


def choice_values(space: Space, vectors: Vectors, support: int, belief: Floats) -> list[float]:
    """Q(b, a) = b·R_a + γ Σ_o max_α α·b_{a,o}, for a belief `[state of the support, world]`."""
    return many_choice_values(space, vectors, support, belief[None])[0].tolist()


def many_choice_values(space: Space, vectors: Vectors, support: int, beliefs: Floats) -> Floats:
    """[belief, choice], for `beliefs[belief, state of the support, world]`."""
    layout, nodes, found = space.layout, vectors.nodes, []
    count, width = len(beliefs), beliefs.shape[2]

    def along(links: Links, group: int, mass: Floats, size: int) -> Floats:
        first, end = links.start[group % (len(links.start) - 1) :][:2]  # all stages share them
        moved = np.zeros((count, size, width))
        if end - first == 1:  # as where the state is seen
            weights = links.scale[first] * layout.pool[links.source[first]]
            moved[:, links.head[first]] = weights * mass[:, links.tail[first]]
            return moved
        for begin in range(first, end, step := max(_LINK_ENTRIES // (count * width), 1)):
            own = np.arange(begin, min(begin + step, end))
            flow = layout.pool[links.source[own], None] * mass.swapaxes(0, 1)[links.tail[own]]
            places = links.head[own], own - begin
            gather = sparse.csr_array((links.scale[own], places), (size, len(own)))
            moved += (gather @ flow.reshape(len(own), -1)).reshape(size, count, -1).swapaxes(0, 1)
        return moved

    for choice in range(*layout.choice_start[support:][:2]):
        first = choice % len(layout.num_arrivals)
        is_last = choice + len(layout.num_arrivals) >= len(space.choice_action)
        shift = is_last * (len(layout.reward_scale) - len(space.cell_pair))  # see `reward_cells`
        cells = slice(*layout.cell_start[first:][:2] + shift)
        rewards = layout.reward_scale[cells, None] * layout.pool[layout.reward_source[cells]]
        value, arrivals = np.tensordot(beliefs, rewards), beliefs
        if not layout.is_direct:
            arrivals = along(layout.moves, choice, beliefs, layout.num_arrivals[first])
        for branch in range(*layout.branch_start[choice:][:2]):
            there = layout.branch_support[branch]
            child = along(layout.obs_entries, branch, arrivals, space.sizes[there])
            rows = nodes.row_start[:-1][nodes.support == there, None] + np.arange(child.shape[1])
            each = np.tensordot(child, vectors.values[rows], ((1, 2), (1, 2)))  # [belief, vector]
            value += layout.discount * each.max(axis=1)
        found.append(value)
    return np.stack(found, axis=1)
