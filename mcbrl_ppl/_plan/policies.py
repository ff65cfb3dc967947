"""Which kind of policy a plan has, and finding one of that kind for a solution."""

from __future__ import annotations

from typing import NamedTuple

from mcbrl_ppl._analysis.results import PlanPolicy
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._policies.belief_policy import BeliefConfig, best_belief_policy
from mcbrl_ppl._policies.estimates.search import best_estimate_rules
from mcbrl_ppl._policies.graphs import refining
from mcbrl_ppl._policies.graphs.building import best_graph, require_enough_nodes
from mcbrl_ppl._policies.rules.writing import best_rulebook, checked_limits
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.config import config_of
from mcbrl_ppl._support.errors import MCBRLError, unknown, whole_number
from mcbrl_ppl._support.machine import counted_work

# Each kind, with the arguments of `plan` that apply to it.
_KINDS = {
    "graph": ("max_nodes", "refine"),
    "rulebook": ("max_modes", "max_rules"),
    "estimates": ("max_rules",),
    "belief": (),
}


class PolicyOptions(NamedTuple):
    """The arguments of `plan` that say what its policy is."""

    policy: str | None
    max_nodes: int | None
    refine: float
    max_modes: int | None
    max_rules: int | None

    @property
    def limits(self) -> dict[str, int]:
        """Those of `max_modes` and `max_rules` that were given."""
        limits = {"max_modes": self.max_modes, "max_rules": self.max_rules}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def checked(self) -> PolicyOptions:
        """The same, with the kind filled in."""
        if self.max_nodes is not None:
            whole_number("max_nodes", self.max_nodes)
        if refining.refining_seconds("refine", self.refine) and self.max_nodes is not None:
            raise MCBRLError(
                "refine may grow the graph beyond max_nodes, so give only one of them. A small "
                "graph has little room to learn its worlds by heart."
            )
        checked_limits(self.limits.get("max_modes", 1), self.limits.get("max_rules", 1))
        given = [
            *self.limits,
            *["max_nodes"] * bool(self.max_nodes),
            *["refine"] * bool(self.refine),
        ]
        if self.policy is None and self.limits and len(given) > len(self.limits):
            raise MCBRLError(
                "max_modes and max_rules make the policy a rulebook, while max_nodes and refine "
                "are for a graph. Give only one kind."
            )
        kind = ("rulebook" if self.limits else "graph") if self.policy is None else self.policy
        if not isinstance(kind, str):
            raise MCBRLError(
                'policy names a kind: "graph", "rulebook", "estimates" or "belief". For a policy '
                "of your own, use baselines={name: policy} or plan.certify(policy)."
            )
        if kind not in _KINDS:
            raise unknown("kind of policy", kind, _KINDS)
        for name in set(given) - set(_KINDS[kind]):
            users = " or ".join(f'"{own}"' for own in _KINDS if name in _KINDS[own])
            raise MCBRLError(f'{name} is for policy={users}, and not for "{kind}". Leave it out.')
        return self._replace(policy=kind)

    def require_fit(self, problem: Problem) -> None:
        """Refuse now what would otherwise fail after the solve."""
        require_enough_nodes(problem, self.max_nodes)
        if self.refine:
            problem.source_for("refine")


def best_policy(
    options: PolicyOptions, solution: Solution, search: PolicySearch, seconds: float | None
) -> PlanPolicy:
    """The searches for rules and for a belief policy keep to `seconds`, and so does `refine`."""
    if options.policy == "belief":
        share = (
            1.0
            if seconds is None
            else min(counted_work(seconds) / config_of(BeliefConfig).budget, 1.0)
        )
        return best_belief_policy(solution, search.seed, share)
    if options.policy == "estimates":
        return best_estimate_rules(solution, seed=search.seed, time_limit=seconds, **options.limits)
    if options.policy == "rulebook":
        return best_rulebook(search, time_limit=seconds, warns=True, **options.limits)
    graph = best_graph(search, options.max_nodes, may_thin=True)
    if options.refine:
        limit = options.refine if seconds is None else min(options.refine, seconds)
        return refining.refine(graph, solution, time_limit=limit, seed=search.seed)
    return graph
