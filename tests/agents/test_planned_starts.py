import numpy as np
import pytest

import mcbrl_ppl as mc

NEW, BROKEN = ("pump", 0), ("pump", 1)


def machine(start):
    """Running pays 3 while it is new and 0 once it is broken; an overhaul costs 1."""
    moves = np.eye(3)[[[0, 1], [0, 1], [2, 2]]]
    return mc.MDP(
        moves, [[-1, 3], [-1, 0], [0, 0]], 0.9, start=start, terminal=["sold"],
        states=[NEW, BROKEN, "sold"], actions=["overhaul", "run"],
    )  # fmt: skip


class Subclass(mc.GraphAgent):
    def reset(self, start=None, *, seed=0):
        super().reset(start, seed=seed)


@pytest.fixture(scope="module")
def graph():
    return mc.policy_graph(mc.solve(machine([0.5, 0, 0.5])))


@pytest.mark.parametrize("method", ["reset", "next_episode"])
def test_another_start_is_refused_also_after_saving(graph, tmp_path, method):
    mc.export_graph(graph, tmp_path / "g.json")
    for own in (graph, mc.load_graph(tmp_path / "g.json")):
        assert own.graph["planned_starts"] == (NEW, "sold")
        begin = getattr(mc.GraphAgent(own), method)
        for start in (None, NEW, list(NEW), "sold"):
            begin(start)
        with pytest.raises(mc.MCBRLError, match=r"start in \('pump', 1\).*start=.*BeliefAgent"):
            begin(BROKEN)


@pytest.mark.parametrize("kind", [mc.GraphAgent, Subclass])
def test_a_world_that_starts_elsewhere_gets_the_evaluated_policy(graph, kind):
    agent, world = kind(graph), machine([0, 1, 0])
    total = 0 - 1 + 3
    assert mc.total_reward(graph, world, 3) == pytest.approx([total])
    assert mc.simulate(agent, world, steps=3).totals.item() == total
    with pytest.warns(mc.MCBRLWarning, match="not planned") as caught:
        totals = mc.run_in_gym(agent, mc.to_gym(world, max_steps=3), episodes=2)
    assert (totals.tolist(), len(caught)) == ([total] * 2, 1)
    with pytest.raises(mc.MCBRLError):
        agent.reset(BROKEN)


def test_a_graph_without_the_record_or_with_an_added_start_takes_it(graph):
    bare, edited = graph.copy(), graph.copy()
    del bare.graph["planned_starts"]
    edited.graph["start_nodes"] = {BROKEN: 1}
    for own, action in ((bare, "run"), (edited, "overhaul")):
        agent = mc.GraphAgent(own)
        agent.reset(BROKEN)
        assert agent.act() == action
