"""The syntax of printed rules, apart from any problem."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcbrl_ppl as mc
from mcbrl_ppl._policies.rules.expressions import Comparison, Formula, Quantity, Switch, outcome
from mcbrl_ppl._policies.rules.syntax import parse_rules


def test_rules_over_estimates_have_calls_and_formulas():
    parsed = parse_rules(
        "Rules over estimates\n"
        "  if estimate(demand) ≥ 3.2 and P(1 < crack <= 2.5) > 0.01: action = do-nothing  # why\n"
        "\n"
        "  otherwise: bake = round(0.3 + 1.1 × estimate(slip[0]) − stock)"
    )
    first, last = parsed.modes[0].rules
    crack = Quantity("crack")
    event = Comparison(crack, ">", ("1",)), Comparison(crack, "≤", ("2.5",))
    assert parsed.is_over_estimates
    assert first.conditions == (
        Comparison(Quantity("estimate", "demand"), "≥", ("3.2",)),
        Comparison(Quantity("P", "1 < crack <= 2.5", event), ">", ("0.01",)),
    )
    assert first.outcome[:2] == ("action", "do-nothing")
    terms = (1.1, Quantity("estimate", "slip[0]")), (-1, Quantity("stock"))
    assert (last.line, last.conditions, last.outcome.formula) == (4, (), (0.3, terms, True))


@pytest.mark.parametrize(
    ("text", "constant", "terms"),
    [
        ("-3-x", -3, [(-1, "x")]),
        ("1e-3+a.b*2", 0.001, [(2, "a.b")]),
        ("-x + -2 * y[0] - -1", 1, [(-1, "x"), (-2, "y[0]")]),
        ("age-1", -1, [(1, "age")]),
    ],
)
def test_formulas(text, constant, terms):
    expected = Formula(constant, tuple((c, Quantity(name)) for c, name in terms), False)
    assert outcome(f"a = {text}").formula == expected


@pytest.mark.parametrize("text", ['"x"', "x * y", "x +", "(1, 2)", "x / 2", "2 ** 3", "1e999"])
def test_what_is_no_formula_stays_a_value(text):
    assert outcome(f"a = {text}")[1:] == (text, None)


def test_quotes_and_brackets_hide_the_words_of_the_syntax():
    text = 'if a+b not in {"x, and #y: z", (1, 2)} and 3 <= next  c: go to mode B # why'
    (rule,) = parse_rules(f"Mode A (start; a {{ note)\n{text}").modes[0].rules
    assert rule.conditions == (
        Comparison(Quantity("a + b"), "not in", ('"x, and #y: z"', "(1, 2)")),
        Comparison(Quantity("next c"), "≥", ("3",)),
    )
    assert rule.outcome == Switch("B")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("if x = 1 or y = 2: a = 1", "two rules"),
        ("if x: a = 1", "not a condition"),
        ("if 1 < x > 2: a = 1", "not a condition"),
        ("if x in [1, 5]: a = 1", "a range"),
        ("if x = 1 a = 1", "one colon"),
        ('if x = "1: a = 1', "quote"),
        ("if f(x = 1: a = 1", "missing"),
        ("when x = 1: a = 1", "begins with"),
        ("always: wait", "ends in"),
        ("mode a", "already began at line 1"),
        ("Rules over estimates", "no modes"),
    ],
)
def test_a_mistake_names_its_line(line, cause):
    with pytest.raises(mc.MCBRLError, match=f"line 3: .*{cause}"):
        parse_rules(f"Mode A\r\n# a comment\r\n{line}")


PIECES = [*'x1:=<≥(){}[],"#|\\+-*\n ', "if ", " and ", " in ", "round", "Mode ", "when,then\n"]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from(["", "if ", "always: a = "]), st.lists(st.sampled_from(PIECES)))
def test_any_text_is_read_or_refused_with_our_own_error(start, pieces):
    try:
        assert parse_rules("\n" + start + "".join(pieces)).modes[-1].line >= 2
    except mc.MCBRLError as error:
        assert str(error).startswith("The rules")  # noqa: PT017
