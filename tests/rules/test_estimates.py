"""Rules over estimates: what they do, how they are read, and how they are found."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._policies.agents.base import runner_of
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.estimates.action_map import map_of
from mcbrl_ppl._policies.estimates.config import EstimateConfig
from mcbrl_ppl._policies.estimates.lists import Actions
from mcbrl_ppl._policies.estimates.reading import read_estimate_rules
from mcbrl_ppl._policies.estimates.search import best_estimate_rules
from mcbrl_ppl._policies.estimates.trials import Trials
from mcbrl_ppl._policies.estimates.worlds import SearchWorlds, spread_worlds
from mcbrl_ppl._policies.gaps import KnownValues, score_runs
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._report.estimate_map import estimate_map
from mcbrl_ppl._support.config import configured
from mcbrl_solver.acting import noise
from mcbrl_solver.acting.rule_runs import Histories
from mcbrl_solver.acting.stepping import sample_starts, sample_step
from mcbrl_solver.base.workers import Workers
from tests.oracles import assert_within_errors

TITLE = "Rules over estimates\n"
QUICK = EstimateConfig(work=1.5e9, block_work=1e6, cases=300)


@pytest.fixture(autouse=True)
def quick_search():
    with configured(QUICK):
        yield


def with_sites(worlds, **sites):
    """Tables compile far faster than a model does."""
    draws = {name: np.asarray(values) for name, values in sites.items()}
    return MOMDP(replace(record_of(mc.compile_worlds(worlds)), draws=draws))


def stall(shift=0.0):
    """Demand is binomial and is seen. The best amount to bake rises with its mean."""
    units, means = np.arange(7), np.linspace(0.8, 5.2, 24)
    choose = np.array([1, 6, 15, 20, 15, 6, 1])
    worlds = []
    for mean in means:
        demand = choose * (mean / 6) ** units * (1 - mean / 6) ** (6 - units)
        reward = 20 * np.minimum(units[:, None], units) @ demand - 8 * units + shift
        worlds.append(mc.POMDP([[[1]] * 7], [[demand] * 7], [reward], 0.8, start=0))
    return with_sites(worlds, mean=means)


def shelf():
    """The state is a stock of 0 to 3, and no more than that can be sold."""
    available = np.arange(4) <= np.arange(4)[:, None]
    return mc.MDP(np.full((4, 4, 4), 0.25), np.tile(np.arange(4), (4, 1)), 0.5, available=available)


def chains():
    slips = np.array([[0.1, 0.2], [0.5, 0.4], [0.9, 0.6]])
    names = "firm", "wet", "icy"
    worlds = {
        name: mcbrl_models.chain_world(own[0]) for name, own in zip(names, slips, strict=True)
    }
    return with_sites(worlds, slip=slips, **{"grip (mm)": [3, 2, 1]})


def actions_taken(rules, *steps):
    agent = ChooserAgent(rules.__chooser__())
    taken = [agent.act()]
    for seen in steps:
        agent.observe(taken[-1], seen)
        taken.append(agent.act())
    return taken


def first_action(text, problem, start):
    agent = ChooserAgent(read_estimate_rules(TITLE + text, problem).__chooser__())
    agent.reset(start)
    return agent.act()


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        # After a step without a slip, the worlds have the weights 0.9, 0.5 and 0.1, over 1.5.
        ("P(world = firm) ≥ 0.6", "ab"),
        ("P(world = firm) > 0.6", "aa"),
        ("P(world in {wet, icy}) <= 0.4", "ab"),
        ("estimate(slip[0]) < 0.29", "ab"),
        ("estimate(slip[0]) < 0.28", "aa"),
        ("P(0.1 < slip[1] < 0.5) > 0.93", "ab"),
        ("estimate(slip[0]) < estimate(slip[1])", "ab"),
        ("estimate(slip[0]) + estimate(slip[1]) < 0.6", "ab"),
        ('estimate("grip (mm)") > 2.5', "ab"),
        ("state = 1 and steps_since(a) = 1", "ab"),
    ],
)
def test_conditions_read_the_posterior(condition, expected):
    rules = read_estimate_rules(
        f"{TITLE}if {condition}: action = b\notherwise: action = a", chains()
    )
    assert "".join(actions_taken(rules, 1)) == expected


def test_every_state_gets_an_available_action():
    formula = "always: action = round(0.5 × state + 1)"  # half way goes up
    assert [first_action(formula, shelf(), stock) for stock in range(4)] == [0, 1, 2, 3]
    skipped = "if state ≤ 2: action = 2\notherwise: action = 1"
    assert [first_action(skipped, shelf(), stock) for stock in range(4)] == [0, 1, 2, 1]
    printed = repr(read_estimate_rules(TITLE + skipped, shelf())).splitlines()
    assert printed[1].endswith("# if available")
    assert printed[2].endswith("# if available, or else 0")


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=5, unique=True), st.integers(0, 99))
def test_a_formula_goes_to_the_nearest_available_action(amounts, seed):
    rng, count = np.random.default_rng(seed), len(amounts)
    available = (rng.random((3, count)) < 0.5) | (np.arange(count) == rng.integers(count))
    moves, rewards = np.full((3, count, 3), 1 / 3), np.zeros((3, count))
    world = mc.MDP(moves, rewards, 0.5, actions=amounts, available=available)
    state, wanted = rng.integers(3, size=40), rng.integers(-24, 24, size=40) / 2
    found = Actions.of(record_of(mc.compile_worlds([world]))).nearest(state, wanted)
    for own, number, action in zip(state, wanted, found, strict=True):
        options = np.array(amounts)[available[own]]
        assert amounts[action] == min(options, key=lambda a, x=number: (abs(a - x), -a))


@pytest.mark.parametrize("suffix", [".txt", ".md", ".csv"])
def test_what_is_saved_is_read_back(suffix, tmp_path):
    text = (
        f"{TITLE}  if 0.2 ≤ estimate(slip[0]) < 0.7 and state in {{1, 3}}: action = b\n"
        '  if P(world ≠ icy) > 0.5 and P("grip (mm)" ≥ 2) ≥ 1e-05: action = a\n'
        "  otherwise: action = b"
    )
    rules = read_estimate_rules(text, problem := chains())
    assert repr(rules) == text
    rules.save(path := tmp_path / f"rules{suffix}")
    assert repr(read_estimate_rules(path, problem)) == text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("if estimate(slop[0]) ≥ 1: action = a", r"Did you mean 'slip\[0\]'"),
        ("if estimate(slip) ≥ 1: action = a", r"as in slip\[0\]"),
        ("if slip[0] ≥ 1: action = a", "is not seen"),
        ("if estimate(world) ≥ 1: action = a", "not a number"),
        ("if P(world = ice) ≥ 0.5: action = a", "'firm', 'wet', 'icy'"),
        ("if P(world = icy) ≥ 50: action = a", "from 0 to 1"),
        ("if P(world) ≥ 0.5: action = a", "needs a condition"),
        ("if estimate(slip[0]) ≥ 2 × estimate(slip[1]): action = a", "only add and subtract"),
        ("if state = 7: action = a", "value of state"),
        ("if state ≥ two: action = a", "with a number"),
        ("if eval(1) ≥ 2: action = a", "function"),
        ("if state ≥ 2: action = round(state)", "action"),
        ("if state ≥ 2: go to mode B", "no modes"),
    ],
)
def test_a_mistake_gives_its_line(line, words):
    with pytest.raises(mc.MCBRLError, match=f"line 3.*{words}"):
        read_estimate_rules(f"{TITLE}# a comment\n{line}\notherwise: action = a", chains())


def test_the_last_rule_and_no_other_must_always_hold():
    with pytest.raises(mc.MCBRLError, match=r"line 2.*otherwise"):
        read_estimate_rules(TITLE + "if state ≥ 2: action = a", chains())
    with pytest.raises(mc.MCBRLError, match=r"line 3.*never reached"):
        read_estimate_rules(TITLE + "always: action = a\notherwise: action = b", chains())


def random_problem(kind):
    """With hidden states, an ending and a horizon, or with long rows of outcomes."""
    rng, states = np.random.default_rng(3), 4 if kind == "hidden" else 70
    worlds = []
    for _ in range(3):
        tables = rng.dirichlet(np.ones(states), (states, 3)), rng.random((states, 3))
        if kind == "hidden":
            seen = rng.dirichlet(np.ones(2), (states, 3))
            tables[1][3] = 0
            worlds.append(
                mc.POMDP(tables[0], seen, tables[1], 0.9, start=[0.25] * 4, terminal=[3], horizon=6)
            )
        else:
            worlds.append(mc.MDP(*tables, 0.8))
    return with_sites(worlds, x=[0.0, 1.0, 3.0])


RULES = {
    "hidden": "if observation ≠ 0 and steps_since(1) ≥ 2: action = 1\n"
    "if P(state ≥ 1) < 0.6 and steps_left ≥ 3: action = 2\n"
    "otherwise: action = round(estimate(x) + estimate(state) − 2)",
    "long": "if estimate(x) ≥ 1.5: action = 2\notherwise: action = round(0.02 × state)",
}


@pytest.mark.parametrize("kind", RULES)
def test_the_kernel_follows_the_rules_as_an_agent_does(kind):
    chooser = read_estimate_rules(TITLE + RULES[kind], random_problem(kind)).__chooser__()
    rng, tables, steps = np.random.default_rng(0), chooser.problem.tables, 5
    with Workers(1) as workers:
        trials = Trials(SearchWorlds.of(chooser.problem, QUICK, rng, workers), QUICK, rng, workers)
        runs = trials.runs(np.full(300, steps), trials.discounts)
        last = Histories.empty(trials.worlds.arrays, 300, keeps_beliefs=True)
        trials.run(chooser.rules, runs, last)

        # The same luck gives the same actions, and so the same posterior.
        state = sample_starts(tables, runs.world, noise.uniforms(runs.key, 0, noise.START))
        now = Situations.starting(chooser.problem, tables.visible[state], runs.key)
        going = np.flatnonzero(~tables.terminal[state])
        for step in range(steps - 1):
            action, uses = chooser.choose(now, going), (noise.OUTCOME, noise.OBSERVATION)
            luck = np.array([noise.uniforms(runs.key[going], step, use) for use in uses])
            moved = sample_step(tables, runs.world[going], state[going], action, luck)
            now.update(going, action, moved.full_obs)
            state[going], going = moved.state, going[~moved.ends]
        assert len(going) > 30
        assert np.array_equal(np.flatnonzero(last.counts), going)
        assert np.array_equal(steps - 1 - last.taken_at[going], now.steps_since[going])
        assert last.mass[going].sum(axis=1) == pytest.approx(now.marginals(going).weights)

        known = KnownValues.of(chooser.problem, 8, workers)
        runs = trials.runs(np.full(2000, len(trials.discounts)), trials.discounts)
        gaps = score_runs(runner_of(ChooserAgent(chooser)), known, runs.world, runs.key).gaps
        assert_within_errors(trials.run(chooser.rules, runs)[0] - gaps, 0)


def test_the_worlds_of_a_search_keep_the_prior_mean_and_reach_its_tail():
    rate = np.random.default_rng(0).lognormal(size=300)
    problem = record_of(with_sites([mc.MDP([[[1]]], [[own]], 0.5) for own in rate], rate=rate))
    chosen, weights = spread_worlds(problem, 20, np.random.default_rng(0))
    assert len(chosen) == 20
    assert weights.sum() == pytest.approx(1)
    assert weights @ rate[chosen] == pytest.approx(rate.mean())
    assert rate[chosen].max() >= np.quantile(rate, 0.99)


@pytest.fixture(scope="module")
def stall_rules():
    with configured(QUICK):
        return best_estimate_rules(mc.solve(stall(), max_iterations=3))


def test_a_numeric_action_gets_a_formula_that_is_nearly_optimal(stall_rules):
    solution = mc.solve(stall_rules.problem, max_iterations=3)
    problem, rng = record_of(solution.problem), np.random.default_rng(1)
    with Workers(1) as workers:
        known, world = KnownValues.of(problem, 8, workers), np.arange(4800) % 24
    runner = runner_of(ChooserAgent(stall_rules.__chooser__()))
    gaps = score_runs(runner, known, world, rng.integers(1 << 60, size=len(world))).gaps
    error = gaps.std() / len(gaps) ** 0.5
    assert stall_rules.num_rules <= 2
    assert "estimate(mean)" in stall_rules.modes[0].actions[-1].then
    assert known.at_start.mean() - gaps.mean() > solution.lower - 0.2 - 4 * error


def test_the_rules_repeat_and_ignore_a_constant_reward(stall_rules):
    assert repr(best_estimate_rules(mc.solve(stall(1000), max_iterations=3))) == repr(stall_rules)


def test_the_tiger_is_listened_to_until_two_more_roars_come_from_one_side():
    rules = best_estimate_rules(mc.solve(mcbrl_models.tiger_world()))
    assert rules.num_rules == 3
    assert rules.modes[0].actions[-1].then == "action = listen"
    assert actions_taken(rules, "hear-left", "hear-left") == ["listen", "listen", "open-right"]
    assert actions_taken(rules, "hear-right", "hear-right") == ["listen", "listen", "open-left"]


def test_a_tie_is_said_and_goes_to_doing_nothing():
    world = mc.MDP([[[1], [1], [1]]], [[2, 1, 2]], 0.5, actions=["polish", "sell", "wait"])
    text = repr(best_estimate_rules(mc.solve(world)))
    assert text == f"{TITLE}  always: action = wait  # tie: action = polish does as well"
    assert repr(read_estimate_rules(text, world, keeps_ties=True)) == text
    assert "tie" not in repr(read_estimate_rules(text.replace("= wait", "= sell"), world))


def test_a_state_that_runs_do_not_reach_gets_a_sensible_action():
    # Only a rest at the start leads to the state where a hunt does harm.
    moves = [[[0, 1], [1, 0]], [[1, 0], [0, 1]]]
    labels = {"states": ["high", "low"], "actions": ["rest", "hunt"], "start": [1, 0]}
    rules = best_estimate_rules(mc.solve(mc.MDP(moves, [[0, 1], [0, -5]], 0.9, **labels)))
    chooser = rules.__chooser__()
    now = Situations.starting(chooser.problem, np.arange(2), np.arange(2))
    assert chooser.choose(now, np.arange(2)).tolist() == [1, 0]


def test_too_few_rules_are_warned_of():
    world = mc.MDP(np.full((2, 2, 2), 0.5), np.eye(2), 0.9, actions=["left", "right"])
    with pytest.warns(mc.MCBRLWarning, match=r"about [45](\.\d)? less than the best rule"):
        assert best_estimate_rules(mc.solve(world), max_rules=1).num_rules == 1
    assert best_estimate_rules(mc.solve(world)).num_rules == 2


def test_there_are_rules_however_short_the_time():
    rules = best_estimate_rules(mc.solve(shelf()), time_limit=0)
    assert first_action(repr(rules).removeprefix(TITLE), shelf(), 0) == 0


def test_the_map_works_out_a_sum_from_its_parts():
    text = "if estimate(slip[0]) + estimate(slip[1]) ≥ 1: action = b\notherwise: action = a"
    (first, second), action, held = map_of(
        read_estimate_rules(TITLE + text, chains()).__chooser__()
    )
    assert not held
    assert np.array_equal(action, first.points[:, None] + second.points >= 1 - 1e-11)


def test_the_map_shows_the_two_inputs_that_matter_most():
    text = "if state ≥ 1 and estimate(slip[0]) ≥ 0.4 and steps_since(a) ≤ 99: action = b\n"
    rules = read_estimate_rules(f"{TITLE}{text}otherwise: action = a", chains())
    (state, slip), action, held = map_of(rules.__chooser__())
    assert [own.name for own in held] == ["steps_since(a)"]
    assert np.array_equal(action, np.outer(state.points >= 1, slip.points >= 0.4))
    axes = estimate_map(rules).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("estimate(slip[0])", "state")
