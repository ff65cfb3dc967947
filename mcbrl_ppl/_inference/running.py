"""Running a user's model for one random key."""

import copy
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from mcbrl_ppl._model.sites.densities import Site, is_number, layers, parameter_rules
from mcbrl_ppl._model.sites.numpyro_internals import INVALID_PARAMETER
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError

Choose: TypeAlias = Callable[[Site], Any]  # a value for a site, or None to draw one

_OUR_KEY = "mcbrl_our_key"


class HasEvidence(AssumptionError):
    """The model has an `obs=` or `factor` site, so forward draws would ignore its data.

    A user meets this only if the planning draws all missed that site.
    """

    @staticmethod
    def at(site: str) -> "HasEvidence":
        return HasEvidence(
            f"Some draws meet the site {site!r}, which has obs= or is a factor, so forward draws "
            "are not draws of this model. Let every draw meet it, with jnp.where in place of an "
            "if, or truncate the prior."
        )


class ModelRun(NamedTuple):
    """One call of a model: the world that it returned, and what happened at its sites."""

    world: World
    sites: dict[str, Any]  # the values of sample and deterministic sites
    checks: dict[tuple[str, str], Any]  # (site, what must hold): whether it does
    latent: dict[str, Site]  # the sites that were drawn or given
    observed: dict[str, Site]  # the obs= and factor sites
    pinned: set[str]  # latent sites whose values the model's own handlers set
    takes_key: bool  # whether it got a key to use as it likes, and so may have unseen randomness
    subsampled: list[str]  # plates that take a part of their data

    @property
    def is_random(self) -> bool:
        return bool(self.latent) or self.takes_key


class Call(NamedTuple):
    """What a model that is running has been given so far."""

    key: Any
    free_values: Callable[[], dict[str, Any]]  # of the sites that it does not set itself
    takes_key: Callable[[], bool]


CALL: ContextVar[Call] = ContextVar("call")


def run_model(model: Callable[[], Any], key: Any, given: Mapping[str, Any] | Choose) -> ModelRun:
    """The keys that the model gets do not depend on which sites are `given`."""
    try:
        try:
            return _run(model, key, given)
        except ValueError as error:
            if INVALID_PARAMETER not in str(error):
                raise
        # Our own checks can name the site, also work under tracing, and forgive float32.
        with numpyro.validation_enabled(False):
            return _run(model, key, given)
    except jax.errors.UnexpectedTracerError as error:
        raise MCBRLError(
            "A value escaped from a JAX transformation in the model. NumPyro sites cannot stand "
            "inside jax.lax.scan, jax.lax.cond or jax.jit: use scan and cond from "
            "numpyro.contrib.control_flow, or a Python loop."
        ) from error


def _run(model: Callable[[], Any], key: Any, given: Mapping[str, Any] | Choose) -> ModelRun:
    pinned: set[str] = set()

    def choose(site: Site) -> Any:
        # Deterministic sites are computed again, since given values may be stale.
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["value"] is not None:
            pinned.add(site["name"])
        return given(site) if callable(given) else given.get(site["name"])

    def free_values() -> dict[str, Any]:
        latent = (s for s in trace.values() if s["type"] == "sample" and not s["is_observed"])
        return {s["name"]: jnp.asarray(s["value"]) for s in latent if s["name"] not in pinned}

    watcher = _SiteMonitor()
    with (
        handlers.block(),
        handlers.trace() as trace,
        watcher,
        handlers.substitute(substitute_fn=choose),
        handlers.seed(rng_seed=key),
        _KeyMarker(),
        _FloatShapes(),
    ):
        token = CALL.set(Call(key, free_values, lambda: watcher.takes_key))
        try:
            world = model()
        finally:
            CALL.reset(token)
    if not isinstance(world, World):
        found = "nothing" if world is None else f"a {type(world).__name__}"
        raise MCBRLError(
            f"The model returned {found}. It must return an mcbrl_ppl.MDP, POMDP or Dynamics."
        )
    run = ModelRun(world, {}, {}, {}, {}, pinned, watcher.takes_key, watcher.subsampled)
    for name, site in trace.items():
        if site["type"] == "sample" and site["is_observed"]:
            run.observed[name] = site
            continue
        if site["type"] == "sample":
            run.latent[name] = site
            run.checks.update(((name, rule), holds) for rule, holds in parameter_rules(site["fn"]))
            run.checks[name, "its value must be a number"] = is_number(site["value"])
        if site["type"] in ("sample", "deterministic") and _is_numeric(site["value"]):
            run.sites[name] = jnp.asarray(site["value"])
    return run


def _is_numeric(value: Any) -> bool:
    return (
        isinstance(value, int | float)
        or getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
    )


def has_our_key(site: Site) -> bool:
    """Whether we are to draw it: it has no value or key from the model, and is not in a scan."""
    return bool(site.get(_OUR_KEY))


class _KeyMarker(Messenger):
    """Marks the sites that are drawn with our key, for `has_our_key`."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample":
            msg[_OUR_KEY] = msg["value"] is None and msg["kwargs"]["rng_key"] is None


class _FloatShapes(Messenger):
    """Gives a Gamma site's whole shape as a float, which changes no draw.

    JAX would compile its sampler, which is slow to compile, once for each of the two types.
    """

    def process_message(self, msg: Site) -> None:
        gamma: Any = msg.get("fn")
        if type(gamma) is dist.Gamma and type(gamma.concentration) is int:
            msg["fn"] = copy.copy(gamma)
            msg["fn"].concentration = float(gamma.concentration)


class _SiteMonitor(Messenger):
    """Notes what a trace does not keep, and refuses what cannot be drawn."""

    def __init__(self) -> None:
        super().__init__()
        self.takes_key = False
        self.subsampled: list[str] = []

    def process_message(self, msg: Site) -> None:
        self.takes_key |= msg["type"] in ("prng_key", "control_flow")
        if msg["value"] is not None:
            return
        if msg["type"] == "plate":  # which draws its subsample with a key that no site shows
            self.takes_key = True
            self.subsampled.append(msg["name"])
        if msg["type"] == "sample" and any(
            isinstance(layer, dist.ImproperUniform) for layer in layers(msg["fn"])
        ):
            raise MCBRLError(
                f"Site {msg['name']!r} is ImproperUniform, which cannot be drawn from. Give it a "
                "proper prior, such as a wide Normal."
            )
