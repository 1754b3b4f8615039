"""Lowering BLAS's thread count for a while, from any number of threads at once.

Most libraries have one count for the whole process, so threads that each save and restore it
would undo each other's limits. Here the lowest limit in force holds, and the last to leave
restores the count.
"""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import LibController, ThreadpoolController

_FOUND = object()  # files the count from before the first limit
_limits: dict[tuple[str, int | None], dict[object, int]] = {}  # by library, then by holder
_locks: dict[int, threading.Lock] = {}  # by process, since a forked child may inherit a held one


def loaded_blas() -> list[LibController]:
    """The BLAS libraries in this process. The search takes milliseconds, so keep its result."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def limit_blas(libraries: Sequence[LibController], count: int) -> Iterator[None]:
    """Let each library run `count` threads at most."""
    holder = object()
    try:
        for library in libraries:
            _file_limit(library, holder, count)
        yield
    finally:
        for library in libraries:
            _file_limit(library, holder, None)


def _file_limit(library: LibController, holder: object, count: int | None) -> None:
    """Add the holder's limit, or withdraw it for `None`."""
    key = library.filepath, threading.get_ident() if _counts_per_thread(library) else None
    with _locks.setdefault(os.getpid(), threading.Lock()):
        if key not in _limits:
            _limits[key] = {_FOUND: library.num_threads or 1}
        limits = _limits[key]
        before = min(limits.values())
        if count is None:
            limits.pop(holder, None)
        else:
            limits[holder] = count
        after = min(limits.values())
        if after != before:
            # For OpenBLAS, the public setter ignores all threads but the first that called it.
            getattr(library, "_real_set_num_threads", library.set_num_threads)(after)
        if len(limits) == 1:
            del _limits[key]


def _counts_per_thread(library: LibController) -> bool:
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"
