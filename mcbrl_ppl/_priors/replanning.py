"""New problems from the posterior given an agent's experience, with inference compiled once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from mcbrl_ppl._priors.likelihood import encode, observe_log
from mcbrl_ppl._priors.posterior import Sampler
from mcbrl_ppl._priors.running import model_settings
from mcbrl_ppl._priors.sampling import Prior, stream_key
from mcbrl_ppl._problem import MOMDP
from mcbrl_ppl._worlds.labels import Frame

_WARMUP = 150


class Replanner:
    def __init__(self, model: Callable[[], Any], frame: Frame) -> None:
        def given(rows: Any) -> Any:
            world = model()
            observe_log(world, rows, "the agent's experience")
            return world

        self._prior, self._frame = Prior(model, 0), frame
        with model_settings():
            self._sampler = Sampler(given, encode([], frame), stream_key(0, "plan"))

    def draw(self, steps: Sequence[tuple[int, int]], count: int, seed: int) -> MOMDP:
        """`steps` are numbered as by `Log.numbered`."""
        rows = encode(steps, self._frame)
        with model_settings():
            key, chain_key = jax.random.split(stream_key(seed, "plan", len(steps)))
            if self._sampler.uses_mcmc:
                draws = self._sampler.chain(chain_key, rows, _WARMUP, count).draws
            else:
                draws, _ = self._sampler.resample(chain_key, rows, count)
            return self._prior.compile(count, key, draws, "posterior", None)
