"""Belief policies act as their definitions say, are chosen by what they earn, and can be saved."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._io.plans.belief import belief_parts, read_belief_policy
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.belief_policy import BeliefConfig, BeliefPolicy, best_belief_policy
from mcbrl_ppl._policies.contest import best_of_choosers
from mcbrl_ppl._policies.fewer_worlds import KeptWorlds
from mcbrl_ppl._policies.optimistic import GroupChooser
from mcbrl_ppl._policies.passive import passive_chooser
from mcbrl_ppl._policies.vector_choosers import VectorChooser
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_solver.acting.group_posteriors import Groups, choose_blocks, independent_groups
from tests import oracles
from tests.agents.choosing import after, mdp_action_values, values_of, varied_worlds

PAY = np.array([[0.0], [20.0]]) - [0, 1, 2.36]  # [state, action]
RUN = np.arange(1)


def rising_world(high, **options):
    """`high[state, action]` is the probability of the state that pays."""
    return mc.MDP(np.stack([1 - high, high], axis=-1), PAY, 0.9, **options)


@pytest.fixture(scope="module")
def highs():
    return np.random.default_rng(0).random((300, 2, 3))


@pytest.fixture(scope="module")
def rising(highs):
    return mc.solve(mc.compile_worlds(map(rising_world, highs)), max_iterations=0)


@pytest.fixture(scope="module")
def policies(rising):
    problem, rng = record_of(rising.problem), np.random.default_rng(0)
    groups = choose_blocks(problem.tables, independent_groups(problem.tables), 20, rng)
    choosers = {
        "vectors": VectorChooser.of(rising, 8, KeptWorlds.within(problem, 0, rng)),
        "lookahead": VectorChooser.of(rising, None),
        "groups": GroupChooser.of(problem, groups, 1.0),
        "passive": passive_chooser(problem, 0, 5e7),
    }
    return {name: BeliefPolicy(chooser) for name, chooser in choosers.items()}


class OneByOne(ChooserAgent):
    """Simulation runs a copy of this for each run, since it overrides a method."""

    def act(self):
        return super().act()

    def __deepcopy__(self, _):
        return OneByOne(self.chooser)


@settings(max_examples=8)
@given(varied_worlds())
def test_vectors_earn_their_lower_bound_and_act_in_other_worlds(worlds):
    solution = mc.solve(mc.compile_worlds(worlds[:3]), max_iterations=2)
    for rank in (100, None):
        chooser = VectorChooser.of(solution, rank)
        values = values_of(chooser, solution.problem, 400)
        assert values.mean() >= solution.lower - 4 * values.std() / np.sqrt(len(values)) - 1e-5
        agents = ChooserAgent(chooser), OneByOne(chooser)
        batch, alone = (mc.simulate(agent, worlds[3], steps=4, runs=6) for agent in agents)
        np.testing.assert_array_equal(batch.actions, alone.actions)


def test_a_few_directions_choose_as_the_vectors_do(chain_solution):
    def actions(agent):
        return mc.simulate(agent, mcbrl_models.chain_world(0.4), steps=15, runs=20).actions

    exact, few = actions(mc.BeliefAgent(chain_solution)), VectorChooser.of(chain_solution, 12)
    assert few.step_cost < VectorChooser.of(chain_solution, 200).step_cost
    np.testing.assert_array_equal(actions(ChooserAgent(few)), actions(OneByOne(few)))
    assert (actions(ChooserAgent(few)) == exact).mean() > 0.9


def test_vectors_without_a_clock_last_to_the_horizon():
    worlds = [mcbrl_models.chain_world(slip).replace(horizon=400) for slip in (0.2, 0.8)]
    solution = mc.solve(mc.compile_worlds(worlds), max_iterations=3)
    assert nodes_of(solution.alpha_vectors).is_clockless
    agents = ChooserAgent(VectorChooser.of(solution, 16)), mc.BeliefAgent(solution)
    own, exact = (mc.simulate(agent, worlds[0], steps=400, runs=2) for agent in agents)
    np.testing.assert_array_equal(own.actions, exact.actions)


def test_costly_beliefs_are_kept_over_fewer_worlds(configure):
    worlds = [mcbrl_models.chain_world(slip) for slip in np.linspace(0, 1, 300) ** 2]
    solution = mc.solve(mc.compile_worlds(worlds), max_iterations=3)
    whole = best_belief_policy(solution, 0, share=0)
    configure(BeliefConfig, run_cost=1, least_step_cost=1)
    fewer = best_belief_policy(solution, 0, share=0)
    assert (whole.problem.num_samples, fewer.problem.num_samples) == (300, 128)
    own, full = (values_of(p.__chooser__(), solution.problem, 600) for p in (fewer, whole))
    oracles.assert_within_errors(own - full, 0)


def test_groups_are_split_only_where_nothing_links_them(highs):
    def groups(highs):
        return independent_groups(record_of(mc.compile_worlds(map(rising_world, highs))).tables)

    linked = highs.copy()
    linked[:, 0, 0] = 0.5
    linked[:, 0, 2] = (highs[:, 0, 1] + highs[:, 0, 2]) / 2
    linked[:, 1, 1] = np.abs(2 * highs[:, 1, 0] - 1)  # not correlated, and not independent
    assert groups(linked).tolist() == [-1, 0, 0, 1, 1, 2]
    assert groups(highs[:, :1, :1] * np.linspace(0.5, 1, 6).reshape(2, 3)) is None


@pytest.mark.parametrize("repeats", [0, 3000])
def test_without_a_bonus_groups_are_greedy_on_the_exact_posterior(repeats):
    """Repeats of one pair leave the others' blocks of worlds out of a float's range."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    shifted = (np.arange(24)[:, None] + np.arange(6)) % 24  # so that no two pairs are alike
    worlds = [rising_world(((nodes[own] + 1) / 2).reshape(2, 3)) for own in shifted]
    groups = Groups(np.arange(6), shifted.argsort(axis=0).T, np.tile(weights / 2, (6, 1)))
    chooser = GroupChooser.of(record_of(mc.compile_worlds(worlds)), groups, 0.0)
    rng, taken = np.random.default_rng(0), set()
    now = after(chooser.problem, [(0, 0)] * repeats)
    counts, state = np.ones((2, 3, 2)), 0
    counts[0, 0, 0] += repeats
    for _ in range(60):
        q = mdp_action_values(counts / counts.sum(axis=2, keepdims=True), PAY, 0.9)[state]
        assert q[chooser.choose(now, RUN)[0]] == pytest.approx(q.max())
        action, arrival = rng.integers(3), rng.integers(2)
        now.update(RUN, np.array([action]), np.array([arrival]))
        counts[state, action, arrival] += 1
        state, taken = arrival, taken | {q.argmax()}
    assert len(taken) > 1


def test_the_bonus_explores_while_there_is_time_to_gain_by_it():
    """Arm 0 pays 0.55 for sure. Arms 1 and 2 are unknown, and pay 0.5 on average."""
    rates = np.random.default_rng(0).random((200, 2))
    rows = [np.array([[0.45, 0.55], [1 - a, a], [1 - b, b]]) for a, b in [*rates, *(1 - rates)]]
    worlds = [mc.MDP([own, own], [[[0, 1]]], 1, horizon=30) for own in rows]
    problem = record_of(mc.compile_worlds(worlds))
    of_pair = independent_groups(problem.tables)
    groups = choose_blocks(problem.tables, of_pair, 30, np.random.default_rng(0))

    def action(bonus, steps):
        chooser = GroupChooser.of(problem, groups, bonus)
        return chooser.choose(after(chooser.problem, [(0, 0)] * steps), RUN)[0]

    assert (action(0.0, 0), action(1.5, 0) > 0, action(1.5, 29)) == (0, True, 0)


def test_groups_respect_endings_and_unavailable_actions(highs):
    def world(high):
        moves = np.zeros((3, 3, 3))
        moves[:2] = np.stack([0.9 * (1 - high), 0.9 * high, np.full_like(high, 0.1)], axis=-1)
        available = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
        return mc.MDP(moves, np.vstack([PAY, [0, 0, 0]]), 1, terminal=[2], available=available)

    problem = mc.compile_worlds(map(world, highs[:100]))
    record, rng = record_of(problem), np.random.default_rng(0)
    groups = choose_blocks(record.tables, independent_groups(record.tables), 30, rng)
    greedy = values_of(GroupChooser.of(record, groups, 0.0), problem, 500)
    passive = values_of(passive_chooser(record, 0, 1e8), problem, 500)
    assert abs((greedy - passive).mean()) < 0.02 * passive.mean()


def test_the_contest_keeps_the_first_unless_another_earns_more(rising, policies):
    problem, good = record_of(rising.problem), policies["groups"].__chooser__()
    poor = replace(good, bonus=100.0)
    assert best_of_choosers([poor, poor, good, poor], problem, 2e8, 0) == 2
    assert best_of_choosers([good, poor, good], problem, 2e8, 0) == 0
    assert best_of_choosers([poor, good], problem, 1e5, 0) == 0


def test_learning_beats_vectors_that_were_hardly_solved(rising):
    assert "6 groups of unknowns" in repr(best_belief_policy(rising, 0, share=0.1))


@pytest.mark.parametrize("name", ["vectors", "lookahead", "groups", "passive"])
def test_a_saved_or_pickled_policy_acts_the_same(name, policies, rising):
    def actions(policy):
        agent = ChooserAgent(policy.__chooser__())
        return mc.simulate(agent, rising.problem.world(0), steps=10, runs=10).actions

    policy = policies[name]
    header, arrays = belief_parts(policy)
    read = read_belief_policy(json.loads(json.dumps(header)), arrays, rising)
    assert repr(read) == repr(policy)
    assert read.problem.world(0).actions == rising.problem.actions
    for other in (read, pickle.loads(pickle.dumps(policy))):
        np.testing.assert_array_equal(actions(other), actions(policy))


@pytest.mark.parametrize(
    ("name", "key", "damage"),
    [
        ("vectors", "kind", lambda _: "other"),
        ("vectors", "rank", lambda _: 0),
        ("vectors", "belief/worlds", lambda worlds: worlds + 300),
        ("vectors", "belief/weights", lambda weights: 2 * weights),
        ("groups", "bonus", lambda _: -1.0),
        ("groups", "belief/group", lambda group: group - 1),
        ("groups", "belief/worlds", lambda worlds: worlds[1:]),
        ("passive", "belief/values", lambda values: values[..., 1:]),
        ("passive", "belief/centres", lambda centres: centres * np.nan),
    ],
)
def test_damaged_parts_are_refused(name, key, damage, policies, rising):
    header, arrays = belief_parts(policies[name])
    part = header if key in header else arrays
    part[key] = damage(part[key])
    with pytest.raises(ValueError, match="does not fit the rest"):
        read_belief_policy(header, arrays, rising)
