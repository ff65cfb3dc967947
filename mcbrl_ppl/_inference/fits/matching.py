"""Matching the names and shapes of given draws with a model's sites, before any compiling."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints

from mcbrl_ppl._inference.draws import Draws, row_of
from mcbrl_ppl._inference.fits.fit import Fit
from mcbrl_ppl._inference.fits.reading import read_fit
from mcbrl_ppl._inference.running import ModelRun, run_model
from mcbrl_ppl._model.sites.densities import Site
from mcbrl_ppl._model.sites.numpyro_internals import is_autoguide_site
from mcbrl_ppl._support.errors import MCBRLError, listing, unknown

_ROUNDED_SUM = 1e-4  # Stan writes six or eight digits


def matched_fit(samples: Any, model: Callable[[], Any], key: Any) -> Fit:
    """Read `samples`, and keep the draws of this model's sites.

    `model` is the user's own function, which returns a step function without listing it.
    """
    own, sites = None, set[str]()
    # A wrong shape may crash the model, so a draw of its own is asked first, if it has any.
    with suppress(Exception):  # an improper prior has none
        own = run_model(model, key, _noting(sites))
        sites |= {*own.sites, *own.observed}
    fit = read_fit(samples, sorted(sites, key=str))
    draws = {name: _numbers(name, values, name in sites) for name, values in fit.draws.items()}
    if own is not None:
        _require_shapes(draws, own)
        if fit.is_foreign:
            for name in own.latent.keys() & draws.keys():
                draws[name] = _as_at_site(draws[name], own.latent[name])
    elif sites and not sites & draws.keys():
        raise _wrong_names(list(draws), sorted(sites), list(draws), sorted(sites))
    numeric = {name: values for name, values in draws.items() if values.dtype.kind in "biuf"}
    run = run_model(model, key, row_of(numeric, 0))
    _require_shapes(numeric, run)
    met, latent = _sites_met(model, key, numeric, run)
    unused = [name for name in draws if name not in met and not is_autoguide_site(name)]
    missing = [name for name in latent if name not in draws]
    if unused and (missing or not fit.is_foreign or len(unused) == len(draws)):
        raise _wrong_names(unused, missing, list(draws), met)
    kept = [name for name in draws if name not in unused]
    return fit._replace(draws={name: _numbers(name, draws[name], True) for name in kept})


def _noting(sites: set[str]) -> Callable[[Site], None]:
    return lambda site: sites.add(site["name"])


def _numbers(name: str, values: Any, is_needed: bool) -> Any:
    if values.dtype.kind in "biu":
        return values
    if values.dtype.kind in "fOUS":
        with suppress(TypeError, ValueError):
            return values.astype(float, copy=False)
    if is_needed:
        found = listing(values.flat[:3].tolist())
        raise MCBRLError(f"samples[{name!r}] must hold real numbers, but begins with {found}.")
    return values


def _as_at_site(values: Any, site: Site) -> Any:
    """Undo what a file does to values: whole numbers become floats, and sums of 1 are rounded."""
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if getattr(support, "is_discrete", False) and np.isfinite(values).all():
        return values.astype(int) if (values == np.round(values)).all() else values
    if isinstance(support, type(constraints.simplex)):
        sums = values.sum(axis=-1, keepdims=True)
        return values / np.where(np.abs(sums - 1) < _ROUNDED_SUM, sums, 1)
    return values


def _require_shapes(draws: Draws, run: ModelRun) -> None:
    for name in (name for name in run.latent if name in draws):
        site, shape = run.latent[name], draws[name].shape
        wanted = (*site["kwargs"].get("sample_shape", ()), *site["fn"].shape())
        if shape[1:] == wanted:
            continue
        count, hint = shape[0], ""
        if len(shape) > 1 and shape[:-1] == wanted:
            count, hint = shape[-1], " If the draw is its last axis, transpose it."
        elif len(shape) > 1 and shape[2:] == wanted:
            hint = (
                " If its first axis is the chain, join the chains, or give {'posterior': samples}."
            )
        raise MCBRLError(
            f"samples[{name!r}] has shape {shape}, but must be {(count, *wanted)}: the draw, then "
            f"the site's shape.{hint} samples has {listing(draws)}."
        )


def _sites_met(
    model: Callable[[], Any], key: Any, draws: Draws, first: ModelRun
) -> tuple[list[str], list[str]]:
    """The model's sites, and those of them that it draws.

    A site may stand in a branch, so the search goes on while some given name has not been met.
    """
    met: dict[str, None] = {}
    latent: dict[str, None] = {}
    wanted = {name for name in draws if not is_autoguide_site(str(name))}
    for number in range(min(map(len, draws.values()), default=1)):
        own_key = jax.random.fold_in(key, number)
        run = run_model(model, own_key, row_of(draws, number)) if number else first
        met |= dict.fromkeys([*run.sites, *run.observed])
        latent |= dict.fromkeys(name for name in run.latent if name not in run.pinned)
        if wanted <= met.keys() or (not number and _has_no_branches(model, key, draws)):
            break
    return list(met), list(latent)


def _has_no_branches(model: Callable[[], Any], key: Any, draws: Draws) -> bool:
    def sites_of(key: Any, row: dict[str, Any]) -> Any:
        with jax.ensure_compile_time_eval():  # so that the model's constants stay plain
            return run_model(model, key, row).sites

    try:
        jax.eval_shape(sites_of, key, row_of(draws, 0))
    except Exception:  # Tracing fails in many ways. A true fault shows again in a plain call.
        return False
    return True


def _wrong_names(
    unused: list[str], missing: list[str], found: list[str], sites: list[str]
) -> MCBRLError:
    text = f"{unknown('site', unused[0], sites)} samples has {listing(found)}."
    if missing:
        text += (
            f" It lacks {listing(missing)}. Use the same names in both or, to draw what it lacks "
            "from the prior, give only the model's sites."
        )
    return MCBRLError(text)
