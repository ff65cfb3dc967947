"""A model with a log as its data, and the checks of that log against the prior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro

from mcbrl_ppl._compile.problem import Digests, Problem
from mcbrl_ppl._inference.belief_moves import MoveReader
from mcbrl_ppl._inference.forward_filter import filtered_log_likelihood
from mcbrl_ppl._inference.log_rows import parts_of
from mcbrl_ppl._inference.programs import resolved
from mcbrl_ppl._logs.by_unit import differing_units_text, units_differ
from mcbrl_ppl._logs.likelihood import fit_of, misfit, outcome_text
from mcbrl_ppl._logs.log import Records
from mcbrl_ppl._logs.ongoing import OngoingLog
from mcbrl_ppl._logs.overlap import digests_of
from mcbrl_ppl._logs.steps import Episodes, LogSteps
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World, spec_of
from mcbrl_ppl._support.errors import MCBRLError, warn
from mcbrl_solver.acting.filtering import Filters, advance
from mcbrl_solver.base.arrays import Bools

_EVALUATED_STEPS = 5000  # of a log with hidden states, each of which is a step of a Python loop


class Conditioned:
    """A model with a log as its data."""

    def __init__(self, model: Callable[..., Any], log: Records | Episodes | OngoingLog) -> None:
        self.model, self.log = model, log
        self._site: str = f"{getattr(model, '_site', '')}_log"  # apart from that of an earlier log
        self._steps: tuple[ModelSpec, LogSteps] | None = None
        self._parts: tuple[ModelSpec, list[tuple[Any, Any]]] | None = None
        self._reader = MoveReader()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        world = resolved(self.model(*args, **kwargs))
        if isinstance(world, World):
            if self._parts is None or self._parts[0] != spec_of(world):
                spec = spec_of(world)
                self._parts = spec, parts_of(self._steps_in(spec), spec)
            terms = (
                filtered_log_likelihood(self._reader(world, subsets is None), rows, subsets)
                for rows, subsets in self._parts[1]
            )
            numpyro.factor(self._site, sum(terms))
        return world

    def check_log(self, worlds: Problem) -> None:
        """Refuse a step that none of these worlds of the prior allows, and warn of a poor fit."""
        spec, steps = worlds.spec, self._steps_in(worlds.spec)
        has_hidden = len(spec.visible_states) < len(spec.states)
        evaluated = steps.take(slice(_EVALUATED_STEPS if has_hidden else None))
        fit = fit_of(evaluated, worlds)
        is_impossible = fit.is_impossible & ~evaluated.is_start
        if steps.is_complete.all():
            is_impossible = _surprises(steps, worlds)
        for at in np.flatnonzero(is_impossible)[:1].tolist():
            where = f"any of {worlds.num_worlds:,} worlds" if worlds.num_worlds > 1 else "the world"
            raise MCBRLError(
                f"{steps.place(at)}: {outcome_text(steps, spec, at)} cannot follow the "
                f"action {steps.quoted(spec.actions[steps.action[at]])} here, in {where} of the "
                "prior. Check the log, or widen the prior."
            )
        is_ongoing = isinstance(self.log, OngoingLog)  # which marks one step itself
        if not is_ongoing or steps.is_start.sum() > 1:
            _warn_of_unmarked_endings(steps, worlds, int(is_ongoing))
        if text := misfit(evaluated, worlds, fit):
            warn(text)

    def check_units(self, worlds: Problem, posterior: Problem) -> None:
        """Warn if the log's units do not share one world. `worlds` are of the prior."""
        steps = self._steps_in(worlds.spec)
        if len(worlds.spec.visible_states) < len(worlds.spec.states):
            steps = steps.take(slice(_EVALUATED_STEPS))
        if worlds.spec == posterior.spec and units_differ(steps, worlds, posterior):
            warn(differing_units_text(steps))

    def digests(self, spec: ModelSpec) -> Digests:
        earlier = self.model.digests(spec) if isinstance(self.model, Conditioned) else ()
        return (*earlier, *digests_of(self._steps_in(spec)))

    def _steps_in(self, spec: ModelSpec) -> LogSteps:
        """The log in this spec's numbers. It is kept, since a long log is slow to look up."""
        if self._steps is None or self._steps[0] != spec:
            self._steps = spec, self.log.steps(spec)
        return self._steps[1]


def _warn_of_unmarked_endings(steps: LogSteps, worlds: Problem, own_marks: int) -> None:
    arrival, full_obs = worlds.tables.obs_entries()
    ends = worlds.tables.outcomes.arrivals.ends[arrival]
    if (steps.ended >= 0).sum() <= own_marks and np.isin(full_obs[ends], full_obs[~ends]).any():
        warn(
            "Observations do not show whether this world has reached a terminal state, and the "
            "log does not say, so the posterior will underrate the probability of ending. Mark the "
            "steps that ended: (action, observation, True), or a CSV column 'ended'."
        )


def _surprises(steps: LogSteps, worlds: Problem) -> Bools:
    """[entry], the steps that no world allows. The agents' kernel takes a log of any length."""
    tables, is_start, possible = worlds.tables, steps.is_start, worlds.space.start_visible
    # After a start that was not stated, and might be any of several, a surprise proves nothing.
    is_unseen = (is_start & (steps.full_obs < 0) & (len(possible) != 1))[is_start]
    first = np.where(steps.full_obs >= 0, steps.full_obs, possible[0] if len(possible) else 0)
    full_obs = np.where(is_start, first * tables.num_observations, steps.full_obs)
    taken, found = np.flatnonzero(steps.ended != 1), np.zeros_like(is_start)
    filters = Filters.of_prior(tables, 1)
    found[taken] = advance(tables, filters, 0 * taken, steps.action[taken], full_obs[taken])
    return found & ~is_start & ~is_unseen[is_start.cumsum() - 1]
