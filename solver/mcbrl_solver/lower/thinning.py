"""Dropping nodes that a busier node can stand in for, which keeps rounds fast and graphs small."""

import numpy as np

from mcbrl_solver.base.arrays import Floats, Ints, owners
from mcbrl_solver.config import DEFAULT, LowerConfig
from mcbrl_solver.policies.policy import Policy
from mcbrl_solver.problem import tolerances


def find_stand_ins(policy: Policy, config: LowerConfig = DEFAULT) -> tuple[Ints, Floats]:
    """For each node, the busier node that is best at its belief, and the value lost by using it."""
    support, occupancy = policy.controller.support, policy.occupancy
    stand_in, loss = np.arange(len(support)), np.full(len(support), np.inf)
    mass, busiest = occupancy.totals(), policy.busiest_first()
    shares = occupancy.mass / (mass[owners(occupancy.row_start), None] + tolerances.TINY)
    rounded = occupancy._replace(
        mass=np.where(shares > tolerances.FLOAT32_SHARE, shares, 0).astype(np.float32)
    )
    nodes = busiest[np.argsort(support[busiest], kind="stable")]
    for group in np.split(nodes, np.flatnonzero(np.diff(support[nodes])) + 1):
        if len(group) < 2:
            continue
        vectors = policy.vectors_of(group).reshape(len(group), -1)
        vectors = (vectors - vectors[0]).astype(np.float32)
        for first in range(1, len(group), config.thinning_batch):
            batch = group[first : first + config.thinning_batch]
            beliefs = rounded.take(batch).mass.reshape(len(batch), -1)
            scores = beliefs @ vectors[: first + len(batch)].T
            own = scores.diagonal(first).copy()
            scores[:, first:][np.triu_indices(len(batch))] = -np.inf
            stand_in[batch] = group[scores.argmax(axis=1)]
            loss[batch] = np.maximum(own - scores.max(axis=1), 0) * mass[batch]
    return stand_in, loss


def replacements(stand_in: Ints, loss: Floats, budget: float) -> Ints:
    """[node], itself or the node that takes its place, for a total loss of about `budget`."""
    order = np.argsort(loss, kind="stable")
    dropped = order[np.cumsum(loss[order]) <= budget]
    replacement = np.arange(len(loss))
    replacement[dropped] = stand_in[dropped]
    while (replacement[replacement] != replacement).any():
        replacement = replacement[replacement]
    return replacement
