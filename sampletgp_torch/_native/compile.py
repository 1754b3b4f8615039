"""Numba settings shared by all compiled loops."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numba.extending
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from .cache import cache_for, stamp_module

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # needed only to pass a loop as an argument
}

stamp_module(globals())  # a change of these settings outdates every loop


class _Loop(CPUDispatcher):
    """What `numba.njit` returns, but with our cache, and with Ctrl-C reported as such."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions={"nopython": True, **_OPTIONS})
        self._cache = cache_for(function)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _collector_paused():
            try:
                return super().compile(sig)
            finally:
                self._cache.release()

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Type a call from another loop. Numba would compile anew for each constant argument."""
        kws = {name: numba.types.unliteral(kind) for name, kind in dict(kws).items()}
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().__call__(*arguments, **keywords)
        except SystemError as error:
            # Numba runs Python code to return an array, and overlooks what a signal raises there.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes so many objects that walking them, and torch's, took a seventh of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the machine code on disk where that is possible."""
    return _Loop(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each caller, so that a loop around the call can vectorise."""
    stamp_module(function.__globals__)
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation in LLVM code; callers leave out the typing context."""
    stamp_module(definition.__globals__)
    return numba.extending.intrinsic(definition)
