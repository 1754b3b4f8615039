"""Kernel values between many pairs of skeletons, through a buffer that stays in the cache."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kernel.function import KernelFunction
from .._kernel.tiled import kernel_tiles, pull_back_tiles
from .._native.compile import compiled
from .._native.progress import run_in_order
from .._native.registers import new_tiles
from .._native.types import Floats, Ints
from .clusters import Clusters

# Tiles evaluated at once. They take 1 MB, the L2 cache of one core.
BUFFER = 2048
# Tiles in one thread's task: two milliseconds, against some tens of microseconds of Python.
TASK = 8 * BUFFER


class SkeletonLayout(NamedTuple):
    """The `(skeletons,)` arrays of `Skeletons` that the loops over blocks need."""

    size: Ints
    point_start: Ints
    multipole_start: Ints


class Scratch(threading.local):
    """Each thread's reusable buffers, by name, since memory fresh from the system is slow."""

    def tiles(self, name: str, count: int, allocate: Callable[[int], Floats] = new_tiles) -> Floats:
        """`(count, 8, 8)` with any content."""
        if name not in vars(self) or len(vars(self)[name]) < count:
            self.release(name)
            vars(self)[name] = allocate(count + count // 4)
        return vars(self)[name][:count]

    def release(self, name: str) -> None:
        vars(self).pop(name, None)


@dataclass(frozen=True, eq=False)
class BlockEvaluator:
    """Evaluates one kernel, and its gradient, between the points of pairs of skeletons.

    In all methods `pairs` are `(n, 2)` skeletons, and a pair whose first entry is negative is
    skipped. The tiles of one pair are consecutive, row by row.
    """

    kernel: KernelFunction
    skeleton_points: Floats
    layout: SkeletonLayout
    scratch: Scratch
    max_memory: float | None
    shows_progress: bool

    @classmethod
    def of(
        cls,
        kernel: KernelFunction,
        clusters: Clusters,
        max_memory: float | None,
        shows_progress: bool,
    ) -> "BlockEvaluator":
        skeletons = clusters.skeletons
        layout = SkeletonLayout(skeletons.size, skeletons.point_start, skeletons.multipole_start)
        return cls(kernel, clusters.skeleton_points, layout, Scratch(), max_memory, shows_progress)

    def values(self, pairs: np.ndarray) -> Iterator[tuple[slice, Floats]]:
        """Slices of the pairs with their kernel values, which the next slice overwrites."""
        buffer = self.scratch.tiles("values", BUFFER)
        for run, rows, columns in self.runs(pairs):
            kernel_tiles(self.kernel, self.skeleton_points, rows, columns, buffer)
            yield run, buffer

    def pull_back(self, pairs: np.ndarray, fill: Callable[[slice, Floats], None]) -> Floats | float:
        """`(P,)` gradient of the values' sum, with the weights that `fill(run, tiles)` writes."""
        buffer = self.scratch.tiles("values", BUFFER)
        gradient: Floats | float = 0.0
        for run, rows, columns in self.runs(pairs):
            fill(run, buffer)
            gradient += pull_back_tiles(self.kernel, self.skeleton_points, rows, columns, buffer)
        return gradient

    def run(
        self,
        label: str,
        function: Callable[[Any], Any],
        tasks: Sequence[Any],
        consume: Callable[[Any], object] | None = None,
    ) -> None:
        """`run_in_order` for tasks that call the kernel."""
        shown = label if self.shows_progress else None
        run_in_order(function, tasks, consume, parallel=self.kernel.releases_gil, label=shown)

    def runs(self, pairs: np.ndarray, most: int = BUFFER) -> Iterator[tuple[slice, Ints, Ints]]:
        """Slices of the pairs with at most so many tiles, and the rows and columns of those."""
        tiles = np.empty((2, most), np.int64)
        start = 0
        while start < len(pairs):
            stop, count = _list_tiles(self.layout, pairs, start, tiles)
            yield slice(start, stop), tiles[0, :count], tiles[1, :count]
            start = stop


def tile_counts(size: Ints, pairs: np.ndarray) -> Ints:
    """`(n,)` tiles of each pair."""
    return np.where(pairs[:, 0] >= 0, size.take(pairs, mode="clip").prod(axis=1), 0)


def runs_of(work: np.ndarray, least: float = TASK) -> list[slice]:
    """Cut items with this `(n,)` work into consecutive slices of about `least` work each."""
    before = (np.cumsum(work) - work) // least
    edges = [*np.flatnonzero(np.diff(before, prepend=-1)).tolist(), len(work)]
    return [slice(edges[k], edges[k + 1]) for k in range(len(edges) - 1)]


@compiled
def _list_tiles(
    layout: SkeletonLayout, pairs: np.ndarray, start: int, tiles: Ints
) -> tuple[int, int]:
    count = 0
    for n in range(start, len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        if a < 0:
            continue
        if count + layout.size[a] * layout.size[b] > tiles.shape[1]:
            return n, count
        for i in range(layout.size[a]):
            for j in range(layout.size[b]):
                tiles[0, count] = layout.point_start[a] + i
                tiles[1, count] = layout.point_start[b] + j
                count += 1
    return len(pairs), count
