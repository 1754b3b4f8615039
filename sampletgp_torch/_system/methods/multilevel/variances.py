"""Variances at many test points, each given a window around its compact group.

That is an upper bound, and no two approximations cancel in it. The window covers all the data,
coarsely where it is far, and is refined until its second half has made little difference.

That test can be fooled by a window that spends its second half in the wrong place. In gaps, and
where noise hides the detail, it has two places to be, so two *styles* of window run and the lower
bound wins: one refines whatever is near, and the other the scale on which the weights are spread.
"""

from typing import NamedTuple

import numpy as np
from linear_operator.utils.errors import NotPSDError
from scipy.spatial import KDTree

from ...._native.compile import compiled
from ...._native.memory import require_memory
from ...._native.registers import WIDTH
from ...._native.threads import thread_count
from ...._native.types import Floats, Ints
from ...jitter import SMALL_NOISE
from .basis import Basis, Clusters, coordinates_of
from .blocks import encode, evaluate_blocks
from .cholesky import factor_packed, rotate_pair, whiten_rows
from .factor import prepare_window
from .leaves import with_leaves
from .stream import Stream, runs_of, tile_counts
from .survey import Blocks
from .tree import build_tree
from .windows import Foci, Windows, choose_windows, packed_pairs

# By inputs: enough for most points among uniform or gridded data.
_FIRST_WIDTH = {1: 32, 2: 52, 3: 80, 4: 120}
_WIDENING = 1.6  # four times the work, so that the earlier tries add a third
# A point's *spacing* is how much further than the nearest training point this many lie.
_NEIGHBOURS = 16
_CELL = {1: 8.0, 2: 4.0, 3: 2.5, 4: 2.0}  # spacings, by inputs: about 64 training points to a cell
# By style; the least worst error on some 150 random problems, against dense.
_REACH = (0.7, 3.0)  # spacings
_DECAY = (3.0, 1.0)
_MOST_LEAVES = 64  # of test points in one group
_GAP_SHARE = 0.5  # of the distance to the data, since kriging weights gather at the edge of a gap
_TIES = 1e-9  # the least spacing, of the data's radius: else a heap of ties takes up the window
_RADIUS_SHARE = 0.6  # what the spread of uniform points is of their box's radius
_PAIRS = 2**20  # planned at once
_ROUNDING = 1e-13  # of the prior variance


class _Leaves(NamedTuple):
    """Test points in leaves of eight, padded with copies.

    Attributes:
        rows: `(leaves, 8)` test points.
        group: `(leaves,)` ascending.
        spacing, gap: `(leaves,)` the least of its points'.
        is_broad: `(leaves,)` whether any of its points is in a gap, or where noise hides detail.
        homes: `(leaves, 8)` the nearest cluster that is as fine as a point's weights.
    """

    rows: Ints
    group: Ints
    spacing: Floats
    gap: Floats
    is_broad: np.ndarray
    homes: Ints


class Variances:
    """The posterior variances at `(M, d)` points given `(N,)` noise, refined on demand."""

    def __init__(
        self, basis: Basis, blocks: Blocks, stream: Stream, noise: Floats, test: Floats
    ) -> None:
        self._basis = basis
        self._limit = blocks.limit
        tree = basis.clusters.tree
        # By its box, since a dense heap hides a cluster's outliers from the spread.
        self._tree = tree._replace(spread=np.maximum(tree.spread, _RADIUS_SHARE * tree.radius))
        self._most_reach = np.stack(
            [blocks.quiet / 2 + _TIES * tree.radius[0], np.full(len(blocks.quiet), np.inf)]
        )
        self._size = len(test)
        self._leaves = _leaves_of(basis.clusters, blocks.quiet, test)
        points = test[self._leaves.rows.ravel()]
        self._survey, self._stream = with_leaves(basis, blocks.survey, stream, points)
        self._weights = basis.weights()
        self._noise = basis.noise_blocks(noise)
        self._prior = stream.kernel.diagonal(points).reshape(-1, WIDTH)
        # By style: what each point's window explains, and how much of that its second half does.
        self._explained = np.zeros((2, 2, *self._prior.shape))
        self._explained[0, 1] = np.inf
        self._explained[1, 1, self._leaves.is_broad] = np.inf
        self._widths = np.full((2, len(self._prior)), _FIRST_WIDTH[basis.clusters.dimension])

    def refined(self, allowed: float) -> tuple[Floats, Floats]:
        """`(M,)` variances, and the share, at most `allowed`, that a second half removed."""
        for style in range(2):
            while len(todo := np.flatnonzero((self._late()[style] > allowed).any(axis=1))):
                self._widen(style, todo)
        out = np.empty((2, self._size))
        variances = self._prior - self._explained[:, 0].max(axis=0)
        out[:, self._leaves.rows] = variances, self._late().max(axis=0)
        return out[0], out[1]

    def _late(self) -> Floats:
        variances = self._prior - self._explained[:, 0]
        return self._explained[:, 1] / np.maximum(variances, _ROUNDING * self._prior + 1e-300)

    def _widen(self, style: int, todo: Ints) -> None:
        """Give their next window to those of these leaves whose last was the narrowest."""
        width = int(self._widths[style, todo].min())
        todo = todo[self._widths[style, todo] == width]
        ranks = self._basis.clusters.shard.ranks
        shares = self._shares(todo)
        batches = [self._batches(leaves, width) for leaves in shares]
        for batch in batches[ranks.rank]:
            self._explain(style, *batch, width)
        explained = self._explained[style].swapaxes(0, 1)
        own = explained[shares[ranks.rank]]
        # A rank that has run out does a spare window, since the others need its shared blocks.
        for _ in range(max(map(len, batches)) - len(batches[ranks.rank])):
            self._explain(style, todo[:1], np.arange(2), width)
        for leaves, part in zip(shares, ranks.gather(own), strict=True):
            explained[leaves] = part
        self._widths[style, todo] = int(_WIDENING * width)

    def _shares(self, todo: Ints) -> list[Ints]:
        """Each rank's leaves: as many groups for each, in the order of the ranks' own points."""
        clusters = self._basis.clusters
        _, first, group = np.unique(
            self._leaves.group[todo], return_index=True, return_inverse=True
        )
        places = clusters.tree.start[self._leaves.homes[todo[first], 0]]
        size = clusters.shard.ranks.size
        owners = np.argsort(np.argsort(places, kind="stable")) * size // len(places)
        return [todo[owners[group] == rank] for rank in range(size)]

    def _batches(self, leaves: Ints, width: int) -> list[tuple[Ints, Ints]]:
        """Some of the leaves at a time, with the edges of their groups."""
        edges = np.append(
            np.flatnonzero(np.diff(self._leaves.group[leaves], prepend=-1)), len(leaves)
        )
        runs = runs_of(width * (width / 2 + np.diff(edges)), _PAIRS)
        parts = [edges[run.start : run.stop + 1] for run in runs]
        return [(leaves[own[0] : own[-1]], own - own[0]) for own in parts]

    def _explain(self, style: int, leaves: Ints, edges: Ints, width: int) -> None:
        """Update these leaves from windows of that width, one for each range between `edges`."""
        basis, survey, stream = self._basis, self._survey, self._stream
        tree = self._tree
        added = len(tree.child) + leaves
        boxes = survey.low[added], survey.high[added]
        counts = np.diff(edges)
        # One reach for a whole group: a leaf that got no share of the window would seem converged.
        reach = np.repeat(np.minimum.reduceat(self._leaves.spacing[leaves], edges[:-1]), counts)
        foci = Foci(
            edges,
            *boxes,
            _REACH[style] * reach,
            self._leaves.gap[leaves],
            _DECAY[style],
            self._most_reach[style],
        )
        windows = choose_windows(tree, foci, np.full(len(counts), width), None)
        sizes = windows.sizes
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2 + sizes * counts))
        needed = 512.0 * thread_count() * np.diff(offsets).max()
        require_memory(needed, stream.max_memory, "The window of a posterior variance")
        pairs = packed_pairs(windows, edges, added)
        shard = basis.clusters.shard
        shard.cluster_halo(windows.clusters).fetch(self._noise)
        shard.turn_halo(windows.turns).fetch(basis.rotations)
        codes, plan = encode(basis.clusters, survey, pairs, self._limit, stream.max_memory)
        shared = plan.evaluate(stream, self._weights, basis.rotations)

        def explain(task: slice) -> None:
            own = codes[offsets[task.start] : offsets[task.stop]]
            tiles = stream.scratch.tiles("matrices", len(own))
            evaluate_blocks(stream, self._weights, own, shared, tiles)
            operands = windows, edges, leaves, width, basis.rotations, self._noise, tiles
            if not _explain_windows(*operands, self._explained[style], task.start, task.stop):
                raise NotPSDError(f"A variance's window is not positive definite. {SMALL_NOISE}")

        work = np.add.reduceat(tile_counts(survey.size, codes), offsets[:-1])
        stream.run("Variances", explain, runs_of(work + sizes**2 * (sizes + 3 * counts) / 24))
        # A point that the first half has not even reached gains nothing from the second.
        reached = _first_half_has(
            windows, np.repeat(np.arange(len(counts)), counts), self._leaves.homes[leaves]
        )
        self._explained[style, 1, leaves] += np.where(reached, 0.0, np.inf)


def _first_half_has(windows: Windows, owners: Ints, clusters: Ints) -> np.ndarray:
    """Whether `(n,)` windows have split off each of `(n, 8)` clusters by their `given` events."""
    window = np.repeat(np.arange(len(windows.given)), windows.sizes)
    is_early = np.arange(len(window)) < (windows.edges[:-1] + windows.given)[window]
    splits = (window << 32 | windows.turns // 4)[is_early & (windows.turns >= 0)]
    return (clusters == 0) | np.isin(owners[:, None] << 32 | (clusters - 1) // 2, splits)


def _leaves_of(clusters: Clusters, quiet: Floats, test: Floats) -> _Leaves:
    """Points share a group if they share a cell of a grid that is as fine as their windows."""
    tree = clusters.tree
    coordinates = coordinates_of(test, clusters.axis_scales)
    train = coordinates_of(clusters.points, clusters.axis_scales)
    ranks = [1, min(_NEIGHBOURS, len(train))]
    distances, nearest = KDTree(train, balanced_tree=False).query(coordinates, ranks)
    gaps = distances[:, 0]
    homes = tree.leaves[clusters.places[nearest[:, 0]] // WIDTH]
    calm = quiet[homes]
    fine = np.maximum(np.maximum(calm, _GAP_SHARE * gaps), _TIES * tree.radius[0])
    above = tree.parents
    for _ in tree.level_slices():
        homes = np.where(tree.spread[above[homes]] <= fine, above[homes], homes)
    spacing = np.maximum(distances[:, 1] - gaps, calm / 2)
    spacing += _TIES * tree.radius[0] + 1e-100
    sizes = _CELL[clusters.dimension] * spacing + _GAP_SHARE * gaps
    levels = np.rint(np.log2(sizes))[:, None]
    cells = np.hstack([levels, np.floor((coordinates - tree.low[0]) / np.exp2(levels))])
    cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()

    order = build_tree(coordinates).order[: len(test)]
    order = order[np.argsort(cell[order], kind="stable")]
    _, starts, counts = np.unique(cell[order], return_index=True, return_counts=True)
    leaves = -(-counts // WIDTH)
    inside = np.arange(leaves.sum()) - np.repeat(np.cumsum(leaves) - leaves, leaves)
    places = (np.repeat(starts, leaves) + WIDTH * inside)[:, None] + np.arange(WIDTH)
    rows = order[np.minimum(places, np.repeat(starts + counts - 1, leaves)[:, None])]
    group = np.cumsum(inside % _MOST_LEAVES == 0)
    return _Leaves(
        rows,
        group,
        spacing[rows].min(axis=1),
        _GAP_SHARE * gaps[rows].min(axis=1),
        ((calm > 0) | (gaps > spacing))[rows].any(axis=1),
        homes[rows],
    )


@compiled
def _explain_windows(
    windows: Windows,
    edges: Ints,
    leaves: Ints,
    width: int,
    rotations: Floats,
    diagonal: Floats,
    tiles: Floats,
    explained: Floats,
    start: int,
    stop: int,
) -> bool:
    """`tiles` holds each window's packed matrix, and then a column for each of its leaves."""
    offset = 0
    for w in range(start, stop):
        first, given = windows.edges[w], windows.given[w]
        size = windows.edges[w + 1] - first
        prepare_window(windows, w, rotations, diagonal, tiles, offset)
        if not factor_packed(tiles, offset, size):
            return False
        column = offset + size * (size + 1) // 2
        for leaf in leaves[edges[w] : edges[w + 1]]:
            for j in range(size - 1, given - 1, -1):
                mate, turn = windows.mates[first + j], windows.turns[first + j]
                if mate >= 0:
                    rotate_pair(tiles, column + mate, column + j, rotations, turn, False)
            whiten_rows(tiles, offset, 0, size, column)
            for j in range(WIDTH):
                early = late = 0.0
                for t in range(size):
                    for i in range(WIDTH):
                        square = tiles[column + t, i, j] ** 2
                        early += square if t < given else 0.0
                        late += 0.0 if t < given else square
                explained[0, leaf, j] = early + late
                explained[1, leaf, j] = late if size == width else 0.0  # else it holds all points
            column += size
        offset = column
    return True
