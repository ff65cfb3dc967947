"""A backup at one belief in plain NumPy, so that a saved plan can answer without a kernel."""

import numpy as np

from mcbrl_solver.base.arrays import Floats
from mcbrl_solver.beliefs.space import Links, Space
from mcbrl_solver.policies.vectors import Vectors


def choice_values(space: Space, vectors: Vectors, context: int, belief: Floats) -> list[float]:
    """Q(b, a) = b·R_a + γ Σ_o max_α α·b_{a,o}, for a belief `[state of the context, world]`."""
    wiring, nodes, found = space.wiring, vectors.nodes, []

    def along(links: Links, group: int, mass: Floats, size: int) -> Floats:
        own = slice(*links.start[group % (len(links.start) - 1) :][:2])  # all stages share them
        weights = links.scale[own, None] * wiring.pool[links.source[own]]
        moved = np.zeros((size, mass.shape[1]))
        np.add.at(moved, links.head[own], weights * mass[links.tail[own]])
        return moved

    for choice in range(*wiring.choice_start[context:][:2]):
        first = choice % len(wiring.num_arrivals)
        cells = slice(*wiring.cell_start[first:][:2])
        rewards = wiring.reward_scale[cells, None] * wiring.pool[wiring.reward_source[cells]]
        value, arrivals = np.vdot(rewards, belief), belief
        if not wiring.is_direct:
            arrivals = along(wiring.moves, choice, belief, wiring.num_arrivals[first])
        for branch in range(*wiring.branch_start[choice:][:2]):
            there = wiring.branch_context[branch]
            child = along(wiring.sightings, branch, arrivals, space.sizes[there])
            rows = nodes.row_start[:-1][nodes.context == there, None] + np.arange(len(child))
            value += wiring.discount * np.tensordot(vectors.values[rows], child).max()
        found.append(float(value))
    return found
