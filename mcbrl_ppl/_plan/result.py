"""`Plan`, with its methods for what to do next, and `load_plan`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcbrl_ppl._analysis.advice import Advice
from mcbrl_ppl._analysis.advising import advise
from mcbrl_ppl._analysis.forecasts.forecasting import forecast_of
from mcbrl_ppl._analysis.forecasts.result import Forecast
from mcbrl_ppl._analysis.goal_summary import require_plain_mean
from mcbrl_ppl._analysis.information.result import ValueOfInformation
from mcbrl_ppl._analysis.information.sensitivity import sensitivity
from mcbrl_ppl._analysis.information.sensitivity_result import Sensitivity
from mcbrl_ppl._analysis.information.valuing import value_of_information
from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._analysis.rivals import PASSIVE
from mcbrl_ppl._bounds.certificate import Certificate
from mcbrl_ppl._bounds.certify import certify
from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._io.plans import read_plan, save_plan
from mcbrl_ppl._logs.log import AnyLog
from mcbrl_ppl._model.world import World
from mcbrl_ppl._policies.agents.base import Agent
from mcbrl_ppl._policies.agents.chooser_agent import ChooserAgent
from mcbrl_ppl._policies.drawing import Drawing, draw
from mcbrl_ppl._policies.kinds import AnyPolicy, agent_of
from mcbrl_ppl._policies.passive import passive_chooser
from mcbrl_ppl._policies.values import values_in
from mcbrl_ppl._report.report import write_report
from mcbrl_ppl._support.disk import PathLike
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_solver.base.arrays import Floats

_PASSIVE_WORK = 6e9  # counted nanoseconds, to set up passive management when it is asked for


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanResults):
    """What `plan` found, with methods for what to do next.

    Attributes:
        solution: the solver's result on the K worlds. Its upper bounds are lowered to the value
            of knowing the world, where they were above it. It is always for the plain mean.
        policy: the one that the certificate is about: a graph, a `Rulebook`, `EstimateRules` or a
            `BeliefPolicy`.
        graph: that policy as a finite-state controller, or None if it reads the posterior.
        certificate: the bounds on its regret and its value under the prior.
        theorem, pac_reason: Theorem 1 with its parts; or None, and why.
        settings: the arguments that made the plan.
        yardsticks: five values on the K worlds, each with a `name`, its `difference` from the one
            before and that difference's `standard_error`. Empty in a plan of format version 1.
        baselines: by name, passive adaptive management and your own policies. Each has its `value`
            on the K worlds, the `difference` by which the plan's policy leads it, and that
            difference's `standard_error`.
        metrics: by name, the `MetricTotal` of each metric that the model has.
        rulebook: the policy if it is a `Rulebook`, and otherwise None.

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
        """Draw the policy: its rules if it has any, and otherwise its graph.

        Args:
            max_nodes: the most nodes of a graph to show.

        Returns:
            A `Drawing`, to save or to show in a notebook.

        Example:
            >>> import mcbrl_ppl as mc
            >>> mc.plan(mc.MDP([[[1]]], [[2]], 0.5)).draw().save("policy.svg")
        """
        return draw(self.policy, max_nodes=max_nodes)

    def agent(self, policy: AnyPolicy | str | None = None) -> Agent:
        """A new agent that follows the policy that the certificate is about, or another.

        Args:
            policy: as for `certify`. A function's estimates are over the plan's worlds.

        Returns:
            An `Agent`, ready for its first action. For a graph or a rulebook it is a `GraphAgent`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.plan(mcbrl_models.chain_world()).agent().act()
            'a'
        """
        return agent_of(policy_meant(self, policy), record_of(self.problem))

    def advise(
        self, log: AnyLog = (), *, state: Any = None, steps_left: int | None = None
    ) -> Advice:
        """Say what to do now, as `advise` does.

        Args:
            log: the records so far, from `read_log`. By default nothing has happened yet.
            state, steps_left: the present, stated by hand.

        Returns:
            An `Advice`.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.plan(mcbrl_models.chain_world()).advise([[("a", 1)]]).state
            1
        """
        return advise(self, log, state=state, steps_left=steps_left)

    def forecast(
        self,
        steps: int | None = None,
        *,
        policy: AnyPolicy | str | None = None,
        log: AnyLog = (),
        unit: str | None = None,
        runs: int | None = None,
        seed: int = 0,
    ) -> Forecast:
        """Say what will happen: each variable, the action, the reward and each metric, by step.

        It is exact on the plan's worlds for a graph that is not too large, and otherwise simulated.

        Args:
            steps: how far to look. By default to the horizon, or else 1 / (1 − γ), up to 100.
            policy: as for `certify`. By default, the plan's own.
            log: the records so far, as for `advise`. The forecast goes on from where they end.
            unit: which of the log's units to go on from. By default the plan's own, or the last.
            runs: of whatever is simulated. By default, about two seconds' worth.
            seed: for those runs. With one seed and as many runs, policies meet the same luck.

        Returns:
            A `Forecast`, which prints as a short table.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> mc.plan(mcbrl_models.chain_world()).forecast(steps=2).mean("state").round(2)
            array([0.  , 0.8 , 1.44])
        """
        own = policy_meant(self, policy)
        return forecast_of(record_of(self.problem), own, steps, log, unit, runs, seed)

    def evaluate(
        self,
        worlds: MOMDP | World | None = None,
        *,
        policy: AnyPolicy | str | None = None,
        runs: int | None = None,
        seed: int = 0,
    ) -> Floats:
        """A policy's value in each of some worlds: exact for a graph, and otherwise simulated.

        Args:
            worlds: one world, or a compiled problem. By default, the worlds that were planned for.
            policy: as for `certify`. A function's estimates are over the plan's worlds.
            runs, seed: as for `evaluate`.

        Returns:
            An array with a value for each world.

        Example:
            >>> import mcbrl_ppl as mc
            >>> plan = mc.plan(mc.MDP([[[1]]], [[2]], 0.5))
            >>> plan.evaluate(mc.MDP([[[1]]], [[3]], 0.5)).round(3)
            array([6.])
        """
        own = record_of(self.problem)
        there = own if worlds is None else record_of(worlds)
        return values_in(policy_meant(self, policy), own, there, runs, seed)

    def certify(self, policy: AnyPolicy | str | None = None, **options: Any) -> Certificate:
        """Bound the regret of another policy under the plan's prior, or of its own anew.

        Args:
            policy: a function of `now`, an `Agent`, a graph, rules or a `BeliefPolicy`; or
                "passive", for passive adaptive management. By default, the plan's own.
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
        require_plain_mean(self.certificate, "certify", "mc.certify(policy, plan.solution)")
        seed = ((self.settings.get("seed") or 0) + 1) % 2**32
        options = {"tau": self.certificate.tau, "seed": seed, **options}
        return certify(policy_meant(self, policy), self.solution, **options)

    def value_of_information(
        self,
        sites: str | Iterable[str] | None = None,
        *,
        study: Callable[[Mapping[str, Any]], Any] | None = None,
        effort: float = 1,
        tau: float | None = None,
        seed: int = 0,
    ) -> ValueOfInformation:
        """How much more the best policy would earn if something were learnt before the first step.

        The intervals are about the prior if the plan can draw from it, or lists it whole. For a
        posterior, given draws or a loaded plan they are about the plan's own worlds.

        Args:
            sites: those to learn together, or entries such as `slip[0]`. By default, a table of
                each site and of all together.
            study: to value instead. It takes a dict of one world's sites, or {"world": name}, and
                returns a result that it samples from NumPyro sites with finitely many values.
            effort: a multiple of the usual work. More gives narrower intervals.
            tau: the probability that an interval is wrong. By default, the plan's.
            seed: for the worlds that are drawn.

        Returns:
            A `ValueOfInformation`, which prints as a table.

        Example:
            >>> import mcbrl_ppl as mc
            >>> bets = {n: mc.MDP([[[1], [1]]], [r], 0) for n, r in (("a", [1, 0]), ("b", [0, 1]))}
            >>> round(mc.plan(bets).value_of_information().upper, 2)
            0.5
        """
        require_plain_mean(self.certificate, "value_of_information", "a plan without them")
        return value_of_information(self, sites, study, effort, tau, seed)

    def sensitivity(
        self,
        site: Any,
        *,
        value: Any = None,
        at: Iterable[float] | None = None,
        effort: float = 1,
        seed: int = 0,
    ) -> Sensitivity:
        """Shift the prior on one site, to see when this policy suffers and another action is best.

        The plan's own worlds get other weights, and are solved again.

        Args:
            site: its mean is shifted. Or an entry such as `slip[0]`, or the name of a world.
            value: one value of a discrete site, whose probability is shifted instead.
            at: the means or probabilities to show. By default about ten, over all that the worlds
                can represent.
            effort: a multiple of the usual work.
            seed: for the runs of a policy that is simulated.

        Returns:
            A `Sensitivity`, which prints as a table.

        Example:
            >>> import mcbrl_ppl as mc
            >>> bets = {n: mc.MDP([[[1], [1]]], [r], 0) for n, r in (("a", [1, 0]), ("b", [0, 1]))}
            >>> [row.first_action for row in mc.plan(bets).sensitivity("a", at=[0.2, 0.8]).rows]
            [1, 0]
        """
        require_plain_mean(self.certificate, "sensitivity", "a plan without them")
        return sensitivity(self, site, value, at, effort, seed)


def policy_meant(plan: Plan, policy: AnyPolicy | str | None) -> AnyPolicy:
    if not isinstance(policy, str):
        return plan.policy if policy is None else policy
    if policy not in ("passive", PASSIVE):
        fault = unknown("policy with the name", policy, ["passive"])
        raise MCBRLError(f"{fault} Or give a graph, rules, an Agent or a function.")
    chooser = passive_chooser(
        record_of(plan.problem), plan.settings.get("seed") or 0, _PASSIVE_WORK
    )
    if chooser is None:
        raise MCBRLError("This problem is too large to solve again for each of many beliefs.")
    return ChooserAgent(chooser)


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
