import os
import signal
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import mcbrl_models
import mcbrl_ppl as mc
from tests.priors_for_tests import bandit_world

WORLDS = mc.compile_worlds([bandit_world(p) for p in np.linspace(0.1, 0.9, 8)])
SETTINGS = {"steps": 30, "runs": 5, "repeats": 8}


def planner():
    """A closure, so that workers get its code and need not import the tests."""
    template = bandit_world(0.5)

    def agent(seed):
        win = np.stack([np.full(20, 0.6), np.random.default_rng(seed).random(20)], axis=1)
        worlds = [template.replace(transition=[np.stack([1 - w, w], axis=1)] * 2) for w in win]
        return mc.BeliefAgent(mc.solve(mc.compile_worlds(worlds), max_iterations=3))

    return agent


def compare_here(agents, worlds=WORLDS, **changes):
    with ThreadPoolExecutor(1) as executor:
        return mc.compare(agents, worlds, executor=executor, **{**SETTINGS, **changes})


def test_agents_meet_the_same_luck_and_errors_count_repeats():
    learner = mcbrl_models.QLearning(WORLDS.actions, 0.9)
    result = compare_here({"known": mc.KnownWorldAgent(), "q": learner, "$q$ again": learner})
    assert result.difference("q", "$q$ again") == (0, 0)
    means = np.array([runs.totals.mean() for runs in result.runs["known"]])
    assert result.mean("known") == pytest.approx((means.mean(), means.std(ddof=1) / np.sqrt(8)))
    assert result.difference("known", "q").mean > 0
    assert result.curve("q", window=10)[0].sum() * 10 == pytest.approx(result.mean("q").mean)
    assert len(mc.plot(result).legends[0].texts) == 3


def test_repeats_that_end_together_with_a_failure_are_kept(tmp_path):
    class AtOnce(Executor):
        def submit(self, function, *arguments):
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(function, *arguments)

    seeds = []

    def fails_at_first(seed):
        seeds.append(seed)
        if len(seeds) <= 5:
            raise RuntimeError("power cut")
        return mc.KnownWorldAgent()

    with pytest.raises(RuntimeError, match="power cut"):
        mc.compare({"ours": fails_at_first}, WORLDS, executor=AtOnce(), folder=tmp_path, **SETTINGS)
    assert len(list(tmp_path.glob("*.runs"))) == 3


def test_an_interrupted_experiment_resumes(tmp_path):
    seeds, make = [], planner()

    def fails_once(seed):
        seeds.append(seed)
        if len(seeds) >= 4 and not (tmp_path / "mended").exists():
            raise RuntimeError("power cut")
        return make(seed)

    with pytest.raises(RuntimeError, match="power cut"):
        compare_here({"ours": fails_once}, folder=tmp_path)
    (tmp_path / "mended").touch()
    kept, seeds[:] = len(list(tmp_path.glob("*.runs"))), []
    resumed = compare_here({"ours": fails_once}, folder=tmp_path)
    assert (kept, len(seeds)) == (3, 5)
    assert resumed.mean("ours") == compare_here({"ours": make}).mean("ours")
    assert compare_here({"ours": make}, folder=tmp_path, seed=1).mean("ours") != resumed.mean(
        "ours"
    )


def test_unequal_shares_are_refused():
    with pytest.raises(mc.MCBRLError, match="8 worlds cannot be shared equally among 3"):
        compare_here({"ours": planner()}, repeats=3)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_dask_gives_the_local_results_though_a_worker_dies(tmp_path):
    make, marker = planner(), tmp_path / "killed"
    local = mc.compare({"ours": make}, WORLDS, **SETTINGS)
    victim = int(np.random.SeedSequence([0, 4]).generate_state(1)[0])

    def dies_midway(seed):
        if seed == victim and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return make(seed)

    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        remote = mc.compare(
            {"ours": dies_midway}, WORLDS, executor=client.get_executor(), **SETTINGS
        )
    assert marker.exists()
    for mine, theirs in zip(local.runs["ours"], remote.runs["ours"], strict=True):
        np.testing.assert_array_equal(mine.rewards, theirs.rewards)
        np.testing.assert_array_equal(mine.actions, theirs.actions)
