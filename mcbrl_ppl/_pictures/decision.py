"""The report's opening: the rule, what it earns, and how sure that is."""

from collections.abc import Iterator

from mcbrl_ppl._bounds.certificate import claim_lines
from mcbrl_ppl._bounds.worth import PERFECT_INFORMATION, TITLES, Yardstick
from mcbrl_ppl._graphs.evaluation import evaluated
from mcbrl_ppl._graphs.rules.rulebook import Rulebook, pages_in
from mcbrl_ppl._pictures.page import table, tag
from mcbrl_ppl._plan import Plan
from mcbrl_ppl._problem.face import record_of
from mcbrl_ppl._support.rounding import round_down, round_up


def rule_section(plan: Plan, rules: Rulebook | None) -> Iterator[str]:
    yield tag("h2", "What to do")
    if rules is None:
        yield tag("p", "No short list of rules was found. The policy is the graph further down.")
    else:
        pages = pages_in(rules)
        how = "At each step, take the action of the first line that holds."
        if len(pages) > 1:
            how += " Start in mode A. After each step, follow the first switch that holds, if any."
        yield tag("p", how)
        for page in pages:
            lines = table([], (line[:2] for line in page.actions))
            if page.switches:
                lines += tag("em", "After the step:") + table([], (s[:2] for s in page.switches))
            yield f'<div class="rules">{tag("strong", page.title) * (len(pages) > 1)}{lines}</div>'
    yield tag("p", " ".join(_earnings(plan, rules)))
    yield tag("p", _sureness(plan))


def _earnings(plan: Plan, rules: Rulebook | None) -> Iterator[str]:
    problem, certificate = record_of(plan.problem), plan.certificate
    frame, count = problem.frame, problem.num_worlds
    span = f"over {frame.horizon:,} steps" if frame.horizon else "in all"
    span += f", discounted by {frame.discount:g} a step" * (frame.discount < 1)
    worlds = "" if count == 1 else f" on average over {count:,} {problem.provenance.noun}"
    is_own = rules is None or rules is plan.rulebook
    own = f"{certificate.sample_value:,.5g}"
    if rules is not None and not is_own:
        value = evaluated(rules.graph, problem).values @ problem.weights
        yield f"These rules earn {value:,.5g} {span},{worlds}".rstrip(",") + "."
        yield (
            f"The plan's own policy, a graph of {len(plan.graph):,} nodes, earns {own}, and the "
            "rest of this page is about that graph."
        )
    if certificate.fresh_value is not None:
        yield (
            f"{'This' if is_own else 'It'} earns {certificate.fresh_value:,.5g} {span}, on average "
            f"over {certificate.num_fresh:,} new worlds, which it was not planned for."
        )
        if is_own:
            yield f"In the {count:,} that it was planned for, it earns {own}."
    elif is_own:
        yield f"This earns {own} {span},{worlds}".rstrip(",") + "."
    if not is_own:
        yield "To get the guarantees for the rules instead, plan with max_modes."


def _sureness(plan: Plan) -> str:
    own = plan.certificate
    if own.regret is None or own.value_lower is None or own.value_upper is None:
        estimate = " ".join(claim_lines(own)[1:])
        return (
            "In the worlds that it was planned for, no policy beats it by more than "
            f"{round_up(own.delta, 3)}. Nothing is guaranteed beyond them, because {own.reason}. "
            f"{estimate}"
        ).rstrip()
    claim = f"If the prior is right, it is {claim_lines(own)[0]}."
    if own.is_certain:
        return claim
    return (
        f"{claim} With the same confidence its true value lies between "
        f"{round_down(own.value_lower)} and {round_up(own.value_upper)}."
    )


def worth_section(rows: tuple[Yardstick, ...]) -> Iterator[str]:
    mean, rule, policy, bound, known = (row.value for row in rows)
    simple = max(mean, rule)
    gain, most = policy - simple, max(bound - simple, 0)
    share = f" ({gain / abs(simple):.1%})" if 0.0005 < gain / (abs(simple) or 1e-300) < 10 else ""
    verdict = (
        f"earns {gain:,.3g}{share} more than" if gain > 1e-6 * abs(simple) else "earns no more than"
    )
    yield tag("h2", "Is learning worth it?")
    yield tag(
        "p",
        f"This policy {verdict} the better of the two simple ones below, and no policy could add "
        f"more than {round_up(most, 3)}. Being told the true world would add "
        f"{max(known - bound, 0):,.3g} to the bound, and {max(known - policy, 0):,.3g} to this "
        f"policy: {PERFECT_INFORMATION} lies between those.",
    )
    header = ["", "value", "step up" + " ± 2 s.e." * any(row.standard_error for row in rows)]
    yield table(
        header, ([TITLES[r.name], f"{r.value:,.3f}", r.difference_text] for r in rows), "words"
    )
