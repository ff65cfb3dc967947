"""`plan`, which runs the whole pipeline in one call, and `Plan`, which is its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcbrl_ppl._analysis.advice import Advice
from mcbrl_ppl._analysis.advising import advise
from mcbrl_ppl._analysis.baselines import baseline_rows
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._bounds.assumptions import Cause, Fault
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.certify import certified, certify, with_ceiling
from mcbrl_ppl._bounds.evidence import CertifyOptions
from mcbrl_ppl._bounds.theorem import theorem_for
from mcbrl_ppl._compile.momdp import MOMDP, compile_worlds, record_of
from mcbrl_ppl._inference.compile import checked_sampling, compile_prior
from mcbrl_ppl._io.plans import read_plan, save_plan
from mcbrl_ppl._logs.log import AnyLog
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.agents.graph_agent import GraphAgent
from mcbrl_ppl._policies.drawing import Drawing, draw
from mcbrl_ppl._policies.graphs import refining
from mcbrl_ppl._policies.graphs.building import best_graph, require_enough_nodes
from mcbrl_ppl._policies.graphs.convert import Graph
from mcbrl_ppl._policies.graphs.evaluation import evaluate
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.rules.writing import best_rulebook, checked_limits
from mcbrl_ppl._policies.search import PolicySearch
from mcbrl_ppl._policies.solving import solve
from mcbrl_ppl._report.report import write_report
from mcbrl_ppl._support.disk import PathLike
from mcbrl_ppl._support.errors import MCBRLError, whole_number
from mcbrl_ppl._support.machine import thread_limit
from mcbrl_ppl._support.progress import progress_setting
from mcbrl_solver.base.arrays import Floats

_DEFAULT_SAMPLES = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanResults):
    """What `plan` found, with methods for what to do next.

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

    def save(self, path: PathLike) -> None:
        """Save the plan whole, for `load_plan`.

        Args:
            path: by custom it ends in `.mcbrl`.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).save("plan.mcbrl")
        """
        save_plan(self, path)

    def report(self, folder: PathLike, *, title: str = "Plan") -> Path:
        """Write a self-contained HTML report, as `write_report` does.

        Args:
            folder: it is made if need be.
            title: the page's heading.

        Returns:
            The page's path.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).report("results").name
            'report.html'
        """
        return write_report(self, folder, title=title)

    def draw(self, *, max_nodes: int = 25) -> Drawing:
        """Draw the policy: the rulebook if the plan has one, and otherwise the graph.

        Args:
            max_nodes: the most nodes of a graph to show.

        Returns:
            A `Drawing`, to save or to show in a notebook.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).draw().save("policy.svg")
        """
        return draw(self.rulebook or self.graph, max_nodes=max_nodes)

    def agent(self) -> GraphAgent:
        """A new agent that follows the policy that the certificate is about.

        Returns:
            A `GraphAgent`, ready for its first action.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.plan(mcbrl_models.chain_world()).agent().act()
            'a'
        """
        return GraphAgent(self.graph)

    def advise(self, log: AnyLog = ()) -> Advice:
        """Say what to do now, as `advise` does.

        Args:
            log: the records so far, from `read_log`. By default nothing has happened yet.

        Returns:
            An `Advice`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.plan(mcbrl_models.chain_world()).advise([[("a", 1)]]).state
            1
        """
        return advise(self, log)

    def evaluate(self, worlds: MOMDP | World | None = None) -> Floats:
        """The policy's exact value in each of some worlds.

        Args:
            worlds: one world, or a compiled problem. By default, the worlds that were planned for.

        Returns:
            An array with a value for each world.

        Example:
            >>> import mcbrl_ppl as mc
            >>> plan = mc.plan(mc.MDP([[[1]]], [[2]], 0.5))
            >>> plan.evaluate(mc.MDP([[[1]]], [[3]], 0.5)).round(3)
            array([6.])
        """
        return evaluate(self.graph, self.problem if worlds is None else worlds)

    def certify(self, policy: Graph | Rulebook | None = None, **options: Any) -> Certificate:
        """Bound the regret of another policy under the plan's prior, or of its own anew.

        Args:
            policy: a policy graph or a `Rulebook`. By default, the plan's own.
            options: those of `certify`. `tau` is by default the plan's. The default `seed` gives
                other fresh worlds than the plan's certificate had, since you have seen that.

        Returns:
            A `Certificate`. The plan does not change.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> plan = mc.plan(mcbrl_models.ipd_world([1] * 4))  # against one who always cooperates
            >>> round(plan.certify(mcbrl_models.pavlov()).regret)
            40
        """
        graph = policy.graph if isinstance(policy, Rulebook) else policy
        seed = ((self.settings.get("seed") or 0) + 1) % 2**32
        options = {"tau": self.certificate.tau, "seed": seed, **options}
        return certify(self.graph if graph is None else graph, self.solution, **options)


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
    threads: int | None = None,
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
        tau: the probability that a bound fails.
        num_fresh: new draws of the prior to evaluate the policy in. By default `effort` decides.
        pooled_samples: more work on the certificate's second term, as in `certify`.
        progress: whether to show it. By default, on a terminal only.
        sampling: "independent", which Theorem 1 needs; "balanced", to spread the draws evenly; or
            "exact", to list every world of a finite prior.
        weights: the probabilities of given worlds, which are otherwise equal.
        refine: seconds to improve the graph on new draws, for a prior with many unknowns.
        max_modes, max_rules: make the policy a `Rulebook` within these limits, 3 and 20 unless
            given. The bounds are then about that.
        effort: a multiple of the certificate's usual work. More gives a tighter bound.
        executor: a `concurrent.futures` executor for that work. By default, this machine's cores.
        threads: how many the solver, the policy's search and the certificate use. By default, all
            the cores that this process may use. The result does not depend on it.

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
    certifying = CertifyOptions(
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
    threads = None if threads is None else whole_number("threads", threads)
    with progress_setting(progress), thread_limit(threads):
        if isinstance(model, MOMDP | World | Mapping | list | tuple) and not callable(model):
            problem = _given(model, num_samples, checked_sampling(sampling), weights)
        elif weights is not None:
            raise MCBRLError("weights is for given worlds. A model states its own probabilities.")
        else:
            problem = compile_prior(
                model, _DEFAULT_SAMPLES if num_samples is None else num_samples, seed=seed,
                model_args=model_args, model_kwargs=model_kwargs, sampling=sampling,
            )  # fmt: skip
        require_enough_nodes(record_of(problem), max_nodes)
        if refine:
            record_of(problem).source_for("refine")
        solution, ceiling = with_ceiling(solve(problem, **settings))
        search = PolicySearch(solution, seed)
        rules = best_rulebook(search, **given) if given else None
        graph = rules.graph if rules else best_graph(search, max_nodes)
        if refine:
            graph = refining.refine(graph, solution, time_limit=refine, seed=seed)
            certifying = certifying._replace(is_refined=True)
        certificate, fault = certified(graph, solution, ceiling, certifying)
        compared = baseline_rows(graph, solution, ceiling, search)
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
    bound, reason = (None, theorem.text) if isinstance(theorem, Fault) else (theorem, None)
    return Plan(solution, graph, certificate, bound, reason, settings, compared, rules, search)


def load_plan(path: PathLike) -> Plan:
    """Open a saved plan. It can act and be analysed, but has no model to draw fresh worlds from.

    Args:
        path: a file that `save_plan` or `write_report` wrote, in this release or an earlier one.

    Returns:
        A `Plan`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.save_plan(mc.plan(mcbrl_models.chain_world()), "chain.mcbrl")
        >>> mc.advise(mc.load_plan("chain.mcbrl")).action
        'a'
    """
    return Plan(**vars(read_plan(path)))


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
