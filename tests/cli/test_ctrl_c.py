"""Each process sends Ctrl-C to itself at a chosen line, so nothing depends on timing."""

import os
import signal
import subprocess
import sys

import pytest

import mcbrl_ppl as mc
from mcbrl_ppl._support.disk import replacing_together, write_lines

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

PRELUDE = """
import ctypes, os, signal, sys, threading
from mcbrl_solver.base.interrupts import exit_on_interrupt, listening
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(): os.killpg(0, signal.SIGINT)
def hang(): threading.Event().wait()
"""


def run(script, folder=None):
    command = [sys.executable, "-c", PRELUDE + script]
    result = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, start_new_session=True, timeout=120
    )
    return result.returncode, result.stdout, result.stderr


def test_during_the_first_slow_import():
    script = """
class Finder:
    def find_spec(self, name, *_):
        if name in ("numpy", "typer"):
            press(), hang()
sys.meta_path.insert(0, Finder())
sys.argv[0] = "-m"
import mcbrl_ppl.__main__
"""
    assert run(script) == (130, "", "")


@pytest.mark.parametrize(
    "place",
    [
        "ctypes.CFUNCTYPE(None)(lambda: (press(), hang()))()",
        "type('Doomed', (), {'__del__': lambda _: (press(), hang())})()",
    ],
)
def test_where_an_exception_would_be_lost(place):
    assert run(f"exit_on_interrupt(); {place}") == (130, "", "")


def test_a_listener_gets_the_first_and_the_second_exits():
    script = """
exit_on_interrupt()
heard = threading.Event()
with listening(heard.set):
    press(), heard.wait(), print("heard", flush=True), press(), hang()
"""
    assert run(script) == (130, "heard\n", "")


@pytest.mark.parametrize(
    ("moment", "kept"),
    [
        ("os.fsync = lambda _: (press(), hang())", "old\n"),
        ("move = Path.replace; Path.replace = lambda *paths: (move(*paths), press())", "new\n"),
    ],
)
def test_files_change_together_or_not_at_all(tmp_path, moment, kept):
    for name in "ab":
        (tmp_path / name).write_text("old\n")
    script = f"""
from pathlib import Path
from mcbrl_ppl._support.disk import replacing_together, write_lines
exit_on_interrupt()
with replacing_together():
    write_lines("a", ["new"])
    {moment}
    write_lines("b", ["new"])
hang()
"""
    assert run(script, tmp_path) == (130, "", "")
    assert [path.read_text() for path in tmp_path.iterdir()] == [kept] * 2


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("ctrl_c", ["default_int_handler", "SIG_IGN"])
def test_a_command_that_is_told_to_end_leaves_no_draft(tmp_path, name, ctrl_c):
    (tmp_path / "a").write_text("old\n")
    script = f"""
from mcbrl_ppl._support.disk import write_lines
signal.signal(signal.SIGINT, signal.{ctrl_c}), signal.signal(signal.{name}, signal.SIG_DFL)
exit_on_interrupt()
os.fsync = lambda _: (os.kill(os.getpid(), signal.{name}), hang())
with listening(hang):
    write_lines("a", ["new"])
"""
    assert run(script, tmp_path) == (128 + getattr(signal, name), "", "")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old\n"]


def test_a_program_gets_its_keyboard_interrupt_once_the_files_have_moved(tmp_path, monkeypatch):
    move = type(tmp_path).replace
    monkeypatch.setattr(
        type(tmp_path), "replace", lambda *paths: (move(*paths), signal.raise_signal(signal.SIGINT))
    )
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), replacing_together():  # noqa: PT012
        write_lines(tmp_path / "a", ["new"])
        write_lines(tmp_path / "b", ["new"])
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_workers_end_in_silence():
    script = """
from mcbrl_ppl._support.local_pool import local_pool
exit_on_interrupt()
with local_pool(1) as pool:
    assert signal.SIGINT in pool.submit(signal.pthread_sigmask, signal.SIG_BLOCK, []).result()
    print(pool.submit(os.getpid).result(), flush=True)
    pool.submit(signal.pause), press(), hang()
"""
    code, worker, errors = run(script)
    assert (code, errors) == (130, "")
    with pytest.raises(ProcessLookupError):
        os.kill(int(worker), 0)


def test_loading_the_kernels_does_not_swallow_it():
    script = """
from mcbrl_solver.running import driver
from mcbrl_solver.running import warm_up
exit_on_interrupt()
def interrupted(space, precision, memory, seed, workers, *_):
    press()
    while not workers.stopped:
        threading.Event().wait(0.01)
    os._exit(1)
driver.search, warm_up.available_cores = interrupted, lambda: 1
warm_up._load(False, False)
"""
    assert run(script) == (130, "", "")


def test_the_library_leaves_the_signal_alone_and_lists_its_names():
    script = """
import mcbrl_ppl
print(*(name for name in dir(mcbrl_ppl) if name[0] != "_"))
from mcbrl_ppl import *
assert plan is mcbrl_ppl.plan and not hasattr(mcbrl_ppl, "absent")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""
    assert run(script) == (0, " ".join(sorted(mc.__all__)) + "\n", "")
