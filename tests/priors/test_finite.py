"""Finite priors, listed by `sampling="exact"` or given as named worlds."""

import itertools
import math
import random

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from scipy import stats

import mcbrl_ppl as mc

# Chadès et al., AAAI 2012: [expert, action, state], the probability of a high population next.
HIGH = np.array([
    [[0.01, 0.5], [0.1, 0.6], [0.2, 0.5], [0.344828, 0.5]],
    [[0.8, 0.95], [0.45, 0.7], [0.3, 0.4], [0.7, 0.9]],
    [[0.6, 0.6], [0.8, 0.9], [0.3, 0.7], [0.5, 0.7]],
    [[0.4, 0.6], [0.6, 0.75], [0.5, 0.8], [0.15, 0.6]],
])  # fmt: skip
NAMES = ("Ann", "<Bo> $x$", ("team", 3), "Di")


def finch_world(expert):
    high = jnp.asarray(HIGH)[expert].T
    reward = np.array([[0], [20]]) - [0, 5, 5, 5]
    return mc.MDP(jnp.stack([1 - high, high], -1), reward, 0.9, states=["low", "high"])


def finch():
    return finch_world(numpyro.sample("expert", dist.Categorical(jnp.ones(4) / 4)))


def coin(chance=0.5):
    return mc.MDP([[[1 - chance, chance]]] * 2, [[0], [1]], 0.5)


def experts():
    return {name: finch_world(number) for number, name in enumerate(NAMES)}


def exact(model):
    return mc.compile_prior(model, sampling="exact")


def probs_of(problem, site):
    keys = [tuple(np.ravel(value).tolist()) for value in problem.draws[site]]
    assert len(set(keys)) == len(keys)
    return dict(zip(keys, problem.weights, strict=True))


@pytest.mark.parametrize("site", ["expert", "world"])
def test_the_finch_is_certified_with_certainty(site):
    plan = mc.plan(finch if site == "expert" else experts(), sampling="exact", max_iterations=12)
    assert plan.problem.origin == "exact"
    assert plan.solution.lower <= 96.05
    assert plan.solution.upper >= 95.875
    assert plan.certificate.is_certain
    assert 95.875 <= plan.certificate.value_lower + plan.certificate.regret < 95.875 + 0.4
    assert plan.certificate.regret < 0.4
    assert "with certainty" in repr(plan)
    marked = mc.annotate(plan.graph, plan.problem)
    # Averaged over all steps, the belief is the prior again.
    used = [data for _, data in marked.nodes(data=True) if data["belief"]]
    mean = sum(data["use"] * np.array(data["belief"][site]["probabilities"]) for data in used)
    assert mean == pytest.approx([0.25] * 4, abs=1e-5)
    assert used[0]["belief"][site]["values"] == list(range(4) if site == "expert" else NAMES)
    agent = mc.BeliefAgent(plan.solution)
    agent.observe(action := agent.act(), "high")
    posterior = agent.posterior[site]["probabilities"]
    assert posterior == pytest.approx(HIGH[:, action, 0] / HIGH[:, action, 0].sum())


@pytest.mark.parametrize(
    ("distribution", "values", "chance"),
    [
        (lambda: dist.Bernoulli(jnp.array([0, 0.3, 1])), [[0], [0, 1], [1]],
         lambda v: [0.7, 0.3][v[1]]),
        (lambda: dist.DiscreteUniform(2, 4), [[2, 3, 4]], lambda v: 1 / 3),
        (lambda: dist.Categorical(jnp.array([0.25, 0, 0.75])), [[0, 2]], lambda v: (1 + v[0]) / 4),
        (lambda: dist.Binomial(jnp.array([1, 3]), 0.2).to_event(1), [range(2), range(4)],
         lambda v: stats.binom.pmf(v, [1, 3], 0.2).prod()),
        (lambda: dist.BetaBinomial(2.0, 1.0, 3), [range(4)],
         lambda v: stats.betabinom.pmf(v[0], 3, 2, 1)),
        (lambda: dist.Multinomial(2, jnp.array([0.5, 0.3, 0.2])), [range(3)] * 3,
         lambda v: stats.multinomial.pmf(v, 2, [0.5, 0.3, 0.2])),
        (lambda: dist.Bernoulli(logits=0.0).expand([2]), [[0, 1]] * 2, lambda v: 0.25),
        (lambda: dist.Delta(0.5), [[0.5]], lambda v: 1),
    ],
)  # fmt: skip
def test_each_finite_site_has_its_exact_chances(distribution, values, chance):
    def model():
        numpyro.sample("x", distribution())
        return coin()

    expected = {v: float(chance(v)) for v in itertools.product(*values) if chance(v) > 0}
    assert probs_of(exact(model), "x") == pytest.approx(expected, abs=1e-12)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_a_random_tree_of_choices_has_its_exact_posterior(seed, has_data):
    def branches(path):
        """The probabilities of the next choice, or none at a leaf."""
        rng = np.random.default_rng([seed, len(path), *path])
        if len(path) == 3 or (path and rng.random() < 0.4):
            return np.zeros(0)
        chances = rng.random(3) * rng.permutation([1, 1, rng.random() < 0.5])
        return chances / chances.sum()

    def code(path):
        return sum((1 + value) * 4**depth for depth, value in enumerate(path))

    def model():
        path = ()
        while len(chances := branches(path)):
            path += (int(numpyro.sample(f"choice {len(path)}", dist.Categorical(chances))),)
        numpyro.deterministic("leaf", code(path))
        if has_data:
            numpyro.sample("seen", dist.Poisson(code(path) / 20), obs=2)
        return coin(code(path) / 64)

    def leaves(path, chance):
        if not len(branches(path)):
            yield (code(path),), chance * (stats.poisson.pmf(2, code(path) / 20) if has_data else 1)
        for value in np.flatnonzero(branches(path)):
            yield from leaves((*path, int(value)), chance * branches(path)[value])

    problem, expected = exact(model), dict(leaves((), 1.0))
    total = sum(expected.values())
    assert probs_of(problem, "leaf") == pytest.approx({k: v / total for k, v in expected.items()})
    for number, leaf in enumerate(problem.draws["leaf"]):
        assert problem.world(number).transition[0, 0, 1] == pytest.approx(leaf / 64)


def test_a_log_that_only_a_rare_world_explains():
    def model():
        return coin(0.5 if numpyro.sample("rare", dist.Bernoulli(1e-9)) else 0)

    with pytest.warns(mc.MCBRLWarning, match="very unlikely under the prior"):
        assert probs_of(exact(mc.condition_on(model, [[(0, 1)]])), "rare") == {(1,): 1}
    doubted = exact(mc.condition_on(model, [[(0, 0), (0, 0)]]))
    assert doubted.weights[1] / doubted.weights[0] == pytest.approx(0.25e-9, rel=1e-6)
    assert mc.plan(doubted).certificate.is_certain


@pytest.mark.parametrize("sampling", ["exact", "independent"])
@pytest.mark.slow
def test_one_failure_rules_out_a_sure_thing(sampling):
    def model():
        chance = jnp.array([0.5, 1.0])[numpyro.sample("is_sure", dist.Bernoulli(0.5))]
        numpyro.sample("won", dist.Bernoulli(chance), obs=np.arange(101) > 0)
        return coin(chance)

    assert not mc.compile_prior(model, 20, sampling=sampling).draws["is_sure"].any()


def test_a_mask_that_changes_the_weights_brings_a_warning():
    def model():
        with numpyro.handlers.mask(mask=numpyro.sample("boom", dist.Bernoulli(0.25)) == 1):
            numpyro.sample("size", dist.Bernoulli(0.5))
        numpyro.factor("nothing", 0.0)
        return coin()

    with pytest.warns(mc.MCBRLWarning, match="Site 'size' is masked"):
        exact(model)


def test_names_that_are_numbers_are_never_taken_for_places():
    assert mc.compile_worlds({1: coin(0.1), 2: coin(0.2)}).world(1).transition[0, 0, 1] == 0.1


def with_key():
    numpyro.prng_key()


def with_own_seed():
    with numpyro.handlers.seed(rng_seed=0):
        numpyro.sample("layout", dist.Bernoulli(0.5))


def until_heads():
    for toss in itertools.count():
        if numpyro.sample(f"toss {toss}", dist.Bernoulli(0.5)):
            return


def with_scan():
    scan(lambda *_: (0, numpyro.sample("x", dist.Bernoulli(0.5))), 0, jnp.arange(2))


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        (lambda: numpyro.sample("n", dist.Poisson(1.0)), "but 'n' is a Poisson"),
        (lambda: numpyro.sample("a", dist.Bernoulli(1e-12)) and numpyro.sample("b", dist.Normal()),
         "but 'b' is a Normal"),
        (lambda: numpyro.sample("x", dist.Bernoulli(0.5), sample_shape=(1000,)), "than 10,000"),
        (lambda: numpyro.sample("x", dist.DiscreteUniform(0, 10**9)), "than 10,000"),
        (lambda: numpyro.sample("x", dist.Bernoulli(1.5)), "Site 'x' is invalid"),
        (lambda: numpyro.factor("rule", -math.inf), "'rule' are impossible in all 1 worlds"),
        (lambda: numpyro.deterministic("x", random.random()), "when run again"),
        (with_own_seed, "the same random key"),
        (until_heads, "a loop that need not end"),
        (with_key, "a random key of its own"),
        (with_scan, "a random key of its own"),
    ],
)  # fmt: skip
def test_what_cannot_be_listed_is_refused(statements, message):
    def model():
        statements()
        return coin()

    with pytest.raises(mc.MCBRLError, match=message):
        exact(model)


def test_only_a_whole_prior_is_certain():
    assert mc.plan(coin()).certificate.regret == pytest.approx(0, abs=1e-3)
    assert mc.plan(coin).certificate.advice.endswith('sampling="exact"')
    assert exact(coin).num_samples == 1
    assert mc.plan([coin(0.2), coin(0.6)], weights=[1, 3]).certificate.regret is None
    named = mc.plan({"a": coin(0.2), "b": coin(0.6)}, weights={"b": 3, "a": 1})
    assert named.certificate.value_lower <= 0.5 <= named.certificate.value_upper
    sampled = mc.plan(finch, 20, max_iterations=1, num_fresh=50).certificate
    assert (sampled.is_certain, sampled.could_be_exact) == (False, True)
    smooth = mc.plan(lambda: coin(numpyro.sample("p", dist.Uniform())), 5, num_fresh=50)
    assert not smooth.certificate.could_be_exact


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.plan(coin, sampling="exakt"), "Did you mean 'exact'"),
        (lambda: mc.plan(coin, weights=[1]), "weights is for given worlds"),
        (lambda: mc.plan([coin(), coin()], sampling="exact"), "or a dict of named worlds"),
        (lambda: mc.plan(exact(coin), weights=[1]), "has its weights already"),
        (lambda: mc.plan({"a": coin(), "b": coin()}, weights={"a": 1}), "weights lacks 'b'"),
        (lambda: mc.plan({"a": coin()}, weights={"A": 1}), "Did you mean 'a'"),
        (lambda: mc.plan({"a": coin(), "b": coin(1.5)}), "transition in world 'b'"),
        (lambda: mc.plan({"a": coin(), "b": coin().replace(discount=0.1)}), "in world 'b'"),
        (lambda: mc.plan({"a": coin}), "World 'a' must be an MDP"),
        (lambda: exact(coin).fresh(3), "its whole prior"),
        (lambda: mc.compile_prior(finch, samples={"expert": [0]}, sampling="exact"), "Choose one"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(mc.MCBRLError, match=message):
        call()


def test_names_go_through_files_and_the_report(tmp_path):
    plan = mc.plan(experts(), weights=[4, 3, 2, 1], max_iterations=2, max_nodes=4)
    page = mc.write_report(plan, tmp_path).read_text(encoding="utf-8")
    assert "<th>world = &lt;Bo&gt; $x$</th>" in page
    assert "Last line: the belief about world (Ann" in page
    assert len(nx.read_graphml(tmp_path / "graph.graphml")) == len(plan.graph)
    saved = mc.load_plan(tmp_path / "plan.mcbrl")
    assert (saved.problem.world_names, repr(saved)) == (NAMES, repr(plan))
    assert mc.certify(saved.graph, saved.solution).regret == pytest.approx(plan.certificate.regret)
    assert saved.problem.world(("team", 3)).transition[0, 1, 1] == pytest.approx(0.8)
    assert {row["world"] for row in mc.world_losses(plan.graph, plan.problem).worst()} == set(NAMES)
