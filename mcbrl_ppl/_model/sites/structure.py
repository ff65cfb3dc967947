"""How a NumPyro distribution is put together, and which of its methods describe its draws."""

from collections.abc import Iterator
from typing import Any

from numpyro import distributions as dist

from mcbrl_ppl._support.errors import MCBRLError

# A subclass that replaces none of these draws just as its parent does.
_SAMPLING_METHODS = {"__call__", "sample", "sample_with_intermediates", "component_sample"}
_USED_BY_SOME = {"icdf", "probs"}  # which count only if the class's `sample` names them
WRAPPERS = dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution


class UnknownLaw(MCBRLError):
    """We cannot compute what was asked of the law that a distribution's `sample` has."""


def layers(distribution: Any) -> Iterator[Any]:
    """The distribution and all that it is made of, each before its own parts."""
    yield distribution
    parts = [*getattr(distribution, "component_distributions", ())]
    for name in ("base_dist", "component_distribution", "mixing_distribution"):
        parts.append(getattr(distribution, name, None))
    for part in parts:
        if isinstance(part, dist.Distribution):
            yield from layers(part)


def core(distribution: Any) -> Any:
    """The distribution without the wrappers that only reshape or mask it."""
    while sampling_class(distribution) in WRAPPERS:
        distribution = distribution.base_dist
    return distribution


def is_from_numpyro(kind: type) -> bool:
    return kind.__module__.startswith("numpyro.distributions.")


def can_be_compiled(distribution: Any) -> bool:
    """Whether it can be passed to `jax.jit`, which is sure only of NumPyro's classes and ours."""
    return all(
        (is_from_numpyro(type(layer)) or type(layer).__module__.startswith("mcbrl_ppl."))
        and type(layer) is not dist.Distribution
        and all(is_from_numpyro(type(step)) for step in getattr(layer, "transforms", ()))
        and (not hasattr(layer, "whole") or can_be_compiled(layer.whole))
        for layer in layers(distribution)
    )


def sampling_class(distribution: Any) -> type:
    """The class that decides its draws: NumPyro's, unless a subclass changes how it samples."""
    code = getattr(getattr(type(distribution), "sample", None), "__code__", None)
    deciding = _SAMPLING_METHODS | _USED_BY_SOME.intersection(code.co_names if code else ())
    for kind in type(distribution).__mro__:
        if is_from_numpyro(kind) or not deciding.isdisjoint(vars(kind)):
            return kind
    return type(distribution)


def defining_class(kind: type, name: str) -> type:
    return next((parent for parent in kind.__mro__ if name in vars(parent)), dist.Distribution)


def is_inherited(distribution: Any, name: str) -> bool:
    """Whether a user's class changed how it samples, but left this attribute as its parent's."""
    kind, order = sampling_class(distribution), type(distribution).__mro__
    owner = defining_class(type(distribution), name)
    if is_from_numpyro(kind) or owner is dist.Distribution or name in vars(distribution):
        return False
    return order.index(owner) > order.index(kind)


def of_its_draws(distribution: Any, name: str) -> Any:
    """The `log_prob`, `cdf` or `support` that was written to go with its `sample`."""
    kind = sampling_class(distribution)
    if is_inherited(distribution, name):
        raise UnknownLaw(
            f"{kind.__name__} changes how its parent class is sampled, but inherits {name}, which "
            f"may not describe its draws. Define {name} in {kind.__name__} too."
        )
    owner = defining_class(kind, name)
    is_replaced = owner is not defining_class(type(distribution), name)
    if is_replaced and is_from_numpyro(kind) and owner is not dist.Distribution:
        found = vars(owner)[name]
        return found.__get__(distribution) if hasattr(found, "__get__") else found
    return getattr(distribution, name)


def name_of(distribution: Any) -> str:
    return type(distribution).__name__.removesuffix("Probs").removesuffix("Logits")
