"""How often the certificate fails where the truth is known. A benchmark runs it at length."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist

import mcbrl_models
import mcbrl_ppl as mc
from tests import oracles, priors_for_tests

TASKS = ("bandit", "pomdp", "random start", "mask and horizon", "rare world")


class Trial(NamedTuple):
    regret_failed: bool
    loss_upper_failed: bool
    optimal_loss_lower_failed: bool
    value_failed: bool
    bound: float
    regret: float


@cache
def _task(name):
    """The model, its exact prior as weighted worlds, and bounds on the Bayes-optimal value."""
    if name == "bandit":
        points, weights = np.polynomial.legendre.leggauss(40)
        # Apart on each side of 0.6, where the best arm changes and the loss has a corner.
        pieces = [
            (low + (points + 1) / 2 * (high - low), weights * (high - low))
            for low, high in ((0, 0.6), (0.6, 1))
        ]
        chances, weights = np.concatenate(pieces, axis=1)
        exact = mc.compile_worlds(map(priors_for_tests.bandit_world, chances), weights=weights)
        return priors_for_tests.bandit, exact, (priors_for_tests.bandit_optimum(),) * 2
    if name == "rare world":  # knowing the world is worth something only in one world of 50
        worlds, weights = [priors_for_tests.bandit_world(p) for p in (0.0, 1.0)], [0.98, 0.02]
        exact = mc.compile_worlds(worlds, weights=weights)

        def model():
            return priors_for_tests.bandit_world(numpyro.sample("p", dist.Bernoulli(0.02)))

        return model, exact, (6.0, 6.0)  # a try would earn 0.02 · 10 + 0.98 · 5.4
    if name == "pomdp":
        reward = [[-0.5, -9, 6], [-0.5, 6, -9]]
        worlds = [
            mcbrl_models.tiger_world(error).replace(discount=0.75, reward=reward)
            for error in (0.05, 0.3, 0.9)
        ]
    else:
        worlds = oracles.random_worlds(
            np.random.default_rng(6), "mdp", 3, 3, discount=0.75, sparsity=0.6
        )
        worlds = [world.replace(reward=worlds[0].reward) for world in worlds]
    if name == "mask and horizon":
        mask = [[True, True], [False, True], [True, True]]
        worlds = [world.replace(available=mask, horizon=5, discount=1) for world in worlds]
    exact = mc.compile_worlds(worlds)
    solution = mc.solve(exact, precision=1e-4, max_iterations=200)
    assert solution.stop_reason == "precision"
    return priors_for_tests.choice_among(worlds), exact, (solution.lower, solution.upper)


@cache
def _prior(name):
    return mc.compile_prior(_task(name)[0], 1)


class Simulated(mc.GraphAgent):
    """A graph that is certified by runs, as any agent is, while its true value is known."""


def trial(task, num_samples, poor, seed, tau, num_fresh, effort, is_simulated=False):
    """Where the optimum is known only to 1e-4, the doubt counts against the certificate."""
    _, exact, (least, most) = _task(task)
    solution = mc.solve(_prior(task).fresh(num_samples, seed=seed), max_iterations=6, threads=1)
    graph = (
        oracles.random_graph(exact, 2, np.random.default_rng(seed))
        if poor
        else mc.policy_graph(solution)
    )
    with warnings.catch_warnings(action="ignore", category=mc.MCBRLWarning):
        certificate = mc.certify(
            Simulated(graph) if is_simulated else graph,
            solution,
            tau=tau,
            num_fresh=num_fresh,
            effort=effort,
        )
    if certificate.regret is None:  # its two terms crossed, so one of them has missed
        return Trial(True, True, True, False, 0.0, 0.0)
    truth = mc.world_losses(graph, exact)
    value, ceiling = truth.value @ exact.weights, truth.best @ exact.weights
    return Trial(
        certificate.regret < most - value,
        certificate.loss_upper < ceiling - value,
        certificate.optimal_loss_lower > max(ceiling - most, 0),
        not certificate.value_lower <= value <= certificate.value_upper,
        certificate.regret,
        least - value,
    )
