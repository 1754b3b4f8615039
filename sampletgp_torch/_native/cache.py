"""Machine code on disk, filed under the content of all that went into it.

Numba copies a function's callees and constants into its machine code, but looks only at the
function's own file to tell whether that code is stale.
"""

import contextlib
import hashlib
import inspect
import io
import numbers
import os
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import BaseFileLock, FileLock
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_stamps: dict[str, str] = {}  # by module, for those that hold compiled code
_first_warning = threading.Lock()  # taken once and never released
# Seconds to wait for another process, which may be suspended. A loop compiles in a few.
_PATIENCE = 30.0
_SEAL = b"\nsampletgp_torch sha256 "  # between a file's pickles and their digest


def stamp_module(namespace: dict[str, Any]) -> str:
    """Digest a module's file and what compiled code could take from its imports, and note it.

    Call it while the module is being imported: later, its file may be a newer release's.
    """
    module = namespace["__name__"]
    _stamps.pop(module, None)
    digest = hashlib.sha256(namespace["__loader__"].get_data(namespace["__file__"]))
    for name, value in namespace.items():
        if not name.startswith("__"):
            digest.update(_fingerprint(value).encode())
    _stamps[module] = digest.hexdigest()[:16]
    return _stamps[module]


def _fingerprint(value: Any) -> str:
    """A constant's value; otherwise the stamp of the defining module, and a tuple type's fields."""
    if isinstance(value, numbers.Number | str):
        return repr(value)
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, tuple):
        return repr([_fingerprint(item) for item in value])
    module = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
    fields = getattr(value, "_fields", ()) if inspect.isclass(value) else ()
    return _stamps.get(module, "") + " ".join(fields)


def cache_for(function: Callable[..., Any]) -> "_StampedCache | _NoCache":
    """The cache of one compiled function, in the folder that Numba chooses."""
    stamp = stamp_module(function.__globals__)
    try:
        return _StampedCache(function, stamp)
    except RuntimeError:  # Numba found no writable folder
        return _NoCache()


class _SealedFiles(IndexDataCacheFile):
    """Numba's index and data files, each ending in a digest. A damaged file counts as missing.

    Damaged machine code could crash or miscalculate. A file without a digest is from an earlier
    release, or is cut short and fails to unpickle.
    """

    @contextlib.contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + _SEAL + hashlib.sha256(content.getvalue()).digest())

    def _load_index(self) -> dict[Any, str]:
        with contextlib.suppress(Exception):  # unpickling may raise anything
            if _is_whole(self._index_path):
                return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        with contextlib.suppress(Exception):
            if _is_whole(self._data_path(name)):
                return super()._load_data(name)
        return None

    def _data_name(self, number: int) -> str:
        """Never used before, so that a new index cannot point at another signature's old code."""
        return super()._data_name(uuid.uuid4().int >> 80)


def _is_whole(path: str) -> bool:
    content, seal, digest = Path(path).read_bytes().rpartition(_SEAL)
    return not seal or hashlib.sha256(content).digest() == digest


class _StampedCache(FunctionCache):
    """Names its files by the stamp, so that not even a half-finished save leads to old code.

    A process that finds no code claims the function until `release`. Others then wait and load its
    result, where they would have compiled too, and perhaps saved two signatures under one name.
    Callers are claimed before their callees, so no two processes wait for each other.
    """

    def __init__(self, function: Callable[..., Any], stamp: str) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{stamp}"
        self._cache_file = _SealedFiles(self.cache_path, name, stamp)
        self._lock_file = os.path.join(self.cache_path, f"{name}.lock")
        self._claims: list[BaseFileLock] = []

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := self._load(sig, target_context)) is not None:
            return found
        _require_jit()
        # After a timeout, or on a file system without locks, compile unclaimed.
        with contextlib.suppress(OSError, NotImplementedError):
            claim = FileLock(self._lock_file)  # a new one: none may be inherited across a fork
            claim.acquire(_PATIENCE)
            self._claims.append(claim)
        return self._load(sig, target_context)

    def release(self) -> None:
        while self._claims:
            self._claims.pop().release()

    def _load(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except OSError:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            _warn_once()


class _NoCache(NullCache):
    """Warns at the first compilation, as importing alone costs nothing."""

    def load_overload(self, sig: Any, target_context: Any) -> None:
        _require_jit()
        _warn_once()

    def release(self) -> None:
        pass


def _require_jit() -> None:
    """The loops use LLVM intrinsics, so they have no form in plain Python."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError(
            "sampletgp_torch must compile its loops, but NUMBA_DISABLE_JIT is set. Unset it, or "
            "run once without it, which fills the compile cache."
        )


def _warn_once() -> None:
    if _first_warning.acquire(blocking=False):
        warnings.warn(
            "sampletgp_torch cannot write its compiled loops to disk, so every process compiles "
            "them again, which takes about a minute. Set NUMBA_CACHE_DIR to a writable folder.",
            RuntimeWarning,
            stacklevel=2,
        )
