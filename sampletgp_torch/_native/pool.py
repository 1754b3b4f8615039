"""Helper threads, and running one function on several of them.

`ThreadPoolExecutor` does not serve: it refuses work once the main thread has ended, and Ctrl-C
during `submit` loses track of the job. Here every step that Ctrl-C can reach may be repeated.
"""

import contextlib
import os
import queue
import threading
from collections.abc import Callable
from functools import partial

from .deadline import check_deadline

_WAKE_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait


class _Pool:
    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._size = 0

    def grow_to(self, size: int) -> None:
        while self._size < size:
            threading.Thread(target=self._serve, name="sampletgp", daemon=True).start()
            self._size += 1

    def _serve(self) -> None:
        while True:
            self.jobs.get()()


_pools: dict[int, _Pool] = {}  # by process, since a forked child inherits no threads


class Team:
    """Threads that each call `work` once, which must be able to finish the job on its own.

    Args:
        work: Is given a function that tells whether another thread has failed.
        call_off: Is called when a thread fails, on Ctrl-C, or at the deadline.
    """

    def __init__(
        self, work: Callable[[Callable[[], bool]], None], call_off: Callable[[], None] | None
    ) -> None:
        self._work = work
        self._call_off = call_off
        self._errors: list[BaseException] = []
        self._ended: queue.SimpleQueue[None] = queue.SimpleQueue()

    def run(self, count: int, only_wait: bool) -> None:
        """Use `count` threads, the caller among them unless `only_wait`; raise the first error."""
        # A helper holds its seat while it works. The caller takes all seats in the end, which
        # waits for those at work and turns away those still queued behind another team.
        seats = [threading.RLock() for _ in range(count if only_wait else count - 1)]
        try:
            pool = _pools.setdefault(os.getpid(), _Pool())
            pool.grow_to(count)
            for seat in seats:
                pool.jobs.put(partial(self._help, seat))
            if only_wait:
                self._wait_for_a_helper()
            else:
                self._work(self._failed)
            _take(seats)
        except BaseException as error:
            self._fail(error)
            _take(seats)
            self._errors.clear()
            raise
        if self._errors:
            del self._errors[1:]
            raise self._errors.pop()  # kept, its traceback would hold the arrays in a cycle

    def _help(self, seat: threading.RLock) -> None:
        if not seat.acquire(blocking=False):
            return
        try:
            self._work(self._failed)
        except BaseException as error:
            self._fail(error)
        finally:
            seat.release()
            self._ended.put(None)

    def _wait_for_a_helper(self) -> None:
        while True:
            with contextlib.suppress(queue.Empty):
                return self._ended.get(timeout=_WAKE_SECONDS)
            check_deadline()

    def _failed(self) -> bool:
        return bool(self._errors)

    def _fail(self, error: BaseException) -> None:
        self._errors.append(error)
        if self._call_off:
            self._call_off()


def _take(seats: list[threading.RLock]) -> None:
    for seat in seats:
        while not seat.acquire(timeout=_WAKE_SECONDS):
            pass
