"""Running a user's model for one random key."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_ppl._worlds.world import World


class HasEvidence(Exception):
    """The model has an `obs=` or `factor` site, so forward draws would ignore its data."""


class Run(NamedTuple):
    world: World
    sites: dict[str, Any]  # the values of sample and deterministic sites
    checks: dict[tuple[str, str], Any]  # (site, what must hold): whether it does
    latent: dict[str, Any]  # the distributions of the sites that were drawn or given
    keys: dict[str, Any]  # the random key of each site that was drawn
    observed: dict[str, Any]  # the trace's record of each obs= or factor site


@contextmanager
def model_settings() -> Iterator[None]:
    """Float64, and our own checks of distributions, which also work under tracing."""
    with jax.enable_x64(True), numpyro.validation_enabled(False):
        yield


def run_model(model: Callable[[], Any], key: Any, given: Mapping[str, Any]) -> Run:
    def given_value(site: dict[str, Any]) -> Any:
        # Deterministic sites are computed again, since given values may be stale.
        return (
            given.get(site["name"])
            if site["type"] == "sample" and not site["is_observed"]
            else None
        )

    with handlers.trace() as trace, _RefuseImproper(), handlers.seed(rng_seed=key):  # noqa: SIM117
        with handlers.substitute(substitute_fn=given_value):
            world = model()
    if not isinstance(world, World):
        found = "nothing" if world is None else f"a {type(world).__name__}"
        raise MCBRLError(f"The model returned {found}. It must return an mcbrl_ppl.MDP or POMDP.")
    run = Run(world, {}, {}, {}, {}, {})
    for name, site in trace.items():
        if site["type"] == "sample":
            run.checks.update(((name, rule), holds) for rule, holds in _rules(site["fn"]))
            if site["is_observed"]:
                run.observed[name] = site
                continue
            run.latent[name] = site["fn"]
            if site["kwargs"].get("rng_key") is not None:
                run.keys[name] = jax.random.key_data(site["kwargs"]["rng_key"])
            run.checks[name, "its value must be a number"] = ~jnp.isnan(site["value"]).any()
        if site["type"] in ("sample", "deterministic") and _is_numeric(site["value"]):
            run.sites[name] = jnp.asarray(site["value"])
    return run


def _is_numeric(value: Any) -> bool:
    return (
        isinstance(value, int | float)
        or getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
    )


def _layers(distribution: Any) -> Iterator[Any]:
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def _rules(distribution: Any) -> Iterator[tuple[str, Any]]:
    for layer in _layers(distribution):
        kind = type(layer).__name__
        if kind == "Unit":  # a factor, which may be minus infinity
            continue
        for name, constraint in getattr(layer, "arg_constraints", {}).items():
            if name in vars(layer) and not dist.constraints.is_dependent(constraint):
                value = jnp.asarray(vars(layer)[name])
                holds = constraint(value)
                if constraint is dist.constraints.simplex:
                    holds = (value >= 0).all(axis=-1) & (jnp.abs(value.sum(axis=-1) - 1) < 1e-4)
                yield f"{kind}'s {name} must be {constraint}", jnp.all(holds)
        if isinstance(layer, dist.Uniform):
            yield "Uniform's low must not exceed its high", jnp.all(layer.low <= layer.high)


class _RefuseImproper(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        needs_draw = msg["type"] == "sample" and msg["value"] is None
        if needs_draw and any(
            isinstance(layer, dist.ImproperUniform) for layer in _layers(msg["fn"])
        ):
            raise MCBRLError(
                f"Site {msg['name']!r} is ImproperUniform, which cannot be drawn from. Give it a "
                "proper prior, such as a wide Normal."
            )
