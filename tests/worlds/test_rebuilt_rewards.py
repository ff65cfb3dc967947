"""A world that we rebuild pays what its original would, on any move, or else refuses."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.config import CompileConfig
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._support.config import configured
from tests import oracles

SAFE = np.tile([1.0, 0.0], (2, 1, 1))
RISKY = np.tile([0.5, 0.5], (2, 1, 1))
UNKNOWN = "at state 'ice' and action 'skate', can lead to 'water', but the reward of that move"


def pond(transition=SAFE, reward=(((3, -40),),), **changes):
    return mc.MDP(transition, reward, 0.5, states=["ice", "water"], actions=["skate"], **changes)


def whole(world):
    size = len(world.states)
    table = np.atleast_3d(oracles.dense(world.reward, size))
    return np.broadcast_to(table, (size, len(world.actions), size))


def earned(world):
    return oracles.flatten([mc.compile_worlds([world]).world(0)]).reward


@st.composite
def worlds_in_any_form(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    worlds = oracles.random_worlds(rng, "mdp", 4, draw(st.integers(1, 4)), sparsity=0.7)

    def reward():
        shape = [size if draw(st.booleans()) else 1 for size in (4, 2, 4)]
        table = rng.integers(-2, 3, shape) * 1.5
        form = draw(st.sampled_from(["dense", "flat", "sparse"]))
        if form == "sparse":
            return mc.Sparse(rng.permutation(4)[:2], table[..., :1] + np.array([0, 1]))
        return table if form == "dense" else table[..., 0]

    shared = reward() if draw(st.booleans()) else None
    return [world.replace(reward=reward() if shared is None else shared) for world in worlds]


@given(worlds_in_any_form(), st.sampled_from([40, 1000]), st.sampled_from([0, 1000]))
def test_each_world_and_the_mean_have_every_reward(worlds, batch_entries, largest_dense):
    weights = np.arange(1, len(worlds) + 1) / sum(range(len(worlds) + 1))
    with configured(CompileConfig(batch_entries, largest_dense)):
        problem = mc.compile_worlds(worlds, weights=weights)
        backwards = mc.MOMDP(record_of(problem).select(np.arange(len(worlds))[::-1]))
        mean = problem.mean_world()
        for k, world in enumerate(reversed(worlds)):
            np.testing.assert_array_equal(whole(backwards.world(k)), whole(world))
    chance, reward = np.array([w.transition for w in worlds]), np.array([*map(whole, worlds)])
    counts = np.where(chance.any(axis=0), chance, 1) * weights[:, None, None, None]
    np.testing.assert_allclose(whole(mean), np.average(reward, 0, counts), atol=1e-12)


@pytest.mark.filterwarnings("ignore:The rewards depend on a draw")
@pytest.mark.parametrize("convert", [jnp.asarray, float])
def test_draws_keep_the_rewards_of_impossible_moves(convert):
    def model():
        cost = convert(numpyro.sample("cost", dist.Uniform(10, 20)))
        return pond(reward=jnp.array([[[3, -cost]]]))

    problem = mc.compile_prior(model, 4)
    assert earned(problem.world(2).replace(transition=RISKY)) == pytest.approx(
        (3 - problem.draws["cost"][2]) / 2
    )
    assert len(record_of(problem).rewards.written.table.pool) == 2  # ones, and the cost


def test_a_stated_range_neither_clips_nor_widens():
    world = mc.compile_worlds([pond(reward=[[[3, 7]]], reward_range=(2, 8))] * 7).mean_world()
    assert (world.reward_range, whole(world)[0, 0].tolist()) == ((2, 8), [3, 7])


def test_a_state_that_is_no_longer_terminal_pays_its_own_row():
    original = pond(reward=[[[3, -40]], [[-40, 3]]], terminal=["water"])
    world = mc.compile_worlds([original]).world(0)
    assert earned(world.replace(terminal=(), transition=SAFE)).tolist() == [[3], [-40]]
    with pytest.raises(mc.MCBRLError, match="state 'water' and action 'skate', sums to 0"):
        mc.compile_worlds([world.replace(terminal=())])


def test_a_mean_world_claims_no_range_of_values():
    # Only a mix of the two worlds gets from the first state to the last.
    one, other = (np.eye(3)[arrivals][:, None] for arrivals in ([1, 1, 2], [0, 2, 2]))
    worlds = [mc.MDP(t, [[0], [0], [1]], 0.5, value_range=(0, 0)) for t in (one, other)]
    problem = mc.compile_worlds(worlds)
    assert (problem.mean_world().value_range, problem.world(1).value_range) == (None, (0, 0))
    assert mc.compile_worlds([problem.world(0), problem.mean_world()]).num_samples == 2


def test_a_loaded_plan_has_every_reward(tmp_path):
    mc.save_plan(mc.plan(pond(), max_iterations=0), tmp_path / "pond.mcbrl")
    world = mc.load_plan(tmp_path / "pond.mcbrl").problem.world(0)
    assert earned(world.replace(transition=RISKY)).tolist() == [[-18.5], [-18.5]]


@pytest.fixture
def partial():
    with configured(CompileConfig(most_written=1)):
        return mc.compile_worlds([pond()]).mean_world()


def test_a_move_whose_reward_was_not_kept_is_refused(partial):
    for world in (partial.replace(discount=0.9), mc.compile_worlds([partial]).world(0)):
        with pytest.raises(mc.MCBRLError, match=f"transition in world 1, {UNKNOWN}"):
            mc.compile_worlds([world, world.replace(transition=RISKY)])
    assert earned(partial.replace(transition=RISKY, reward=[[[2, 4]]])).tolist() == [[3], [3]]
    assert record_of(partial).rewards.limits == (-40, 3)
    assert earned(partial.replace(reward_range=(1, 5))).tolist() == [[3], [3]]

    def model():
        crack = numpyro.sample("crack", dist.Uniform(0, 1))
        return partial.replace(transition=crack * RISKY + (1 - crack) * SAFE)

    with pytest.raises(mc.MCBRLError, match=f"transition in draw 0, {UNKNOWN}"):
        mc.compile_prior(model, 3)


@pytest.mark.parametrize("name", ["pond.pomdp", "pond.pomdpx"])
def test_our_exports_read_back_with_every_reward_or_refuse(tmp_path, partial, name):
    def risky(world):
        mc.export_problem(world, tmp_path / name)
        return mc.load_world(tmp_path / name).replace(transition=RISKY)

    assert earned(risky(pond(reward=[[3], [5]]))).tolist() == [[3], [5]]
    if name == "pond.pomdp":
        assert earned(risky(pond())).tolist() == [[-18.5], [-18.5]]
    else:
        with pytest.raises(mc.MCBRLError, match="means over the next state"):
            earned(risky(pond()))
    with pytest.raises(mc.MCBRLError, match="reward="):
        earned(risky(partial))
