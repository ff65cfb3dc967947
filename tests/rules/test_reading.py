"""`read_rulebook`: what we print is read as it was meant, and so is what a person makes of it."""

import enum
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._policies.reading import read_rulebook
from tests.rules import reading


def step(state, order):
    stock = max(state.stock + order - 1 - (state.day == "busy"), 0)
    day = "busy" if (stock + order) % 2 else "quiet"
    return mc.Step({"stock": stock, "day": day}, state.stock * 1.3 - order**2 + 0.1 * stock)


SHOP = mc.Dynamics(
    step, {"stock": range(6), "day": ["quiet", "busy"]}, {"order": range(4)}, discount=1, horizon=5,
    available=lambda state, order: state.stock + order <= 4, start={'stock': 4, 'day': 'quiet'},
)  # fmt: skip
PRINTED = """\
Mode A (start)
  if stock ≤ 1 and day = busy: order = 3 − stock
  if 2 ≤ stock ≤ 3:            order = 1
  otherwise:                   order = 0
  if stock before ≤ 2 and stock after = 0: go to mode B
Mode B
  if stock ≥ 1: order = 4 − stock
  otherwise:    order = 0
  always: go to mode A"""


@pytest.fixture(scope="module")
def shop():
    return mc.compile_worlds(SHOP)


def worth(text, shop):
    """The value of following the text, by a reader that shares no code with ours."""
    start = next(state for state in shop.states if tuple(state) == (4, "quiet"))
    return reading.worth(text, SHOP, start, 5)


def test_the_graph_does_what_the_text_says(shop):
    rules = read_rulebook(PRINTED, shop)
    assert (str(rules), rules.num_modes, rules.num_rules) == (PRINTED, 2, 7)
    value = worth(PRINTED, shop)
    assert mc.evaluate(rules.graph, shop)[0] == pytest.approx(value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("suffix", [".txt", ".md", ".csv"])
def test_every_saved_form_is_read(shop, tmp_path, suffix, encoding):
    read_rulebook(PRINTED, shop).save(path := tmp_path / f"rules{suffix}")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert str(read_rulebook(path, shop)) == str(read_rulebook(str(path), shop)) == PRINTED


def test_a_person_types_it_and_the_last_release_printed_it_otherwise(shop):
    typed = """
    # Agreed on Monday
    mode A (start; mean 3.8 ± 1.5)
    if stock<1.5 and Day != "quiet": order = -stock + 3   # top up
    if stock > 1 and stock <= 3.0: order == 1
    otherwise: order=0
    if stock ≤ 2 and next stock = 0: go to mode b

    Mode B:
    always: go to A
    IF 0.5 < stock: order = 4-stock
    if stock in {0}: order = 0
    """
    assert str(read_rulebook(typed, shop)) == PRINTED


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("if stok ≤ 1: order = 0", "line 2: .*'stok'. Did you mean 'stock'"),
        ("if stock after = 1: order = 0", "line 2: .*'stock after'"),
        ("if stock = 1.5: order = 0", "line 2: There is no value of stock '1.5'"),
        ("if stock < 2,5: order = 0", "line 2: .*not a number"),
        ("if day > quiet: order = 0", "line 2: .*no order"),
        ("if estimate(rate) > 1: order = 0", "line 2: .*over estimates"),
        ("if stock = 1: order = 9", "line 2: There is no order '9'"),
        ("if stock = 1: price = 0", "line 2: A rule sets order"),
        ("if stock ≥ 3: order = 1", "line 2: order = 1 is not an available .* stock = 4"),
        ("if stock ≥ 3: order = stock - 4", "line 2: .* not an available action where stock = 3"),
        ("if stock = 1: order = round(stock)", "line 2: .*cannot round"),
        ("if stock = 1: order = __import__('os').getpid()", "line 2: There is no order"),
        ("if stock = 1: go to mode C", "line 2: There is no mode 'C'"),
        ("always: order = 0", "line 3: .*line 2 always holds"),
        ("if stock < 4: order = 0\nMode B", "line 1: Mode A gives no action where stock = 4"),
        ("always: order = 0\nMode B (start)", "line 3: A run starts in the first mode"),
    ],
)
def test_a_mistake_is_an_error_with_its_line(shop, line, cause):
    with pytest.raises(mc.MCBRLError, match=cause):
        read_rulebook(f"Mode A\n{line}\notherwise: order = 0", shop)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("if stock = 5: order = 1\notherwise: order = 0", "line 1: This rule is left out"),
        ("if stock < 3: order = 0\nif stock = 1: order = 1\nelse: order = 0", "line 2: This rule"),
        ("always: order = 0\nMode B\nalways: order = 0", "line 2: No switch goes to mode B"),
    ],
)
def test_what_can_never_apply_is_warned_of(shop, text, cause):
    with pytest.warns(mc.MCBRLWarning, match=cause):
        rules = read_rulebook(text, shop)
    assert {action for _, action in rules.graph.nodes(data="action")} == {0}


class Pace(enum.Enum):
    SLOW, FAST = 1, 2

    def __str__(self):
        return f"{self.name}: (really"


@dataclass(frozen=True)
class Move:
    name: str
    by: float


@pytest.mark.parametrize(
    "labels",
    [
        ["do-nothing", 'a "b" # c: d and e|f\\'],
        ["state", "é\n\u2028"],
        [1, "1"],
        ["up", "Up"],
        [0.1 + 0.2, -1e-20],
        [(0, "a b"), (1, ")")],
        [True, None],
        list(Pace),
        [Move("x", 0.5), Move('y")', 1)],
    ],
)
def test_any_labels_are_read_back(labels, tmp_path):
    stays = np.tile(np.eye(2)[:, None], (1, 2, 1))
    world = mc.MDP(stays, np.eye(2), 0.5, start=[0.5, 0.5], states=labels, actions=labels)
    found = mc.rulebook(mc.solve(world))
    for suffix in (".txt", ".md", ".csv"):
        found.save(path := tmp_path / f"rules{suffix}")
        assert str(again := read_rulebook(path, world)) == str(found)
        assert mc.evaluate(again.graph, world)[0] == pytest.approx(2)


def conditions(*names):
    signs, thresholds = st.sampled_from(["<", "<=", ">", "≥"]), st.sampled_from([1, 1.5, 2, 3])
    one = st.one_of(
        st.builds("{} {} {}".format, st.sampled_from(names), signs, thresholds),
        st.builds("{} != {}".format, st.sampled_from(names), st.integers(1, 3)),
        st.sampled_from(["day = busy", "day not in {busy}"]),
    )
    return st.lists(one, min_size=1, max_size=3).map(" and ".join)


ACTING = st.builds(
    "if stock < 4 and {}: order = {}".format,
    conditions("stock", "steps_left"),
    st.sampled_from(["0", "1", "3 - stock"]),
)
SWITCHING = st.builds(
    "if {}: {}".format,
    conditions("stock", "next stock", "order", "steps_left before"),
    st.sampled_from(["stay", "go to mode A", "go to mode calm"]),
)
MODE = st.builds(
    lambda acting, switching: "\n".join([*acting, "otherwise: order = 0", *switching]),
    st.lists(ACTING, max_size=3),
    st.lists(SWITCHING, max_size=2),
)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(MODE, MODE)
def test_reading_what_is_printed_changes_nothing(shop, first, second):
    with warnings.catch_warnings(action="ignore", category=mc.MCBRLWarning):
        rules = read_rulebook(f"Mode A\n{first}\nMode calm\n{second}", shop)
        forms = str(rules), rules.to_markdown(), rules.to_csv()
        assert {str(read_rulebook(form, shop)) for form in forms} == {str(rules)}
    value = worth(str(rules), shop)
    assert mc.evaluate(rules.graph, shop)[0] == pytest.approx(value)


def test_rules_over_estimates_are_known_by_their_title(shop):
    rules = read_rulebook("Rules over estimates\n  always: order = 0", shop)
    assert isinstance(rules, mc.EstimateRules)
