"""The agent that draws new worlds when its old ones wear out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.momdp import MOMDP, record_of
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import beliefs
from mcbrl_ppl._inference.compile import bind, compile_prior
from mcbrl_ppl._inference.log_rows import complete_rows
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.agents.base import Agent, Runner
from mcbrl_ppl._policies.agents.scoring import ExactScorer
from mcbrl_ppl._policies.agents.scoring_chooser import ScoringChooser
from mcbrl_ppl._policies.agents.tracking import (
    NO_SEED,
    ONLY_RUN,
    chosen_label,
    observe_labels,
    visible_start,
    warn_of_unmarked_ending,
)
from mcbrl_ppl._policies.graphs.losses import ceilings
from mcbrl_ppl._policies.situations import Situations
from mcbrl_ppl._policies.solving import solve
from mcbrl_ppl._support.errors import MCBRLError, not_negative, seed_number, whole_number
from mcbrl_solver.acting.filtering import Filters, state_beliefs
from mcbrl_solver.base.arrays import Floats, Ints

_MOST_OPTIMISM = 20.0  # the best world already has nearly all the weight, and none has 0
_STEP_COST = 5e6  # counted nanoseconds: a step's share of the plans that a run makes


class _Planned(NamedTuple):
    """The latest plan, and the run's situation since it was made."""

    chooser: ScoringChooser
    now: Situations


class AdaptiveAgent(Agent):
    """A `BeliefAgent` that plans again from the posterior when few worlds explain its past.

    That is when an observation surprises them all, or when the effective number of worlds
    falls below `min_effective`. No regret bound covers this agent.

    Args:
        model: a NumPyro model that returns a world.
        num_samples: K, in each plan.
        min_effective: by default a fifth of K.
        optimism: how far it leans, in standard deviations, towards the worlds that would pay most
            if they were known. A plan looks only about 1 / (1 − discount) steps ahead, so in a far
            longer run it explores too little. Use 0 if the discounted return is what counts.
        max_iterations, time_limit: for each solve. Only a solve that the first stops is repeatable.
        model_args, model_kwargs: passed to the model.

    Attributes:
        replans: how often it has planned again since `reset`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> agent = mc.AdaptiveAgent(mcbrl_models.chain, 20)
        >>> agent.reset(seed=1)  # this draws the first worlds
        >>> agent.act() in ("a", "b"), agent.replans
        (True, 0)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        num_samples: int = 200,
        *,
        min_effective: float | None = None,
        optimism: float = 2.0,
        max_iterations: int = 2,
        time_limit: float | None = None,
        model_args: Sequence[Any] = (),
        model_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        from mcbrl_ppl._inference.replanning import Replanner  # which loads JAX

        self._prior = bind(model, model_args, model_kwargs)
        self._count = whole_number("num_samples", num_samples)
        self._threshold = not_negative(
            "min_effective", num_samples / 5 if min_effective is None else min_effective
        )
        self._optimism = min(not_negative("optimism", optimism), _MOST_OPTIMISM)
        self._limits: dict[str, Any] = {"max_iterations": max_iterations, "time_limit": time_limit}
        self._replanner = Replanner(self._prior)
        self._planned: _Planned | None = None
        self.replans = 0

    @property
    def problem(self) -> MOMDP:
        """The worlds now in use."""
        return self._agent.chooser.scorer.problem

    @property
    def weights(self) -> Floats:
        """[world], the posterior over them, without the optimism."""
        weights = self._agent.now.filters.weights(ONLY_RUN)[0] / self.problem.weights
        return weights / weights.sum()

    @property
    def posterior(self) -> dict[str, dict[str, Any]]:
        """For each site, a dict of its "mean" and "sd", and "probabilities" as in `annotate`."""
        return beliefs(record_of(self.problem), self.weights[None])[0]

    @property
    def effective_hypotheses(self) -> float:
        """1 / Σ weight², which is K after each plan."""
        return float(1 / np.sum(self.weights**2))

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._seed, self.replans = seed_number(seed), 0
        self._worlds = record_of(compile_prior(self._prior, self._count, seed=seed))
        self._steps: list[tuple[int, int]] = []
        self._endings: dict[int, bool] = {}  # of the steps that were marked
        self._is_worn = False
        visible, chooser = self._visible(start), self._plan(self._worlds)
        self._planned = _Planned(chooser, Situations.starting(chooser.problem, visible, NO_SEED))
        self._steps.append((-1, int(self._agent.now.visible[0])))
        self._steps_taken = 0

    def next_episode(self, start: Label = None) -> None:
        (chooser, now), visible = self._agent, self._visible(start)
        warn_of_unmarked_ending(now)
        self._steps.append((-1, int(visible[0])))
        self._steps_taken = 0
        if chooser.problem.spec.horizon == self._worlds.spec.horizon and not self._is_worn:
            now.begin(visible)
        else:  # the plan wore out as the last episode ended, or was only for the rest of it
            self._replan(visible)

    def act(self) -> Label:
        return chosen_label(*self._agent)

    def observe(
        self, action: Label, observation: Label, reward: float = 0.0, *, done: bool | None = None
    ) -> None:
        """Take in one step, and plan again if it is time to.

        Args:
            action, observation, reward: as in `Agent.observe`.
            done: whether the step ended the run, if the observation does not show it.

        Example:
            >>> import mcbrl_models, mcbrl_ppl as mc
            >>> agent = mc.AdaptiveAgent(mcbrl_models.chain, 20)
            >>> agent.reset()
            >>> agent.observe("a", 1)
            >>> agent.effective_hypotheses < 20
            True
        """
        now = self._agent.now
        surprises = int(now.filters.surprises[0])
        self._steps.append(observe_labels(now, action, observation, done))
        self._steps_taken += 1
        if done is not None and self._worlds.spec.can_end:
            self._endings[len(self._steps) - 1] = bool(done)
        self._is_worn = bool(now.filters.surprises[0] > surprises)
        self._is_worn |= self.effective_hypotheses < self._threshold
        if self._is_worn and not done and self._steps_taken < (self._worlds.spec.horizon or np.inf):
            self._replan(now.visible)

    @property
    def _agent(self) -> _Planned:
        if self._planned is None:
            raise MCBRLError("Call reset first: it draws the first worlds.")
        return self._planned

    def _visible(self, start: Label) -> Ints:
        return visible_start(self._worlds.spec, self._worlds.tables, start)

    def _plan(self, problem: Problem) -> ScoringChooser:
        if self._optimism:
            problem = problem.reweighted(_leaning(problem, self._optimism))
        solution = solve(MOMDP(problem), seed=self._seed, **self._limits)
        return ScoringChooser(ExactScorer.of(solution.alpha_vectors), lookahead=True)

    def _replan(self, visible: Ints) -> None:
        ended = [int(self._endings.get(at, -1)) for at in range(len(self._steps))]
        rows = complete_rows(self._steps, self._worlds.spec, ended)
        worlds = self._replanner.draw(rows, self._count, self._seed, len(self._steps))
        self._worlds, self._is_worn = worlds, False
        # The draws already weigh the past, so each counts equally, and only states are worked out.
        present, horizon = state_beliefs(worlds.tables, self._steps), worlds.spec.horizon
        chooser = self._plan(worlds.resumed(present, horizon and horizon - self._steps_taken))
        filters = Filters.of_belief(worlds.tables, present * chooser.problem.weights)
        # The situation is of the worlds themselves, so that later episodes start as they should.
        self._planned = _Planned(chooser, Situations(worlds, filters, visible, NO_SEED))
        self.replans += 1

    def __runner__(self) -> Runner:
        return super().__runner__()._replace(batch_size=1, step_cost=_STEP_COST)


def _leaning(problem: Problem, optimism: float) -> Floats:
    """[world], weights ∝ exp(optimism · z), which move the mean of a normal z by `optimism`.

    z is the normal score of the world's rank by value, so that no outlier takes all the weight.
    """
    from scipy.special import ndtri, softmax
    from scipy.stats import rankdata

    values, error = ceilings(problem)
    rank = rankdata(np.round((values - values.min()) / (100 * error or 1.0)))  # close values tie
    return softmax(optimism * ndtri((rank - 0.5) / len(rank)))
