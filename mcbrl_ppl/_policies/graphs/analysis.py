"""How a graph is used, what its nodes believe, and where its runs settle."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mcbrl_ppl._compile.metrics import Metric
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import beliefs
from mcbrl_ppl._model.labels import natural_order, to_twelve_digits
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.graphs.convert import Graph, labelled_edges, naming_faults, to_automaton
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import counted, listing
from mcbrl_ppl._support.machine import all_cores
from mcbrl_ppl._support.rounding import percent
from mcbrl_solver.base.arrays import Floats, Ints
from mcbrl_solver.beliefs.building import build_space
from mcbrl_solver.compress.config import GraphConfig
from mcbrl_solver.compress.graphs.automaton import Automaton
from mcbrl_solver.compress.graphs.measures import Use, measure_use, world_totals
from mcbrl_solver.compress.graphs.settling import absorption, settled_sets


@dataclass(frozen=True, repr=False)
class Settling:
    """Where a graph's runs end up, over the problem's worlds, with no discount.

    A *settled set* is a recurrent class of nodes: a group that a run never leaves, not even by
    ending, and keeps going round. The other nodes are transient.

    Attributes:
        sets: the settled sets that a run can reach, likeliest first.
        chances: the probability of entering each. They fall short of 1 by the next two, and by the
            probability that a world traps the run among the other nodes for ever.
        chance_of_ending: of reaching a terminal state, or of a step that is `done`.
        expected_steps: until a run enters a set, ends or reaches the horizon, among those that do.
        chance_of_horizon: of reaching the horizon without having ended.
        ending_within: without a horizon, (steps, probability): how likely a run is to end within
            the steps that carry 95% of the discounted weight, or within 1,000 if those are more. A
            run that ends for certain may do so too late to matter.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> found = mc.settling(mcbrl_models.tit_for_tat(), mcbrl_models.ipd_world([0.5] * 4))
        >>> len(found.sets), found.chance_of_ending
        (1, 0.0)
    """

    sets: tuple[frozenset[Hashable], ...]
    chances: tuple[float, ...]
    chance_of_ending: float
    expected_steps: float
    chance_of_horizon: float = 0.0
    ending_within: tuple[int, float] | None = None

    def __repr__(self) -> str:
        rest = 1 - sum(self.chances) - self.chance_of_ending - self.chance_of_horizon
        runs = "Runs settle or end" if rest <= 5e-4 else "Runs that settle or end do so"
        runs = "Runs last" if self.chance_of_horizon else f"{runs} after"
        lines = [f"{runs} {self.expected_steps:,.1f} steps on average."]
        for nodes, prob in zip(self.sets[:10], self.chances, strict=False):
            names = listing(map(to_twelve_digits, sorted(nodes, key=natural_order)), 8)
            lines.append(f"{prob:6.1%} settle in node{'s' * (len(nodes) > 1)} {names}")
        if self.sets[10:]:
            others = counted(len(self.sets) - 10, "other set")
            lines.append(f"{sum(self.chances[10:]):6.1%} settle in {others}")
        if self.chance_of_ending > 1e-9:
            lines.append(f"{_share(self.chance_of_ending)} end")
            steps, soon = self.ending_within or (0, self.chance_of_ending)
            if soon < self.chance_of_ending / 2:
                lines[-1] += f" at last, but only {percent(soon)} within {counted(steps, 'step')}"
        if self.chance_of_horizon > 1e-9:
            lines.append(f"{_share(self.chance_of_horizon)} reach the horizon")
        if rest > 5e-4:
            lines.append(f"{rest:6.1%} go on for ever among the other nodes")
        return "\n".join(lines)


def _share(probability: float) -> str:
    return f"{probability:6.1%}" if probability > 1 - 1e-6 else f"{percent(probability):>6}"


def annotate(graph: Graph, problem: MOMDP | World) -> Graph:
    """A copy of the graph, with attributes that say how it behaves in the problem's worlds.

    - `use`, on nodes and edges: the share of all discounted steps that are taken there.
    - `ending`, on nodes, if runs can end: the part of `use` whose step ends the run.
    - `belief`, on nodes: `{site: {"mean": …, "sd": …}}` given that the agent is there, with visits
      weighted as for `use`. It is empty at a node that is never used. A site that is one of a few
      whole numbers also has its "values" and their "probabilities". Named worlds have those two,
      under "world".
    - `settled`, on nodes: whether the node is in a settled set (see `settling`).

    Args:
        graph: a policy graph.
        problem: a compiled problem, or one world.

    Returns:
        The copy, for `draw` or for networkx.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> graph = mc.annotate(mcbrl_models.tit_for_tat(), mcbrl_models.ipd_world([0, 0, 0, 0]))
        >>> sorted(round(use, 2) for _, use in graph.nodes(data="use"))
        [0.05, 0.95]
    """
    record = record_of(problem)
    automaton, use = _measured(graph, record)
    result = graph.copy()
    mark_use(result, record.spec, use)
    believed = beliefs(record, use.visits)
    settled, used = _settled_sets(automaton, use, record.spec) >= 0, use.visits.sum(axis=1) > 0
    for index, (_, data) in enumerate(result.nodes(data=True)):
        data["settled"] = bool(settled[index])
        data["belief"] = {
            name: {key: v if key == "values" else v.tolist() for key, v in belief.items()}
            for name, belief in believed[index].items()
            if used[index] and np.isfinite(belief.get("mean", 0)).all()
        }
    return result


def settling(graph: Graph, problem: MOMDP | World) -> Settling:
    """Which sets of nodes runs settle in, how likely each is, and how long it takes.

    Args:
        graph: a policy graph.
        problem: a compiled problem, or one world.

    Returns:
        A `Settling`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.settling(mcbrl_models.always_defect(), mcbrl_models.ipd_world([0.5] * 4)).chances
        (1.0,)
    """
    record = record_of(problem)
    automaton, use = _measured(graph, record)
    in_set = _settled_sets(automaton, use, record.spec)
    with all_cores() as workers:
        prob, steps = absorption(record.space, automaton, in_set, workers)
    order = [index for index in np.argsort(-prob[:-1], kind="stable") if prob[index] > 0]
    sets = tuple(frozenset(compress(graph, in_set == index)) for index in order)
    found, spec = (
        Settling(sets, tuple(prob[order].tolist()), float(prob[-1]), float(steps)),
        record.spec,
    )
    if spec.horizon is not None:
        ended = _ended_within(automaton, record, spec.horizon)
        return replace(found, chance_of_ending=ended, chance_of_horizon=1 - ended)
    if spec.discount == 1 or not found.chance_of_ending:
        return found
    weighty = min(math.ceil(math.log(0.05, spec.discount)), 1000) if spec.discount else 1
    return replace(found, ending_within=(weighty, _ended_within(automaton, record, weighty)))


def _ended_within(automaton: Automaton, problem: Problem, steps: int) -> float:
    """The expected total of a reward of 1 for each ending, with the runs that begin ended."""
    tables = problem.tables
    if not tables.can_end:
        return 0.0
    zero = Metric.zero(tables)
    endings = zero._replace(table=zero.table._replace(scale=1.0 * tables.outcomes.ends))
    space = build_space(endings.as_reward(tables))
    with all_cores() as workers:
        later = world_totals(space, automaton, steps, workers)
    at_once = tables.terminal[tables.start.column] @ tables.start.values()
    return float(np.clip((at_once + later) @ tables.weights, 0, 1))


def state_action_use(graph: Graph, problem: Problem) -> Floats:
    """[state, action], the share of all discounted steps. For MDPs."""
    automaton, use = _measured(graph, problem)
    space, shares = problem.space, np.zeros(problem.spec.mask.shape)
    first_action = automaton.action[automaton.start[space.start_visible]]
    shares[space.start_visible, first_action] = space.roots.mass.sum(axis=1)
    np.add.at(shares, (use.full_obs, automaton.action[use.head]), problem.spec.discount * use.flow)
    return shares / (shares.sum() or 1.0)


def mark_use(graph: Graph, spec: ModelSpec, use: Use) -> None:
    visits, labels = use.visits.sum(axis=1), spec.full_observations
    total = visits.sum() or 1.0
    number = {node: index for index, node in enumerate(graph)}
    for (_, data), share in zip(graph.nodes(data=True), (visits / total).tolist(), strict=True):
        data["use"] = share
    if spec.can_end or spec.horizon:
        for (_, data), share in zip(graph.nodes(data=True), _ending(use) / total, strict=True):
            data["ending"] = float(share)
    keys, edge = np.unique(use.tail * len(labels) + use.full_obs, return_inverse=True)
    shares = dict(zip(keys.tolist(), (np.bincount(edge, use.flow) / total).tolist(), strict=True))
    for tail, _, label, data in labelled_edges(graph):
        data["use"] = shares.get(number[tail] * len(labels) + labels.number(label), 0.0)


def _ending(use: Use) -> Floats:
    """[node], the visits that take no edge because the run ends."""
    visits = use.visits.sum(axis=1)
    ending = visits - np.bincount(use.tail, use.flow, len(visits))
    return np.where(ending > 1e-10 * visits, ending, 0.0)


def _measured(graph: Graph, problem: Problem) -> tuple[Automaton, Use]:
    automaton = to_automaton(graph, problem.spec)
    with naming_faults(graph, problem.spec), all_cores() as workers:
        return automaton, measure_use(
            problem.space, automaton, workers, 1e-7, config_of(GraphConfig)
        )


def _settled_sets(automaton: Automaton, use: Use, spec: ModelSpec) -> Ints:
    if spec.horizon is not None:  # every run ends
        return np.full(automaton.size, -1)
    # Discounting can hide the far nodes of a run, so their edges count as possible.
    possible = (use.flow > 0) | (use.visits.sum(axis=1)[use.tail] == 0)
    # Ending is an edge to one more node, which is in no set because it has no edge of its own.
    ends, size = np.flatnonzero(_ending(use)), automaton.size
    tail = np.append(use.tail[possible], ends)
    return settled_sets(size + 1, tail, np.append(use.head[possible], 0 * ends + size))[:-1]
