"""Progress on a terminal, and silence elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

from mcbrl_solver.base.jit import on_compiling

Update: TypeAlias = Callable[..., None]  # takes `completed=`, `advance=` and `description=`

_SHOW: ContextVar[bool | None] = ContextVar("show", default=None)  # None: on a terminal only
_NOTICES = ["Compiling for this machine. It takes about a minute, and later runs skip it."]


@contextmanager
def progress_setting(show: bool | None) -> Iterator[None]:
    """Force the bars within on or off. None leaves them as they are."""
    token = _SHOW.set(_SHOW.get() if show is None else show)
    try:
        yield
    finally:
        _SHOW.reset(token)


@contextmanager
def progress_bar(text: str, total: float | None = None) -> Iterator[Update]:
    """Show progress, unless an enclosing bar already does."""
    show = _SHOW.get()
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    with progress_setting(False):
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
            with on_compiling(lambda: _say_once(display.console.print)):
                yield lambda **fields: display.update(task, **fields)


def _say_once(say: Callable[[str], object]) -> None:
    if _NOTICES:
        say(_NOTICES.pop())
