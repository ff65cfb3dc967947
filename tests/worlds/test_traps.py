import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._compile.config import CompileConfig
from mcbrl_ppl._support.config import configured

LABELS = {"states": ["foot", "ridge", "top"], "actions": ["climb"], "terminal": ["top"]}
UP = np.eye(3)[[1, 2, 2]][:, None]
TWICE = np.array([[[0, 1, 1]], [[1, 2, 0]], [[2, 2, 2]]])
TERMINAL = "terminal state 'top' is never paid"
REPEATS = "state 'foot' and action 'climb' lists the next state 'ridge' more than once"


def hill(reward):
    return mc.MDP(UP, reward, 0.5, **LABELS)


@pytest.mark.parametrize(
    ("reward", "told"),
    [
        ([[0], [0], [1]], TERMINAL),
        ([[-1], [-1], [10]], TERMINAL),
        (np.diag([0, 0, 1])[:, None], TERMINAL),
        (mc.Sparse([[[1]], [[2]], [[2]]], [[[-1]], [[-1]], [[5]]]), TERMINAL),
        (mc.Sparse(TWICE, -1.0), REPEATS),
    ],
)
def test_a_trap_gives_one_warning_for_all_the_batches(reward, told):
    one_world_each = configured(CompileConfig(batch_entries=1))
    with one_world_each, pytest.warns(mc.MCBRLWarning, match=told) as caught:
        mc.compile_worlds([hill([[0]]), hill(reward), hill(reward)])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("reward", "value"),
    [
        ([[-1]], -1.5),
        ([[-1], [-1], [-1]], -1.5),
        ([[-1], [-3], [-1]], -2.5),
        ([[-1], [-1], [0]], -1.5),
        ([[-1], [-1], [np.nan]], -1.5),
        ([[[0, 0, 8]]], 4),
        ([[[0, 0, 8]], [[0, 0, 8]], [[0, 0, 9]]], 4),
        (mc.Sparse(TWICE, [[[0, 2, 0]], [[1, 2, 3]], [[2, 2, 2]]]), 3),
    ],
)
def test_sound_rewards_give_no_warning(reward, value):
    assert mc.solve(hill(reward)).lower == pytest.approx(value, abs=1e-3)


def test_fresh_draws_and_rebuilt_worlds_do_not_warn_again():
    def model():
        view = numpyro.sample("view", dist.Uniform(1, 2))
        world = hill(view * jnp.array([[0], [0], [1]]))
        return mc.POMDP(UP, np.ones((3, 1, 1)), world.reward, 0.5, start="foot", **LABELS)

    with pytest.warns(mc.MCBRLWarning, match=f"{TERMINAL}|rewards depend on a draw") as caught:
        problem = mc.compile_prior(model, 1100)
    assert sum(TERMINAL in str(warning.message) for warning in caught) == 1
    assert not mc.simulate(mc.KnownWorldAgent(), problem.fresh(2), steps=3).totals.any()
