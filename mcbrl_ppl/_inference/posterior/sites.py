"""How each latent site can be moved, and a run's density split into prior and likelihood."""

from collections.abc import Collection
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from mcbrl_ppl._inference.running import ModelRun
from mcbrl_ppl._model.sites.densities import Site, core, log_density, log_prior, log_tilt
from mcbrl_ppl._model.sites.laws.translating import law_of
from mcbrl_ppl._model.sites.structure import UnknownLaw
from mcbrl_ppl._model.spec_checks import is_traced

# A "keyed" site has no usable density, so it stays a function of the draw's random key.
Kind: TypeAlias = Literal["continuous", "discrete", "keyed"]


def support_of(site: Site) -> Any:
    """A constraint that each independent part of the site obeys, or None for a keyed site."""
    return law_of(core(site["fn"])).support


def kind_of(site: Site) -> Kind:
    if (support := support_of(site)) is None:
        return "keyed"
    try:
        if jnp.isposinf(log_prior(site)).any():  # such as Uniform(1, 1)
            return "keyed"
        if support.is_discrete:
            return "discrete"
        transforms.biject_to(support)
    except (NotImplementedError, AttributeError, UnknownLaw):
        return "keyed"
    return "continuous"


def log_terms(run: ModelRun, movable: Collection[str]) -> tuple[Any, Any]:
    """The log prior of the movable sites, and the log likelihood. NaN counts as impossible."""
    prior = sum(log_prior(run.latent[name]).sum() for name in movable)
    terms = [log_tilt(name, run.latent[name]) for name in movable]
    terms += map(log_density, run.observed.values())
    points = (core(site["fn"]) for site in run.latent.values())
    terms += (jnp.sum(point.log_density) for point in points if isinstance(point, dist.Delta))
    checks = list(run.checks.values())
    xp = jnp if is_traced([*terms, *checks]) else np
    with np.errstate(invalid="ignore"):
        likelihood = xp.array(terms, float).sum()
    is_valid = xp.array(checks, bool).all() & xp.isfinite(likelihood)
    return prior, xp.where(is_valid, likelihood, -np.inf)


def unconstraining(support: Any) -> Any:
    """A map from the real numbers onto the support."""
    return _StickBreaking() if support is constraints.simplex else transforms.biject_to(support)


class _StickBreaking:
    """A map onto the simplex. It works in logarithms, to keep a sparse Dirichlet's tiny values."""

    def __call__(self, position: Any) -> Any:
        padding = [(0, 0)] * (position.ndim - 1)
        taken = jnp.pad(jax.nn.log_sigmoid(position), [*padding, (0, 1)])
        left = jnp.pad(jax.nn.log_sigmoid(-position).cumsum(axis=-1), [*padding, (1, 0)])
        return jnp.exp(taken + left)

    def inv(self, probs: Any) -> Any:
        later = probs[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        return jnp.log(probs[..., :-1]) - jnp.log(later)

    def log_abs_det_jacobian(self, _: Any, probs: Any) -> Any:
        return jnp.log(probs).sum(axis=-1)


@jax.jit
def continuous_proposal(support: Any, value: Any, spread: Any, key: Any) -> tuple[Any, Any]:
    """A random walk's step, and the log of the change in volume that comes with it."""
    onto = unconstraining(support)
    before = onto.inv(value)
    after = before + spread * jax.random.normal(key, jnp.shape(before))
    moved = onto(after)
    growth = onto.log_abs_det_jacobian(after, moved) - onto.log_abs_det_jacobian(before, value)
    return moved, growth.sum()


def discrete_proposal(site: Site, chosen: Any, by_step: Any, spread: Any, key: Any) -> Any:
    """The site's value with its `chosen` parts drawn anew or, `by_step`, moved up or down."""
    value, draw_key, step_key = jnp.asarray(site["value"]), *jax.random.split(key)
    distribution = site["fn"]
    extra = value.shape[: value.ndim - len(distribution.shape())]
    proposed = distribution.sample(draw_key, extra).astype(value.dtype)
    event_dim = core(distribution).event_dim
    if not event_dim:
        normal = jax.random.normal(step_key, value.shape)
        step = jnp.sign(normal) * jnp.ceil(jnp.abs(normal) * spread)
        proposed = jnp.where(by_step, (value + step).astype(value.dtype), proposed)
    return jnp.where(chosen.reshape(chosen.shape + (1,) * event_dim), proposed, value)


def log_proposal_ratio(old: Site, new: Site, chosen: Any, by_step: Any) -> Any:
    """log q(old | new) − log q(new | old), for `discrete_proposal`. A step is symmetric."""
    ratio = log_prior(new, old["value"]) - log_prior(old, new["value"])
    is_drawn = chosen & ~(by_step & (core(old["fn"]).event_dim == 0))
    return jnp.where(is_drawn, ratio, 0.0).sum()


def parts_shape(site: Site) -> tuple[int, ...]:
    """The shape of the site's batch, whose entries are independent."""
    shape = jnp.shape(site["value"])
    return tuple(shape[: len(shape) - core(site["fn"]).event_dim])
