"""`plan`: the whole pipeline in one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from typing import Any

from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certificate import Certificate, claim_lines, detail_lines, value_text
from mcbrl_ppl._bounds.certify import certified
from mcbrl_ppl._bounds.evidence import Settings
from mcbrl_ppl._bounds.theorem import PacBound, theorem_for
from mcbrl_ppl._bounds.worth import (
    Information,
    Yardstick,
    information,
    information_text,
    with_ceiling,
    yardstick_lines,
    yardsticks,
)
from mcbrl_ppl._graphs import refining
from mcbrl_ppl._graphs.building import policy_graph, require_enough_nodes
from mcbrl_ppl._graphs.convert import Graph
from mcbrl_ppl._graphs.drawing import notebook_html
from mcbrl_ppl._graphs.losses import has_hidden_states
from mcbrl_ppl._graphs.rules.rulebook import Rulebook
from mcbrl_ppl._graphs.rules.writing import checked_limits, rulebook
from mcbrl_ppl._priors.compile import checked_sampling, compile_prior
from mcbrl_ppl._problem.face import MOMDP, compile_worlds, record_of
from mcbrl_ppl._solving import Solution, solve
from mcbrl_ppl._support.errors import MCBRLError, whole_number
from mcbrl_ppl._support.progress import progress_setting
from mcbrl_ppl._support.rounding import round_down, round_up
from mcbrl_ppl._worlds.world import World

_DEFAULT_SAMPLES = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` found.

    Attributes:
        solution: the solver's result on the K worlds. Its upper bounds are lowered to the value
            of knowing the world, where they were above it.
        graph: the policy, as a finite-state controller; see `policy_graph`.
        certificate: the bounds on its regret and its value under the prior.
        theorem, pac_reason: Theorem 1 with its parts; or None, and why.
        settings: the arguments that made the plan.
        yardsticks: five values on the K worlds, each with a `name`, its `difference` from the one
            before and that difference's `standard_error`. Empty in a plan of format version 1.
        rulebook: with `max_modes`, the `Rulebook` whose graph is the plan's.

    Example:
        >>> import mcbrl_ppl as mc
        >>> plan = mc.plan(mc.MDP([[[1]]], [[2]], 0.5))
        >>> len(plan.graph), round(plan.certificate.value_lower, 3)
        (1, 4.0)
    """

    solution: Solution
    graph: Graph
    certificate: Certificate
    theorem: PacBound | None
    pac_reason: str | None
    settings: Mapping[str, Any]
    yardsticks: tuple[Yardstick, ...] = ()
    rulebook: Rulebook | None = None

    @property
    def problem(self) -> MOMDP:
        """The K worlds that were solved."""
        return self.solution.problem

    @property
    def pac_bound(self) -> float | None:
        """Theorem 1's bound on the graph's regret, or None if it does not apply."""
        return None if self.theorem is None else self.theorem.regret

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON.

        Returns:
            What `mcbrl run --json` prints: the bounds, the certificate, the rulebook's lines and
            the settings. "perfect_information" has [lower, upper] for the expected value of
            perfect information, "on_worlds" and, if there is a certificate, "on_prior".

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
            "lower": solution.lower,
            "upper": solution.upper,
            "stop_reason": solution.stop_reason,
            "policy_size": self.graph.number_of_nodes(),
            "pac_bound": self.pac_bound,
            "pac_reason": self.pac_reason,
            "theorem": terms,
            "certificate": {**asdict(self.certificate), "advice": self.certificate.advice},
            "yardsticks": [row._asdict() for row in self.yardsticks],
            "perfect_information": found
            and {name: ends and list(ends) for name, ends in found._asdict().items()},
            "expected_value_of_perfect_information": lower_end,
            "rulebook": self.rulebook and repr(self.rulebook).splitlines(),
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
            "Worlds": worlds if problem.num_samples > 1 else worlds.replace("s", "", 1),  # singular
            "Optimal value": f"{bounds} on these worlds ({stop} after {seconds:.1f} s)",
            "Policy graph": f"|π̂| = {len(self.graph):,}",
            "Theorem 1": f"none, because {self.pac_reason}"
            if self.theorem is None
            else repr(self.theorem),
        }
        if found := self._information():
            rows["Comparison"] = "\n".join(yardstick_lines(self.yardsticks, record_of(problem)))
            worth = information_text(found, certificate)
            rows["Information"] = f"the expected value of perfect information is {worth}"
        if self.rulebook:
            rows["Rulebook"] = repr(self.rulebook)
        return "\n".join(
            f"{name:<15}" + text.replace("\n", "\n" + " " * 15) for name, text in rows.items()
        )

    def _information(self) -> Information | None:
        rows = self.yardsticks
        return information(rows, self.solution, self.certificate) if rows else None

    def _repr_html_(self) -> str:
        return notebook_html(repr(self), self.rulebook or self.graph)


def plan(
    model: Callable[..., Any] | MOMDP | World | Mapping[Any, World] | list[World],
    num_samples: int | None = None,
    *,
    seed: int = 0,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    precision: float = 1e-3,
    max_iterations: int | None = None,
    memory_limit: float | None = None,
    max_nodes: int | None = None,
    tau: float = 0.05,
    num_fresh: int | None = None,
    pooled_samples: int = 0,
    progress: bool | None = None,
    sampling: str = "independent",
    weights: Any = None,
    refine: float = 0,
    max_modes: int | None = None,
    max_rules: int | None = None,
    effort: float = 1,
    executor: Executor | None = None,
) -> Plan:
    """From a prior to a policy, with a bound on its regret.

    It runs `compile_prior`, `solve`, `policy_graph` or `rulebook`, and `certify`, in that order.
    Regret is the expected discounted reward that the policy gives up against the Bayes-optimal one.

    Args:
        model: a NumPyro model that returns a world. Or what `compile_worlds` takes: one world, or a
            dict or a list of them. Or a compiled problem.
        num_samples: K, the number of worlds to draw; 1,000 by default.
        seed: for every random choice.
        model_args, model_kwargs: passed to the model.
        time_limit: seconds for the solver alone. By default 10, or no limit if `max_iterations` is
            given.
        precision: the solver stops once its bounds are this close.
        max_iterations: it stops after so many rounds, which makes the plan repeat exactly.
        memory_limit: bytes for its search.
        max_nodes: makes the policy the best graph that we find within this size.
        tau: the chance that a bound fails.
        num_fresh: new draws of the prior to evaluate the policy in. By default `effort` decides.
        pooled_samples: more work on the certificate's second term, as in `certify`.
        progress: whether to show it. By default, on a terminal only.
        sampling: "independent", which Theorem 1 needs; "balanced", to spread the draws evenly; or
            "exact", to list every world of a finite prior.
        weights: the chances of given worlds, which are otherwise equal.
        refine: seconds to improve the graph on new draws, for a prior with many unknowns.
        max_modes, max_rules: make the policy a `Rulebook` within these limits, 3 and 20 unless
            given. The bounds are then about that.
        effort: a multiple of the certificate's usual work. More gives a tighter bound.
        executor: a `concurrent.futures` executor for that work. By default, this machine's cores.

    Returns:
        A `Plan`, which prints as a summary.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> plan = mc.plan(mcbrl_models.chain, 64, max_iterations=5, effort=0.05)
        >>> plan.graph.nodes[plan.graph.graph["start"]]["action"], plan.certificate.regret < 20
        ('a', True)
    """
    settings: dict[str, Any] = {
        "seed": seed, "time_limit": time_limit, "precision": precision,
        "max_iterations": max_iterations, "memory_limit": memory_limit,
    }  # fmt: skip
    # What is used last is checked first, so that a slip does not waste a long solve.
    certifying = Settings(
        tau, num_fresh, pooled_samples or 0, seed=seed, executor=executor, effort=effort
    ).checked()
    if max_nodes is not None:
        whole_number("max_nodes", max_nodes)
    if refining.refining_seconds("refine", refine) and max_nodes is not None:
        raise MCBRLError(
            "refine may grow the graph beyond max_nodes, so give only one of them. A small graph "
            "has little room to learn its worlds by heart."
        )
    limits = {"max_modes": max_modes, "max_rules": max_rules}
    if given := {name: limit for name, limit in limits.items() if limit is not None}:
        checked_limits(given.get("max_modes", 1), given.get("max_rules", 1))
        if refine or max_nodes is not None:
            raise MCBRLError(
                "max_modes and max_rules make the policy a rulebook, while max_nodes and refine "
                "are for a graph. Give only one kind."
            )
    with progress_setting(progress):
        if isinstance(model, MOMDP | World | Mapping | list | tuple) and not callable(model):
            problem = _given(model, num_samples, checked_sampling(sampling), weights)
        elif weights is not None:
            raise MCBRLError("weights is for given worlds. A model states its own chances.")
        else:
            problem = compile_prior(
                model, _DEFAULT_SAMPLES if num_samples is None else num_samples, seed=seed,
                model_args=model_args, model_kwargs=model_kwargs, sampling=sampling,
            )  # fmt: skip
        require_enough_nodes(record_of(problem), max_nodes)
        if refine:
            record_of(problem).source_for("refine")
        solution, ceiling = with_ceiling(solve(problem, **settings))
        rules = rulebook(solution, **given, seed=seed) if given else None
        graph = rules.graph if rules else policy_graph(solution, max_nodes=max_nodes, seed=seed)
        if refine:
            graph = refining.refine(graph, solution, time_limit=refine, seed=seed)
            certifying = certifying._replace(is_refined=True)
        certificate, fault = certified(graph, solution, ceiling, certifying)
        compared = yardsticks(graph, solution, ceiling)
    theorem = theorem_for(len(graph), certificate.delta, record_of(problem), tau)
    if fault and fault.cause is Cause.FAILED_CHECK:
        theorem = fault
    settings |= {
        "max_nodes": max_nodes,
        "tau": tau,
        "num_fresh": num_fresh,
        "pooled_samples": pooled_samples,
        "sampling": sampling,
        "refine": refine,
        "effort": certifying.effort,
        **limits,
    }
    if isinstance(theorem, Fault):
        return Plan(solution, graph, certificate, None, theorem.text, settings, compared, rules)
    return Plan(solution, graph, certificate, theorem, None, settings, compared, rules)


def _given(worlds: Any, num_samples: int | None, sampling: str, weights: Any) -> MOMDP:
    if num_samples is not None:
        raise MCBRLError(
            "num_samples needs a model to draw from. Pass the function itself, not its result."
        )
    if isinstance(worlds, MOMDP) and weights is not None:
        raise MCBRLError("This problem has its weights already. Give them to compile_worlds.")
    problem = worlds if isinstance(worlds, MOMDP) else compile_worlds(worlds, weights=weights)
    if sampling == "balanced" and problem.origin != sampling:
        raise MCBRLError(f'sampling="balanced" needs a model to draw from, not {problem!r}.')
    if sampling == "exact" and not record_of(problem).is_whole_prior:
        raise MCBRLError(
            f'sampling="exact" needs a model, or a dict of named worlds, not {problem!r}.'
        )
    return problem
