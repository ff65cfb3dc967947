"""Quicker compiling of the many small programs that a model's calls consist of.

XLA's usual settings suit a program that runs for hours. Ours run for milliseconds, and a model
needs about a hundred, since each `jax.numpy` function in a plain call is a program of its own. JAX
takes options only for an outermost `jit`, so we add them where it makes a program's options.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax

from mcbrl_ppl._model.tracing.hooks import hooked, maker_of_compile_options

# Level 0 would be quicker still. But it never fuses a product with a sum, so `jax.random.normal`
# and others would round otherwise than in the user's own calls.
_LEVEL = 1
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}

# It holds for one thread, and is part of JAX's cache keys, so no other code gets these programs.
_IS_QUICK = jax.make_user_context(False)


@contextmanager
def quick_compiling() -> Iterator[None]:
    """Within, XLA optimises less in this thread. It needs the lock of `model_settings`."""
    places = [] if _IS_QUICK.value else maker_of_compile_options()
    with hooked((*place, _quick_options) for place in places), _IS_QUICK(True):
        yield


def _quick_options(usual: Any, *arguments: Any, **settings: Any) -> Any:
    options = usual(*arguments, **settings)
    if _IS_QUICK.value:
        debug = options.executable_build_options.debug_options
        debug.xla_backend_optimization_level = min(debug.xla_backend_optimization_level, _LEVEL)
        overrides = _known_options() | dict(options.env_option_overrides)
        options.env_option_overrides = list(overrides.items())
    return options


@cache
def _known_options() -> dict[str, Any]:
    """Another version of XLA may lack one of the options, and would then refuse every program."""
    try:
        with _IS_QUICK(False):
            jax.jit(lambda: ()).lower().compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS
