"""How kernels are compiled.

A kernel's machine code holds its helpers and constants, but Numba's cache notices a change only in
the kernel's own file. Ours is stamped with the whole package, so any edit or upgrade compiles every
kernel again. This is the only file that may use Numba's private parts.
"""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy
from numba.core.caching import FunctionCache, IndexDataCacheFile

from mcbrl_solver.base.interrupts import Listeners, uninterrupted
from mcbrl_solver.base.stamp import package_digest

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

# Numba's own index also tells Python versions and processors apart.
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"
# It is taken on import, so that it describes the code that runs even if the files then change.
_STAMP = (
    package_digest(__name__.partition(".")[0]),
    *(library.__version__ for library in (numba, np, scipy)),
    *(repr(getattr(numba.config, name, None)) for name in _SETTINGS),
)

_compiling = Listeners()
# Within, the first kernel that has to be compiled calls the listener, from its own thread.
on_compiling = _compiling.listening


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if any folder can be written."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError, ValueError, AttributeError):
        compiled._cache = _OptionalCache(function)  # noqa: SLF001
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing."""
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A `helper` so short that a call would cost more than its body."""
    return cast(Function, numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))


def view(function: Function) -> Function:
    """An `inline` helper that returns a slice, which Numba allows only by pasting it in."""
    return cast(Function, numba.njit(inline="always")(function))


class _OptionalCache(FunctionCache):
    """Numba's cache on disk, with our stamp. A fault in it costs a compilation and nothing more."""

    _cache_file: IndexDataCacheFile

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if not isinstance(self._cache_file, IndexDataCacheFile):
            raise RuntimeError("this Numba would ignore the stamp, so no cache is safe")
        name, stamp = self._impl.filename_base, (self._impl.locator.get_source_stamp(), _STAMP)
        self._cache_file = _CheckedFiles(self.cache_path, f"{name}.checked", stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            compiled = super().load_overload(signature, context)
        if compiled is None:
            _compiling.notify()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """Cache files whose entries hold their key and a checksum, since damaged code would crash.

    Numba writes its index first, so after a failed write the index may name an older entry.
    """

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        with uninterrupted():
            super().save(key, (key, self._source_stamp, zlib.crc32(code), code))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None:
            return None
        *header, code = entry
        return pickle.loads(code) if header == [key, self._source_stamp, zlib.crc32(code)] else None

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}
