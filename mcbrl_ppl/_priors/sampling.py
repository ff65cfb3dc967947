"""Drawing worlds from a model: vectorised where JAX can trace it, one at a time where not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any, get_args

import jax
import numpy as np

from mcbrl_ppl._priors.running import HasEvidence, Run, model_settings, run_model
from mcbrl_ppl._problem import MOMDP, Origin, Purpose, Source
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_ppl._worlds.batch import BATCH_ENTRIES, Batch, arrays_of, stack_worlds
from mcbrl_ppl._worlds.tabulate import tabulate
from mcbrl_ppl._worlds.world import is_traced

_LARGEST_CHUNK = 1024
_PROBES = 3
Draws = dict[str, np.ndarray[Any, Any]]


def stream_key(seed: int, purpose: Purpose, *streams: int) -> Any:
    key = jax.random.PRNGKey(seed)
    for number in (get_args(Purpose).index(purpose), *streams):
        key = jax.random.fold_in(key, number)
    return key


class Prior:
    """A model with its arguments bound. Draw i of a stream depends on nothing but its own key."""

    def __init__(self, model: Callable[[], Any], seed: int) -> None:
        self.model, self.seed = model, seed
        self.is_vectorised = True  # until tracing has failed
        self._reward_is_traced = False
        self._chunk_size = 0
        self._probes: list[tuple[Any, int, Draws | None, Draws]] = []

    def draw(self, count: int, purpose: Purpose, *streams: int) -> MOMDP:
        with model_settings():
            key = stream_key(self.seed, purpose, *streams)
            noun = "draw" if purpose == "plan" else "fresh draw"
            return self.compile(count, key, None, "prior", self, noun)

    def compile(
        self,
        count: int,
        key: Any,
        given: Draws | None,
        origin: Origin,
        source: Source | None,
        noun: str = "draw",
    ) -> MOMDP:
        """With `given` draws, sites with data are allowed: the draws have taken them in."""
        self._probe(key, given)
        chunks: list[tuple[int, Draws]] = []
        with progress_bar(f"Drawing {count:,} worlds", count) as update:

            def batches() -> Iterator[Batch]:
                done = 0
                while done < count:
                    found, size, draws = self._chunk(key, done, count - done, given)
                    yield from found
                    chunks.append((size, draws))
                    done += size
                    update(completed=done)

            frame, tables, limits, differ, written = tabulate(batches(), count, noun)
        vary = True if differ or self._reward_is_traced else False if self.is_vectorised else None
        return MOMDP(join_draws(chunks), origin, frame, tables, limits, vary, source, written)

    def _run(self, key: Any, number: int, given: Draws | None) -> Run:
        values = {name: jax.numpy.asarray(drawn[number]) for name, drawn in (given or {}).items()}
        run = run_model(self.model, jax.random.fold_in(key, number), values)
        _check(run, run.checks, number, given is not None)
        return run

    def _probe(self, key: Any, given: Draws | None) -> None:
        """Make sure that the model is a function of its key alone, and still the same function."""
        is_first = not self._probes
        if is_first:
            runs = [self._run(key, number, given) for number in range(1 if given else _PROBES)]
            _require_own_keys(runs)
            self._probes = [(key, number, given, _contents(run)) for number, run in enumerate(runs)]
            entries = sum(array.size for array in _contents(runs[0]).values())
            self._chunk_size = int(np.clip(BATCH_ENTRIES // entries, 1, _LARGEST_CHUNK))
        for probe_key, number, values, before in self._probes:
            now = _contents(self._run(probe_key, number, values))
            for name in before:
                if not np.array_equal(before[name], now.get(name, []), equal_nan=True):
                    advice = (
                        "Take all its randomness from numpyro.sample, and none from numpy.random "
                        "or random."
                        if is_first
                        else "Something that it uses has changed since compile_prior."
                    )
                    raise AssumptionError(
                        f"The model gave another {name} when run again with the same random key. "
                        f"{advice}"
                    )

    def _chunk(
        self, key: Any, first: int, wanted: int, given: Draws | None
    ) -> tuple[list[Batch], int, Draws]:
        size = min(self._chunk_size, wanted)
        if self.is_vectorised:
            try:
                batch, draws = self._vectorised(key, first, size, given)
                return [batch], size, draws
            except (MCBRLError, HasEvidence):
                raise
            except Exception:  # Tracing fails in many ways. A true fault shows again below.
                self.is_vectorised = False
        runs = [self._run(key, number, given) for number in range(first, first + size)]
        draws = join_draws(
            [(1, {k: np.asarray(v)[None] for k, v in r.sites.items()}) for r in runs]
        )
        return list(stack_worlds([result.world for result in runs], "draw", first)), size, draws

    def _vectorised(
        self, key: Any, first: int, size: int, given: Draws | None
    ) -> tuple[Batch, Draws]:
        shared: dict[str, Any] = {}
        traced: list[Run] = []

        def run(number: Any, values: Mapping[str, Any]) -> Any:
            result = run_model(self.model, jax.random.fold_in(key, number), values)
            traced.append(result)
            # Under vmap, exactly the arrays that depend on a draw are tracers.
            arrays = arrays_of(result.world)
            shared.update({k: np.asarray(v)[None] for k, v in arrays.items() if not is_traced(v)})
            return {k: v for k, v in arrays.items() if k not in shared}, result.sites, result.checks

        # Chunks are always full, so that JAX compiles once and a draw never depends on K.
        numbers = first + np.minimum(np.arange(self._chunk_size), size - 1)
        results = jax.vmap(run)(numbers, {k: v[numbers] for k, v in (given or {}).items()})
        arrays, sites, checks = jax.tree.map(lambda array: np.asarray(array)[:size], results)
        _check(traced[0], checks, first, given is not None)
        self._reward_is_traced = any(name.startswith("reward") for name in arrays)
        draws = {name: sites[name] for name in traced[0].sites}
        return Batch(traced[0].world._frame, size, {**shared, **arrays}), draws


def _check(run: Run, checks: Mapping[tuple[str, str], Any], first: int, allow_data: bool) -> None:
    if run.observed and run.latent and not allow_data:
        raise HasEvidence
    for site, rule in run.checks:
        for offset in np.flatnonzero(~np.asarray(checks[site, rule]))[:1]:
            raise MCBRLError(f"Site {site!r} is invalid in draw {first + offset}: {rule}.")


def _contents(run: Run) -> Draws:
    sites = {f"value at site {name!r}": value for name, value in run.sites.items()}
    return {name: np.asarray(array) for name, array in (arrays_of(run.world) | sites).items()}


def _require_own_keys(runs: list[Run]) -> None:
    for one, other in combinations(runs, 2):
        for name in one.keys.keys() & other.keys.keys():
            if np.array_equal(one.keys[name], other.keys[name]):
                raise MCBRLError(
                    f"Site {name!r} has the same random key in every draw, so the draws would not "
                    "be independent. Remove its rng_key=, or the handlers.seed around it."
                )


def join_draws(chunks: list[tuple[int, Draws]]) -> Draws:
    """A site is padded with NaN where a draw did not reach it, or gave it a smaller shape."""
    joined = {}
    for name in dict.fromkeys(name for _, draws in chunks for name in draws):
        found = [draws[name] for _, draws in chunks if name in draws]
        if len(found) == len(chunks) and len({part.shape[1:] for part in found}) == 1:
            joined[name] = np.concatenate(found)
            continue
        ndim = max(part.ndim for part in found)
        shape = np.max([part.shape + (1,) * (ndim - part.ndim) for part in found], axis=0)[1:]
        joined[name], first = np.full((sum(size for size, _ in chunks), *shape), np.nan), 0
        for size, draws in chunks:
            if name in draws:
                part = np.expand_dims(draws[name], tuple(range(draws[name].ndim, ndim)))
                joined[name][(slice(first, first + size), *map(slice, part.shape[1:]))] = part
            first += size
    return joined
