"""Where a problem's worlds come from: the model's prior or, if it has data, its posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcbrl_ppl._compile.problem import Noise, Problem, Purpose
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._inference.balancing import balanced_points
from mcbrl_ppl._inference.draws import Draws, Streams, rng_of
from mcbrl_ppl._inference.enumeration import is_finite
from mcbrl_ppl._inference.posterior.sampler import Sampler
from mcbrl_ppl._inference.programs import BoundModel
from mcbrl_ppl._inference.sampling import Prior
from mcbrl_ppl._model.sites.settings import model_settings


@dataclass(frozen=True)
class ModelSource:
    """Draws further worlds of a model, with a stream of random keys for each purpose."""

    prior: Prior
    streams: Streams
    sampler: Sampler | None = None  # of the posterior, for a model with data

    @property
    def is_vectorised(self) -> bool:
        return self.prior.is_vectorised

    def is_finite(self) -> bool:
        return is_finite(self.prior.model)

    def noise(self) -> Noise | None:
        model = self.prior.model
        return model.noise() if isinstance(model, BoundModel) and self.is_vectorised else None

    def with_data(self) -> ModelSource:
        return replace(self, sampler=Sampler(self.prior))

    def draw(self, count: int, purpose: Purpose, *numbers: int) -> Problem:
        onward = replace(self, streams=self.streams.after(purpose, *numbers))
        noun = "draw" if purpose == "plan" else "fresh draw"
        with model_settings():
            key = self.streams.key(purpose, *numbers)
            if self.sampler is None:
                return self.prior.draw(count, key, onward, noun)
            draws = self._posterior_draws(self.sampler, count, key, purpose)
            return self.prior.compile(count, key, draws, Provenance.POSTERIOR, onward, noun)

    def draw_balanced(self, count: int) -> Problem:
        """Draw a balanced sample of worlds to plan on."""
        with model_settings():
            key = self.streams.key("plan")
            return self.prior.draw(count, key, self, "draw", balanced_points(count, rng_of(key)))

    def replicates(self, count: int, size: int, *numbers: int) -> list[Problem]:
        assert self.sampler is None
        with model_settings():
            key = self.streams.key("pool", *numbers)
            points = [balanced_points(size, own) for own in rng_of(key).spawn(count)]
            return self.prior.balanced_samples(size, key, np.concatenate(points))

    def _posterior_draws(self, sampler: Sampler, count: int, key: Any, purpose: Purpose) -> Draws:
        self.prior.require_room(count, key)
        draws = sampler.draws(count, key)
        was_traced = self.prior.is_vectorised
        if purpose == "plan":  # the data may have led where draws of the prior seldom go
            self.prior.compare_with_plain_calls(key, draws)
        return sampler.draws(count, key) if was_traced and not self.prior.is_vectorised else draws
