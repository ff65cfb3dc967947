"""The report's section on a plan's limits and its objective."""

from collections.abc import Iterator

from mcbrl_ppl._analysis.goal_summary import lottery_text, policy_table, world_table
from mcbrl_ppl._bounds.objectives import certificate as words
from mcbrl_ppl._bounds.objectives.certificate import GoalCertificate
from mcbrl_ppl._report.page import table, tag


def goal_section(own: GoalCertificate) -> Iterator[str]:
    yield tag("h2", "What it achieves")
    yield tag("p", f"The policy's result: {_sentences(words.value_lines(own))}")
    lead = "Its certificate is" if own.regret is None else "If the prior is right, it is"
    yield tag("p", f"{lead} {_sentences(words.claim_lines(own))}")
    if lines := words.limit_lines(own):
        for verdict, total in zip(lines[::2], lines[1::2], strict=True):
            yield tag("p", f"The limit {verdict} ({total.strip()}).")
        yield tag("p", "A price is what loosening the limit by one unit would gain.")
    yield tag("h2", "Beside the best policy for the plain mean")
    header, *rows = policy_table(own)
    yield table(header, rows, "words")
    yield tag("p", f"These figures are on the worlds that were planned for. {lottery_text(own)}")
    if own.worlds:
        header, *rows = world_table(own)
        yield tag("p", "The worlds that have weight are those that hold the objective back.")
        yield table(header, rows, "words")
    elif own.binding:
        yield tag("p", f"The worlds that the objective weighs have {own.binding}.")


def _sentences(lines: list[str]) -> str:
    return " ".join(line.removesuffix(".") + "." for line in lines)
