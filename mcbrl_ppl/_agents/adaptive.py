"""The agent that draws new hypotheses when its old ones wear out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mcbrl_ppl._agents.base import Agent
from mcbrl_ppl._agents.belief_agent import BeliefAgent, posterior_summary
from mcbrl_ppl._graphs.losses import ceilings
from mcbrl_ppl._priors.compile import bind, compile_prior
from mcbrl_ppl._problem import MOMDP
from mcbrl_ppl._solving import solve
from mcbrl_ppl._support.errors import MCBRLError, not_negative, seed_number, whole_number
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.arrays import Floats
from mcbrl_solver.filtering import starting_from, state_beliefs

_MOST_OPTIMISM = 20.0  # the best world already has nearly all the weight, and none has 0


class AdaptiveAgent(Agent):
    """A `BeliefAgent` that plans again from the posterior when few hypotheses explain its past.

    That is when an observation surprises them all, or when the effective number of hypotheses
    falls below `min_effective`. No regret bound covers this agent.

    Args:
        num_samples: K, in each plan.
        min_effective: by default a fifth of K.
        optimism: how far it leans, in standard deviations, towards the worlds that would pay most
            if they were known. A plan looks only about 1 / (1 − discount) steps ahead, so in a far
            longer run it explores too little. Use 0 if the discounted return is what counts.
        max_iterations, time_limit: for each solve. Only a solve that the first stops is repeatable.

    Attributes:
        replans: how often it has planned again since `reset`.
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
        self._model = bind(model, model_args, model_kwargs)
        self._count = whole_number("num_samples", num_samples)
        self._threshold = not_negative(
            "min_effective", num_samples / 5 if min_effective is None else min_effective
        )
        self._optimism = min(not_negative("optimism", optimism), _MOST_OPTIMISM)
        self._limits: dict[str, Any] = {"max_iterations": max_iterations, "time_limit": time_limit}
        self._inference = _Inference()
        self._planned: BeliefAgent | None = None
        self.replans = 0

    @property
    def problem(self) -> MOMDP:
        """The hypotheses now in use."""
        return self._agent.problem

    @property
    def weights(self) -> Floats:
        """[world], the posterior over them, without the optimism."""
        weights = self._agent.weights / self.problem.weights
        return weights / weights.sum()

    @property
    def posterior(self) -> dict[str, dict[str, Any]]:
        """`{site: {"mean": …, "sd": …}}`"""
        return posterior_summary(self.problem, self.weights)

    @property
    def effective_hypotheses(self) -> float:
        """1 / Σ weight², which is K after each plan."""
        return float(1 / np.sum(self.weights**2))

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._seed, self.replans = seed_number(seed), 0
        self._plan(compile_prior(self._model, self._count, seed=seed))
        self._steps: list[tuple[int, int]] = []
        self.next_episode(start)

    def next_episode(self, start: Label = None) -> None:
        self._agent.next_episode(start)
        self._steps.append((-1, int(self._agent._visible(start)[0])))

    def act(self) -> Label:
        return self._agent.act()

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        agent, frame = self._agent, self.problem._frame
        surprises = agent.surprises
        agent.observe(action, observation)
        self._steps.append((frame.actions.number(action), frame.signals.number(observation)))
        if agent.surprises > surprises or self.effective_hypotheses < self._threshold:
            self._replan()

    @property
    def _agent(self) -> BeliefAgent:
        if self._planned is None:
            raise MCBRLError("Call reset first: it draws the first hypotheses.")
        return self._planned

    def _plan(self, problem: MOMDP) -> None:
        tables = replace(problem._tables, weights=_leaning(problem, self._optimism))
        if self._optimism:
            problem = replace(problem, origin="reweighted", _tables=tables, _source=None)
        solution = solve(problem, seed=self._seed, **self._limits)
        self._planned = BeliefAgent(solution, lookahead=True)

    def _replan(self) -> None:
        from mcbrl_ppl._priors.replanning import Replanner

        if self._inference.replanner is None:
            self._inference.replanner = Replanner(self._model, self.problem._frame)
        problem = self._inference.replanner.draw(self._steps, self._count, self._seed)
        # The draws already weigh the past, so each counts equally, and only states are worked out.
        present = state_beliefs(problem._tables, self._steps)
        self._plan(replace(problem, _tables=starting_from(problem._tables, present)))
        self._agent._resume(present * self.problem.weights, problem._tables, self._steps[-1][1])
        self.replans += 1

    def _batch_size(self) -> int:
        return 1


def _leaning(problem: MOMDP, optimism: float) -> Floats:
    """[world], weights ∝ exp(optimism · z), which move the mean of a normal z by `optimism`.

    z is the normal score of the world's rank by value, so that no outlier takes all the weight.
    """
    if not optimism:
        return problem.weights
    from scipy.special import ndtri, softmax
    from scipy.stats import rankdata

    values, error = ceilings(problem)
    rank = rankdata(np.round((values - values.min()) / (100 * error or 1.0)))  # close values tie
    return softmax(optimism * ndtri((rank - 0.5) / len(rank)))


class _Inference:
    """Compiled inference, which copies of an agent share and another process builds anew."""

    replanner: Any = None

    def __deepcopy__(self, _: Any) -> _Inference:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Inference, ()
