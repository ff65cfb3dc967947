"""Drawing worlds from a model: vectorised where JAX can trace it, one at a time where not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np

from mcbrl_ppl._compile.batch import BATCH_ENTRIES, Batch, in_samples, pattern_of, stack_worlds
from mcbrl_ppl._compile.joining import LastLayout
from mcbrl_ppl._compile.problem import Problem, Source
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.tabulate import Tabulated, tabulate
from mcbrl_ppl._inference.balancing import Balancer
from mcbrl_ppl._inference.config import InferenceConfig
from mcbrl_ppl._inference.draws import KEYS, Draws, join_draws, row_of
from mcbrl_ppl._inference.model_checks import (
    agree,
    contents_of,
    extreme_draws,
    quickest_mode,
    require_own_keys,
    require_repeat,
)
from mcbrl_ppl._inference.running import HasEvidence, ModelRun, run_model
from mcbrl_ppl._model.final_reward import FINAL_REWARD
from mcbrl_ppl._model.metric_names import metric_key
from mcbrl_ppl._model.sites.densities import Site, in_support, log_density
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.tracing.arithmetic import ZERO, separate_operations
from mcbrl_ppl._model.tracing.indexing import indices_reported, warn_unless_within
from mcbrl_ppl._model.tracing.randomness import Generators
from mcbrl_ppl._model.tracing.watching import Watcher
from mcbrl_ppl._model.world import arrays_of, spec_of
from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._support.machine import require_memory
from mcbrl_ppl._support.progress import progress_bar
from mcbrl_solver.base.arrays import Floats

_PROBES = 3


class Prior:
    """A model with its arguments bound. Draw i of a stream depends on nothing but its own key.

    Its methods must be called within `model_settings`.
    """

    def __init__(self, model: Callable[[], Any], config: InferenceConfig) -> None:
        self.model, self.config, self._generators = model, config, Generators(model)
        self.is_vectorised = True  # until tracing has failed, or has changed what the model does
        self._is_compared = self._is_watched = False
        self._traced_arrays: set[str] = set()  # those of a world that depend on a draw
        self.chunk_size = 0  # draws that are traced together
        self._probes: list[tuple[Any, int, Draws | None, Draws]] = []
        self._layout = LastLayout()

    def draw(
        self, count: int, key: Any, source: Source | None, noun: str, points: Floats | None = None
    ) -> Problem:
        """Draw and compile worlds of the prior. With `points` they are a balanced sample."""
        run = self.run(key, 0, None)
        if run.observed and run.is_random:
            raise HasEvidence.at(next(iter(run.observed)))
        provenance = Provenance.INDEPENDENT if points is None else Provenance.BALANCED
        return self.compile(count, key, None, provenance, source, noun, points)

    def compile(
        self,
        count: int,
        key: Any,
        given: Draws | None,
        provenance: Provenance,
        source: Source | None,
        noun: str = "draw",
        points: Floats | None = None,
    ) -> Problem:
        """Compile worlds. Sites with data need `given` draws, which have taken those in."""
        chunks: list[tuple[int, Draws]] = []
        with progress_bar(f"Drawing {count:,} worlds", count) as update:

            def batches() -> Iterator[Batch]:
                done = 0
                for found, draws in self._chunks(count, key, given, points):
                    yield from found
                    chunks.append((sum(batch.size for batch in found), draws))
                    done += chunks[-1][0]
                    update(completed=done)

            compiled = tabulate(batches(), count, noun, layout=self._layout)
        return Problem.of(
            self._marked(compiled), provenance, draws=join_draws(chunks), source=source
        )

    def balanced_samples(self, size: int, key: Any, points: Floats) -> list[Problem]:
        """One for each `size` points. They are drawn together, but share no draw once compiled."""
        chunks = list(self._chunks(len(points), key, None, points))
        batches = (batch for found, _ in chunks for batch in found)
        draws = join_draws([(sum(b.size for b in found), own) for found, own in chunks])
        compiled = [
            tabulate(own, size, "fresh draw", layout=self._layout)
            for own in in_samples(batches, size)
        ]
        return [
            Problem.of(
                self._marked(found),
                Provenance.BALANCED,
                draws={name: values[at * size :][:size] for name, values in draws.items()},
            )
            for at, found in enumerate(compiled)
        ]

    def _marked(self, found: Tabulated) -> Tabulated:
        """With what the trace tells of whether the reward and each metric depend on a draw."""

        def vary(key: str, is_seen_to: bool | None) -> bool | None:
            if is_seen_to or key in self._traced_arrays:
                return True
            return False if self.is_vectorised else None

        is_drawn = found.rewards.vary or FINAL_REWARD in self._traced_arrays
        rewards = found.rewards._replace(vary=vary("reward", is_drawn))
        metrics = {
            name: own._replace(vary=vary(metric_key(name), own.vary))
            for name, own in found.metrics.items()
        }
        return found._replace(rewards=rewards, metrics=metrics)

    def _chunks(
        self, count: int, key: Any, given: Draws | None, points: Floats | None
    ) -> Iterator[tuple[list[Batch], Draws]]:
        self._probe(key, given)
        if not self._is_compared:
            self.compare_with_plain_calls(key, given)
        for first in range(0, count, self.chunk_size):
            numbers = np.arange(first, min(first + self.chunk_size, count))
            yield self._chunk(key, numbers, given, None if points is None else points[numbers])

    def require_room(self, count: int, key: Any) -> None:
        """Refuse at once if this many worlds cannot fit in memory."""
        run = self.run(key, 0, None)
        numbers = 8 * len(run.world.states) * len(run.world.actions)
        numbers += 3 * sum(value.size for value in run.sites.values())
        require_memory(
            8.0 * numbers * count, f"A problem of {count:,} worlds", "Use fewer samples."
        )

    def run(self, key: Any, number: int, given: Draws | None) -> ModelRun:
        """One plain call."""
        return self._run(key, number, row_of(given or {}, number))

    def compare_with_plain_calls(self, key: Any, given: Draws | None) -> None:
        """Give up tracing if it changes what the model does.

        `_model/tracing` prevents that, except in code that asks whether a value is traced.
        """
        self._is_compared = True
        self._size_chunks(self.run(key, 0, given))
        quickest = quickest_mode(lambda: self.run(key, 0, given))
        calls = self.config.plain_calls
        available = min(map(len, given.values())) if given else max(self.chunk_size, calls)
        for first in range(0, min(available, calls), self.chunk_size):
            numbers = np.arange(first, min(first + self.chunk_size, available))
            if (traced := self._traced(key, numbers, given, contents_of)) is None:
                return
            run, contents = traced
            chosen = {*np.flatnonzero(numbers < calls), *extreme_draws(contents)}
            for at in sorted(chosen):
                with quickest(), indices_reported(warn_unless_within):
                    plain = self.run(key, numbers[at], given)
                if spec_of(plain.world) != spec_of(run.world) or not agree(
                    contents_of(plain), {k: v[at % len(v)] for k, v in contents.items()}
                ):
                    self.is_vectorised = False
                    return

    def _run(
        self, key: Any, number: Any, values: Mapping[str, Any], balancer: Balancer | None = None
    ) -> ModelRun:
        own_key = values[KEYS] if KEYS in values else jax.random.fold_in(key, number)
        choose = balancer or (lambda site: _as_drawn(site, values.get(site["name"])))
        call = partial(run_model, self.model, own_key, choose)
        run = self._generators.forbidding(call, "The model")
        for name in run.latent.keys() & values.keys():
            run.checks[name, "its value must be one that its prior allows"] = in_support(
                run.latent[name]
            )
        # Draws that come with their keys are our own posterior's, and a model with nothing random
        # is its own posterior. Other draws, such as those of a variational fit, may miss the data.
        if KEYS in values or not run.is_random:
            for name, site in run.observed.items():
                run.checks[name, "its data must be possible"] = log_density(site) > -np.inf
        return run

    def _size_chunks(self, run: ModelRun) -> None:
        entries = sum(np.size(array) for array in contents_of(run).values())
        self.chunk_size = self.chunk_size or int(
            np.clip(BATCH_ENTRIES // entries, 1, self.config.largest_chunk)
        )

    def _probe(self, key: Any, given: Draws | None) -> None:
        """Make sure that the model is a function of its key alone, and still the same function."""
        is_first = not self._probes
        if is_first:
            runs = [self.run(key, number, given) for number in range(1 if given else _PROBES)]
            for number, run in enumerate(runs):
                _check(run, run.checks, number, given is not None)
            require_own_keys(runs)
            self._probes = [
                (key, number, given, contents_of(run)) for number, run in enumerate(runs)
            ]
        for probe_key, number, values, before in self._probes:
            require_repeat(before, contents_of(self.run(probe_key, number, values)), is_first)

    def _chunk(
        self, key: Any, numbers: Any, given: Draws | None, points: Floats | None
    ) -> tuple[list[Batch], Draws]:
        def parts(run: ModelRun) -> dict[Any, Any]:
            sites = {("site", name): value for name, value in run.sites.items()}
            checks = {("check", *name): holds for name, holds in run.checks.items()}
            return {("array", k): v for k, v in arrays_of(run.world).items()} | sites | checks

        first, size = int(numbers[0]), len(numbers)
        if traced := self._traced(key, numbers, given, parts, points):
            run, found = traced
            checks = {name: found["check", *name] for name in run.checks}
            _check(run, checks, first, given is not None)
            arrays = {name: found["array", name] for name in arrays_of(run.world)}
            draws = {
                name: np.broadcast_to(found["site", name], (size, *value.shape))
                for name, value in run.sites.items()
            }
            return [Batch(spec_of(run.world), size, arrays, pattern_of(run.world))], draws
        if points is None:
            runs = [self.run(key, number, given) for number in numbers]
        else:
            own = zip(numbers, points[:, None], strict=True)
            runs = [self._run(key, number, {}, Balancer(point, 0)) for number, point in own]
        for number, run in zip(numbers, runs, strict=True):
            _check(run, run.checks, number, given is not None)
        draws = join_draws(
            [(1, {k: np.asarray(v)[None] for k, v in run.sites.items()}) for run in runs]
        )
        return list(stack_worlds([run.world for run in runs], "draw", first)), draws

    def _traced(
        self,
        key: Any,
        numbers: Any,
        given: Draws | None,
        pick: Callable[[ModelRun], dict[Any, Any]],
        points: Floats | None = None,
    ) -> tuple[ModelRun, dict[Any, Any]] | None:
        """What `pick` takes from each draw, stacked; with one row where no draw affects it."""
        if not self.is_vectorised:
            return None
        shared: dict[Any, Any] = {}
        runs: list[ModelRun] = []

        def one(zero: Any, number: Any, values: Mapping[str, Any]) -> Any:
            balancer = None if points is None else Balancer(points, number - numbers[0])
            # No branch of a trace depends on a draw, so watching the first trace covers all.
            watcher = nullcontext() if self._is_watched else Watcher()
            with separate_operations(zero, is_compiled=False), watcher:
                runs.append(self._run(key, number, values, balancer))
            self._is_watched = True
            # Under vmap, exactly the arrays that depend on a draw are tracers.
            arrays = arrays_of(runs[0].world)
            self._traced_arrays.update(
                name.removesuffix(" index") for name, array in arrays.items() if is_traced(array)
            )
            picked = pick(runs[0])
            shared.update({k: np.asarray(v)[None] for k, v in picked.items() if not is_traced(v)})
            return {k: v for k, v in picked.items() if k not in shared}

        # Chunks are always full, so that JAX compiles once and a draw never depends on K.
        padded = np.pad(numbers, (0, self.chunk_size - len(numbers)), mode="edge")
        points = None if points is None else points[padded - numbers[0]]
        try:
            values = {k: v[padded] for k, v in (given or {}).items()}
            varying = jax.vmap(one)(np.full(len(padded), ZERO), padded, values)
        except MCBRLError:
            raise
        except Exception:  # Tracing fails in many ways. A true fault shows again in a plain call.
            self.is_vectorised = False
            return None
        return runs[0], shared | {k: np.asarray(v)[: len(numbers)] for k, v in varying.items()}


def _as_drawn(site: Site, value: Any) -> Any:
    """Padding with NaN makes floats of a site's whole numbers, which the model may index by."""
    is_count = value is not None and getattr(site["fn"].support, "is_discrete", False)
    is_whole = is_count and not is_traced(value) and (np.asarray(value) % 1 == 0).all()
    return value.astype(int) if is_whole else value


def _check(
    run: ModelRun, checks: Mapping[tuple[str, str], Any], first: int, allow_data: bool
) -> None:
    if run.observed and not allow_data and (run.is_random or not all(checks.values())):
        raise HasEvidence.at(next(iter(run.observed)))
    for site, rule in run.checks:
        for offset in np.flatnonzero(~np.asarray(checks[site, rule]))[:1]:
            raise MCBRLError(f"Site {site!r} is invalid in draw {first + offset}: {rule}.")
