"""Refusing an allocation before it is made, and giving memory back."""

import ctypes
import gc
import sys

import numpy as np
import psutil

from .cgroups import room_in_cgroups
from .types import Floats

_UNCHECKED_BYTES = 5e7  # asking the system takes longer than filling this much
_TIGHT_SHARE = 0.5  # of the free memory; only a larger request is worth a garbage collection


def free_memory() -> float:
    """Bytes left under the tightest of the machine's, the container's and the process's limits."""
    free = [psutil.virtual_memory().available, *room_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        usage = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            if (cap := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                free.append(cap - taken)
    return float(min(free))


def require_memory(needed: float, max_memory: float | None, purpose: str) -> None:
    """Raise `MemoryError` unless `needed` bytes fit in `max_memory`, by default what is free."""
    if max_memory is None and needed < _UNCHECKED_BYTES:
        return
    allowed = _free_memory_for(needed) if max_memory is None else max_memory
    if needed > allowed:
        limit = "is free" if max_memory is None else "is allowed by Compression(max_memory=...)"
        raise MemoryError(
            f"{purpose} needs about {needed / 1e9:.3g} GB, but {allowed / 1e9:.3g} GB {limit}. "
            "Allow more memory, raise Compression(tolerance=...) or the lower bound on the noise, "
            "use fewer points, or use an approximation such as SVGP or Vecchia's."
        )


def keep_first(array: Floats, count: int) -> Floats:
    """`array[:count]`, with the rest freed in place, where a copy would need room for both.

    `array` is a C-ordered view of a flat array. No other view of that may be used afterwards.
    """
    memory, shape = array.base, (count, *array.shape[1:])
    assert isinstance(memory, np.ndarray)
    skip = (array.ctypes.data - memory.ctypes.data) // array.itemsize if array.size else 0
    memory.resize(skip + array[:count].size, refcheck=False)
    return memory[skip:].reshape(shape)


def trim_heap() -> None:
    """Return the holes in glibc's heap to the system; other allocators need no telling."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _free_memory_for(needed: float) -> float:
    """Every GPyTorch module is a reference cycle, so a discarded model may still hold a factor."""
    free = free_memory()
    if needed > _TIGHT_SHARE * free and gc.collect():
        return free_memory()
    return free
