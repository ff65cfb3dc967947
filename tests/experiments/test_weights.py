"""Every mean over a problem's worlds uses their weights."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from tests import oracles

PAY, WEIGHTS = np.array([1.0, 2, 4, 100]), np.array([0.1, 0.2, 0.7, 0])
PROBLEM = mc.compile_worlds([mc.MDP([[[1], [1]]], [[0, pay]], 0.5) for pay in PAY], weights=WEIGHTS)


def test_losses_use_the_weights():
    graph = oracles.random_graph(PROBLEM, 1, np.random.default_rng(0))
    graph.nodes[0]["action"] = 0
    losses = mc.world_losses(graph, PROBLEM)
    assert "and loss 6.6." in repr(losses)
    assert [row["world"] for row in losses.worst()] == [2, 1, 0]
    assert len(mc.plot(losses).axes[0].patches) == 3


def test_bins_use_the_weights():
    parameters = {
        "idle": np.array([0.0, 0, 0, 1]),
        "absent": np.array([np.nan, np.nan, np.nan, 1]),
        "pay": PAY,
    }
    losses = mc.WorldLosses(0 * PAY, PAY, parameters, WEIGHTS)
    rows = losses.by("pay", 2)
    assert [(row["to"], row["worlds"]) for row in rows] == [(2, 2), (4, 1)]
    assert [row["loss"] for row in rows] == pytest.approx([5 / 3, 4])
    assert losses.telling_parameters(1) == ["pay"]


def test_runs_print_the_weighted_mean():
    error = np.sqrt(3 / 2 * (WEIGHTS**2 @ (PAY - 3.3) ** 2))
    runs = mc.simulate(mc.KnownWorldAgent(), PROBLEM, steps=1, runs=2)
    assert f"total 3.30 ± {2 * error:.2f}" in repr(runs)


@pytest.mark.parametrize("repeats", [1, 2, 4])
def test_comparisons_use_the_weights_also_when_resumed(tmp_path, repeats):
    for _ in range(2):
        with ThreadPoolExecutor(1) as executor:
            settings = {"steps": 2, "repeats": repeats, "executor": executor, "folder": tmp_path}
            result = mc.compare({"told": mc.KnownWorldAgent()}, PROBLEM, **settings)
        assert result.mean("told").mean == pytest.approx(6.6)
        assert result.curve("told")[0] == pytest.approx([3.3, 3.3])
    with np.load(next(tmp_path.glob("*.runs"))) as kept:
        assert not any("weights" in name for name in kept)


def test_exploit_weighs_each_reward_by_its_own_worlds_chance():
    # Gambling earns 10 in one world and 0 in the other; the product of the means is -20.
    def world(arrival, prizes):
        moves = np.eye(2)[[[0, arrival]] * 2]
        return mc.MDP(moves, [[[1, 1], prizes]], 0.5, actions=["save", "gamble"])

    agent = mcbrl_models.Exploit(mc.compile_worlds([world(0, [10, -45]), world(1, [-45, 0])]))
    agent.reset(0)
    assert agent.act() == "gamble"


def coins():
    """One step wins 1 with probability 0.1 in one world, and 10 with 0.5 in the other."""
    worlds = {
        prize: mc.MDP([[[1 - p, p]]] * 2, [[[0, prize]]], 0.5) for p, prize in [(0.1, 1), (0.5, 10)]
    }
    return mc.compile_worlds(worlds, weights=[0.75, 0.25])


@pytest.mark.parametrize("runs", [400, 6400])
def test_on_a_whole_prior_only_the_runs_add_error(runs):
    exact = np.sqrt((0.75**2 * 0.09 + 0.25**2 * 25) / runs)
    agents = {"one": mc.KnownWorldAgent(), "other": mc.KnownWorldAgent()}
    with ThreadPoolExecutor(1) as executor:
        found = mc.compare(agents, coins(), steps=1, runs=runs, executor=executor)
    mean, error = found.mean("one")
    assert abs(mean - 1.325) < 4 * exact
    assert error == pytest.approx(exact, rel=0.03)
    assert found.curve("one")[1] == pytest.approx([error])
    assert found.difference("one", "other") == (0, 0)
    assert f"± {2 * exact:.2f}" in repr(mc.simulate(agents["one"], coins(), steps=1, runs=runs))


def test_one_run_in_each_world_of_a_whole_prior_gives_no_error():
    assert "±" not in repr(mc.simulate(mc.KnownWorldAgent(), coins(), steps=1))


def test_a_small_error_is_not_printed_as_none():
    texts = [repr(mc.Estimate(*own)) for own in [(5, 0.001), (5, 1e-16), (-1e-13, 0)]]
    assert texts == ["5.000 ± 0.002", "5.00 ± 0.00", "0.00 ± 0.00"]
