"""CPU time without Numba's compiling, and a limit on it."""

import contextlib
import signal
import time

from numba.core import event

_TICK = 0.2  # CPU seconds between two looks at the limit


class CutOff(KeyboardInterrupt):
    """The limit has passed. The package lets Ctrl-C through, and so this too."""


class Stopwatch(event.Listener):
    """Numba holds its compiler's lock while it compiles a loop or loads one from the cache."""

    def __init__(self):
        self._depth, self._counted, self._since = 0, 0.0, time.process_time()

    @property
    def seconds(self):
        return self._counted + (0 if self._depth else time.process_time() - self._since)

    def on_start(self, event):
        self._counted = self.seconds
        self._depth += 1

    def on_end(self, event):
        self._since = time.process_time()
        self._depth -= 1


@contextlib.contextmanager
def stopwatch(limit):
    """Gives a running `Stopwatch`, and raises `CutOff` after `limit` of its seconds."""
    watch = Stopwatch()

    def look(*_):
        nonlocal limit
        if watch.seconds > limit:
            limit += 1  # time to clean up
            raise CutOff

    previous = signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, _TICK, _TICK)
    try:
        with event.install_listener("numba:compiler_lock", watch):
            yield watch
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
