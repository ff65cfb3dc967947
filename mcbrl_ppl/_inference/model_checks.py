"""Checks that a model is one fixed function of its random key, however it is called."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import combinations
from typing import Any

import jax
import numpy as np

from mcbrl_ppl._inference.running import ModelRun
from mcbrl_ppl._model.sites.densities import log_density
from mcbrl_ppl._model.world import arrays_of
from mcbrl_ppl._support.errors import AssumptionError, MCBRLError

_EXTREME_COLUMNS = 4
_SLOW_CALL = 0.05  # seconds


def contents_of(run: ModelRun) -> dict[str, Any]:
    """All that a draw's result depends on, by the names that an error gives it."""
    sites = {f"value at site {name!r}": value for name, value in run.sites.items()}
    data = {f"likelihood at site {name!r}": log_density(s) for name, s in run.observed.items()}
    return arrays_of(run.world) | sites | data


def require_own_keys(runs: list[ModelRun]) -> None:
    for one, other in combinations(runs, 2):
        for name in one.latent.keys() & other.latent.keys():
            keys = [run.latent[name]["kwargs"].get("rng_key") for run in (one, other)]
            if all(key is not None for key in keys) and np.array_equal(
                jax.random.key_data(keys[0]), jax.random.key_data(keys[1])
            ):
                raise MCBRLError(
                    f"Site {name!r} has the same random key in every draw, so the draws would not "
                    "be independent. Remove its rng_key=, or the handlers.seed around it."
                )


def require_repeat(before: Mapping[str, Any], now: Mapping[str, Any], is_first: bool) -> None:
    for name in before:
        pair = before[name], now.get(name, [])
        if not (np.array_equal(*pair) or np.array_equal(*pair, equal_nan=True)):  # which is slower
            advice = (
                "Take all its randomness from numpyro.sample, and none from numpy.random or random."
                if is_first
                else "Something that it uses has changed since compile_prior."
            )
            raise AssumptionError(
                f"The model gave another {name} when run again with the same random key. {advice}"
            )


def quickest_mode(call: Callable[[], object]) -> Callable[[], AbstractContextManager[Any]]:
    """A scan is compiled anew at each plain call, which may take far longer than its steps do."""

    def seconds() -> float:
        started = time.perf_counter()
        call()
        return time.perf_counter() - started

    if (usual := seconds()) > _SLOW_CALL:
        with suppress(Exception), jax.disable_jit():
            call()  # compiles each operation
            if seconds() < usual / 2:
                return jax.disable_jit
    return nullcontext


def agree(plain: Mapping[str, Any], traced: Mapping[str, Any]) -> bool:
    """Whether two results are equal to the rounding of float32, which a model may use."""

    def close(one: Any, other: Any) -> bool:
        if one.shape != other.shape or np.array_equal(one, other):
            return bool(one.shape == other.shape)
        return one.dtype.kind == "f" and np.allclose(one, other, 1e-5, 1e-9, equal_nan=True)

    return plain.keys() == traced.keys() and all(
        close(np.asarray(plain[name]), np.asarray(traced[name])) for name in plain
    )


def extreme_draws(contents: Mapping[str, Any]) -> list[int]:
    """The draws with the least and the most at the first few sites, where rare branches lie."""
    sites = [v.reshape(len(v), -1) for k, v in contents.items() if k.startswith("value")]
    columns = [column for values in sites for column in values.T[:_EXTREME_COLUMNS]]
    return [int(at) for c in columns[:_EXTREME_COLUMNS] for at in (c.argmin(), c.argmax())]
