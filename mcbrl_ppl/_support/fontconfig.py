"""Graphviz's wheel has its own Fontconfig, which warns about a newer system's settings."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_STDERR = 2
_redirection = threading.Lock()


@contextmanager
def without_fontconfig_warnings() -> Iterator[None]:
    """They come from C, so the descriptor itself is redirected. All other lines are passed on."""
    with _redirection, ExitStack() as stack:
        with suppress(OSError):  # with no stderr or no temporary folder, nothing is filtered
            stack.enter_context(_filtered_stderr())
        yield


@contextmanager
def _filtered_stderr() -> Iterator[None]:
    with os.fdopen(os.dup(_STDERR), "wb", 0) as usual, tempfile.TemporaryFile() as held:
        try:
            os.dup2(held.fileno(), _STDERR)
            yield
        finally:
            os.dup2(usual.fileno(), _STDERR)
            held.seek(0)
            with suppress(OSError):
                usual.writelines(line for line in held if b"Fontconfig warning:" not in line)
