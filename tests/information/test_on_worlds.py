"""The value of information and sensitivity on finite sets of worlds, against brute force."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import mcbrl_ppl as mc
from mcbrl_ppl._cli.information import app
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._support.config import config_of
from mcbrl_solver.config import SolverConfig
from mcbrl_solver.lower.grid_opening import grid_budget
from tests.oracles import bracket_optimum, flatten, random_worlds


def bet(pays):
    return mc.MDP([[[1]] * len(pays)], [pays], 0, actions=["left", "safe", "right"])


@pytest.fixture(scope="module")
def bets():
    """At a probability p of "west", left earns 3p, safe 2, and right 4(1 − p)."""
    return mc.plan({"west": bet([3, 2, 0]), "$ea<st": bet([0, 2, 4])}, weights=[0.6, 0.4])


def optimum(worlds, weights):
    return bracket_optimum(flatten(worlds, weights / weights.sum()), 4) * weights.sum()


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from(["mdp", "pomdp"]), st.booleans())
def test_intervals_agree_with_brute_force(seed, kind, ends):
    rng = np.random.default_rng(seed)
    worlds = random_worlds(rng, kind, 2 + ends, 3, discount=0.2, ends=ends)
    weights, chances = rng.dirichlet(np.ones(3)), rng.random(3)
    plan = mc.plan(dict(enumerate(worlds)), weights=weights, max_iterations=4)

    def study(draws):
        return numpyro.sample("found", dist.Bernoulli(chances[draws["world"]]))

    without = optimum(worlds, weights)[::-1]
    for result, likelihoods in (
        (plan.value_of_information(), np.eye(3)),
        (plan.value_of_information(study=study), np.array([chances, 1 - chances])),
    ):
        least, most = sum(optimum(worlds, own * weights) for own in likelihoods) - without
        assert result.lower <= most + 1e-9
        assert least - 1e-9 <= result.upper
        assert result.upper - result.lower < 0.02
    for row in plan.sensitivity(0, at=[0.1, 0.9]).rows:
        shifted = np.append(row.at, (1 - row.at) * weights[1:] / weights[1:].sum())
        least, most = optimum(worlds, shifted)
        assert row.best_lower <= most + 1e-9
        assert least - 1e-9 <= row.best_upper
        assert row.policy_value == pytest.approx(plan.evaluate() @ shifted)


@pytest.mark.filterwarnings("ignore:The rewards depend")
def test_a_site_tells_of_those_that_it_depends_on():
    def model():
        west = numpyro.sample("west", dist.Bernoulli(0.5))
        numpyro.sample("sign", dist.Bernoulli(0.1 + 0.8 * west))
        numpyro.sample("idle", dist.Bernoulli(0.3))
        return bet([3 * west, 2, 4 - 4 * west])

    plan = mc.plan(model, sampling="exact")
    table = plan.value_of_information()
    assert list(table.rows) == ["west", "sign", "idle", "all together"]
    for name, exact in {"west": 1.5, "sign": 1.15, "idle": 0, "all together": 1.5}.items():
        assert table[name].lower <= exact <= table[name].upper < table[name].lower + 0.01
    assert plan.value_of_information(["sign", "idle"]).estimate == pytest.approx(1.15)
    # P(west) = 0.1 + 0.8 P(sign), and the action changes where that is 1/2 and 2/3.
    changes = [change.at for change in plan.sensitivity("sign").changes]
    assert changes == pytest.approx([1 / 2, 17 / 24])
    with pytest.raises(mc.MCBRLError, match="Did you mean 'west'"):
        plan.value_of_information(["wset"])


def test_an_action_that_is_best_only_between_two_rows_is_found(bets):
    result = bets.sensitivity("west", at=[0, 1])
    assert [change[1:] for change in result.changes] == [("right", "safe"), ("safe", "left")]
    assert [change.at for change in result.changes] == pytest.approx([1 / 2, 2 / 3])
    assert result.to_frame().best_lower.tolist() == pytest.approx([4, 3])
    assert "from safe to left near 0.67" in repr(result)


def test_parts_that_open_on_grids_of_beliefs(configure):
    configure(SolverConfig, least_grid_budget=0, least_grid_branches=0, grid_budget=1e4)
    worlds = random_worlds(np.random.default_rng(2), "mdp", 2, 3, discount=0.2)
    plan = mc.plan(dict(enumerate(worlds)), max_iterations=0)
    assert grid_budget(record_of(plan.problem).space, config_of(SolverConfig)) > 0
    for row in plan.sensitivity(0, at=[0, 0.5, 1], effort=3e-3).rows:
        least, most = optimum(worlds, np.array([2 * row.at, 1 - row.at, 1 - row.at]) / 2)
        assert most - 0.02 < row.best_lower <= most + 1e-9
        assert least - 1e-9 <= row.best_upper < least + 0.02


def test_results_print_and_plot(bets, tmp_path):
    result = bets.value_of_information()
    assert "for the 2 listed worlds, with certainty" in repr(result)
    assert result.to_frame().loc["all together", "estimate"] == pytest.approx(1.4)
    for shown in (result, bets.sensitivity("$ea<st")):
        mc.plot(shown).savefig(tmp_path / "chart.svg")
    assert "ea&lt;st" in (tmp_path / "chart.svg").read_text()


def test_a_wide_gap_names_the_settings_that_help():
    worlds = random_worlds(np.random.default_rng(1), "pomdp", 12, 2, discount=0.95)
    result = mc.plan(dict(enumerate(worlds)), max_iterations=0).value_of_information(effort=1e-6)
    assert "solver's gaps" in result.notes[0]
    assert "raise effort" in result.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"study": lambda _: numpyro.sample("n", dist.Poisson(3))}, "'n' has endless.*binned"),
        ({"study": lambda _: numpyro.sample("x", dist.Normal())}, "'x' has endless"),
        ({"study": lambda _: numpyro.sample("b", dist.Bernoulli(np.full(20, 0.5)))}, "more than"),
        ({"study": lambda _: numpyro.sample("b", dist.Bernoulli(2.0))}, "'b' is invalid"),
        ({"study": lambda _: numpyro.sample("b", dist.Bernoulli(0.5), obs=1)}, "has obs="),
        ({"study": lambda _: np.random.rand() < 0.5}, "random"),  # noqa: NPY002
        ({"study": lambda _: None}, "returned nothing"),
        ({"study": lambda _: np.nan}, "returned nan"),
        ({"study": lambda draws: draws["wind"]}, "no site 'wind'"),
        ({"study": lambda: 1}, "one argument"),
        ({"study": "survey"}, "must be a function"),
        ({"sites": ["world"], "study": len}, "not both"),
        ({"sites": len}, "as study="),
        ({"sites": []}, "empty"),
        ({"effort": 0}, "effort must be above 0"),
    ],
)
def test_bad_questions(bets, arguments, message):
    with pytest.raises(mc.MCBRLError, match=message):
        bets.value_of_information(**arguments)


def test_bad_shifts(bets):
    with pytest.raises(mc.MCBRLError, match="no world 'north'"):
        bets.sensitivity("north")
    for at in ([1.5], [], 0.5, [np.nan], ["low"]):
        with pytest.raises(mc.MCBRLError, match="at must list numbers from 0 to 1"):
            bets.sensitivity("west", at=at)


def test_the_command(bets, tmp_path):
    bets.save(tmp_path / "plan.mcbrl")

    def output(*arguments):
        command = ["information", str(tmp_path), *arguments]
        return CliRunner().invoke(app, command, catch_exceptions=False).output

    assert json.loads(output("--json"))["rows"][0]["estimate"] == pytest.approx(1.4)
    assert "from right to safe near 0.50" in output("--sensitivity", "west")
    with pytest.raises(mc.MCBRLError, match="--samples is for a prior"):
        output("--samples", "5")
