"""Slow, obvious versions of what we compute, on the flat model of the paper's section 3.2."""

from typing import NamedTuple

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import mcbrl_ppl as mc


class Flat(NamedTuple):
    """States are the pairs (k, s). Terminal states have no moves and no reward."""

    moves: np.ndarray  # [action, full observation, state, next state] = T · O
    reward: np.ndarray  # [state, action]
    starts: dict  # what is seen of the start: unnormalised belief
    discount: float
    actions: tuple
    full_observations: tuple


def dense(table, columns):
    if not isinstance(table, mc.Sparse):
        return np.asarray(table, float)
    index, value = np.broadcast_arrays(table.index, table.value)
    return (np.eye(columns)[index] * value[..., None]).sum(axis=-2)


def flatten(worlds, weights=None):
    first, count = worlds[0], len(worlds)
    size, actions = len(first.states), first.actions
    weights = np.full(count, 1 / count) if weights is None else np.array(weights) / np.sum(weights)
    if isinstance(first, mc.MDP):
        parts, seen = first.states, [None]
        labels = {(part, None): part for part in parts}
    else:
        parts, seen = first.visible or [None] * size, first.observations
        labels = {(p, o): (p, o) if first.visible else o for p in parts for o in seen}
    full_observations = tuple(labels.values())
    moves = np.zeros((len(actions), len(full_observations), count * size, count * size))
    reward = np.zeros((count * size, len(actions)))
    starts = {part: np.zeros(count * size) for part in parts}
    for k, world in enumerate(worlds):
        transition = dense(world.transition, size)
        rewards = np.atleast_3d(dense(world.reward, size))
        is_mdp = isinstance(world, mc.MDP)
        sensor = np.ones((size, len(actions), 1)) if is_mdp else dense(world.observation, len(seen))
        for s in range(size):
            starts[parts[s]][k * size + s] = weights[k] * world.start[s]
            if world.states[s] in world.terminal:
                continue
            reward[k * size + s] = (transition * rewards)[s].sum(axis=1)
            for a, t, o in np.ndindex(len(actions), size, len(seen)):
                z = full_observations.index(labels[parts[t], seen[o]])
                moves[a, z, k * size + s, k * size + t] = transition[s, a, t] * sensor[t, a, o]
    starts = {part: belief for part, belief in starts.items() if belief.any()}
    return Flat(moves, reward, starts, first.discount, actions, full_observations)


def bracket_optimum(flat, depth):
    """Search every history to this depth. Beyond it, repeat one action, or else see the state."""
    chain, size = flat.moves.sum(axis=1), len(flat.reward)
    blind = [
        np.linalg.solve(np.eye(size) - flat.discount * p, r)
        for p, r in zip(chain, flat.reward.T, strict=True)
    ]
    seeing = np.zeros(size)
    for _ in range(int(40 / (1 - flat.discount))):
        seeing = (flat.reward.T + flat.discount * chain @ seeing).max(axis=0)

    def search(beliefs, left):
        if not left:
            return np.stack([(beliefs @ np.transpose(blind)).max(axis=1), beliefs @ seeing])
        children = np.einsum("bs,azst->bazt", beliefs, flat.moves)
        future = search(children.reshape(-1, size), left - 1).reshape(2, *children.shape[:3])
        return (beliefs @ flat.reward + flat.discount * future.sum(axis=3)).max(axis=2)

    return search(np.array(list(flat.starts.values())), depth).sum(axis=1)


def graph_value(graph, flat):
    """[state], the graph's value times the probability of starting there, by one linear solve."""
    nodes, size = list(graph), len(flat.reward)
    chain, reward = np.zeros((len(nodes), size, len(nodes), size)), np.zeros((len(nodes), size))
    for at, node in enumerate(nodes):
        action = flat.actions.index(graph.nodes[node]["action"])
        reward[at] = flat.reward[:, action]
        for _, head, full_obs in graph.out_edges(node, keys=True):
            chain[at, :, nodes.index(head)] += flat.moves[
                action, flat.full_observations.index(full_obs)
            ]
    matrix = np.eye(reward.size) - flat.discount * chain.reshape(reward.size, -1)
    values = np.linalg.solve(matrix, reward.ravel()).reshape(reward.shape)
    first = graph.graph.get("start_nodes", {})
    return sum(
        belief * values[nodes.index(first.get(part, graph.graph["start"]))]
        for part, belief in flat.starts.items()
    )


def random_graph(problem, size, rng):
    """Where some actions are not available, node n has action n, and edges keep to the mask."""
    graph, world = nx.MultiDiGraph(start=0), problem.world(0)
    parts = (
        world.states if isinstance(world, mc.MDP) else world.visible or [None] * len(world.states)
    )
    is_masked, count = not problem.available.all(), len(problem.actions)
    size = max(size, count) if is_masked else size
    live = {p: s for s, p in enumerate(parts) if world.states[s] not in world.terminal}

    def any_node(part):
        allowed = problem.available[live[part]] if part in live else np.ones(count, bool)
        return int(rng.choice([node for node in range(size) if allowed[node % count]]))

    for node in range(size):
        graph.add_node(
            node, action=problem.actions[node % count if is_masked else rng.integers(count)]
        )
        for label in problem.observations:
            part = label if isinstance(world, mc.MDP) else world.visible and label[0]
            head = any_node(part) if is_masked else int(rng.integers(size))
            graph.add_edge(node, head, label, observation=label)
    if is_masked:
        graph.graph["start_nodes"] = {part: any_node(part) for part in dict.fromkeys(parts)}
    return graph


def random_worlds(
    rng, kind, size, count, *, discount=0.4, ends=False, random_start=True, sparsity=0.3, actions=2
):
    """Every table differs between the worlds, and so do the places of its zeros."""

    def rows(*shape):
        table = rng.dirichlet(np.ones(shape[-1]), shape[:-1])
        table *= (rng.random(shape) > sparsity) | (table == table.max(axis=-1, keepdims=True))
        return table / table.sum(axis=-1, keepdims=True)

    worlds, terminal = [], [size - 1] if ends and size > 1 else []
    for _ in range(count):
        start = rows(size) if random_start else np.eye(size)[0]
        shared = {
            "start": 0.8 * start + 0.2 * np.eye(size)[0],
            "terminal": terminal,
            "discount": discount,
        }
        shared |= {
            "transition": rows(size, actions, size),
            "reward": rng.uniform(-2, 3, (size, actions, size)),
        }
        if kind == "mdp":
            worlds.append(mc.MDP(**shared))
        else:
            visible = [f"x{state % 2}" for state in range(size)] if kind == "mixed" else None
            worlds.append(mc.POMDP(observation=rows(size, actions, 2), visible=visible, **shared))
    return worlds


@st.composite
def world_lists(draw, discounts=(0.0, 0.2, 0.4), most=3):
    kind = draw(st.sampled_from(["mdp", "pomdp", "mixed"]))
    # Past eight hidden states the solver takes another path, with belief supports and no grid.
    size = draw(st.integers(1, 4) if kind == "mdp" else st.sampled_from([1, 2, 3, 5, 10, 19]))
    return random_worlds(
        np.random.default_rng(draw(st.integers(0, 10**6))),
        kind,
        size,
        draw(st.integers(1, most)),
        discount=draw(st.sampled_from(discounts)),
        ends=draw(st.booleans()),
        random_start=draw(st.booleans()),
        sparsity=draw(st.sampled_from([0.0, 0.4, 0.9])),
    )


def assert_within_errors(samples, expected, errors=4):
    """The samples, along their first axis, must be independent."""
    samples = np.asarray(samples, float)
    allowed = errors * samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) + 1e-9
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), allowed)
