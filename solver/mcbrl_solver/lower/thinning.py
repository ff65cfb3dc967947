"""Dropping nodes that a busier node can stand in for, which keeps rounds fast and graphs small."""

import numpy as np

from mcbrl_solver.arrays import Floats, Ints, owners
from mcbrl_solver.lower.policy import Policy

_BATCH = 512


def find_stand_ins(policy: Policy) -> tuple[Ints, Floats]:
    """For each node, the busier node that is best at its belief, and the value lost by using it."""
    context, occupancy = policy.controller.context, policy.occupancy
    stand_in, loss = np.arange(len(context)), np.full(len(context), np.inf)
    mass, busiest = occupancy.totals(), policy.busiest_first()
    shares = occupancy.mass / (mass[owners(occupancy.row_start), None] + 1e-300)
    rounded = occupancy._replace(mass=np.where(shares > 1e-14, shares, 0).astype(np.float32))
    nodes = busiest[np.argsort(context[busiest], kind="stable")]
    for group in np.split(nodes, np.flatnonzero(np.diff(context[nodes])) + 1):
        vectors = policy.vectors_of(group).reshape(len(group), -1)
        vectors = (vectors - vectors[0]).astype(np.float32)
        for first in range(1, len(group), _BATCH):
            batch = group[first : first + _BATCH]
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
