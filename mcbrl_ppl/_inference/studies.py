"""The probability of each result of a user's study, in each world.

A study is run once for each *path*: a series of values that its sites can take. Paths are found by
plain calls in single worlds, and then followed in all worlds at once if JAX can trace the study.
"""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from mcbrl_ppl._compile.site_values import NAMED_WORLDS
from mcbrl_ppl._inference.draws import Draws, row_of
from mcbrl_ppl._inference.finite_sites import FiniteSite, options_of
from mcbrl_ppl._model.sites.densities import Site, in_support, log_prior, parameter_rules
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.tracing.randomness import Generators
from mcbrl_ppl._model.tracing.watching import Watcher
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_solver.base.arrays import Floats

Path: TypeAlias = tuple[Any, ...]
Likelihoods: TypeAlias = dict[Hashable, Floats]  # result: [world], its probability

MOST_RESULTS = 256  # and paths
_FEW_WORLDS = 8  # are listed by plain calls alone
_SUM_TOLERANCE = 1e-9
_CALL_COST = 1.5e6  # counted nanoseconds, of following one path by a plain call
_ADVICE = (
    "A study needs finitely many results. Round a measurement with mcbrl_ppl.binned, or count "
    "with one Binomial site."
)


class _Worlds(NamedTuple):
    """All that a study may read of some worlds."""

    draws: Draws
    num_worlds: int
    world_names: Sequence[Any] | None


class Study:
    """A user's function from the draws of one world to a random result."""

    def __init__(self, function: Callable[[Mapping[str, Any]], Any]) -> None:
        self._function, self._generators = function, Generators(function)
        name = getattr(function, "__name__", "")
        self.name: str = name if name.isidentifier() else "the study"
        try:
            with suppress(ValueError):  # some callables have no signature
                inspect.signature(function).bind({})
        except TypeError:
            raise MCBRLError("study must take one argument, a dict of the sites' values.") from None
        self.world_cost = 0.0  # the counted work for each world, if it has to be called for each

    def likelihoods(
        self, draws: Mapping[str, Any], count: int, names: Sequence[Any] | None = None
    ) -> Likelihoods:
        """The results that can occur in `count` worlds, which have these draws or these names."""
        worlds = _Worlds(dict(draws), count, names)
        with model_settings(), numpyro.validation_enabled(False):
            found = self._generators.forbidding(partial(self._likelihoods, worlds), "The study")
        return {result: chances for result, chances in found.items() if chances.any()}

    def _likelihoods(self, worlds: _Worlds) -> Likelihoods:
        count = worlds.num_worlds
        if count > _FEW_WORLDS and worlds.draws and (traced := self._traced(worlds)):
            return traced
        found: Likelihoods = defaultdict(partial(np.zeros, count))
        for world in range(count):
            paths = list(self._paths(_draws_of(worlds, world)))
            if count > _FEW_WORLDS:
                self.world_cost = _CALL_COST * (1 + len(paths))
            for _, chance, result in paths:
                found[result][world] += chance
            _require_few(len(found), "results")
        return found

    def _paths(self, draws: _Draws) -> Iterator[tuple[Path, float, Hashable]]:
        """Each possible path in one world, with its probability and its result."""
        waiting: list[tuple[Path, float]] = [((), 1.0)]
        finished = 0
        while waiting:
            path, chance = waiting.pop()
            try:
                with handlers.block(), _StudyPath(path):
                    result = self._function(draws)
            except _NextSite as reached:
                _require_few(len(path), "sites in one call")
                waiting += [((*path, v), chance * p) for v, p in _values(reached.args[0])]
                _require_few(finished + len(waiting), "combinations of its sites' values")
                continue
            finished += 1
            yield path, chance, _label(result)

    def _traced(self, worlds: _Worlds) -> Likelihoods | None:
        """None if the study cannot be traced, or if the trace differs from plain calls."""
        count, followed = worlds.num_worlds, set[Hashable]()
        found: Likelihoods = defaultdict(partial(np.zeros, count))
        if any(np.isnan(values).any() for values in worlds.draws.values()):
            return None
        # A world whose probabilities do not yet sum to 1 has a path that the others lacked.
        while not (is_whole := abs(np.ones(count) - sum(found.values())) < _SUM_TOLERANCE).all():
            world, before = int(is_whole.argmin()), len(followed)
            plain: dict[Hashable, float] = defaultdict(float)
            for path, chance, result in self._paths(_draws_of(worlds, world)):
                plain[result] += chance
                if _label(path) not in followed:
                    followed.add(_label(path))
                    if not self._add_path(found, path, worlds):
                        return None
            _require_few(len(followed), "combinations of its sites' values")
            differences = [abs(found[result][world] - plain[result]) for result in plain]
            if len(followed) == before or not np.max(differences) < _SUM_TOLERANCE:
                return None
        return found

    def _add_path(self, found: Likelihoods, path: Path, worlds: _Worlds) -> bool:
        results = []

        def follow(draws: Mapping[str, Any]) -> tuple[Any, list[Any]]:
            with handlers.block(), Watcher(), _StudyPath(path, is_scored=True) as scored:
                results.append(jax.tree.flatten(self._function(_Draws(draws))))
            return scored.chance, [leaf for leaf in results[0][0] if is_traced(leaf)]

        try:
            chances, varying = jax.tree.map(np.asarray, jax.vmap(follow)(worlds.draws))
        except (Exception, _NextSite):  # A true fault shows again in a plain call.
            return False
        (leaves, structure), count = results[0], worlds.num_worlds
        numbers = np.column_stack([np.zeros(count), *(own.reshape(count, -1) for own in varying)])
        _, firsts, kind = np.unique(numbers, return_index=True, return_inverse=True, axis=0)
        for number, first in enumerate(firsts):
            values = (own[first] for own in varying)
            result = [next(values) if is_traced(leaf) else leaf for leaf in leaves]
            found[_label(jax.tree.unflatten(structure, result))] += chances * (kind == number)
            _require_few(len(found), "results")
        return True


class _NextSite(BaseException):
    """Stops a study at the first site beyond its path. No `except Exception` may catch it."""


class _StudyPath(Messenger):
    """Gives a study's sites these values in turn and, if `is_scored`, finds their probability."""

    def __init__(self, path: Path, is_scored: bool = False) -> None:
        super().__init__()
        self._values, self._is_scored, self.chance = iter(path), is_scored, jnp.ones(())

    def __enter__(self) -> _StudyPath:
        super().__enter__()
        return self

    def process_message(self, msg: Site) -> None:
        if msg["type"] in ("prng_key", "control_flow"):
            raise MCBRLError("A study's randomness must come from plain numpyro.sample sites.")
        if msg["type"] != "sample":
            return
        if msg["value"] is not None:
            raise MCBRLError(
                f"The study's site {msg['name']!r} has obs= or is a factor. A study has not been "
                "done yet, so it must sample its results."
            )
        if (value := next(self._values, None)) is None:
            raise _NextSite(msg)
        msg["value"] = value
        if self._is_scored:
            chance = jnp.where(in_support(msg), jnp.exp(log_prior(msg, value).sum()), 0)
            for _, holds in parameter_rules(msg["fn"]):
                chance = jnp.where(holds, chance, jnp.nan)  # a plain call will name the rule
            self.chance *= chance


class _Draws(dict[str, Any]):
    """One world's sites, as a study reads them."""

    def __missing__(self, name: str) -> Any:
        if not self:
            raise MCBRLError(f"The study reads {name!r}, but these worlds have no sites or names.")
        raise unknown("site", name, self)


def _draws_of(worlds: _Worlds, world: int) -> _Draws:
    names = {} if worlds.world_names is None else {NAMED_WORLDS: worlds.world_names[world]}
    return _Draws(row_of(worlds.draws, world) | names)


def _values(site: Site) -> Iterator[tuple[Any, float]]:
    """Each value that the site can take, with its probability."""
    try:
        options: FiniteSite = options_of(site)
    except MCBRLError as error:
        if 'sampling="exact"' not in str(error):
            raise
        raise MCBRLError(
            f"The study's site {site['name']!r} has endless or too many values. {_ADVICE}"
        ) from None
    possible = [np.flatnonzero(logs > -np.inf) for logs in options.log_probs]
    _require_few(prod(map(len, possible)), f"values at its site {site['name']!r}")
    for chosen in map(list, product(*possible)):
        log_prob = options.log_probs[np.arange(len(chosen)), chosen].sum()
        yield jnp.asarray(options.values[chosen].reshape(options.shape)), float(np.exp(log_prob))


def _label(result: Any) -> Hashable:
    """Equal results have equal labels."""
    if result is None:
        raise MCBRLError("The study returned nothing. It must return what it finds.")

    def label(part: Any) -> Hashable:
        part = part.tolist() if hasattr(part, "tolist") else part
        if isinstance(part, Mapping):
            return frozenset((name, label(own)) for name, own in part.items())
        if isinstance(part, list | tuple):
            return tuple(map(label, part))
        if part != part or not isinstance(part, Hashable):
            raise MCBRLError(
                f"The study returned {part!r}. Return numbers or texts, or a tuple or dict of them."
            )
        return part

    return label(result)


def _require_few(count: int, what: str) -> None:
    if count > MOST_RESULTS:
        raise MCBRLError(f"The study has more than {MOST_RESULTS} {what}. {_ADVICE}")
