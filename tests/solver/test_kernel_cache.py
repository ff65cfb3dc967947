import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from mcbrl_ppl._support import progress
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
