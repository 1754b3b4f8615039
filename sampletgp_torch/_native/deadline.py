"""A time limit for the work of the calling thread, which long loops check between their tasks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The work would overrun its time limit. Like Ctrl-C, it leaves all caches valid."""


def current_deadline() -> float:
    """On the clock of `time.perf_counter`; infinite if there is none."""
    return _deadline.get()


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within the block, `check_deadline` raises after this time, or after an earlier outer one."""
    token = _deadline.set(min(deadline, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    deadline = _deadline.get()
    if deadline < math.inf and perf_counter() > deadline:
        raise OutOfTime
