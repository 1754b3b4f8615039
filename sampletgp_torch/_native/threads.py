"""Our own parallelism: Python threads around compiled loops, each with a serial BLAS."""

import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

import numba
import torch
from threadpoolctl import LibController

from .blas_limits import limit_blas, loaded_blas
from .deadline import check_deadline, current_deadline, until
from .pool import Team

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class _ThisThread(threading.local):
    count: int | None = None  # what `thread_count` says; set within `serial_blas`


_this_thread = _ThisThread()


def thread_count() -> int:
    """Threads for the next parallel region: torch's, within Numba's; one inside a region.

    Torch's count follows `OMP_NUM_THREADS` and `threadpool_limits`. A limit on BLAS alone is not
    meant for us: BoTorch sets one around every fit, to quieten SciPy's optimiser.
    """
    most = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return _this_thread.count or min(torch.get_num_threads(), most)


@functools.cache
def _blas() -> list[LibController]:
    """NumPy's and SciPy's. Where those are their own, CHOLMOD's keeps its threads."""
    found = loaded_blas()
    return [library for library in found if library.prefix == "libscipy_openblas"] or found


@contextmanager
def _with_count(count: int) -> Iterator[None]:
    outer = _this_thread.count
    try:
        _this_thread.count = count
        yield
    finally:
        _this_thread.count = outer


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on the calling thread; its idle workers would spin on the cores that we need."""
    if _this_thread.count:
        yield
        return
    # The count is read first, because limiting a BLAS that runs on OpenMP lowers torch's too.
    with _with_count(thread_count()), limit_blas(_blas(), 1):
        yield


def threaded_blas() -> AbstractContextManager[None]:
    """For large single calls: let BLAS use its own threads, but no more than we would."""
    return limit_blas(_blas(), thread_count())


def parallel_map(
    function: Callable[[_Task], _Result],
    tasks: Sequence[_Task],
    *,
    parallel: bool = True,
    call_off: Callable[[], None] | None = None,
) -> list[_Result]:
    """Apply `function` to every task, on all threads if `parallel`; results keep their order.

    An error, Ctrl-C or `OutOfTime` is raised once the running tasks have ended, so a task should
    take well under a second. Longer ones need `call_off`, which makes them end early; the caller
    then leaves them to others, because in compiled code it sees neither Ctrl-C nor the clock.
    """
    deadline = current_deadline()
    must_watch = deadline < math.inf or threading.current_thread() is threading.main_thread()
    only_wait = call_off is not None and must_watch

    def run(task: _Task) -> _Result:
        check_deadline()
        return function(task)

    with serial_blas():
        count = min(thread_count() if parallel else 1, len(tasks))
        if count == 0 or (count == 1 and not only_wait):
            return [run(task) for task in tasks]
        queue = iter(list(enumerate(tasks)))
        results: dict[int, _Result] = {}

        def drain(failed: Callable[[], bool]) -> None:
            # Some BLAS libraries have a count for each thread, so each sets its own limit.
            with _with_count(1), limit_blas(_blas(), 1), until(deadline):
                for index, task in queue:
                    if failed():
                        return
                    results[index] = run(task)

        Team(drain, call_off).run(count, only_wait)
    return [results[index] for index in range(len(tasks))]


def spans(count: int, size: int, start: int = 0) -> list[slice]:
    """Cut `range(start, start + count)` into slices of at most `size` (and at least 1)."""
    size = max(size, 1)
    stop = start + count
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def shares(count: int, start: int = 0, least: int = 1) -> list[slice]:
    """Cut the same range into enough slices to balance the threads, of `least` items or more."""
    return spans(count, max(least, -(-count // (4 * thread_count()))), start)
