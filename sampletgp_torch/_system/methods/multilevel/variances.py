"""Variances at many test points, each given a window around its compact group.

A window's variance is too large by the mean
square difference between its own prediction and the exact one, over data drawn from the model.
Such data come without a solve: for `α = R⁻ᵀ w` they are `A α`, with exact predictions `k*ᵀ α`.
So each point's *excess* is measured and taken off, and windows widen until it is small.

In gaps, and where noise hides the detail, a window can spend its width in two places, so there are
two *styles*: one refines whatever is near, and the other the scale on which the weights are spread.
"""

from typing import NamedTuple

import numpy as np

from ...._native.compile import compiled
from ...._native.memory import require_memory
from ...._native.registers import WIDTH, add_flipped, load, store, subtract, transpose, zero
from ...._native.threads import thread_count
from ...._native.types import Floats, Ints
from .basis import Basis
from .blocks import encode, evaluate_blocks
from .cells import TIES, cells_of
from .cholesky import factor_packed, whiten_rows
from .factor import prepare_window
from .leaves import with_leaves
from .stream import Stream, runs_of, tile_counts
from .survey import Blocks
from .windows import Foci, Windows, choose_windows, packed_pairs

_FIRST_WIDTH = {1: 16, 2: 30, 3: 40, 4: 40}  # by inputs: enough for most points of rough data
# By style; chosen against dense on some 150 random problems.
_REACH = (0.7, 3.0)  # spacings
_DECAY = (3.0, 1.0)
_SECOND = 1.5  # of the first width: where the second style joins in
# The excess falls like about this power of the width; the next width aims a third below the limit.
_FALL, _AIM = 3.0, 1.5
_WIDENING = (1.3, 2.5)  # at least twice the work, so that the earlier tries add no more than that
# Where noise hides the detail, the errors of a window's blocks add up: to 1.8% at the full limit.
_BLOCK_SHARE = 0.2
# More for a test point's blocks: a variance may be a ten-thousandth of the noise.
_STRICTNESS = 20
_BREAKDOWN, _BREAKDOWNS = 30.0, 2  # tightenings after an indefinite window; then points are solved
_RADIUS_SHARE = 0.6  # what the spread of uniform points is of their box's radius
_PAIRS = 2**20  # planned at once
_ROUNDING = 1e-13  # of the prior variance


class Draws(NamedTuple):
    """Data from the model, `(k, own leaves, 8, 8)`, and the exact `(M, 8 k)` predictions."""

    data: Floats
    predictions: Floats


class Variances:
    """The posterior variances at `(M, d)` points given `(N,)` noise."""

    def __init__(
        self,
        basis: Basis,
        blocks: Blocks,
        stream: Stream,
        noise: Floats,
        test: Floats,
        draws: Draws,
    ) -> None:
        self._basis = basis
        self._limit = _BLOCK_SHARE * blocks.limit
        tree, self._shard = basis.clusters.tree, basis.clusters.shard
        # By its box, since a dense heap hides a cluster's outliers from the spread.
        self._tree = tree._replace(spread=np.maximum(tree.spread, _RADIUS_SHARE * tree.radius))
        self._most_reach = np.stack(
            [blocks.quiet / 2 + TIES * tree.radius[0], np.full(len(blocks.quiet), np.inf)]
        )
        self._cells = cells_of(basis.clusters, blocks.quiet, test)
        rows = self._cells.rows
        points = test[rows.ravel()]
        self._survey, self._stream = with_leaves(basis, blocks.survey, stream, points, _STRICTNESS)
        self._weights = basis.weights()
        self._noise = basis.noise_blocks(noise)
        self._prior = stream.kernel.diagonal(points).reshape(-1, WIDTH)
        self._data = basis.scaling(draws.data, self._shard.cluster_halo(np.zeros(0, np.int64)))
        by_tile = draws.predictions.reshape(len(test), -1, WIDTH).swapaxes(0, 1)
        self._predictions = np.ascontiguousarray(by_tile[:, rows])

    def refined(self, allowed: float, solve_work: float) -> Floats:
        """`(M,)` variances whose excess was at most the share `allowed`, and NaN for the others.

        Args:
            solve_work: What solving for one point would take, in products of tiles. No window
                takes more than that for each point that it serves.
        """
        cells, group = self._cells, self._cells.group
        out = np.full(self._prior.shape, np.nan)
        first = float(_FIRST_WIDTH[self._basis.clusters.dimension])
        widths = np.full((2, group[-1] + 1), first)  # the next, by style and group
        widths[1] = np.where(np.bincount(group, cells.is_broad), _SECOND * first, np.inf)
        breakdowns = 0
        while True:
            is_open = np.isnan(out) & cells.is_own
            is_worth = _work(widths.min(axis=0)) < solve_work * np.bincount(group, is_open.sum(1))
            is_open &= is_worth[group, None]
            if not is_open.any():
                break
            styles = np.where(is_open.any(axis=1), widths.argmin(axis=0)[group], -1)
            style = int(styles.max())
            leaves = np.flatnonzero(styles == style)
            variances, excess = self._explain(style, leaves, widths[style])
            floor = _ROUNDING * self._prior[leaves] + 1e-300
            usage = excess / (allowed * np.maximum(variances, 0.0) + floor)
            usage[~is_open[leaves]] = np.nan
            out[leaves] = np.where(usage <= 1, variances - excess, out[leaves])
            worst = np.full(widths.shape[1], np.nan)
            np.fmax.at(worst, group[leaves], np.fmax.reduce(usage, axis=1))
            widths[style] *= _widening(widths[style], worst, solve_work)
            broken = group[leaves[np.isnan(variances[:, 0])]]
            if len(broken) and breakdowns < _BREAKDOWNS:
                self._limit, breakdowns = self._limit / _BREAKDOWN, breakdowns + 1
            else:
                widths[:, broken] = np.inf
        return out[cells.is_own][np.argsort(cells.rows[cells.is_own])]

    def _explain(self, style: int, leaves: Ints, widths: Floats) -> tuple[Floats, Floats]:
        """`(n, 8)` variances and their excess from windows of `(groups,)` widths, or NaN."""
        ranks = self._shard.ranks
        shares = self._shares(leaves)
        batches = [self._batches(leaves[share], widths) for share in shares]
        own = [self._explain_batch(style, *batch) for batch in batches[ranks.rank]]
        # A rank that has run out does a spare window, since the others need its shared blocks.
        for _ in range(max(map(len, batches)) - len(own)):
            self._explain_batch(style, leaves[:1], np.arange(2), np.ones(1, np.int64))
        out = np.empty((len(leaves), 2, WIDTH))
        for share, part in zip(shares, ranks.gather(np.concatenate([out[:0], *own])), strict=True):
            out[share] = part
        return self._prior[leaves] - out[:, 0], out[:, 1]

    def _shares(self, leaves: Ints) -> list[np.ndarray]:
        """Whether each leaf is each rank's: as many groups for each, near its own points."""
        groups = self._cells.group[leaves]
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        places, size = self._cells.place[leaves[first]], self._shard.ranks.size
        owners = np.argsort(np.argsort(places, kind="stable")) * size // len(places)
        return [owners[group] == rank for rank in range(size)]

    def _batches(self, leaves: Ints, widths: Floats) -> list[tuple[Ints, Ints, Ints]]:
        """Some of the leaves at a time, with the edges and the widths of their groups."""
        groups, starts = np.unique(self._cells.group[leaves], return_index=True)
        edges, own = np.append(starts, len(leaves)), widths[groups].astype(np.int64)
        runs = runs_of(own * (own / 2 + np.diff(edges)), _PAIRS)
        parts = [(edges[run.start : run.stop + 1], own[run]) for run in runs]
        return [(leaves[ends[0] : ends[-1]], ends - ends[0], part) for ends, part in parts]

    def _explain_batch(self, style: int, leaves: Ints, edges: Ints, widths: Ints) -> Floats:
        """`(n, 2, 8)` explained variances and excesses; a window for each range of `edges`."""
        basis, survey, stream = self._basis, self._survey, self._stream
        added = len(self._tree.child) + leaves
        boxes = survey.low[added], survey.high[added]
        reach, gap = _REACH[style] * self._cells.spacing[leaves], self._cells.gap[leaves]
        foci = Foci(edges, *boxes, reach, gap, _DECAY[style], self._most_reach[style])
        windows = choose_windows(self._tree, foci, widths, None)
        sizes, counts = windows.sizes, np.diff(edges)
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2 + sizes * counts))
        needed = 512.0 * thread_count() * np.diff(offsets).max()
        require_memory(needed, stream.max_memory, "The window of a posterior variance")
        halo = self._shard.cluster_halo(windows.clusters)
        for array in (self._noise, *self._data):
            halo.fetch(array)
        pairs = packed_pairs(windows, edges, added)
        codes, plan = encode(basis.clusters, survey, pairs, self._limit, stream.max_memory)
        shared = plan.evaluate(stream, self._weights, basis.rotations)
        out = np.zeros((len(leaves), 2, WIDTH))
        model = basis.rotations, self._noise, self._data, self._predictions

        def explain(task: slice) -> None:
            own = codes[offsets[task.start] : offsets[task.stop]]
            tiles = stream.scratch.tiles("matrices", len(own) + sizes[task].max())
            evaluate_blocks(stream, self._weights, own, shared, tiles)
            _explain_windows(windows, edges, leaves, *model, tiles, out, task.start, task.stop)

        work = np.add.reduceat(tile_counts(survey.size, codes), offsets[:-1])
        stream.run("Variances", explain, runs_of(work + sizes**2 * (sizes + 3 * counts) / 24))
        out[:, 1] *= np.repeat(sizes == widths, counts)[:, None]  # a smaller one has all points
        return out


def _widening(widths: Floats, usage: Floats, solve_work: float) -> Floats:
    """`(groups,)` factors, from the largest excess over its limit; that is NaN if not tried."""
    factors = np.clip((_AIM * usage) ** (1 / _FALL), *_WIDENING)
    # A few windows cost less than their coarse blocks, which each round makes anew.
    are_few = _work(widths[usage > 1]).sum() < solve_work
    return np.nan_to_num(factors * (_WIDENING[0] if are_few else 1.0), nan=1.0)


def _work(width: Floats) -> Floats:
    """Of one window, in products of tiles: its Cholesky factor, and some 30 for each block."""
    return width**2 * (width / 6 + 15)


@compiled
def _explain_windows(
    windows: Windows,
    edges: Ints,
    leaves: Ints,
    rotations: Floats,
    diagonal: Floats,
    data: Floats,
    predictions: Floats,
    tiles: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """`tiles` has each window's packed matrix and a column for each leaf; at its end, a spare."""
    offset = 0
    miss = np.empty((1, WIDTH, WIDTH))
    for w in range(start, stop):
        first = windows.edges[w]
        size = windows.edges[w + 1] - first
        prepare_window(windows, w, rotations, diagonal, tiles, offset)
        packed, columns, spare = offset, offset + size * (size + 1) // 2, len(tiles) - size
        offset = columns + (edges[w + 1] - edges[w]) * size
        if not factor_packed(tiles, packed, size):
            for n in range(edges[w], edges[w + 1]):
                for j in range(WIDTH):
                    out[n, 0, j] = np.nan
            continue
        for n in range(edges[w], edges[w + 1]):
            column = columns + (n - edges[w]) * size
            whiten_rows(tiles, packed, 0, size, column)
            _add_squares(tiles[column : column + size], 1.0, out[n, 0])
        for k in range(len(data)):
            for i in range(size):
                store(tiles, spare + i, load(data[k], windows.clusters[first + i]))
            whiten_rows(tiles, packed, 0, size, spare)
            for n in range(edges[w], edges[w + 1]):
                column = columns + (n - edges[w]) * size
                total = zero()
                for i in range(size):
                    total = add_flipped(total, tiles, spare + i, load(tiles, column + i))
                store(miss, 0, subtract(total, transpose(load(predictions[k], leaves[n]))))
                _add_squares(miss, 1 / (WIDTH * len(data)), out[n, 1])


@compiled
def _add_squares(tiles: Floats, weight: float, sums: Floats) -> None:
    """Add up each of the eight columns."""
    for t in range(len(tiles)):
        for i in range(WIDTH):
            for j in range(WIDTH):
                sums[j] += weight * tiles[t, i, j] ** 2
