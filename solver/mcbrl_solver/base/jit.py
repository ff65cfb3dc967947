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
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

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
    compiled = numba.njit(pipeline_class=_Compiler, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError, ValueError, AttributeError):
        compiled._cache = _OptionalCache(function)  # noqa: SLF001
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates nothing."""
    return cast(Function, numba.njit(pipeline_class=_Compiler, **_HELPER_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A `helper` so short that a call would cost more than its body."""
    compiling = numba.njit(pipeline_class=_Compiler, forceinline=True, **_HELPER_OPTIONS)
    return cast(Function, compiling(function))


def view(function: Function) -> Function:
    """An `inline` helper that returns a slice, which Numba allows only by pasting it in."""
    return cast(Function, numba.njit(inline="always")(function))


class _Compiler(Compiler):
    """Numba's compiler, with libraries that leave out work from which no kernel gains."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        kind = _HelperLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
        self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _KernelLibrary(JITCodeLibrary):
    """A kernel's code. The wrapper that unpacks its many arrays is long, and is not optimised."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions if ir_module.name == "wrapper" else ():
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)


class _HelperLibrary(JITCodeLibrary):
    """A helper's code, which is optimised and turned into machine code only within its kernels."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for shared, own in zip(
            self._shared_module.functions, self._final_module.functions, strict=True
        ):
            if not own.is_declaration and own.linkage.name in ("external", "linkonce_odr"):
                shared.linkage, own.linkage = "linkonce_odr", "available_externally"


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
