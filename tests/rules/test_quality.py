"""What the search for rules must not miss, and what a client must be able to read."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.reading import read_rulebook
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_ppl._support.config import configured
from mcbrl_solver.base.workers import Workers
from mcbrl_solver.compress.config import GraphConfig, RuleConfig
from mcbrl_solver.compress.krylov import DenseSystem
from mcbrl_solver.compress.rules.evaluation import RuleEvaluator
from mcbrl_solver.compress.rules.lists import Cases, Condition, Gains, Rule
from mcbrl_solver.compress.rules.openings import one_mode
from mcbrl_solver.compress.rules.ranges import trimmed
from mcbrl_solver.compress.rules.thresholds import annealed
from mcbrl_solver.compress.scale import value_spread


@pytest.fixture(autouse=True)
def little_work():
    steps = 40, 0, 40
    rules = RuleConfig(steps=steps, budget=2e8, most_restarts=2, annealing_moves=20_000)
    with configured(GraphConfig(steps=steps, budget=1e7), rules):
        yield


def value_of(rules, problem):
    return mc.evaluate(rules.graph, problem).mean()


def weld(inspection, ageing=0.1):
    """A hidden crack grows in three stages, and only an inspection shows it."""
    ages = np.array([[1 - ageing, ageing, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1]])
    moves = np.stack([ages, ages, np.tile(ages[0], (4, 1))], axis=1)
    seen = np.zeros((4, 3, 2))
    seen[..., 0] = 1
    seen[1:, 1] = 0, 1
    costs = np.array([0, inspection, 12]) + np.array([0, 0, 0, 60])[:, None]
    actions, observations = ["wait", "inspect", "repair"], ["none", "found"]
    return mc.POMDP(moves, seen, -costs, 0.9, start=0, actions=actions, observations=observations)


def test_it_inspects_and_then_acts():
    world = weld(0.5)
    by_hand = "if observation = found: action = repair\notherwise: action = inspect"
    found = mc.rulebook(mc.solve(world, max_iterations=1), max_modes=1)
    assert value_of(found, world) >= value_of(read_rulebook(by_hand, world), world) - 1e-9


def test_it_inspects_every_other_step_without_ascents():
    world = weld(2)
    by_hand = """
    if observation = found: action = repair
    otherwise: action = wait
    if action = wait: go to mode B
    Mode B
    always: action = inspect
    always: go to mode A
    """
    with configured(RuleConfig(ascent_budget=0, budget=2e8)):
        found = mc.rulebook(mc.solve(world, max_iterations=1), max_modes=2)
    assert value_of(found, world) >= value_of(read_rulebook(by_hand, world), world) - 1e-9


def scattered():
    """Each of eight states has a best action, in no order."""
    rewards = np.eye(3)[[0, 2, 1, 0, 1, 2, 0, 2]]
    return mc.MDP(np.full((8, 3, 8), 1 / 8), rewards, 0.5, actions=["x", "y", "z"])


def test_a_limit_that_costs_value_is_warned_of_with_one_that_does_not():
    solution = mc.solve(world := scattered())
    with pytest.warns(mc.MCBRLWarning, match=r"less than the 2 of .* max_rules=\d") as seen:
        short = mc.rulebook(solution, max_rules=2)
    earns, enough = re.search(r"earns ([\d.]+).*=(\d+)", str(seen[0].message)).groups()
    assert float(earns) == pytest.approx(value_of(short, world), abs=1e-3)
    assert value_of(mc.rulebook(solution, max_rules=int(enough)), world) == pytest.approx(2)


def test_no_time_still_gives_rules_and_a_bad_time_an_error():
    solution = mc.solve(world := weld(2), max_iterations=1)
    rushed = mc.rulebook(solution, time_limit=0)
    assert rushed.num_modes == 1 < mc.rulebook(solution, max_modes=2, time_limit=1e6).num_modes
    assert value_of(rushed, world) <= solution.upper
    with pytest.raises(mc.MCBRLError, match="time_limit"):
        mc.rulebook(solution, time_limit=-1)


def machines(constant):
    def world(wear):
        ages = (1 - wear) * np.eye(4) + wear * np.eye(4)[[1, 2, 3, 3]]
        moves = np.stack([ages, np.tile(ages[0], (4, 1))], axis=1)
        return mc.MDP(moves, constant - 3 * np.arange(4)[:, None] - np.array([0, 7]), 0.9)

    return mc.compile_worlds([world(0.1), world(0.6)])


def test_a_constant_added_to_every_reward_changes_nothing():
    def found(constant):
        problem = machines(constant)
        solution = mc.solve(problem, max_iterations=5)
        graph = mc.policy_graph(solution, max_nodes=2)
        value = mc.evaluate(graph, problem).mean() - 10 * constant
        spread = value_spread(record_of(problem).tables)
        return str(mc.rulebook(solution, max_modes=1)), round(value, 3), round(spread, 5)

    assert (plain := found(0)) == found(1e6)
    assert "otherwise" in plain[0]


def test_a_state_that_no_run_reaches_gets_its_best_action():
    stays = np.tile(np.eye(3)[:, None], (1, 3, 1))
    stays[0, 2] = 0, 0.5, 0.5  # only the worst action leaves the start
    rewards = [[9, 0, -99], [9, 0, 0], [0, 9, 0]]
    world = mc.MDP(stays, rewards, 0.9, start=0, actions=["x", "y", "z"])
    graph = mc.rulebook(mc.solve(world), max_modes=1).graph
    assert mc.evaluate(graph, world.replace(start=2))[0] == pytest.approx(90)


def test_ties_are_said_and_a_useless_action_gives_way_to_doing_nothing():
    moves = np.array([[[0.8, 0.2]] * 3, [[0.7, 0.3], [0.7, 0.3], [0.1, 0.9]]])
    labels = {"states": ["well", "ill"], "actions": ["pill", "syrup", "none"]}
    world = mc.MDP(moves, [[1], [0]], 0.9, **labels)
    assert str(mc.rulebook(mc.solve(world))).splitlines()[1:] == [
        "  if state = well: action = none  # tie: any action does as well",
        "  otherwise:       action = pill  # tie: action = syrup does as well",
    ]
    # A tie in some worlds is none.
    other = mc.MDP(moves, [[1, 1, 1], [0, -1, 0]], 0.9, **labels)
    text = str(read_rulebook("always: action = pill", mc.compile_worlds([*[world] * 2, other])))
    assert text.endswith("pill  # tie: wherever state = well, any action does as well")


SIZES = np.array([4, 3])
GRID = Cases(np.array([*itertools.product(range(4), range(-1, 3))]), SIZES, np.ones(2, bool))
CODES = [st.sets(st.integers(0, size - 1), min_size=1) for size in SIZES.tolist()]
RULES = st.builds(
    lambda codes, used, outcome: Rule(
        tuple(Condition(at, tuple(sorted(codes[at]))) for at in used), outcome
    ),
    st.tuples(*CODES),
    st.sampled_from([(0,), (1,), (1, 0)]),
    st.integers(0, 3),
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(RULES, max_size=5))
def test_trimming_keeps_every_outcome_and_leaves_no_dead_value(rules):
    rules = (*rules, Rule((), 4))
    short = trimmed(rules, GRID)
    assert (GRID.outcomes(short) == GRID.outcomes(rules)).all()
    deciding = GRID.outcomes(tuple(own._replace(outcome=at) for at, own in enumerate(short)))
    for at, rule in enumerate(short):
        for feature, codes in rule.conditions:
            assert set(GRID.codes[deciding == at, feature]) == set(codes)


def test_annealing_finds_a_staircase_of_thresholds():
    codes = np.array([*itertools.product(range(6), repeat=2)])
    cases = Cases(codes, np.array([6, 6]), np.ones(2, bool))
    best = (codes[:, 0] // 2 > codes[:, 1] // 2) + 2 * (codes[:, 1] == 5)
    gains = Gains(cases, np.eye(3)[best], np.arange(3))
    rules = annealed(gains, 4, 0.01, np.geomspace(1, 0.01, 30_000), np.random.default_rng(0))
    assert len(rules) == 4
    assert (cases.outcomes(rules) == best).all()


def test_a_dense_chain_has_the_values_and_the_occupancy_of_its_linear_system():
    rng, size = np.random.default_rng(0), 180
    moves, rewards = rng.dirichlet(np.ones(size), (2, size, 1)), rng.normal(size=(2, size, 1))
    worlds = [mc.MDP(*own, 0.98, start=0) for own in zip(moves, rewards, strict=True)]
    problem = record_of(mc.compile_worlds(worlds))
    with Workers(1) as workers:
        language = RuleVocabulary.of(problem).language
        evaluator = RuleEvaluator(problem.space, language, RuleConfig(), workers)
        found = evaluator.evaluate(evaluator.tabulated(one_mode((Rule((), 0),))))
        occupancy = evaluator.occupancy(found).mass
    assert DenseSystem.if_quicker(problem.space, found.controller)
    state = problem.space.states_of(found.controller.support)[0]
    inverse = np.linalg.inv(np.eye(size) - 0.98 * moves[:, :, 0])  # [world, state, state]
    assert found.vectors == pytest.approx((inverse @ rewards)[:, state, 0].T, abs=1e-3)
    assert occupancy == pytest.approx(inverse[:, 0, state].T / 2, abs=1e-6)
