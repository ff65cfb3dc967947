import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.config import CompileConfig
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._support.config import configured
from tests import oracles

LABELS = {"states": ["well", "hurt"], "actions": ["rest", "physio", "play"]}
ROWS = np.tile([0.75, 0.25], (2, 3, 1))
REWARD = np.array([[0, 1, 4], [0, 2, -8]])


def clinic(transition=ROWS, reward=REWARD, discount=0.9, **changes):
    return mc.MDP(transition, reward, discount, **{**LABELS, **changes})


def with_row(row):
    table = ROWS.copy()
    table[1, 1] = row
    return table


def value(world):
    return mc.solve(world, precision=1e-7).lower


@pytest.mark.parametrize(
    ("row", "told"),
    [
        ((0.5, 0.4), "sums to 0.9,"),
        ((1.5, -0.5), "'hurt' the probability -0.5"),
        ((np.nan, 1), "nan"),
        ((np.inf, 0), "inf"),
        ((0, 0), "sums to 0,"),
    ],
)
def test_a_bad_row_is_named(row, told):
    with pytest.raises(
        mc.MCBRLError, match="transition in world 1, at state 'hurt' and action 'physio'"
    ) as error:
        mc.compile_worlds([clinic(), clinic(with_row(row))])
    assert told in str(error.value)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"start": [0, 0]}, "start in world 0 sums to 0"),
        ({"start": [1, 0, 0]}, r"start has shape \(3,\)"),
        ({"start": "Well"}, "Did you mean 'well'.*'well', 'hurt'"),
        ({"terminal": ["dead"]}, "no state 'dead'"),
        ({"terminal": ["well", "hurt"], "reward": [[1]]}, "Every start state is terminal"),
        ({"actions": ["rest", "rest", "play"]}, "'rest' is repeated"),
        ({"states": "wh"}, "states must be a list"),
        (
            {"transition": ROWS.transpose(1, 0, 2)},
            r"\[state, action, next state\].*transpose\(1, 0, 2\)",
        ),
        (
            {"transition": ROWS.transpose(1, 0, 2), "states": None, "actions": None},
            r"transpose\(1, 0, 2\)",
        ),
        (
            {"transition": ROWS.transpose(0, 2, 1), "states": None, "actions": None},
            r"transpose\(0, 2, 1\)",
        ),
        ({"transition": ROWS.transpose(2, 1, 0)}, "another axis does sum to 1"),
        ({"transition": ROWS[0]}, r"three axes, \[state, action, next state\]"),
        ({"transition": [[[1, 0]], [[1]]]}, "rectangular"),
        ({"transition": mc.Sparse(np.full((2, 3, 1), 2), 1.0)}, "index 2.*0 to 1"),
        ({"reward": REWARD.T}, r"reward.transpose\(1, 0\)"),
        ({"reward": [1, 2]}, r"\[state, action\].*reward\[:, None\] to pay in a state"),
        ({"start": (0.5, 0.5)}, "To give probabilities, use a list"),
        ({"transition": sparse.eye_array(2)}, "SciPy sparse matrix. Use mcbrl_ppl.Sparse"),
        (
            {"reward": np.where(REWARD == 2, np.nan, REWARD)},
            "state 'hurt' and action 'physio', holds nan",
        ),
        ({"reward_range": (0, 4)}, "holds -8, outside reward_range"),
        ({"value_range": (4, 0)}, "value_range must be two finite numbers"),
        *(({"discount": bad}, "from 0 to 1") for bad in (1.5, -0.1, np.nan, "0.9")),
        ({"discount": 1}, "every policy must end the run"),
    ],
)
def test_a_bad_world_is_explained(changes, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.solve(clinic(**changes))


def test_pomdp_faults_are_explained():
    tiger = mcbrl_models.tiger_world()
    for changes, told in [
        ({"start": None}, "needs start="),
        ({"observation": tiger.observation * 0.5}, "observation in world 0, at state 'tiger-left'"),
        (
            {"observation": tiger.observation.transpose(1, 0, 2)},
            r"\[next state, action, observation\]",
        ),
        ({"visible": ["here"]}, "one for each of the 2 states"),
    ]:
        with pytest.raises(mc.MCBRLError, match=told):
            mc.solve(tiger.replace(**changes))


def test_rounded_rows_are_renormalised():
    world = mc.MDP(np.full((12, 1, 12), 0.083333), np.ones((12, 1)), 0.99)
    assert value(world) == pytest.approx(100, abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"transition": ROWS.tolist(), "reward": REWARD.tolist()},
        {"transition": jnp.array(ROWS), "reward": jnp.array(REWARD), "discount": np.float64(0.9)},
        {"transition": ROWS.astype(np.float32), "start": np.array([1, 0])},
        {"states": [(2, 0, 1), "1"], "start": (2, 0, 1)},
        {"states": np.array([7, 0]), "start": 7},
        {"transition": mc.Sparse(np.tile([0, 1, 0, 99], (2, 3, 1)), [0.5, 0.25, 0.25, 0])},
        {"reward": np.repeat(REWARD[..., None], 2, axis=2)},
        {"reward": mc.Sparse([0, 1], REWARD[..., None])},
    ],
)
def test_every_way_to_write_a_world_gives_the_same_value(changes):
    # The best actions pay 4 and 2, and after the first step the agent is well 3 times in 4.
    assert value(clinic(**changes)) == pytest.approx(4 + 0.9 * 3.5 / 0.1, abs=1e-6)


def test_a_reward_axis_of_length_one_is_shared():
    assert value(clinic(reward=[[4], [2]])) == pytest.approx(4 + 0.9 * 3.5 / 0.1)
    assert value(clinic(reward=[[1, 3, 2]])) == pytest.approx(30)


@pytest.mark.parametrize(("given", "meant"), [([0, 0, 1], (2,)), ([0, 1], (0, 1)), ([1], (1,))])
def test_a_zero_or_one_for_each_state_is_a_mask(given, meant):
    assert mc.MDP(np.eye(3)[:, None], np.ones((3, 1)), 0.5, terminal=given).terminal == meant


def test_the_rows_of_a_terminal_state_are_ignored():
    table = ROWS.copy()
    table[1] = 0
    for terminal in ("hurt", ["hurt"], [False, True], np.array([0, 1])):
        with pytest.warns(mc.MCBRLWarning, match="terminal state 'hurt' is never paid"):
            assert value(clinic(table, terminal=terminal)) == pytest.approx(4 / (1 - 0.9 * 0.75))


@pytest.mark.parametrize(
    ("worlds", "weights", "told"),
    [
        ([], None, "at least one"),
        ([clinic(), "x"], None, "World 1 must be an MDP"),
        ([clinic(), clinic(discount=0.5)], None, "discount must be the same"),
        ([clinic(), clinic()], [1], "weights must be 2"),
        ([clinic(), clinic()], [1, -1], "none negative"),
    ],
)
def test_bad_lists_of_worlds_are_explained(worlds, weights, told):
    with pytest.raises(mc.MCBRLError, match=told):
        mc.compile_worlds(worlds, weights=weights)


def test_a_world_of_no_weight_changes_nothing():
    problem = mc.compile_worlds([clinic(), clinic(start="hurt")], weights=[1, 0])
    assert mc.plan(problem).solution.lower == pytest.approx(value(clinic()), abs=1e-3)


@given(oracles.world_lists(most=5))
def test_worlds_come_back_from_a_problem_whatever_the_batches(worlds):
    with configured(CompileConfig(batch_entries=40)):
        problem = mc.compile_worlds(worlds)
    before, after = (
        oracles.flatten(w) for w in (worlds, [problem.world(k) for k in range(len(worlds))])
    )
    np.testing.assert_allclose(after.moves, before.moves, atol=1e-14)
    np.testing.assert_allclose(after.reward, before.reward, atol=1e-13)


@given(oracles.world_lists(most=1))
def test_the_outcomes_of_tables_are_the_products_of_their_entries(worlds):
    (world,) = worlds
    size, seen = len(world.states), getattr(world, "observations", (None,))
    moves = oracles.dense(world.transition, size)
    sensor = oracles.dense(getattr(world, "observation", np.ones((1, 1, 1))), len(seen))
    sensor = np.broadcast_to(sensor, (*moves.shape[:2], len(seen)))
    for state, action in np.ndindex(moves.shape[:2]):
        found = np.zeros((size, len(seen)))
        for outcome in world.outcomes(world.states[state], world.actions[action]):
            at = world.states.index(outcome.state), seen.index(outcome.observation)
            found[at] += outcome.chance
            assert outcome.done == (outcome.state in world.terminal)
        goes_on = world.states[state] not in world.terminal
        expected = goes_on * moves[state, action, :, None] * sensor[:, action]
        np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("batch_entries", [1, 40, 10**6])
def test_tables_on_one_pattern_are_stored_alike_whatever_the_batches(batch_entries):
    rows = [with_row((p, 1 - p)) for p in (0.1, 0.2, 0.3, 0.4)]
    with configured(CompileConfig(batch_entries=batch_entries)):
        prob = record_of(mc.compile_worlds(list(map(clinic, rows)))).tables.outcomes.prob
    assert len(prob.pool) == 3  # ones, p and 1 - p
    np.testing.assert_array_equal(prob.values().T, np.reshape(rows, (4, -1)))


def test_the_mean_world_has_the_mean_tables():
    mean = mc.compile_worlds(
        [mcbrl_models.chain_world(s) for s in (0.1, 0.5)], weights=[3, 1]
    ).mean_world()
    np.testing.assert_allclose(mean.transition, mcbrl_models.chain_world(0.2).transition)


def test_what_no_draw_affects_is_stored_once(chain_solution):
    tables = record_of(chain_solution.problem).tables
    assert tables.outcomes.prob.pool.shape == (
        5,
        200,
    )  # ones, and each action's slip and 1 - slip
    assert len(tables.outcomes.reward.pool) == len(tables.start.pool) == 1
