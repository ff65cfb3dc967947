"""How kernels are compiled.

Numba's cache does not notice a change to a function in another file: after editing an `inline`
helper, run `make clean`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets loops vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Helpers allocate nothing, so they go without reference counts, which threads would fight over.
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if any folder can be written."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing."""
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A `helper` so short that a call would cost more than its body."""
    return cast(Function, numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))


def view(function: Function) -> Function:
    """An `inline` helper that returns a slice, which Numba allows only by pasting it in."""
    return cast(Function, numba.njit(inline="always")(function))
