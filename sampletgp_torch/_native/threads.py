"""Our own parallelism: Python threads around compiled loops, each with a serial BLAS."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_worker = threading.local()


def thread_count() -> int:
    """Threads for the next parallel region: `NUMBA_NUM_THREADS`, or one inside a region."""
    return 1 if getattr(_worker, "busy", False) else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="sampletgp")


@functools.cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's. Where those are their own, CHOLMOD's keeps its threads."""
    found = ThreadpoolController().select(user_api="blas")
    bundled = found.select(prefix="libscipy_openblas")
    return bundled if len(bundled) else found


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on the calling thread; its idle workers would spin on the cores that we need."""
    if getattr(_worker, "serial", False):
        yield
        return
    _worker.serial = True
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _worker.serial = False


def parallel_map(
    function: Callable[[_Task], _Result], tasks: Sequence[_Task], *, parallel: bool = True
) -> list[_Result]:
    """Apply `function` to every task, on all threads if `parallel`; results keep their order."""
    if not parallel or len(tasks) < 2:
        with serial_blas():
            return [function(task) for task in tasks]
    results: dict[int, _Result] = {}
    queue = iter(list(enumerate(tasks)))
    failed = threading.Event()

    def drain() -> None:
        was_busy = getattr(_worker, "busy", False)
        _worker.busy = _worker.serial = True
        try:
            for index, task in queue:
                if failed.is_set():
                    return
                results[index] = function(task)
        except BaseException:
            failed.set()
            raise
        finally:
            _worker.busy = was_busy

    with serial_blas():
        helpers = [
            _pool(os.getpid()).submit(drain) for _ in range(min(thread_count(), len(tasks)) - 1)
        ]
        try:
            drain()
        finally:
            wait(helpers)
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(len(tasks))]


def spans(count: int, size: int, start: int = 0) -> list[slice]:
    """Cut `range(start, start + count)` into slices of at most `size` (and at least 1)."""
    size, stop = max(size, 1), start + count
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def shares(count: int, start: int = 0, least: int = 1) -> list[slice]:
    """Cut the same range into enough slices to balance the threads, of `least` items or more."""
    return spans(count, max(least, -(-count // (4 * thread_count()))), start)
