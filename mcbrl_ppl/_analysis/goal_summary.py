"""What a plan with limits or a cautious objective says in its summary and its advice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mcbrl_ppl._analysis.advice import Advice
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.objectives import certificate as words
from mcbrl_ppl._bounds.objectives.certificate import GoalCertificate, PolicyRow, WorldRow
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import belief_texts, site_columns
from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._policies.objectives.columns import Column
from mcbrl_ppl._policies.objectives.master import Lottery
from mcbrl_ppl._policies.objectives.search import GoalSearch
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import decimals, figure, fixed, percent

_SHOWN_WORLDS, _SHOWN_SITES = 8, 6
_ABOUT_THE_MEAN = "Optimal value", "Theorem 1", "Comparison", "Information"


def with_comparison(
    certificate: GoalCertificate,
    search: GoalSearch,
    own: Column,
    lottery: Lottery,
    baselines: Mapping[str, Column],
) -> GoalCertificate:
    """The certificate, with the Bayes policy beside the plan's, and the worlds that bind."""
    scorer, problem, weights = search.scorer, search.problem, lottery.dual.weights
    bayes = max(search.columns, key=lambda column: float(column.value @ problem.weights))
    named = [("This policy", own), ("The Bayes policy", bayes), *baselines.items()]
    policies = tuple(
        PolicyRow(
            name, scorer.objective(column), float(column.value @ problem.weights),
            tuple((scorer.signs * scorer.costs(column)).tolist()),
        )
        for name, column in named
    )  # fmt: skip
    gain = max(float(lottery.value) - scorer.objective(own), 0.0)
    certificate = replace(certificate, policies=policies, lottery_gain=gain)
    if search.goal.level == 1 or problem.num_worlds == 1:
        return certificate
    if problem.draws and not problem.is_whole_prior:
        texts = belief_texts(problem, weights[None], _SHOWN_SITES)[0]
        return replace(certificate, binding=", ".join(texts))
    order = np.lexsort([own.score, -weights.round(6)])[:_SHOWN_WORLDS].tolist()
    figures = np.column_stack([problem.weights, weights, own.score, bayes.score]).tolist()
    worlds = tuple(WorldRow(_world_name(problem, at), *figures[at]) for at in order)
    return replace(certificate, worlds=worlds)


def _world_name(problem: Problem, world: int) -> str:
    if problem.world_names:
        return label_text(problem.world_names[world])
    sites = list(site_columns(problem.draws).items())[:_SHOWN_SITES]
    named = (f"{name} = {own[world]:.4g}" for name, own in sites if not np.isnan(own[world]))
    return ", ".join(named) or f"world {world}"


def prices_of(own: Certificate) -> dict[str, float]:
    """Of two limits on one metric, at most one binds."""
    limits = own.limits if isinstance(own, GoalCertificate) else ()
    return {check.metric: check.price for check in sorted(limits, key=lambda check: check.price)}


def require_plain_mean(own: Certificate, user: str, instead: str) -> None:
    if isinstance(own, GoalCertificate):
        raise MCBRLError(
            f"This plan has limits or an objective, and {user} is only about the plain mean. For "
            f"that, use {instead}."
        )


def policy_table(own: GoalCertificate) -> list[list[str]]:
    """With its header."""
    columns = {words.objective_name(own): [words.shown(own, p.objective) for p in own.policies]}
    columns["mean value"] = [row.mean for row in own.policies]
    for at, check in enumerate(own.limits):
        columns[f"total {check.metric}"] = [row.totals[at] for row in own.policies]
    cells = [[name, *_figures(values)] for name, values in columns.items()]
    return [list(row) for row in zip(["", *(p.name for p in own.policies)], *cells, strict=True)]


def world_table(own: GoalCertificate) -> list[list[str]]:
    """With its header."""
    scores = [words.shown(own, x) for row in own.worlds for x in (row.score, row.bayes_score)]
    texts, quantity = _figures(scores), "regret" if own.is_regret else "value"
    return [["", "prior", "weight", f"this policy's {quantity}", "the Bayes policy's"]] + [
        [row.name, percent(row.probability), percent(round(row.weight, 6)), *texts[2 * at :][:2]]
        for at, row in enumerate(own.worlds)
    ]


def _figures(values: Sequence[float]) -> list[str]:
    return [fixed(value, decimals(values, 4)) for value in values]


def lottery_text(own: GoalCertificate) -> str:
    if own.lottery_gain <= 1e-6 * abs(own.sample_value) + 1e-9:
        return "A lottery among the policies that were found would do no better."
    gain = figure(own.lottery_gain, 2)
    return f"A lottery among the policies that were found, of any size, would do better by {gain}."


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column is set to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ("  ".join([own.ljust(first), *map(str.rjust, rest, widths)]) for own, *rest in cells)
    return [line.rstrip() for line in lines]


def goal_rows(own: Certificate, usual: dict[str, str]) -> dict[str, str]:
    """A summary's rows, by their titles. Under a goal, those about the best mean give way."""
    if not isinstance(own, GoalCertificate):
        return usual
    compared = [*table_lines(policy_table(own)), lottery_text(own)]
    if not own.is_certain:
        compared.insert(0, "on the worlds planned for:")
    binding = own.binding and f"the worlds that the objective weighs have {printable(own.binding)}"
    rows = {
        "Certificate": "\n".join(words.claim_lines(own)),
        "Limits": "\n".join(words.limit_lines(own)),
        "Value": "\n".join(words.value_lines(own)),
        "Comparison": "\n".join(compared),
        "Worst worlds": "\n".join(table_lines(world_table(own))) if own.worlds else binding,
    }
    rest = {name: text for name, text in usual.items() if name not in (*rows, *_ABOUT_THE_MEAN)}
    if rest.get("Baselines"):
        rest["Baselines"] = "by the plain mean, whatever the goal:\n" + rest["Baselines"]
    return rows | rest


def for_goal(advice: Advice, own: Certificate, obstacles: Mapping[str | None, str]) -> Advice:
    """Under a goal the advice is the policy's own action, since the look-ahead is for the mean."""
    if not isinstance(own, GoalCertificate):
        return advice
    aims = [f"the {words.objective_name(own)}", *map(words.limit_text, own.limits)]
    note = (
        f"This is the action of the plan's policy, which is for {', with '.join(aims[:2])}"
        f"{''.join(f' and {aim}' for aim in aims[2:])}. Its guarantees are about a whole run "
        "that follows it from the start."
    )
    units = dict(advice.units)
    lost = {
        name: "not known: the plan's policy has no node for this case. Plan again from here."
        for name, unit in units.items()
        if unit.action is not None and unit.policy_action is None
    }
    for name, unit in units.items():
        units[name] = replace(
            unit, action=unit.policy_action, action_values={}, notes=(note, *unit.notes),
            _obstacles={**obstacles, **lost},
        )  # fmt: skip
    return replace(units[advice.unit], units=units)
