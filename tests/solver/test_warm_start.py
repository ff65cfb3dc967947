"""Continuing from an earlier solution, on the same problem and on changed ones."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import sample

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.graphs.convert import to_networkx
from mcbrl_ppl._policies.vectors import nodes_of
from mcbrl_solver.compress.graphs.automaton import Automaton
from tests import oracles
from tests.solver.test_masks_and_horizons import (
    ENDLESS_SLACK,
    restricted_worlds,
    value_by_histories,
)


def controller_graph(solution):
    """Node for node. `policy_graph` would merge nodes that are alike only in the solved problem."""
    problem, vectors = record_of(solution.problem), nodes_of(solution.alpha_vectors)
    space = problem.space_of(vectors)
    roots = vectors.entry_nodes[: len(space.start_visible)]
    return to_networkx(Automaton.of_controller(space, vectors.nodes, roots), problem.spec)


def changed(worlds, change, rng):
    """Other worlds with the same labels. A world that is listed twice has twice the weight."""
    first, size = worlds[0], len(worlds[0].states)
    others = oracles.random_worlds(rng, "pomdp", size, len(worlds), actions=3, sparsity=0.7)
    if change == "rewards":
        return [own.replace(reward=other.reward) for own, other in zip(worlds, others, strict=True)]
    if change == "worlds":
        return [first.replace(transition=other.transition, start=other.start) for other in others]
    if change == "mask":
        return [own.replace(available=np.roll(first.available, 1, axis=1)) for own in worlds]
    if change == "horizon":
        horizon = rng.choice([steps for steps in (None, 1, 3) if steps != first.horizon])
        return [own.replace(horizon=horizon, discount=0.1) for own in worlds]
    return {"nothing": worlds, "weights": [*worlds, first], "fewer": worlds[-1:]}[change]


@pytest.mark.parametrize(
    "change", ["nothing", "weights", "rewards", "fewer", "worlds", "mask", "horizon"]
)
@settings(max_examples=6)
@given(restricted_worlds(), st.integers(0, 99), st.sampled_from([0, 20]))
def test_bounds_agree_with_brute_force(change, worlds, seed, iterations):
    before, after = worlds[0], changed(worlds[0], change, np.random.default_rng(seed))
    earlier = mc.solve(mc.compile_worlds(before), max_iterations=3)
    solution = mc.solve(mc.compile_worlds(after), max_iterations=iterations, warm_start=earlier)
    slack = 1e-7 if after[0].horizon else ENDLESS_SLACK
    assert solution.lower - slack <= value_by_histories(after) <= solution.upper + slack
    assert solution.stop_reason == "precision" or not iterations
    assert value_by_histories(after, mc.policy_graph(solution)) >= solution.lower - 1e-5 - slack
    if change in ("nothing", "weights", "rewards", "fewer"):
        carried = value_by_histories(after, controller_graph(earlier))
        assert solution.history[0].lower >= carried - slack


def problem_of(make, parameters, weights=None, pay=1, horizon=None):
    worlds = [
        make(parameter).replace(horizon=horizon, reward_range=None) for parameter in parameters
    ]
    worlds = [world.replace(reward=pay * np.asarray(world.reward)) for world in worlds]
    return mc.compile_worlds(worlds, weights=weights)


@pytest.mark.parametrize("horizon", [None, 12, 101])
@pytest.mark.parametrize("make", [mcbrl_models.chain_world, mcbrl_models.tiger_world])
def test_the_first_lower_bound_is_at_least_the_earlier_policys_value(make, horizon):
    parameters = 0.1, 0.45, 0.8
    earlier = mc.solve(problem_of(make, parameters, horizon=horizon), max_iterations=3)
    graph = controller_graph(earlier)
    for problem in (
        problem_of(make, parameters, weights=[3, 2, 4], horizon=horizon),
        problem_of(make, parameters, pay=0.5, horizon=horizon),
        problem_of(make, (0.15, 0.75), horizon=horizon),
    ):
        solution = mc.solve(problem, time_limit=0, warm_start=earlier)
        before, after = (
            mc.evaluate(own, problem) @ problem.weights
            for own in (graph, controller_graph(solution))
        )
        assert before - 1e-6 <= solution.history[0].lower <= solution.lower <= after


def test_only_the_very_same_problem_keeps_the_upper_bound():
    def chains(**changes):
        return problem_of(mcbrl_models.chain_world, (0.1, 0.45, 0.8), **changes)

    earlier = mc.solve(chains(), max_iterations=4)
    assert mc.solve(chains(), max_iterations=0, warm_start=earlier).upper == earlier.upper
    for problem in (chains(pay=1 + 1e-12), chains(weights=[1, 1, 1 + 1e-12])):
        cold = mc.solve(problem, max_iterations=0)
        assert mc.solve(problem, max_iterations=0, warm_start=earlier).upper == cold.upper
        assert cold.upper > earlier.upper


def test_the_search_goes_on_from_a_loaded_plan(tmp_path):
    worlds = {slip: mcbrl_models.chain_world(slip) for slip in (0.1, 0.3, 0.5, 0.7, 0.9)}
    plan = mc.plan(mc.compile_worlds(worlds), max_iterations=2)
    mc.save_plan(plan, tmp_path / "chain.plan")
    loaded = mc.load_plan(tmp_path / "chain.plan")
    solution = mc.solve(loaded.problem, max_iterations=2, warm_start=loaded.solution)
    assert solution.history[0].lower >= plan.solution.lower - 1e-7
    assert plan.solution.lower + 1e-3 < solution.lower <= solution.upper <= plan.solution.upper


def walk(most, name="place"):
    """A step function that reaches only the places up to `most`."""

    def step(state, action):
        (place,) = state
        moved = min(place + sample("moved", dist.Bernoulli(0.7)), most)
        return mc.Step({name: 0 if action else moved}, place**2 if action else 0)

    return mc.Dynamics(step, {name: range(5)}, [0, 1], discount=0.9, start={name: 0})


@pytest.mark.parametrize(("before", "after"), [(2, 4), (4, 2)])
def test_step_functions_may_reach_other_states(before, after):
    solution = mc.solve(walk(after), warm_start=mc.solve(walk(before)))
    assert solution.lower == pytest.approx(mc.solve(walk(after)).lower, abs=1e-3)


def test_what_cannot_be_continued_is_refused(tiger_solution, chain_solution):
    tiger, chain = mcbrl_models.tiger_world(), mcbrl_models.chain_world()
    vectors = tiger_solution.alpha_vectors
    by_hand = mc.AlphaVectors(tiger, vectors.vectors, vectors.actions)
    for world, earlier, message in (
        (chain, tiger_solution, "warm_start has the actions .*listen.*, not 'a'"),
        (chain.replace(states=list("vwxyz"), start="v"), chain_solution, "has the states 0, .*'v'"),
        (tiger.replace(observations=["x", "y"]), tiger_solution, "has the observations .*'x'"),
        (walk(2, "depth"), mc.solve(walk(2)), "has the visible states .*place=0.*depth=0"),
        (tiger, vectors, "warm_start must be the result of solve"),
        (tiger, replace(tiger_solution, alpha_vectors=by_hand), "given by hand"),
    ):
        with pytest.raises(mc.MCBRLError, match=message):
            mc.solve(world, warm_start=earlier)
    with pytest.raises(mc.MCBRLError, match="memory_limit"):
        mc.solve(chain_solution.problem, warm_start=chain_solution, memory_limit=1e4)
