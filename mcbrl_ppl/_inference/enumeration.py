"""Listing every world of a finite prior, by running its model once for each series of choices."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from mcbrl_ppl._compile.batch import stack_worlds
from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.provenance import Provenance
from mcbrl_ppl._compile.tabulate import tabulate
from mcbrl_ppl._inference.draws import join_draws
from mcbrl_ppl._inference.finite_sites import MOST_WORLDS, options_of, too_many_worlds
from mcbrl_ppl._inference.model_checks import contents_of, require_own_keys, require_repeat
from mcbrl_ppl._inference.posterior.sites import log_terms
from mcbrl_ppl._inference.programs import BoundModel
from mcbrl_ppl._inference.running import ModelRun, run_model
from mcbrl_ppl._model.sites.densities import Site, core, log_tilt
from mcbrl_ppl._model.sites.settings import model_settings
from mcbrl_ppl._model.spec_checks import is_traced
from mcbrl_ppl._model.steps.listing import Disagreement
from mcbrl_ppl._model.tracing.indexing import indices_reported, warn_unless_within
from mcbrl_ppl._model.tracing.randomness import Generators
from mcbrl_ppl._model.world import arrays_of
from mcbrl_ppl._support.errors import MCBRLError, listing, warn
from mcbrl_ppl._support.machine import require_memory
from mcbrl_ppl._support.progress import progress_bar

Path: TypeAlias = tuple[int, ...]  # at each choice in turn, the rank of the value that it took

_MOST_WORLDS_TO_SUGGEST = 500  # finding out must not hold up a plan that never asked
_MOST_SITES = 500  # in one call
_STEP_CALLS, _FEWEST_STEP_CALLS = 1000, 8  # to check the worlds with: in all, and for each
_RULED_OUT = 1e-20  # a posterior weight, against the largest, that rounding would lose anyway


@dataclass
class _PathFollower:
    """Follows `given`, and then takes the first possible value at every choice."""

    given: Path
    taken: list[int] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)  # of each choice
    sites: list[str] = field(default_factory=list)
    log_prob: float = 0.0

    def __call__(self, site: Site) -> Any:
        if site["name"] in self.sites:  # `run_model` has begun the call again, without validation
            self.taken, self.widths, self.sites, self.log_prob = [], [], [], 0.0
        if site["value"] is not None or isinstance(core(site["fn"]), dist.Delta):
            return None
        if is_traced(site["kwargs"]["rng_key"]):
            raise _unseen_randomness()
        options, chosen = options_of(site), []
        for logs in options.log_probs:
            possible, depth = np.flatnonzero(logs > -np.inf), len(self.taken)
            # Only a model with randomness of its own can overshoot, and a later check names that.
            rank = min(self.given[depth], len(possible) - 1) if depth < len(self.given) else 0
            self.taken.append(rank)
            self.widths.append(len(possible))
            self.log_prob += logs[possible[rank]]
            chosen.append(possible[rank])
        self.sites.append(site["name"])
        if len(self.sites) > _MOST_SITES:
            raise MCBRLError(
                f"The model made more than {_MOST_SITES:,} choices in one call, up to site "
                f'{site["name"]!r}. sampling="exact" cannot list a loop that need not end.'
            )
        return jnp.asarray(options.values[chosen].reshape(options.shape))

    def other_paths(self) -> Iterator[Path]:
        """The paths that branch off this one beyond `given`, so that each has one parent."""
        for depth in range(len(self.given), len(self.taken)):
            yield from ((*self.taken[:depth], rank) for rank in range(1, self.widths[depth]))


class _Leaf(NamedTuple):
    """One world of a finite prior, with the choices that lead to it."""

    choices: _PathFollower
    run: ModelRun

    @property
    def contents(self) -> dict[str, Any]:
        prob = {"probability of its choices": np.array(self.choices.log_prob)}
        return contents_of(self.run) | prob


def compile_exact(model: BoundModel) -> Problem:
    """Every world, weighted by its probability under the prior or, with data, the posterior."""
    with model_settings(), progress_bar("Listing the prior's worlds"):
        try:
            leaves = _checked_leaves(model)
        except Disagreement:  # the model now lists each world from its own step
            leaves = _checked_leaves(model)
        weights = _weights(leaves)
        runs = [leaf.run for leaf, weight in zip(leaves, weights, strict=True) if weight > 0]
        batches = stack_worlds([run.world for run in runs], "world")
        found = tabulate(batches, len(runs), "world", weights[weights > 0])
    rows = [(1, {name: np.asarray(v)[None] for name, v in run.sites.items()}) for run in runs]
    return Problem.of(found, Provenance.EXACT, draws=join_draws(rows))


def _checked_leaves(model: BoundModel) -> list[_Leaf]:
    """Each world is made again with another key, and compared with plain calls of its step."""
    generators = Generators(model)
    leaves = generators.forbidding(partial(_leaves, model, MOST_WORLDS), "The model")
    leaves.sort(key=lambda leaf: leaf.choices.taken)
    calls = max(_STEP_CALLS // len(leaves), _FEWEST_STEP_CALLS)
    for number in range(max(len(leaves), model.config.plain_calls)):
        leaf = leaves[number % len(leaves)]
        with (
            model.checking_each_world(calls if number < len(leaves) else 0),
            indices_reported(warn_unless_within),
        ):
            again = _leaf(model, tuple(leaf.choices.taken), seed=1 + number)
        require_own_keys([leaf.run, again.run])
        require_repeat(leaf.contents, again.contents, is_first=True)
    return leaves


def is_finite(model: Callable[[], Any]) -> bool:
    """Whether `compile_exact` would list it, and quickly."""
    try:
        with model_settings():
            return bool(_leaves(model, _MOST_WORLDS_TO_SUGGEST))
    except Exception:  # the model's own errors too, in a world that was never drawn
        return False


def _leaves(model: Callable[[], Any], most: int) -> list[_Leaf]:
    leaves: list[_Leaf] = []
    # Breadth first, so that a prior with too many worlds shows it within a few calls.
    waiting: deque[Path] = deque([()])
    while waiting:
        leaves.append(leaf := _leaf(model, waiting.popleft(), seed=0))
        count = len(leaves) + len(waiting)
        count += sum(width - 1 for width in leaf.choices.widths[len(leaf.choices.given) :])
        if count > most:
            raise too_many_worlds(most)
        if len(leaves).bit_count() == 1:
            size = sum(array.nbytes for array in arrays_of(leaf.run.world).values())
            needed = float(size * (count - len(leaves)))
            require_memory(needed, f"Listing {count:,} worlds", "Draw a sample of them instead.")
        waiting += leaf.choices.other_paths()
    return leaves


def _leaf(model: Callable[[], Any], path: Path, seed: int) -> _Leaf:
    choices = _PathFollower(path)
    run = run_model(model, jax.random.PRNGKey(seed), choices)
    if run.takes_key:
        raise _unseen_randomness()
    for (site, rule), holds in run.checks.items():
        if not holds:
            raise MCBRLError(f"Site {site!r} is invalid: {rule}.")
    return _Leaf(choices, run)


def _weights(leaves: list[_Leaf]) -> np.ndarray[Any, Any]:
    logs = np.array([leaf.choices.log_prob for leaf in leaves])
    has_data = any(leaf.run.observed for leaf in leaves)
    if has_data:
        logs += [float(log_terms(leaf.run, leaf.choices.sites)[1]) for leaf in leaves]
        _warn_of_masks(leaves)
    if logs.max() == -np.inf:
        names = listing(dict.fromkeys(name for leaf in leaves for name in leaf.run.observed))
        raise MCBRLError(
            f"The data at {names} are impossible in all {len(leaves):,} worlds of the prior. Check "
            "the data, or widen the prior."
        )
    weights = np.exp(logs - logs.max())
    weights[weights < has_data * _RULED_OUT] = 0
    return weights / weights.sum()


def _warn_of_masks(leaves: list[_Leaf]) -> None:
    latent = ((name, leaf.run.latent[name]) for leaf in leaves for name in leaf.choices.sites)
    if name := next((name for name, site in latent if log_tilt(name, site) != 0), None):
        warn(
            f"Site {name!r} is masked or scaled, and in a model with data that changes the worlds' "
            "weights: each masked value counts as 1, as in NumPyro's density. For a site that "
            "matters in one branch only, use a Python if, or leave it unmasked."
        )


def _unseen_randomness() -> MCBRLError:
    return MCBRLError(
        'sampling="exact" needs all randomness to come from plain numpyro.sample sites, but the '
        "model takes a random key of its own, as numpyro.prng_key, scan, cond and a subsampled "
        "plate do. Use a Python loop or an if in their place, or leave that out."
    )
