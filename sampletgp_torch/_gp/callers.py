"""Which of GPyTorch's or BoTorch's routines is calling, where they offer no hook.

They wrap our operator in their own, or look our parameters up, without a word to us. The call
stack is then the only sign of the route taken. Nothing of theirs is patched, and
tests/gp/test_routes.py fails if a name that is looked for changes.
"""

import sys
from collections.abc import Iterator
from types import FrameType


def frames() -> Iterator[FrameType]:
    """The running calls of this thread, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def called_from(*modules: str) -> bool:
    """Whether a function of one of these modules or packages is running in this thread."""
    return any(str(frame.f_globals.get("__name__")).startswith(modules) for frame in frames())
