"""What Ctrl-C and SIGTERM do in a command. In other programs Ctrl-C stays a `KeyboardInterrupt`.

That exception cannot end a command cleanly: it is lost inside callbacks from C and finalisers, it
waits for a compiler to return, and unwinding through one can crash. So a thread watches for the
signal, and ends the process itself. This module loads first, so it imports nothing slow.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn, TypeAlias

Action: TypeAlias = Callable[[], object]

_SIGNAL_EXIT = 128  # plus the signal's number is the exit code, as in a shell
_CLEAN_UP_SECONDS = 3.0
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


class Listeners:
    """A stack of functions that wait for an event. Each is called at most once, innermost first."""

    def __init__(self) -> None:
        self._waiting: list[Action] = []

    @contextmanager
    def listening(self, listener: Action) -> Iterator[None]:
        self._waiting.append(listener)
        try:
            yield
        finally:
            with suppress(ValueError):  # it has been called
                self._waiting.remove(listener)

    def notify(self) -> bool:
        """Call the innermost listener, and say whether there was one."""
        try:
            listener = self._waiting.pop()
        except IndexError:
            return False
        listener()
        return True


_exit_lock = threading.RLock()
_clean_ups: list[Action] = []
_is_watching = False
_ctrl_c = Listeners()
# Within, a command's first Ctrl-C calls the listener, from another thread, and does not exit.
listening = _ctrl_c.listening


def exit_on_interrupt() -> None:
    """From now on, these signals end the process. One that was ignored or handled stays so."""
    global _is_watching
    usual: dict[int, object] = {signal.SIGINT: signal.default_int_handler}
    if sys.platform != "win32":
        usual |= {signal.SIGTERM: signal.SIG_DFL, signal.SIGHUP: signal.SIG_DFL}
    watched = [number for number, handler in usual.items() if signal.getsignal(number) is handler]
    if not watched:
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    for number in watched:
        signal.signal(number, lambda *_: None)
    terminal = os.dup(2) if os.isatty(2) else None
    threading.Thread(target=_watch, args=(receiver, watched, terminal), daemon=True).start()
    _is_watching = True


@contextmanager
def cleaning_up(clean_up: Action) -> Iterator[None]:
    """Calls `clean_up` on leaving, even if Ctrl-C ends the command. It may be called twice."""
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        try:
            clean_up()
        finally:
            _clean_ups.remove(clean_up)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for this short step. Once a command is ending, the step never begins."""
    if _is_watching:
        with _exit_lock:
            yield
        return
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    arrived = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: arrived.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if arrived.is_set():
            usual(signal.SIGINT, None)


def _watch(receiver: socket.socket, watched: list[int], terminal: int | None) -> None:
    while received := receiver.recv(1):
        number = received[0]
        # The other signals ask for an end, and not for the result so far.
        if number in watched and not (number == signal.SIGINT and _ctrl_c.notify()):
            _exit(_SIGNAL_EXIT + number, terminal)


def _exit(code: int, terminal: int | None) -> NoReturn:
    _exit_lock.acquire()
    try:
        threading.Timer(_CLEAN_UP_SECONDS, os._exit, [code]).start()
    except RuntimeError:  # the interpreter is already shutting down
        os._exit(code)
    try:
        # Other threads run on, and would complain of what is taken from under them.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        for stream in (1, 2):
            os.dup2(nowhere, stream)
        for clean_up in _clean_ups[::-1]:
            with suppress(Exception):
                clean_up()
        if terminal is not None and sys.platform != "win32":
            os.write(terminal, _CLEAR_LINE_AND_SHOW_CURSOR)  # a progress bar may be showing
    finally:
        os._exit(code)
