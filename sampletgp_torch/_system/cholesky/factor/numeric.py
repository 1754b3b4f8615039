"""Supernodal Cholesky and selected inversion.

Every thread runs the same loop: take the next panel of the schedule, and pull in what it needs
from other panels as they are finished. A panel has one writer and a fixed order of updates, so
the result does not depend on the threads. Once the work is called off, each thread stops before
its next update.
"""

import numpy as np

from ...._native.atomics import called_off, fetch_add, wait_for
from ...._native.blas import cholesky, gemm, invert_triangle, times_triangle
from ...._native.compile import compiled
from ...._native.types import Floats, Ints
from .symbolic import Placement, Structure, panel_of, rows_of

_BAND = 2**16  # entries of an update that are moved at a time, so that they stay in cache


@compiled
def factor_panels(structure: Structure, values: Floats, storage: Floats, state: Ints) -> None:
    """Left-looking Cholesky into zeroed `storage`.

    `state` is `(S + 2,)` and starts at zero: whether each panel is done, then the next place in the
    schedule, then whether the work is called off.
    """
    panels, updates = structure.panels, structure.updates
    count = len(updates.schedule)
    places = np.empty(panels.first[-1], np.int64)
    scratch = np.empty(2 * _BAND)
    while True:
        turn = fetch_add(state, count, 1)
        if turn >= count or called_off(state):
            return
        t = updates.schedule[turn]
        target = panel_of(panels, storage, t)
        rows = rows_of(panels, t)
        width = target.shape[1]
        _move_tiles(structure.placement, t, values, target, True)
        for u in updates.incoming[updates.incoming_starts[t] : updates.incoming_starts[t + 1]]:
            s = updates.source[u]
            begin = updates.begin[u]
            if not wait_for(state, s):
                return
            source = panel_of(panels, storage, s)[begin:]
            _locate(rows_of(panels, s)[begin:], rows, places)
            _subtract_update(source, updates.end[u] - begin, places, target, scratch)
        if not cholesky(target[:width]):
            fetch_add(state, count + 1, 1)
            return
        # BLAS multiplies by a triangle much faster than it divides by one.
        times_triangle(target[width:], _inverse_of(target[:width]), True)
        fetch_add(state, t, 1)


@compiled
def invert_panels(structure: Structure, values: Floats, storage: Floats, state: Ints) -> None:
    """Takahashi's recurrence over the factor in `storage`, and from there into the tiles `values`.

    With `D` a panel's diagonal block, `B` its rows `R` below and `Y = B D⁻¹`, the inverse has
    `Z[R, s] = −Z[R, R] Y` and `Z[s, s] = D⁻ᵀ D⁻¹ − Yᵀ Z[R, s]`; `Z[R, R]` lies in later panels.
    """
    panels, updates = structure.panels, structure.updates
    count = len(updates.schedule)
    places = np.empty(panels.first[-1], np.int64)
    scratch = np.empty(2 * _BAND)
    while True:
        turn = fetch_add(state, count, 1)
        if turn >= count or called_off(state):
            return
        s = updates.schedule[count - 1 - turn]
        out = panel_of(panels, storage, s)
        width = out.shape[1]
        ratio = out.copy()
        out[:] = 0.0
        reciprocal = _inverse_of(ratio[:width])
        times_triangle(ratio[width:], reciprocal, False)
        for u in range(updates.starts[s + 1] - 1, updates.starts[s] - 1, -1):
            t = updates.target[u]
            begin = updates.begin[u]
            if not wait_for(state, t):
                return
            _locate(rows_of(panels, s)[begin:], rows_of(panels, t), places)
            known = panel_of(panels, storage, t)
            shared = updates.end[u] - begin
            _subtract_known(known, shared, places, ratio[begin:], out[begin:], scratch)
        gemm(1.0, reciprocal, True, reciprocal, False, 0.0, out[:width])
        gemm(-1.0, ratio[width:], True, out[width:], False, 1.0, out[:width])
        for i in range(width):
            for j in range(i):
                out[j, i] = out[i, j]
        fetch_add(state, s, 1)
        _move_tiles(structure.placement, s, values, out, False)


@compiled
def _inverse_of(lower: Floats) -> Floats:
    out = np.zeros(lower.shape)
    for i in range(len(lower)):
        for j in range(i + 1):
            out[i, j] = lower[i, j]
    invert_triangle(out)
    return out


@compiled
def _move_tiles(placement: Placement, s: int, values: Floats, panel: Floats, load: bool) -> None:
    """Copy the tiles of supernode `s` into its panel, or out of it."""
    for k in range(placement.starts[s], placement.starts[s + 1]):
        tile, top, side, height, width, flipped = placement.table[k]
        for i in range(height):
            for j in range(width):
                a, b = (j, i) if flipped else (i, j)
                if load:
                    panel[top + i, side + j] = values[tile, a, b]
                else:
                    values[tile, a, b] = panel[top + i, side + j]


@compiled
def _locate(rows: Ints, among: Ints, places: Ints) -> None:
    """Find ascending `rows`, which mostly come in runs, in their ascending superset."""
    low = 0
    for i in range(len(rows)):
        if among[low] != rows[i]:
            high = min(low + rows[i] - among[low], len(among) - 1)
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if among[middle] < rows[i] else (low, middle)
        places[i] = low
        low += 1


@compiled
def _subtract_update(
    source: Floats, shared: int, places: Ints, target: Floats, scratch: Floats
) -> None:
    """`target[places, places[:shared]] -= source source[:shared]ᵀ`."""
    height = len(source)
    top = places[0]
    if places[height - 1] - top == height - 1:
        corner = target[top : top + height, top : top + shared]
        gemm(-1.0, source, False, source[:shared], True, 1.0, corner)
        return
    columns = places[:shared].view(np.uint64)  # spares the test for negative indices
    for start in range(0, height, 2 * _BAND // shared):
        stop = min(start + 2 * _BAND // shared, height)
        update = scratch[: (stop - start) * shared].reshape(stop - start, shared)
        gemm(1.0, source[start:stop], False, source[:shared], True, 0.0, update)
        for i in range(stop - start):
            row = np.uint64(places[start + i])
            for j in range(shared):
                target[row, columns[j]] -= update[i, j]


@compiled
def _subtract_known(
    known: Floats, shared: int, places: Ints, ratio: Floats, out: Floats, scratch: Floats
) -> None:
    """`out -= Z ratio`, for the symmetric `Z` that is `known[places, places[:shared]]` on the left.

    The rest of `Z`, at the lower right, counts as zero.
    """
    height = len(ratio)
    top = places[0]
    whole = places[height - 1] - top == height - 1
    band = height if whole else 2 * _BAND // shared
    columns = places[:shared].view(np.uint64)
    for start in range(0, height, band):
        stop = min(start + band, height)
        if whole:
            block = known[top : top + height, top : top + shared]
        else:
            packed = scratch[: (stop - start) * shared].reshape(stop - start, shared)
            for i in range(stop - start):
                row = np.uint64(places[start + i])
                for j in range(shared):
                    packed[i, j] = known[row, columns[j]]
            block = packed
        gemm(-1.0, block, False, ratio[:shared], False, 1.0, out[start:stop])
        below = max(start, shared)
        gemm(-1.0, block[below - start :], True, ratio[below:stop], False, 1.0, out[:shared])
