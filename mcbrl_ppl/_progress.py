"""Progress on a terminal, and silence elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Update: TypeAlias = Callable[..., None]  # takes `completed=` and `description=`

_SILENCED = ContextVar("silenced", default=False)


@contextmanager
def progress_bar(
    text: str, total: float | None = None, show: bool | None = None
) -> Iterator[Update]:
    """Only the outermost bar shows, and `show=False` silences all the bars within."""
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    show = show and not _SILENCED.get()
    token = _SILENCED.set(True)
    try:
        if not show:
            yield lambda **_: None
            return
        from rich import progress
        from rich.console import Console

        columns = (
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TimeElapsedColumn(),
        )
        with progress.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as display:
            task = display.add_task(text, total=total)
            yield lambda **fields: display.update(task, **fields)
    finally:
        _SILENCED.reset(token)


@contextmanager
def silenced(condition: bool) -> Iterator[None]:
    token = _SILENCED.set(_SILENCED.get() or condition)
    try:
        yield
    finally:
        _SILENCED.reset(token)
