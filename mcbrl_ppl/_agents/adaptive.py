"""The agent that draws new hypotheses when its old ones wear out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mcbrl_ppl._agents.base import Agent
from mcbrl_ppl._agents.belief_agent import BeliefAgent
from mcbrl_ppl._errors import MCBRLError, not_negative, seed_number, whole_number
from mcbrl_ppl._priors.compile import bind, compile_prior
from mcbrl_ppl._solving import solve
from mcbrl_ppl._worlds.labels import Label
from mcbrl_solver.filtering import starting_from, state_beliefs


class AdaptiveAgent(Agent):
    """A `BeliefAgent` that plans again from the posterior when few hypotheses explain its past.

    That is when an observation surprises them all, or when the effective number of hypotheses
    falls below `min_effective`. The new ones come from MCMC, so no regret bound covers this agent.

    Args:
        num_samples: K, in each plan.
        max_iterations, time_limit: for each solve. Only a solve that the first stops is repeatable.

    Attributes:
        current: the `BeliefAgent` now in charge, with its `posterior` and `action_values`.
        replans: how often it has planned again since `reset`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        num_samples: int = 200,
        *,
        min_effective: float | None = None,
        max_iterations: int = 3,
        time_limit: float | None = None,
        model_args: Sequence[Any] = (),
        model_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._model, self._count = (
            bind(model, model_args, model_kwargs),
            whole_number("num_samples", num_samples),
        )
        self._threshold = (
            num_samples / 10
            if min_effective is None
            else not_negative("min_effective", min_effective)
        )
        self._limits: dict[str, Any] = {"max_iterations": max_iterations, "time_limit": time_limit}
        self._inference = _Inference()
        self._current: BeliefAgent | None = None
        self.replans = 0

    @property
    def current(self) -> BeliefAgent:
        if self._current is None:
            raise MCBRLError("Call reset first: it draws the first hypotheses.")
        return self._current

    def reset(self, start: Label = None, *, seed: int = 0) -> None:
        self._seed, self.replans = seed_number(seed), 0
        problem = compile_prior(self._model, self._count, seed=seed)
        self._current = BeliefAgent(solve(problem, seed=seed, **self._limits), lookahead=True)
        self._steps: list[tuple[int, int]] = []
        self.next_episode(start)

    def next_episode(self, start: Label = None) -> None:
        self.current.next_episode(start)
        self._steps.append((-1, int(self.current._visible(start)[0])))

    def act(self) -> Label:
        return self.current.act()

    def observe(self, action: Label, observation: Label, reward: float = 0.0) -> None:
        agent, frame = self.current, self.current.problem._frame
        surprises = agent.surprises
        agent.observe(action, observation)
        self._steps.append((frame.actions.number(action), frame.signals.number(observation)))
        if agent.surprises > surprises or agent.effective_hypotheses < self._threshold:
            self._replan()

    def _replan(self) -> None:
        from mcbrl_ppl._priors.replanning import Replanner

        if self._inference.replanner is None:
            self._inference.replanner = Replanner(self._model, self.current.problem._frame)
        problem = self._inference.replanner.draw(self._steps, self._count, self._seed)
        # The draws already weigh the past, so each counts equally, and only states are worked out.
        present = state_beliefs(problem._tables, self._steps)
        solution = solve(
            replace(problem, _tables=starting_from(problem._tables, present)),
            seed=self._seed,
            **self._limits,
        )
        self._current = BeliefAgent(solution, lookahead=True)
        self._current._resume(present, problem._tables, self._steps[-1][1])
        self.replans += 1

    def _batch_size(self) -> int:
        return 1


class _Inference:
    """Compiled inference, which copies of an agent share and another process builds anew."""

    replanner: Any = None

    def __deepcopy__(self, _: Any) -> _Inference:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Inference, ()
