"""`PlanResults`: the figures of a plan, and its summary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

from mcbrl_ppl._analysis.baselines import (
    Baseline,
    Information,
    aligned_lines,
    baseline_cells,
    information,
    information_text,
)
from mcbrl_ppl._analysis.goal_summary import goal_rows, prices_of
from mcbrl_ppl._analysis.metrics import MetricTotal, metric_data, metric_lines
from mcbrl_ppl._analysis.rivals import PASSIVE, rival_cells
from mcbrl_ppl._bounds.certificate import Certificate, claim_lines, detail_lines, value_text
from mcbrl_ppl._bounds.theorem import PacBound
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._policies.belief_policy import BeliefPolicy
from mcbrl_ppl._policies.drawing import notebook_html
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.losses import has_hidden_states
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import round_down, round_up

PlanPolicy: TypeAlias = Graph | Rulebook | EstimateRules | BeliefPolicy


@dataclass(frozen=True, eq=False, repr=False)
class PlanResults:
    """What a `Plan` holds, as the layers below it take it. `Plan` documents the attributes."""

    solution: Solution
    graph: Graph | None
    certificate: Certificate
    theorem: PacBound | None
    pac_reason: str | None
    settings: Mapping[str, Any]
    yardsticks: tuple[Baseline, ...] = ()
    rulebook: Rulebook | None = None
    baselines: Mapping[str, Baseline] = field(default_factory=dict)
    _tracking: EstimateRules | BeliefPolicy | None = None  # the policy, if it has no graph
    _seconds: Mapping[str, float] = field(default_factory=dict)  # of each stage, for benchmarks
    metrics: Mapping[str, MetricTotal] = field(default_factory=dict)

    @property
    def policy(self) -> PlanPolicy:
        """The policy that the certificate is about."""
        return self.rulebook or (self._tracking if self.graph is None else self.graph)

    @property
    def problem(self) -> MOMDP:
        """The K worlds that were solved."""
        return self.solution.problem

    @property
    def pac_bound(self) -> float | None:
        """Theorem 1's bound on the graph's regret, or None if it does not apply."""
        return None if self.theorem is None else self.theorem.regret

    @property
    def prices(self) -> dict[str, float]:
        """For each metric with a limit, the objective that loosening it by one unit would buy."""
        return prices_of(self.certificate)

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns:
            What `mcbrl run --json` prints: the bounds, the certificate, the baselines, the lines of
            any rules, and the settings. "perfect_information" has [lower, upper] for the expected
            value of perfect information, "on_worlds" and, if there is a certificate, "on_prior".

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).to_dict()["policy_size"]
            1
        """
        solution, theorem = self.solution, self.theorem
        terms = theorem and {
            **asdict(theorem),
            "sampling_term": theorem.sampling_term,
            "is_vacuous": theorem.is_vacuous,
        }
        found, lower_end = self._information(), None
        # Programs that read one number get the lower end, unless hidden states leave that unknown.
        if found and not (found.on_worlds[1] and has_hidden_states(record_of(self.problem))):
            lower_end = max(self.yardsticks[-1].difference or 0.0, 0.0)
        return {
            "num_samples": self.problem.num_samples,
            "origin": self.problem.origin,
            "start": " ".join(start_lines(self)) or None,
            "lower": solution.lower,
            "upper": solution.upper,
            "stop_reason": solution.stop_reason,
            "policy_size": None if self.graph is None else len(self.graph),
            "pac_bound": self.pac_bound,
            "pac_reason": self.pac_reason,
            "theorem": terms,
            "certificate": {**asdict(self.certificate), "advice": self.certificate.advice},
            "yardsticks": [row._asdict() for row in self.yardsticks],
            "perfect_information": found
            and {name: ends and list(ends) for name, ends in found._asdict().items()},
            "expected_value_of_perfect_information": lower_end,
            "rulebook": self.rulebook and repr(self.rulebook).splitlines(),
            "estimate_rules": repr(self.policy).splitlines()
            if isinstance(self.policy, EstimateRules)
            else None,
            "baselines": [row._asdict() for row in self.baselines.values()],
            "metrics": {name: metric_data(total) for name, total in self.metrics.items()},
            "prices": self.prices,
            "settings": dict(self.settings),
        }

    def __repr__(self) -> str:
        problem, solution, certificate = self.problem, self.solution, self.certificate
        stop = f"stopped by {solution.stop_reason}".replace("by interrupted", "by Ctrl-C")
        bounds = f"{round_down(solution.lower, 6)} to {round_up(solution.upper, 6)}"
        seconds = solution.history[-1].seconds
        worlds = f"{problem.num_samples:,} {record_of(problem).provenance.noun}"
        rows = {
            "Certificate": "\n".join(claim_lines(certificate)),
            "Value": "\n".join([value_text(certificate), *detail_lines(certificate)]),
            "Start": "\n".join(start_lines(self)),
            "Worlds": worlds if problem.num_samples > 1 else worlds.replace("s", "", 1),  # singular
            "Optimal value": f"{bounds} on these worlds ({stop} after {seconds:.1f} s)",
            "Policy graph": "" if self.graph is None else f"|π̂| = {len(self.graph):,}",
            "Theorem 1": f"none, because {self.pac_reason}"
            if self.theorem is None
            else repr(self.theorem),
        }
        if found := self._information():
            rows["Comparison"] = "\n".join(
                aligned_lines(baseline_cells(self.yardsticks, record_of(problem)))
            )
            worth = information_text(found, certificate)
            rows["Information"] = f"the expected value of perfect information is {worth}"
        elif self.settings.get("total_time") is not None:
            rows["Comparison"] = "left out, since total_time was used up"
        rows["Baselines"] = "\n".join(self._baseline_lines())
        rows["Metrics"] = "\n".join(metric_lines(self.metrics, problem.discount, certificate.tau))
        if self.policy is not self.graph:
            rows["Rulebook" if self.rulebook else "Policy"] = repr(self.policy)
        return "\n".join(
            f"{name:<15}" + text.replace("\n", "\n" + " " * 15)
            for name, text in goal_rows(certificate, rows).items()
            if text
        )

    def _baseline_lines(self) -> list[str]:
        cells = rival_cells(self.baselines, record_of(self.problem))
        led = [(name, value, f"this policy's lead: {lead}") for name, value, lead in cells]
        lines = aligned_lines(led) if led else []
        is_left_out = "policy" in self.settings and PASSIVE not in self.baselines
        if is_left_out and self.problem.num_samples > 1:
            lines.append(
                'Passive adaptive management was left out to save time. Try certify("passive").'
            )
        return lines

    def _information(self) -> Information | None:
        rows = self.yardsticks
        return information(rows, self.solution, self.certificate) if rows else None

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), self.rulebook or self.graph)


def start_lines(plan: PlanResults) -> list[str]:
    """Where the plan starts and whom it is for, unless that is simply the model's start."""
    problem, lines = record_of(plan.problem), []
    if problem.present:
        lines.append(f"{printable(problem.present.text)}.")
        if isinstance(plan.policy, EstimateRules) and "steps_since(" in repr(plan.policy):
            lines.append("The rules' steps_since counts from here.")
    if problem.units:
        lines.append(f"Each unit has its own {printable(', '.join(problem.units.sites))}.")
    return lines


def policy_fields(policy: PlanPolicy) -> dict[str, Any]:
    """The fields of `PlanResults` that hold this policy."""
    if isinstance(policy, EstimateRules | BeliefPolicy):
        return {"graph": None, "_tracking": policy}
    if isinstance(policy, Rulebook):
        return {"graph": policy.graph, "rulebook": policy}
    return {"graph": policy}
