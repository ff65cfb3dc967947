"""A population for a model that JAX cannot trace, whose sites may differ from draw to draw.

Each move changes one site and calls the model again, keeping the other sites' values and drawing
any new ones from their priors (Wingate, Stuhlmüller and Goodman, 2011).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbrl_ppl._inference.draws import KEYS, Draws, join_draws
from mcbrl_ppl._inference.posterior import sites
from mcbrl_ppl._inference.posterior.tempering import Target
from mcbrl_ppl._inference.posterior.traced_particles import random_keys
from mcbrl_ppl._inference.running import run_model
from mcbrl_ppl._model.sites.densities import Site, core, log_prior
from mcbrl_solver.base.arrays import Floats, Ints

_WANTED_ACCEPTANCE = 0.35


class _Trace(NamedTuple):
    """One particle: the sites of one call of the model."""

    sites: dict[str, Site]  # those that can be moved
    log_priors: dict[str, float]
    choices: list[str]  # what a move may change: those sites and, if it matters, `KEYS`
    key: Any
    log_likelihood: float
    values: dict[str, Any]  # of the keyed sites too


@dataclass(frozen=True)
class PlainParticles:
    """A population whose particles move one at a time, by plain calls of the model."""

    model: Callable[[], Any]
    kinds: dict[Any, sites.Kind]  # by site and type of distribution, as they are met
    traces: list[_Trace] = field(default_factory=list)
    spreads: dict[str, float] = field(default_factory=dict)  # of the steps at each site

    def from_prior(self, count: int, rng: np.random.Generator) -> PlainParticles:
        return replace(
            self, traces=[self._call(k, {}, {}, rng)[0] for k in random_keys(count, rng)]
        )

    @property
    def log_likelihood(self) -> Floats:
        return np.array([trace.log_likelihood for trace in self.traces])

    def draws(self) -> Draws:
        # A site that can be moved in one branch may be keyed in another, and needs a value in both.
        moved = {name for trace in self.traces for name in trace.sites}

        def row(trace: _Trace) -> Draws:
            values = {name: value for name, value in trace.values.items() if name in moved}
            return {name: np.asarray(v)[None] for name, v in (values | {KEYS: trace.key}).items()}

        draws = join_draws([(1, row(trace)) for trace in self.traces])
        if not any(KEYS in trace.choices for trace in self.traces):
            del draws[KEYS]
        return draws

    def take(self, chosen: Ints) -> PlainParticles:
        return replace(self, traces=[self.traces[at] for at in chosen])

    def join(self, others: list[PlainParticles]) -> PlainParticles:
        return replace(
            self, traces=[trace for particles in (self, *others) for trace in particles.traces]
        )

    def moved(self, target: Target, rng: np.random.Generator) -> PlainParticles:
        traces, accepted = list(self.traces), defaultdict(list)
        for at, old in enumerate(self.traces):
            if old.choices:
                name = old.choices[rng.integers(len(old.choices))]
                new, rise, gain = self._proposal(old, name, rng)
                gain += float(target.log_density(rise, new.log_likelihood))
                gain -= float(target.log_density(0.0, old.log_likelihood))
                accepted[name].append(bool(-rng.exponential() < gain))  # never, if that is NaN
                traces[at] = new if accepted[name][-1] else old
        spreads = {
            name: self.spreads.get(name, 1.0) * np.exp(2 * (np.mean(tries) - _WANTED_ACCEPTANCE))
            for name, tries in accepted.items()
        }
        return replace(self, traces=traces, spreads=self.spreads | spreads)

    def _proposal(
        self, old: _Trace, name: str, rng: np.random.Generator
    ) -> tuple[_Trace, float, float]:
        """A proposed trace, the rise in the log prior, and log q(old | new) − log q(new | old)."""
        values = {own: site["value"] for own, site in old.sites.items()}
        key, gain, site = random_keys(1, rng)[0], 0.0, old.sites.get(name, {})
        spread = self.spreads.get(name, 1.0) * np.exp(rng.normal(0, 0.7))
        is_discrete = bool(site) and self._kind(site) == "discrete"
        if is_discrete:
            luck, by_step = rng.random(sites.parts_shape(site)), np.bool_(rng.random() < 0.5)
            chosen = np.asarray(luck == luck.min())
            values[name] = sites.discrete_proposal(site, chosen, by_step, min(spread, 1e6), key)
        elif site:
            support = sites.support_of(site)
            values[name], growth = sites.continuous_proposal(support, site["value"], spread, key)
            gain += float(growth)
        try:
            kinds = {own: self._kind(site) for own, site in old.sites.items()}
            new, kept = self._call(old.key if site else key, values, kinds, rng)
        except _OutsideSupport:
            return old, -np.inf, 0.0
        if is_discrete:
            gain += float(sites.log_proposal_ratio(site, new.sites[name], chosen, by_step))
        rise = sum(new.log_priors[own] - old.log_priors[own] for own in kept)
        return new, rise, gain + float(np.log(len(old.choices) / max(len(new.choices), 1)))

    def _call(
        self,
        key: Any,
        values: dict[str, Any],
        kinds: dict[str, sites.Kind],
        rng: np.random.Generator,
    ) -> tuple[_Trace, set[str]]:
        """Run the model, and name the sites that kept their given values and their kind."""
        kept, salt = set(), int(rng.integers(1 << 31))

        def choose(site: Site) -> Any:
            name, distribution, options = site["name"], site["fn"], site["kwargs"]
            if site["value"] is not None:
                return None
            shape = tuple(options["sample_shape"]) + distribution.shape()
            is_scanned = isinstance(options["rng_key"], jax.core.Tracer)
            if name in values and (
                is_scanned or (jnp.shape(values[name]), kinds[name]) == (shape, self._kind(site))
            ):
                kept.add(name)
                # The model must never see such a value: it might index a list with it.
                if not is_scanned and not np.isfinite(log_prior(site, values[name])).all():
                    raise _OutsideSupport
                return values[name]
            if is_scanned or self._kind({**site, "value": None}) != "keyed":
                # Not by the particle's own key, or a site that comes back would repeat itself.
                own_key = jax.random.fold_in(options["rng_key"], salt)
                return distribution.sample(own_key, options["sample_shape"])
            return None

        run = run_model(self.model, jnp.asarray(key), choose)
        free = {name: site for name, site in run.latent.items() if name not in run.pinned}
        movable = {name: site for name, site in free.items() if self._kind(site) != "keyed"}
        log_priors = {name: float(log_prior(site).sum()) for name, site in movable.items()}
        unseen = [KEYS] if run.takes_key or len(movable) < len(free) else []
        likelihood = float(sites.log_terms(run, movable)[1])
        drawn = {name: site["value"] for name, site in free.items()}
        trace = _Trace(movable, log_priors, [*movable, *unseen], key, likelihood, drawn)
        return trace, kept & movable.keys()

    def _kind(self, site: Site) -> sites.Kind:
        support = sites.support_of(site)
        known = site["name"], type(core(site["fn"])), support is None or type(support)
        if known not in self.kinds:
            value = site["fn"].sample(jax.random.PRNGKey(0))
            self.kinds[known] = sites.kind_of({**site, "value": value})
        return self.kinds[known]


class _OutsideSupport(Exception):
    """A proposal left a site with a value that its distribution cannot give."""
