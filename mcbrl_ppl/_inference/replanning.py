"""New problems from the posterior given an agent's experience, with inference compiled once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpyro

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.draws import Streams
from mcbrl_ppl._inference.forward_filter import filtered_log_likelihood
from mcbrl_ppl._inference.log_rows import complete_rows
from mcbrl_ppl._inference.posterior.sampler import Sampler
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._inference.transitions import TransitionReader
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World


class Replanner:
    """Draws worlds from the posterior given an agent's steps so far."""

    def __init__(self, model: Callable[[], Any], spec: ModelSpec) -> None:
        self._prior, self._spec = Prior(model), spec
        observe = partial(_observe_experience, TransitionReader())
        self._sampler = Sampler(self._prior, observe, is_hurried=True)

    def draw(
        self, steps: Sequence[tuple[int, int]], ended: Sequence[int], count: int, seed: int
    ) -> Problem:
        """`steps` and `ended` are as for `complete_rows`."""
        with model_settings():
            key = Streams(seed).key("explore", len(steps))
            draws = self._sampler.draws(count, key, complete_rows(steps, self._spec, ended))
            return self._prior.compile(count, key, draws, Provenance.POSTERIOR, None, "fresh draw")


def _observe_experience(reader: TransitionReader, world: World, rows: Any) -> None:
    numpyro.factor("the agent's experience", filtered_log_likelihood(reader(world, True), rows))
