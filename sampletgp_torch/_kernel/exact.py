"""Exact kernel matrices and their products, a cache-sized tile at a time."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._native.threads import parallel_map, spans
from .._native.types import Floats
from .function import KernelFunction

TILE_ENTRIES = 2**17  # A tile takes 1 MB, about the size of an L2 cache.
_TILE_COLUMNS = 2048  # This leaves 64 rows to share the cost of reading each column's point.


def exact_matrix(kernel: KernelFunction, left: Floats, right: Floats) -> Floats:
    """The dense `(n, k)` matrix of `(n, d)` against `(k, d)` points."""
    out = np.empty((len(left), len(right)))

    def fill(rows: slice, columns: slice) -> None:
        out[rows, columns] = kernel.blocks(left[None, rows], right[None, columns])[0]

    _map_tiles(kernel, fill, len(left), len(right))
    return out


def exact_product(kernel: KernelFunction, left: Floats, right: Floats, rhs: Floats) -> Floats:
    """`k(left, right) rhs`: `(n, d)`, `(k, d)` and `(k, c)` to `(n, c)`."""
    out = np.zeros((len(left), rhs.shape[1]))

    def multiply(task: tuple[slice, list[slice]]) -> Floats:
        r, band = task
        return sum(kernel.blocks(left[None, r], right[None, c])[0] @ rhs[c] for c in band)  # type: ignore[return-value]

    rows, columns = _tiling(len(left), len(right))
    # With few rows, the columns are split too, so that the threads get about eight tasks.
    bands = [columns[part] for part in spans(len(columns), -(-len(columns) * len(rows) // 8))]
    tasks = [(r, band) for r in rows for band in bands]
    parts = parallel_map(multiply, tasks, parallel=kernel.releases_gil)
    for (r, _), part in zip(tasks, parts, strict=True):
        out[r] += part
    return out


def exact_pull_back(kernel: KernelFunction, left: Floats, right: Floats, weights: Floats) -> Floats:
    """`(P,)` gradient of `sum(weights * k(left, right))` for non-empty `(n, k)` weights."""

    def pull(r: slice, c: slice) -> Floats:
        return kernel.pull_back(left[None, r], right[None, c], weights[None, r, c])

    return np.sum(_map_tiles(kernel, pull, len(left), len(right)), axis=0)


def exact_pull_back_left(
    kernel: KernelFunction, left: Floats, right: Floats, weights: Floats
) -> Floats:
    """`(n, d)` gradient of the same sum in `left`."""

    def pull(r: slice, c: slice) -> tuple[slice, Floats]:
        return r, kernel.pull_back_left(left[None, r], right[None, c], weights[None, r, c])[0]

    out = np.zeros(left.shape)
    for rows, part in _map_tiles(kernel, pull, len(left), len(right)):
        out[rows] += part
    return out


def _map_tiles(kernel: KernelFunction, function: Callable[..., Any], *shape: int) -> list[Any]:
    """`function(rows, columns)` for each tile of a matrix, in order."""
    tiles = list(itertools.product(*_tiling(*shape)))
    return parallel_map(lambda tile: function(*tile), tiles, parallel=kernel.releases_gil)


def _tiling(num_rows: int, num_columns: int) -> tuple[list[slice], list[slice]]:
    width = max(1, min(num_columns, max(_TILE_COLUMNS, TILE_ENTRIES // max(num_rows, 1))))
    return spans(num_rows, TILE_ENTRIES // width), spans(num_columns, width)
