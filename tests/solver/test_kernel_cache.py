import errno
import importlib
import inspect
import re
import shutil
import sys
from pathlib import Path

import numba
import pytest
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from mcbrl_ppl._support import progress
from mcbrl_solver.base import jit
from mcbrl_solver.base.jit import kernel


def double(number):
    return 2 * number


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def is_loaded_from_disk(number=21):
    compiled = kernel(double)
    assert compiled(number) == 2 * number
    return bool(compiled.stats.cache_hits)


def fill_the_disk(monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, step, fail)


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_failed_write_only_costs_a_compilation(monkeypatch, step):
    fill_the_disk(monkeypatch, step)
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, False]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda data: b""),
        ("*.nbi", lambda data: data[:-20]),
        ("*.nbc", lambda data: data[:-20]),
        ("*.nbc", lambda data: data[:1000] + b"\xcc" * 200 + data[1200:]),
    ],
)
def test_a_damaged_file_is_written_again(tmp_path, pattern, damage):
    is_loaded_from_disk()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded_from_disk(), is_loaded_from_disk()] == [False, True]


def test_an_index_that_names_another_entry_is_not_believed(tmp_path, monkeypatch):
    is_loaded_from_disk(21)
    next(tmp_path.rglob("*.nbi")).unlink()
    fill_the_disk(monkeypatch, "_save_data")
    assert [is_loaded_from_disk(0.25), is_loaded_from_disk(0.25)] == [False, False]


def test_a_first_run_says_that_it_is_compiling(capsys, monkeypatch):
    for is_first in (True, False):
        monkeypatch.setattr(progress, "_NOTICES", ["Compiling"])
        with progress.progress_setting(True), progress.progress_bar("Solving"):
            is_loaded_from_disk()
        assert ("Compiling" in capsys.readouterr().err) == is_first


KERNEL = """
from toy_solver.base.jit import kernel
from toy_solver.tuning import FACTOR

@kernel
def scaled(number):
    return FACTOR * number
"""


def install(place, factor, form):
    """A small package with our own `base`, whose kernel reads a constant from another file."""
    package = place / "source" / "toy_solver"
    (package / "base").mkdir(parents=True, exist_ok=True)
    for path in Path(jit.__file__).parent.glob("*.py"):
        (package / "base" / path.name).write_text(
            path.read_text("utf-8").replace("mcbrl_solver", "toy_solver"), "utf-8"
        )
    for name, text in {"__init__": "", "kernels": KERNEL, "tuning": f"FACTOR = {factor}"}.items():
        (package / f"{name}.py").write_text(text)
    if form == "read-only":  # permissions do not bind root, but a file in the cache's place does
        (package / "__pycache__").touch()
    if form == "zipped":
        return shutil.make_archive(place / "packed", "zip", package.parent)
    return str(package.parent)


@pytest.mark.parametrize("form", ["folder", "read-only", "zipped"])
def test_an_upgrade_of_another_file_compiles_a_kernel_again(tmp_path, monkeypatch, form):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    found = []
    for factor in (2, 2, 3, 3):
        monkeypatch.syspath_prepend(install(tmp_path, factor, form))
        try:
            scaled = importlib.import_module("toy_solver.kernels").scaled
            found.append((scaled(10), bool(scaled.stats.cache_hits)))
        finally:
            for name in [name for name in sys.modules if name.startswith("toy_solver")]:
                del sys.modules[name]
    assert found == [(20, False), (20, True), (30, False), (30, True)]


def test_the_private_parts_of_numba_are_as_we_use_them():
    def arguments(function):
        return len(inspect.signature(function).parameters) - 1

    advice = "Numba's private cache has changed. Adapt mcbrl_solver/base/jit.py to it."
    methods = {
        FunctionCache: {"__init__": 1, "load_overload": 2, "save_overload": 2},
        IndexDataCacheFile: {"__init__": 3, "save": 2, "load": 1, "_dump": 1, "_load_index": 0},
        JITCodeLibrary: {"add_ir_module": 1, "_optimize_final_module": 0},
        Compiler: {"compile_extra": 1},
    }
    for owner, counts in methods.items():
        found = {name: arguments(getattr(owner, name)) for name in counts if hasattr(owner, name)}
        assert found == counts, advice
    assert isinstance(vars(numba.njit(cache=True)(double)).get("_cache"), FunctionCache), advice
    files = vars(vars(kernel(double))["_cache"]).get("_cache_file")
    assert jit._STAMP in getattr(files, "_source_stamp", ()), advice
    assert all(hasattr(numba.config, name) for name in jit._SETTINGS), advice


def test_only_one_file_uses_the_private_parts_of_numba():
    private = re.compile(r"numba\.(core|np|misc|cpython)|\b_nrt\b|\._cache\b|njit\(")
    packages = Path(jit.__file__).parents[1], Path(progress.__file__).parents[1]
    paths = [path for package in packages for path in package.rglob("*.py")]
    assert [path.name for path in paths if private.search(path.read_text("utf-8"))] == ["jit.py"]
