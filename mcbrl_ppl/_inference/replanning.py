"""New problems from the posterior given an agent's experience, with inference compiled once."""

from functools import partial
from typing import Any, Self

import numpyro

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.belief_moves import MoveReader
from mcbrl_ppl._inference.draws import Streams
from mcbrl_ppl._inference.forward_filter import filtered_log_likelihood
from mcbrl_ppl._inference.posterior.sampler import Sampler
from mcbrl_ppl._inference.programs import BoundModel
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.world import World


class Replanner:
    """Draws worlds from the posterior. An agent's copies share it; another process remakes it."""

    def __init__(self, model: BoundModel) -> None:
        self._prior = Prior(model, model.config)
        observe = partial(_observe_experience, MoveReader())
        self._sampler = Sampler(self._prior, observe, is_hurried=True)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Replanner, (self._prior.model,)

    def draw(self, rows: Any, count: int, seed: int, num_steps: int) -> Problem:
        """`rows` are from `complete_rows`. The seed and the number of steps give the key."""
        with model_settings():
            key = Streams(seed).key("explore", num_steps)
            draws = self._sampler.draws(count, key, rows)
            return self._prior.compile(count, key, draws, Provenance.POSTERIOR, None, "fresh draw")


def _observe_experience(reader: MoveReader, world: World, rows: Any) -> None:
    numpyro.factor("the agent's experience", filtered_log_likelihood(reader(world, True), rows))
