"""New problems from the posterior given an agent's experience, with inference compiled once."""

from collections.abc import Callable, Sequence
from typing import Any

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.draws import Streams
from mcbrl_ppl._inference.likelihood import observe_log
from mcbrl_ppl._inference.log_rows import encode
from mcbrl_ppl._inference.posterior.sampler import Sampler
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._model.world import World


class Replanner:
    def __init__(self, model: Callable[[], Any], spec: ModelSpec) -> None:
        self._prior, self._spec = Prior(model), spec
        self._sampler = Sampler(self._prior, _observe_experience, is_hurried=True)

    def draw(
        self, steps: Sequence[tuple[int, int]], ended: Sequence[int], count: int, seed: int
    ) -> Problem:
        """`steps` are numbered as by `Log.numbered`, and `ended` is as for `encode`."""
        with model_settings():
            key = Streams(seed).key("explore", len(steps))
            draws = self._sampler.draws(count, key, encode(steps, self._spec, ended))
            return self._prior.compile(count, key, draws, Provenance.POSTERIOR, None, "fresh draw")


def _observe_experience(world: World, rows: Any) -> None:
    observe_log(world, rows, "the agent's experience")
