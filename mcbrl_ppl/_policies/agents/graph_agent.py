"""The agent that walks a policy graph."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial

from mcbrl_ppl._model.labels import Label, hashable_label, to_twelve_digits
from mcbrl_ppl._model.objects import as_given
from mcbrl_ppl._policies.agents.base import UNPLANNED_STARTS, Agent, Runner, Setting
from mcbrl_ppl._policies.graphs.convert import (
    Graph,
    check_structure,
    label_templates,
    labelled_edges,
    naming_faults,
    no_edge,
    start_node,
    to_automaton,
    two_edges,
)
from mcbrl_ppl._support.errors import MCBRLError, listing
from mcbrl_solver.base.arrays import Floats, Ints


class GraphAgent(Agent):
    """Takes the action of its `node`, and follows the edge of each observation.

    This is the agent that regret bounds are about. It carries nothing between episodes.

    `reset` refuses a start that is not among the graph's `planned_starts`. Where a world picks
    one, in `simulate`, `compare` or `run_in_gym`, the run begins at its `fallback` node, if it has
    one, or else at `graph.graph["start"]`.

    Args:
        graph: a policy graph, such as `plan.graph`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agent = mc.GraphAgent(mc.policy_graph(mc.solve(mcbrl_models.tiger_world())))
        >>> for _ in range(2):
        ...     agent.observe(agent.act(), "hear-left")
        >>> agent.act()
        'open-right'
    """

    def __init__(self, graph: Graph) -> None:
        check_structure(graph)
        self.graph = graph
        self.node: Hashable = graph.graph["start"]
        self._successors: dict[tuple[Hashable, Label], Hashable] = {}
        for tail, head, label, _ in labelled_edges(graph):
            if self._successors.setdefault((tail, label), head) != head:
                raise two_edges(tail, label)
        self._templates = label_templates(graph)

    @cached_property
    def _by_value(self) -> dict[Label, Label]:
        """Each observation, by a key that ignores rounding noise and the identity of objects."""
        return {to_twelve_digits(seen): seen for seen in {seen for _, seen in self._successors}}

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        start_nodes = self.graph.graph.get("start_nodes", {})
        if start is None and len(set(start_nodes.values())) > 1:
            raise MCBRLError(
                "This graph has a node for each start state, so reset needs the state."
            )
        planned = self.graph.graph.get("planned_starts")
        start = None if start is None else hashable_label(start, self._templates["start"])
        if start is not None and planned and start not in planned and start not in start_nodes:
            if (met := UNPLANNED_STARTS.get()) is None:
                raise MCBRLError(
                    f"This graph was planned to start in {listing(planned)}, and has no node for "
                    f"a start in {start!r}. Give that start a probability with start= in the "
                    "world and plan again, or use BeliefAgent."
                )
            met.append(start)
        self.node = self.graph.graph["start"] if start is None else start_node(self.graph, start)

    def act(self) -> Label:
        return as_given(self.graph.nodes[self.node]["action"])

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        observation = hashable_label(observation, self._templates["observation"])
        if (self.node, observation) not in self._successors:
            observation = self._by_value.get(to_twelve_digits(observation), observation)
        if (self.node, observation) in self._successors:
            self.node = self._successors[self.node, observation]
            return
        fallback = self.graph.graph.get("fallback", {})
        # The visible state is the observation itself, the first of a pair, or nothing.
        parts = [observation, *(observation[:1] if isinstance(observation, tuple) else ()), None]
        nodes = [fallback[part] for part in parts if part in fallback]
        if not nodes:
            raise no_edge(self.node, observation)
        self.node = nodes[0]

    def __runner__(self) -> Runner:
        return Runner(partial(_GraphRuns, self.graph), batch_size=1 << 20, step_cost=100)


class _GraphRuns:
    """The node of a policy graph at which each run stands."""

    def __init__(self, graph: Graph, setting: Setting) -> None:
        self._graph, self._spec = graph, setting.worlds.spec
        self._automaton = to_automaton(graph, self._spec)
        self._node = self._automaton.start[setting.start]

    def act(self, runs: Ints) -> Ints:
        return self._automaton.action[self._node[runs]]

    def update(self, runs: Ints, action: Ints, full_obs: Ints, reward: Floats) -> None:
        with naming_faults(self._graph, self._spec):
            self._node[runs] = self._automaton.successors(self._node[runs], full_obs)
