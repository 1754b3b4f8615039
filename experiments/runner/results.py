"""The results file: one row per method, size and seed, saved after each."""

import importlib.metadata
import json
import os
import platform
import shutil
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

import sampletgp_torch

from ..errors import InputError
from .isolate import Status

_PACKAGES = (
    *("torch", "gpytorch", "botorch", "numpy", "scipy", "numba"),
    *("gpboost", "celerite2", "fmca", "scikit-sparse"),
)
_THREADING = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_WAIT_POLICY", "GOMP_SPINCOUNT")


@dataclass(frozen=True)
class Row:
    """`fingerprint` hashes the settings and data behind the row, and tells when it is stale."""

    method: str
    size: int
    seed: int
    fingerprint: str
    status: Status
    message: str
    warnings: list[str]
    values: dict[str, Any]
    limits: dict[str, float]
    environment: dict[str, Any]

    @property
    def key(self) -> tuple[str, int, int]:
        return self.method, self.size, self.seed

    @property
    def disturbed(self) -> bool:
        """Whether other programs took over a quarter of the machine while this row was timed."""
        timed = self.status in ("ok", "timeout")
        return timed and self.values["other_load"] > self.environment["cores"] / 4


class Results:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._path = directory / "results.json"
        try:
            stored = json.loads(self._path.read_text("utf-8")) if self._path.exists() else []
            self._rows = {row.key: row for row in (Row(**fields) for fields in stored)}
        except (ValueError, TypeError) as error:
            raise InputError(f"{self._path} is damaged ({error}). Delete it to restart.") from error

    def get(self, method: str, size: int, seed: int) -> Row | None:
        return self._rows.get((method, size, seed))

    def put(self, row: Row, arrays: dict[str, NDArray]) -> None:
        self.directory.mkdir(parents=True, exist_ok=True)
        if arrays:
            self._array_path(row).parent.mkdir(exist_ok=True)
            np.savez_compressed(self._array_path(row), allow_pickle=False, **arrays)
        self._rows[row.key] = row
        self._save()

    def discard(self, keys: Iterable[tuple[str, int, int]]) -> None:
        dropped = [self._rows.pop(key) for key in keys if key in self._rows]
        if dropped:
            self._save()

    def exists(self) -> bool:
        return self._path.exists()

    def rows(self) -> list[Row]:
        return list(self._rows.values())

    def replace_with(self, other: "Results", rows: Iterable[Row]) -> None:
        """Hold copies of these rows of `other`, with their arrays, and nothing else."""
        kept = {row.key: row for row in rows}
        self.directory.mkdir(parents=True, exist_ok=True)
        for row in kept.values():
            if other._array_path(row).exists():
                self._array_path(row).parent.mkdir(exist_ok=True)
                shutil.copyfile(other._array_path(row), self._array_path(row))
        dropped = [row for key, row in self._rows.items() if key not in kept]
        self._rows = kept
        self._save()
        for row in dropped:
            self._array_path(row).unlink(missing_ok=True)

    def _save(self) -> None:
        draft = self._path.with_suffix(".tmp")
        lines = ",\n".join(json.dumps(asdict(row)) for row in self._rows.values())
        draft.write_text(f"[\n{lines}\n]\n", "utf-8")
        draft.replace(self._path)  # an interrupt leaves the old file or the new, never half of one

    def arrays(self, row: Row) -> dict[str, NDArray]:
        with np.load(self._array_path(row)) as stored:
            return dict(stored)

    def _array_path(self, row: Row) -> Path:
        return self.directory / "arrays" / f"{row.method}-{row.size}-{row.seed}.npz"


def describe_environment() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "sampletgp_torch": sampletgp_torch.__version__}
    for package in _PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return {
        "processor": _processor(),
        "cores": len(os.sched_getaffinity(0)) if platform.system() == "Linux" else os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions,
        "threading": {name: os.environ[name] for name in _THREADING if name in os.environ},
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
