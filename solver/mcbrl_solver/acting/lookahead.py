"""Choosing at one belief in plain NumPy, so that a saved plan can answer without a kernel."""

import numpy as np

from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.beliefs.space import Links, Space
from mcbrl_solver.policies.vectors import Vectors


def choice_values(space: Space, vectors: Vectors, support: int, belief: Floats) -> list[float]:
    """Q(b, a) = b·R_a + γ Σ_o max_α α·b_{a,o}, for a belief `[state of the support, world]`."""
    layout, nodes, found = space.layout, vectors.nodes, []

    def along(links: Links, group: int, mass: Floats, size: int) -> Floats:
        own = slice(*links.start[group % (len(links.start) - 1) :][:2])  # all stages share them
        weights = links.scale[own, None] * layout.pool[links.source[own]]
        moved = np.zeros((size, mass.shape[1]))
        np.add.at(moved, links.head[own], weights * mass[links.tail[own]])
        return moved

    for choice in range(*layout.choice_start[support:][:2]):
        first = choice % len(layout.num_arrivals)
        is_last = choice + len(layout.num_arrivals) >= len(space.choice_action)
        shift = is_last * (len(layout.reward_scale) - len(space.cell_pair))  # see `reward_cells`
        cells = slice(*layout.cell_start[first:][:2] + shift)
        rewards = layout.reward_scale[cells, None] * layout.pool[layout.reward_source[cells]]
        value, arrivals = np.vdot(rewards, belief), belief
        if not layout.is_direct:
            arrivals = along(layout.moves, choice, belief, layout.num_arrivals[first])
        for branch in range(*layout.branch_start[choice:][:2]):
            there = layout.branch_support[branch]
            child = along(layout.obs_entries, branch, arrivals, space.sizes[there])
            rows = nodes.row_start[:-1][nodes.support == there, None] + np.arange(len(child))
            value += layout.discount * np.tensordot(vectors.values[rows], child).max()
        found.append(float(value))
    return found
