"""Counters and flags through which compiled loops on several threads share out work."""

import ctypes
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from .compile import compiled, intrinsic
from .types import Ints

if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
binding.add_symbol("sampletgp_yield", ctypes.cast(_system_yield, ctypes.c_void_p).value)


@intrinsic
def _yield_thread(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(32), [])
        function = cgutils.get_or_insert_function(builder.module, prototype, "sampletgp_yield")
        return builder.call(function, [])

    return types.int32(), generate


@intrinsic
def fetch_add(typing_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """`fetch_add(counters, index, amount)` adds atomically and returns the earlier value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(counters)(context, builder, arguments[0])
        pointer = cgutils.get_item_pointer(context, builder, counters, array, [arguments[1]])
        return builder.atomic_rmw("add", pointer, arguments[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), generate


@compiled
def called_off(flags: Ints) -> bool:
    """Whether the last flag is set, which asks all threads to stop."""
    return fetch_add(flags, len(flags) - 1, 0) != 0


@compiled
def wait_for(flags: Ints, index: int) -> bool:
    """Wait until another thread sets `flags[index]`; false if the work is called off."""
    while not called_off(flags):
        if fetch_add(flags, index, 0):
            return True
        _yield_thread()
    return False
