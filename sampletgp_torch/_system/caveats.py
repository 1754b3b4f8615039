"""Warnings about a result's accuracy, which wait until it is known whether the result is kept.

`warnings.catch_warnings` could hold them back too, but it acts on all threads at once.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from linear_operator.utils.warnings import NumericalWarning

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(*messages: str) -> None:
    """Give each as a `NumericalWarning`, or add it to the list of the innermost `held` block."""
    if (waiting := _held.get()) is not None:
        waiting.extend(messages)
        return
    for message in messages:
        warnings.warn(message, NumericalWarning, stacklevel=2)


@contextmanager
def held() -> Iterator[list[str]]:
    """Collects this thread's messages. If the result is kept, pass them to `warn` afterwards."""
    waiting: list[str] = []
    token = _held.set(waiting)
    try:
        yield waiting
    finally:
        _held.reset(token)
