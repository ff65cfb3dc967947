"""Random step functions, in plain Python and in `jax.numpy`, against a slow enumerator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._inference import programs
from mcbrl_ppl._model.steps.reachable import ListingConfig
from mcbrl_ppl._support.config import configured
from tests.steps.random_steps import HORIZON, RATES, Recipe

pytestmark = pytest.mark.filterwarnings("ignore:The worlds differ", "ignore:No run ever leaves")
seeds = st.integers(0, 10_000)


def compiled(recipe, in_jax, log=None):
    """Fails if it is not listed in the way that its style calls for."""
    model = recipe.model(in_jax) if log is None else mc.condition_on(recipe.model(in_jax), log)
    config = ListingConfig(fewest_traced_paths=0, most_calls=0 if in_jax else 10_000)
    with pytest.MonkeyPatch.context() as patch, configured(config):
        patch.setattr(programs, "_EachDraw", None)
        return mc.compile_prior(model, sampling="exact")


def check_outcomes(recipe, world, rate):
    waiting = {state for belief in recipe.starts().values() for state, _ in belief}
    met = set(waiting)
    while waiting:
        state = waiting.pop()
        for action in recipe.choices([(state, rate)]):
            expected = recipe.outcomes(state, action, rate)
            found = dict.fromkeys(expected, 0.0)
            for chance, arrival, seen, reward, done in world.outcomes(state, action):
                end = arrival, seen, round(reward, 9), done
                found[end] = found.get(end, 0.0) + chance
            assert found == pytest.approx({**dict.fromkeys(found, 0.0), **expected}, abs=1e-12)
            waiting |= {end[0] for end in expected if not end[3]} - met
            met |= waiting


def check_optimum(recipe, problem):
    solution = mc.solve(problem, precision=1e-9, max_iterations=50)
    assert (solution.lower, solution.upper) == pytest.approx((recipe.optimum(),) * 2, abs=1e-7)
    return solution


@pytest.mark.parametrize("in_jax", [False, True])
@settings(max_examples=8)
@given(seed=seeds)
def test_outcomes_and_optimum(in_jax, seed):
    recipe = Recipe(seed)
    problem = compiled(recipe, in_jax)
    for number, rate in enumerate(RATES):
        check_outcomes(recipe, problem.world(number), rate)
    check_optimum(recipe, problem)


def named_worlds(recipe):
    return mc.compile_worlds({rate: recipe.world(rate, in_jax=False) for rate in RATES})


@settings(max_examples=12)
@given(seed=seeds)
@pytest.mark.slow
def test_given_worlds_plans_and_exports(tmp_path_factory, seed):
    recipe, folder = Recipe(seed), tmp_path_factory.mktemp("steps")
    check_outcomes(recipe, recipe.world(RATES[0], in_jax=False), RATES[0])
    problem = named_worlds(recipe)
    solution = check_optimum(recipe, problem)

    plan = mc.plan(problem, precision=1e-9)
    mc.save_plan(plan, folder / "plan.mcbrl")
    loaded = mc.load_plan(folder / "plan.mcbrl")
    assert repr(loaded.problem.observations) == repr(problem.observations)
    assert repr(loaded.graph.edges(data="observation")) == repr(
        plan.graph.edges(data="observation")
    )
    values = [mc.evaluate(loaded.graph, recipe.world(rate, False))[0] for rate in RATES]
    assert np.mean(values) == pytest.approx(solution.lower, abs=1e-7)

    mc.export_problem(problem, folder / "problem.pomdpx")
    again = mc.solve(mc.load_world(folder / "problem.pomdpx"), precision=1e-4, max_iterations=60)
    assert again.lower - 1e-6 <= solution.lower <= again.upper + 1e-6
    assert again.lower == pytest.approx(solution.lower, abs=1e-3)
    mc.export_policy(solution, folder / "best.policy")
    graph = mc.policy_graph(mc.load_policy(folder / "best.policy", problem))
    assert mc.evaluate(graph, problem).mean() == pytest.approx(solution.lower, abs=1e-6)


@settings(max_examples=6)
@given(seed=seeds)
def test_a_log_weighs_the_worlds_by_bayes_rule(seed):
    recipe, rng = Recipe(seed), np.random.default_rng(seed)
    log, likelihood = [], np.ones(3)
    for states_its_start in (True, False):
        part, belief = list(recipe.starts().items())[-1]
        episode = [(None, part)] if states_its_start and part else []
        if not episode:
            belief = {key: mass for each in recipe.starts().values() for key, mass in each.items()}
        for _ in range(HORIZON):
            action = recipe.choices(belief)[-1]
            belief = {k: m for k, m in belief.items() if action in recipe.choices([k])}
            options = list(recipe.after(belief, action)[1].items())
            (part, seen, done), belief = options[rng.integers(len(options))]
            full_obs = seen if not part else part if recipe.seen is None else (part, seen)
            episode.append((action, full_obs, bool(done)))
            if done:
                break
        log.append(episode)
        likelihood *= [sum(m for (_, own), m in belief.items() if own == r) for r in RATES]
    if likelihood.any():
        weights = compiled(recipe, in_jax=False, log=log).weights
        assert weights == pytest.approx(likelihood[likelihood > 0] / likelihood.sum())
