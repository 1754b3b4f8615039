"""The cache of compiled loops, on a small package around a copy of `_native`."""

import errno
import gc
import importlib
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import numba
import pytest
from filelock import FileLock

from sampletgp_torch import _native

SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 100",
    "plain": "def describe(): return 'a'",
    "_native/leaf": """
from .compile import compiled
@compiled
def leaf(x): return x + 1
""",
    "middle": """
from ._native.compile import inlined
from ._native.leaf import leaf
@inlined
def middle(x): return 2 * leaf(x)
""",
    "top": """
from ._native.compile import compiled
from .constants import OFFSET
from .middle import middle
from .plain import describe
@compiled
def top(x): return middle(x) + OFFSET
""",
}


class Package:
    def __init__(self, root):
        self.root = root
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(_native.__file__).parent, root / "_native", ignore=ignored)
        for name, source in SOURCES.items():
            (root / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        path = self.root / f"{name}.py"
        path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")

    def forget(self):
        for name in [name for name in sys.modules if name.split(".")[0] == self.root.name]:
            del sys.modules[name]

    def load(self):
        """`top`, as a new process would find it."""
        self.forget()
        return importlib.import_module(f"{self.root.name}.top").top


@pytest.fixture
def package(tmp_path, monkeypatch):
    made = Package(tmp_path / "small_package")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # it is judged by size and second
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield made
    made.forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [("_native/leaf", "x + 1", "x + 5", 112), ("constants", "100", "200", 204)],
)
def test_a_change_in_an_imported_file_is_compiled(package, name, old, new, expected):
    assert package.load()(1) == 104
    package.edit(name, old, new)
    assert package.load()(1) == expected


def test_an_upgrade_under_a_running_process_leaves_no_stale_code(package):
    running = package.load()
    package.edit("_native/leaf", "x + 1", "x + 5")
    assert running(1) == 104
    assert package.load()(1) == 112


def test_only_what_goes_into_the_machine_code_outdates_it(package):
    package.load()(1)
    package.edit("plain", "'a'", "'b'")
    os.utime(package.root / "top.py", (0, 0))
    top = package.load()
    assert top(1) == 104
    assert top.stats.cache_hits and not top.stats.cache_misses

    package.edit("_native/compile", '"nsz"', '"nsz", "afn"')
    top = package.load()
    assert top(1) == 104
    assert top.stats.cache_misses


@pytest.mark.parametrize("from_the_start", [True, False])
def test_without_a_writable_folder_it_runs_and_says_so_once(package, monkeypatch, from_the_start):
    def refuse(*arguments, **keywords):
        raise OSError(errno.EROFS, "Read-only file system")

    loaded = None if from_the_start else package.load()
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # how Numba tries a folder
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        top = loaded or package.load()
        assert (top(1), top(0.5)) == (104, 103)
    assert len(told) == 1
    assert "NUMBA_CACHE_DIR" in str(told[0].message)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_damaged_files_are_compiled_again_and_replaced(package, tmp_path, suffix):
    def flipped(data):
        middle = len(data) // 2
        return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]

    package.load()(1)
    for damage in (flipped, lambda _: b"", lambda data: data[:200], lambda data: bytes(len(data))):
        for path in (tmp_path / "cache").rglob(f"*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        first = package.load()
        assert first(1) == 104 and first.stats.cache_misses
        second = package.load()
        assert second(1) == 104 and not second.stats.cache_misses


def test_without_the_jit_only_cached_loops_run(package, monkeypatch):
    package.load()(1)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    top = package.load()
    assert top(1) == 104
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        top(0.5)


def lock_of(loop):
    """As another process would take it."""
    return FileLock(loop._cache._lock_file, thread_local=False)


def test_what_another_process_is_compiling_is_awaited_and_loaded(package):
    first = package.load()
    first(1)
    (index,) = Path(first._cache.cache_path).glob("top.*.nbi")
    unfinished = index.rename(index.with_suffix(".hidden"))
    other = lock_of(first)
    other.acquire(0)

    def finish():
        unfinished.rename(index)
        other.release()

    top = package.load()
    threading.Timer(0.5, finish).start()
    assert top(1) == 104
    assert top.stats.cache_hits and not top.stats.cache_misses


def test_a_process_that_never_finishes_is_not_awaited_for_ever(package, monkeypatch):
    top = package.load()
    monkeypatch.setattr(sys.modules["small_package._native.cache"], "_PATIENCE", 0.1)
    with lock_of(top):
        assert top(1) == 104


def test_a_failed_compilation_frees_the_function_and_the_collector(package):
    top = package.load()
    with pytest.raises(numba.TypingError):
        top(None)
    with lock_of(top).acquire(0):
        assert gc.isenabled()


def test_constant_arguments_share_one_compilation(package):
    package.edit("middle", "2 * leaf(x)", "leaf(x) + leaf(1) + leaf(x=2)")
    assert package.load()(1) == 107
    assert len(sys.modules["small_package._native.leaf"].leaf.signatures) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_compile(package):
    top = package.load()
    child = multiprocessing.get_context("fork").Process(target=top, args=(1,))
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert top(1) == 104 and top.stats.cache_hits
