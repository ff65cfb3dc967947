import csv
import io
import json
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mcbrl_models
import mcbrl_ppl as mc
from mcbrl_ppl._compile.momdp import record_of
from mcbrl_ppl._policies.rule_vocabulary import RuleVocabulary
from mcbrl_solver.compress.rules.language import Mode
from mcbrl_solver.compress.rules.lists import Condition, Rule
from tests.cli.test_commands import invoke
from tests.priors_for_tests import bandit
from tests.rules import reading

ODD = '<b>"go"|$x$ = 1'


def shop(mean):
    def step(state, order):
        demand = numpyro.sample("demand", dist.Binomial(4, mean / 4))
        sold = min(demand, state.shelf + state.store)
        left = min(state.shelf + state.store - sold, 2)
        return mc.Step({"shelf": left, "store": order}, 3 * sold - 1.6 * order - 0.2 * left)

    return mc.Dynamics(
        step, {"shelf": range(3), "store": range(4)}, {"order": range(4)}, discount=1, horizon=6,
        available=lambda state, order: state.shelf + order <= 4,
    )  # fmt: skip


def pump(wear):
    def step(state, action):
        if action == "mend":
            return mc.Step({"is_worn": False, "heat": 0.0}, -2, "quiet")
        is_worn = state.is_worn or numpyro.sample("wears", dist.Bernoulli(wear)) == 1
        rattles = numpyro.sample("rattles", dist.Bernoulli(0.8 if is_worn else 0.15))
        bursts = is_worn and numpyro.sample("bursts", dist.Bernoulli(0.05)) == 1
        changes = {"is_worn": is_worn, "heat": min(state.heat + 0.5, 1.0)}
        return mc.Step(changes, 2 - 5 * is_worn, "a rattle" if rattles else "quiet", bursts)

    variables = {"is_worn": [False, True], "heat": [0.0, 0.5, 1.0]}
    return mc.Dynamics(step, variables, [ODD, "mend"], discount=0.6, hidden=["is_worn"])


def trial(rates):
    def step(state, arm):
        cured = numpyro.sample("cured", dist.Bernoulli(rates[arm == "B"]))
        return mc.Step(reward=cured, observation=cured)

    return mc.Dynamics(step, {}, {"arm": ["A", "B"]}, discount=1, horizon=8)


WORLDS = {
    "shop": [shop(0.6), shop(3.4)],
    "pump": [pump(0.05), pump(0.3)],
    "trial": [trial((0.2, 0.6)), trial((0.9, 0.6)), trial((0.5, 0.1))],
}


@pytest.fixture(scope="module", params=WORLDS)
def plan(request):
    worlds = dict(enumerate(WORLDS[request.param]))
    return mc.plan(worlds, max_iterations=10, max_modes=2, max_rules=9)


def test_what_is_printed_is_the_policy(plan):
    problem, text = plan.problem, str(plan.rulebook)
    values = [
        reading.worth(text, problem.world(k), problem.states[0], problem.horizon or 45, ["is_worn"])
        for k in range(problem.num_samples)
    ]
    assert mc.evaluate(plan.rulebook.graph, problem) == pytest.approx(values, abs=1e-7)
    modes = reading.parse(text)
    assert sum(len(a) + len(s) for a, s in modes.values()) == plan.rulebook.num_rules <= 9
    assert len(text.splitlines()) == plan.rulebook.num_rules + plan.rulebook.num_modes
    assert {mode for _, mode in plan.graph.nodes(data="mode")} == set(modes)


def test_it_is_total_certified_and_no_worse_than_a_rule_without_memory(plan):
    assert {degree for _, degree in plan.graph.out_degree} == {len(plan.problem.observations)}
    values = {row.name: row.value for row in plan.yardsticks}
    assert plan.certificate.regret == pytest.approx(
        values["any_policy"] - values["policy"], abs=1e-3
    )
    assert values["policy"] >= values["without_memory"] - 1e-3


def test_a_saved_plan_keeps_it(plan, tmp_path):
    mc.save_plan(plan, tmp_path / "plan.mcbrl")
    saved = mc.load_plan(tmp_path / "plan.mcbrl")
    assert (repr(saved), saved.to_dict()) == (repr(plan), plan.to_dict())
    assert mc.draw(saved.rulebook).dot == mc.draw(plan.rulebook).dot
    assert mc.plot(saved.rulebook).axes


def test_labels_stay_text_in_every_form(plan, tmp_path):
    book, lines = plan.rulebook, str(plan.rulebook).splitlines()
    rows = list(csv.DictReader(io.StringIO(book.to_csv())))
    printed = [" ".join(line.split()) for line in lines if line.startswith(" ")]
    assert [" ".join(f"{row['when']}: {row['then']}".split()) for row in rows] == printed
    book.save(tmp_path / "rules.md")
    cells = [line.replace("\\|", "") for line in (tmp_path / "rules.md").read_text().splitlines()]
    assert [line.count("|") for line in cells if "|" in line] == [3] * (
        len(rows) + 2 * book.num_modes
    )
    drawn = " ".join(ElementTree.fromstring(mc.draw(book).svg()).itertext())
    assert all(row["then"] in drawn for row in rows if row["kind"] == "action")
    assert "<b>" not in book._repr_html_() + book.to_markdown().replace("\\<", "")


def test_two_modes_keep_most_of_what_learning_gains_on_chain(chain_solution):
    one, two = (mc.rulebook(chain_solution, max_modes=modes, max_rules=8) for modes in (1, 2))
    low, value = (mc.evaluate(book.graph, chain_solution.problem).mean() for book in (one, two))
    assert value - low > 0.85 * (chain_solution.lower - low)
    assert "state after" in str(two)


def test_known_demand_fits_in_a_few_rules():
    solution = mc.solve(mcbrl_models.perishable(mean=4))
    book = mc.rulebook(solution, max_rules=15)
    assert mc.evaluate(book.graph, solution.problem)[0] > -1510.47 * 1.0005


def test_the_fishery_leaves_five():
    solution = mc.solve(mc.compile_prior(mcbrl_models.ricker, 300), max_iterations=0)
    with pytest.warns(mc.MCBRLWarning, match="With max_rules="):
        book = mc.rulebook(solution, max_modes=1, max_rules=2)
    assert "catch = stock − 5" in str(book)
    with pytest.raises(mc.MCBRLError, match="max_rules"):
        mc.rulebook(solution, max_rules=0)


def test_too_few_rules_for_the_available_actions():
    world = mc.MDP(
        np.full((2, 2, 2), 0.5), [[1, 1]], 0.5, actions=["x", "y"], available=np.eye(2) > 0
    )
    with pytest.raises(mc.MCBRLError, match="available action in every state"):
        mc.rulebook(mc.solve(world), max_rules=1)
    with pytest.raises(mc.MCBRLError, match="only one kind"):
        mc.plan(world, max_modes=1, max_nodes=2)


def test_a_long_horizon_needs_no_clock():
    solution = mc.solve(
        mcbrl_models.chain_world(0.2).replace(horizon=300, discount=1), max_iterations=0
    )
    with pytest.warns(mc.MCBRLWarning, match="a policy graph can"):  # which reads the last steps
        book = mc.rulebook(solution, max_modes=1)
    assert (str(book).splitlines()[1], len(book.graph)) == ("  always: action = a", 1)


def test_the_commands(tmp_path):
    flags = "--sampling exact --max-iterations 3 --max-modes 1 --json --out"
    figures = json.loads(invoke("run", "finch", *flags.split(), tmp_path))
    assert figures["rulebook"][0] == "Mode A (start)"
    assert (
        figures["expected_value_of_perfect_information"] == figures["yardsticks"][4]["difference"]
    )
    page = (tmp_path / "report.html").read_text()
    order = [
        "What to do",
        "What it earns",
        "The solver&#x27;s bounds",
        "Where it loses",
        "Some simulated runs",
    ]
    assert sorted(order, key=page.index) == order
    assert "expert = 4" in page
    invoke("draw", tmp_path, tmp_path / "rules.svg")
    assert "Mode A" in (tmp_path / "rules.svg").read_text()


def test_the_five_values_of_a_bandit():
    """The new arm wins always, or never; the known one 60% of the time."""

    def world(p):
        return mc.MDP([[[0.4, 0.6], [1 - p, p]]] * 2, [[[0, 1]]], 0.9)

    plan = mc.plan([world(0.0), world(1.0)], precision=1e-6)
    learning = 0.5 * 10 + 0.5 * 0.9 * 6
    # Without memory: try the new arm after a win, and the known one after a loss; or the reverse.
    rules = [nx.MultiDiGraph(start=0) for _ in range(4)]
    for number, rule in enumerate(rules):
        rule.add_nodes_from((state, {"action": number >> state & 1}) for state in (0, 1))
        rule.add_edges_from((a, b, {"observation": b}) for a in (0, 1) for b in (0, 1))
    best = max(mc.evaluate(rule, plan.problem).mean() for rule in rules)
    values = [row.value for row in plan.yardsticks]
    assert values == pytest.approx([6, best, learning, learning, 8], abs=1e-4)
    assert plan.yardsticks[4].standard_error == pytest.approx(0.3, abs=1e-4)  # of 0.6 and 0
    assert "expected value of perfect information" in repr(plan)


def test_it_tries_the_new_arm_first_though_the_best_single_mode_never_does():
    solution = mc.solve(mc.compile_prior(bandit, 300), max_iterations=8)
    rules = mc.rulebook(solution, max_modes=2)
    assert mc.evaluate(rules.graph, solution.problem).mean() > 6.2  # the known arm earns 6


def test_a_sum_that_can_come_to_one_action_only_is_written_as_that():
    vocabulary = RuleVocabulary.of(record_of(mc.compile_worlds(shop(2.0))))
    language, visible = vocabulary.language, vocabulary.language.cases.codes[0, :2]
    pinned = tuple(Condition(at, (int(code),)) for at, code in enumerate(visible))
    own = language.sums_giving(language.case_visible[:1], np.array([2]))[0]
    mode = Mode((Rule(pinned, own), Rule((), 0)), (Rule((), 0),))
    assert [rule.outcome for rule in language.without_idle_sums(mode).actions] == [2, 0]
