"""Carrying an earlier solution's controller over to another problem with the same labels."""

from typing import NamedTuple

import numpy as np

from mcbrl_solver.base.arrays import Ints, distinct, members, owners
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.beliefs.building import without_stages
from mcbrl_solver.beliefs.space import Space
from mcbrl_solver.config import LowerConfig
from mcbrl_solver.policies.controller import Controller
from mcbrl_solver.policies.evaluation import solve_values
from mcbrl_solver.policies.rolling import rolled_vectors
from mcbrl_solver.policies.vectors import Vectors

_SWEEPS_PER_STEP, _MOST_SWEEPS = 8, 1000  # for each step that counts; beyond, elimination may serve


class Earlier(NamedTuple):
    """An earlier solution's controller, with the numbers of its labels in the new problem."""

    space: Space  # the one that the controller belongs to
    controller: Controller
    entry_nodes: Ints  # [entry], for the beliefs of `entry_beliefs`
    visible: Ints  # [earlier visible state], its new number, or -1
    full_obs: Ints  # [earlier full observation], likewise


class WarmStart(NamedTuple):
    """A closed controller for the new problem, and an upper bound that is known to hold there."""

    controller: Controller
    entry_nodes: Ints
    clockless: Space | None  # the controller's space, if it loops through a long horizon
    upper: float = np.inf

    def seconds(self, space: Space) -> float:
        """Roughly the time on one core that `evaluated` takes."""
        objective, sweep = (
            space.tables.objective,
            self.controller.step_cost(self.clockless or space),
        )
        if objective.horizon:
            return 1e-9 * sweep * (objective.horizon if self.clockless else 1)
        return 1e-9 * sweep * min(_SWEEPS_PER_STEP * objective.total(1.0), _MOST_SWEEPS)

    def evaluated(self, space: Space, workers: Workers, config: LowerConfig) -> Vectors:
        """The controller with its values in this problem, lowered by their numerical error."""
        controller, _, entries = self.controller.pruned(self.clockless or space, self.entry_nodes)
        if self.clockless:
            return rolled_vectors(self.clockless, controller, entries, space.tables, workers)
        tolerance = config.warm_start_tolerance * space.tables.tolerance_scale
        values = solve_values(space, controller, tolerance, workers)
        return Vectors(controller, values.lowered, entries)


def carried_over(earlier: Earlier, space: Space, config: LowerConfig) -> WarmStart:
    """The same policy, with a node for each earlier node in each belief support that it can meet.

    Other worlds may show a full observation that a node has no edge for. That leads to the anchor
    of the next belief support. An action that is no longer available becomes the first that is.
    """
    old, nodes, clockless = earlier.space, earlier.controller, None
    if space.tables.objective.num_stages > config.long_horizon and not old.tables.objective.horizon:
        space = clockless = without_stages(space.tables)
    count, width, anchors = space.num_supports, space.tables.num_full_obs, _anchors(earlier, space)
    action = np.append(nodes.actions(old), 0)  # with the node that `_anchors` may add
    seen = earlier.full_obs[old.full_observations_of(nodes.branches(old))]
    edges, child = (owners(nodes.edge_start) * width + seen)[seen >= 0], nodes.child[seen >= 0]
    order = np.argsort(edges)
    edges, child = np.append(edges[order], np.iinfo(np.int64).max), np.append(child[order], -1)

    def step(keys: Ints) -> tuple[Ints, Ints]:
        """The choices and the children of these keys. A key is an earlier node and a support."""
        node, support = np.divmod(keys, count)
        choice = space.choice_or_first(support, action[node])
        branch, parent = members(space.layout.branch_start, choice)
        wanted = node[parent] * width + space.full_observations_of(branch)
        at, following = np.searchsorted(edges, wanted), space.layout.branch_support[branch]
        head = np.where(edges[at] == wanted, child[at], anchors[following])
        return choice, head * count + following

    start = np.full(space.tables.num_visible + 1, -1)  # the last takes labels that are gone
    start[earlier.visible[old.start_visible]] = earlier.entry_nodes[: len(old.start_visible)]
    roots, support = start[space.start_visible], space.starts.support
    roots = np.where(roots >= 0, roots, anchors[support])
    entries = np.append(roots * count + support, anchors * count + np.arange(count))
    found, frontier = set[int](), set(entries.tolist())
    while frontier:
        found |= frontier
        frontier = set(distinct(step(np.array(list(frontier)))[1]).tolist()) - found
    keys = np.array(sorted(found))
    choice, heads = step(keys)
    controller = Controller.build(space, choice, np.searchsorted(keys, heads))
    return WarmStart(controller, np.searchsorted(keys, entries), clockless)


def _anchors(earlier: Earlier, space: Space) -> Ints:
    """[support], the earlier anchor that followed the same full observation, at the same stage.

    Where there was none it is one more node, which has no edges and takes the first action.
    """
    old, supports = earlier.space, space.supports
    was = np.full(supports.size + 1, -1)  # [support of one stage]; the last takes those at -1
    is_shared = (earlier.full_obs >= 0) & (old.supports.of_full_obs >= 0)
    was[supports.of_full_obs[earlier.full_obs[is_shared]]] = old.supports.of_full_obs[is_shared]
    stage, support = space.stage_of(np.arange(space.num_supports))
    before = old.at_stage(was[support], np.minimum(stage, old.tables.objective.num_stages - 1))
    return np.append(earlier.entry_nodes[len(old.start_visible) :], earlier.controller.size)[before]
