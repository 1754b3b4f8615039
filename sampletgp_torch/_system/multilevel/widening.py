"""Conditioning sets around groups of leaves, which widen until they explain enough at each point.

A set's prediction of some quantity has less variance than the exact one, from all the data. The
*excess* that it leaves is the mean square difference of the two, over data drawn from the model.
Such data come without a solve: for `α = R⁻ᵀ w` they are `A α`. So each point's excess is measured
and made up for, and conditioning sets widen until it is small.

In gaps, and where noise hides the detail, a set can spend its width in two places, so there are
two *styles*: one refines whatever is near, and the other the scale on which the weights are spread.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._h2.admissibility import Admissibility
from ..._h2.blocks import evaluate_blocks, plan_blocks
from ..._h2.evaluator import BlockEvaluator, runs_of, tile_counts
from ..._h2.scaling import ScalingBasis
from ..._native.compile import compiled
from ..._native.memory import require_memory
from ..._native.registers import WIDTH, add_flipped, load, store, subtract, transpose, zero
from ..._native.threads import thread_count
from ..._native.types import Floats, Ints
from .cells import TIES, LeafGroups
from .conditioning import ConditioningSets, Regions, choose_sets, packed_pairs
from .factor import prepare_set, scratch_multipoles
from .groups import Groups
from .packed import factor_packed, whiten_rows

# By style; chosen against dense on some 150 random problems.
_REACH = (0.7, 3.0)  # spacings
_DECAY = (3.0, 1.0)
_SECOND = 1.5  # of the first width: where the second style joins in
# The excess falls like about this power of the width; the next width aims a third below the limit.
_FALL, _AIM = 3.0, 1.5
_WIDENING = (1.3, 2.5)  # at least twice the work, so that the earlier tries add no more than that
# Where noise hides the detail, the errors of a set's blocks add up: to 1.8% at the full limit.
_BLOCK_SHARE = 0.2
_BREAKDOWN, _BREAKDOWNS = 30.0, 2  # tightenings after an indefinite set; then points are solved
_RADIUS_SHARE = 0.6  # what the spread of uniform points is of their box's radius
_PAIRS = 2**20  # planned at once
_IDENTITY = np.eye(WIDTH)[None]


class ModelDraws(NamedTuple):
    """Data from the model, `(k, own leaves, 8, 8)`, and the exact `(M, 8 k)` predictions."""

    data: Floats
    predictions: Floats


class Widening(ABC):
    """Values at the `M` points of some cells, given `(N,)` noise.

    Attributes:
        _leaves: `(leaves,)` the cells' own, as clusters of the error table.
    """

    _leaves: Ints
    _first_width: int

    def __init__(
        self,
        basis: ScalingBasis,
        admissibility: Admissibility,
        noise_scales: Floats,
        evaluator: BlockEvaluator,
        noise: Floats,
        cells: LeafGroups,
        draws: ModelDraws,
    ) -> None:
        self._basis = basis
        self._limit = _BLOCK_SHARE * admissibility.limit
        tree, self._partition = basis.clusters.tree, basis.clusters.partition
        # By its box, since a dense heap hides a cluster's outliers from the spread.
        self._tree = tree._replace(spread=np.maximum(tree.spread, _RADIUS_SHARE * tree.radius))
        self._most_reach = np.stack(
            [noise_scales / 2 + TIES * tree.radius[0], np.full(len(noise_scales), np.inf)]
        )
        self._cells, self._table, self._evaluator = cells, admissibility.table, evaluator
        self._multipoles = scratch_multipoles(basis, evaluator)
        self._noise = basis.noise_blocks(noise)
        self._data = basis.scaling(draws.data, self._partition.cluster_halo(np.zeros(0, np.int64)))
        by_tile = draws.predictions.reshape(len(draws.predictions), -1, WIDTH).swapaxes(0, 1)
        self._predictions = np.ascontiguousarray(by_tile[:, cells.rows])

    @abstractmethod
    def _judge(self, leaves: Ints, explained: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """The values, and the limits on their excess; all are `(n, 8)`."""

    def _held(self, groups: Ints) -> Groups | None:
        """If the leaves are training points, the subtrees that these groups' sets must hold.

        A leaf's quantity is then its entries of `A⁻¹ y`, and otherwise the function at its points.
        """
        return None

    def refined(self, solve_work: float) -> Floats:
        """`(M,)` values whose excess was within its limit, and NaN for the others.

        Args:
            solve_work: What solving for one point would take, in products of tiles. No set
                takes more than that for each point that it serves.
        """
        cells, group = self._cells, self._cells.group
        out = np.full(cells.rows.shape, np.nan)
        first = float(self._first_width)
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
            explained, excess = self._explain(style, leaves, widths[style])
            values, limits = self._judge(leaves, explained, excess)
            usage = excess / (limits + 1e-300)
            usage[~is_open[leaves]] = np.nan
            out[leaves] = np.where(usage <= 1, values, out[leaves])
            worst = np.full(widths.shape[1], np.nan)
            np.fmax.at(worst, group[leaves], np.fmax.reduce(usage, axis=1))
            widths[style] *= _widening(widths[style], worst, solve_work)
            broken = group[leaves[np.isnan(explained[:, 0])]]
            if len(broken) and breakdowns < _BREAKDOWNS:
                self._limit, breakdowns = self._limit / _BREAKDOWN, breakdowns + 1
            else:
                widths[:, broken] = np.inf
        return out[cells.is_own][np.argsort(cells.rows[cells.is_own])]

    def _explain(self, style: int, leaves: Ints, widths: Floats) -> tuple[Floats, Floats]:
        """`(n, 8)` explained variances and excesses from sets of `(groups,)` widths, or NaN."""
        ranks = self._partition.ranks
        shares = self._shares(leaves)
        batches = [self._batches(leaves[share], widths) for share in shares]
        own = [self._explain_batch(style, *batch) for batch in batches[ranks.rank]]
        # A rank that has run out does a spare set, since the others need its shared blocks.
        for _ in range(max(map(len, batches)) - len(own)):
            self._explain_batch(style, leaves[:1], np.arange(2), np.ones(1, np.int64))
        out = np.empty((len(leaves), 2, WIDTH))
        for share, part in zip(shares, ranks.gather(np.concatenate([out[:0], *own])), strict=True):
            out[share] = part
        return out[:, 0], out[:, 1]

    def _shares(self, leaves: Ints) -> list[np.ndarray]:
        """Whether each leaf is each rank's: as many groups for each, near its own points."""
        groups = self._cells.group[leaves]
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        places, size = self._cells.place[leaves[first]], self._partition.ranks.size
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
        """`(n, 2, 8)` explained variances and excesses; a set for each range of `edges`."""
        basis, table, evaluator = self._basis, self._table, self._evaluator
        clusters, held = self._leaves[leaves], self._held(self._cells.group[leaves[edges[:-1]]])
        boxes = table.low[clusters], table.high[clusters]
        reach, gap = _REACH[style] * self._cells.spacing[leaves], self._cells.gap[leaves]
        regions = Regions(edges, *boxes, reach, gap, _DECAY[style], self._most_reach[style])
        sets = choose_sets(self._tree, regions, widths, held)
        sets = sets._replace(given=sets.sizes)
        sizes, counts = sets.sizes, np.diff(edges)
        columns = np.zeros_like(edges) if held else edges  # of the kernel
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2 + sizes * np.diff(columns)))
        needed = 512.0 * thread_count() * np.diff(offsets).max()
        require_memory(needed, evaluator.max_memory, "The conditioning set of a posterior variance")
        halo = self._partition.cluster_halo(sets.clusters)
        for array in (self._noise, *self._data):
            halo.fetch(array)
        pairs = packed_pairs(sets, columns, clusters)
        sources, plan = plan_blocks(basis.clusters, table, pairs, self._limit, evaluator.max_memory)
        shared = plan.evaluate(evaluator, self._multipoles, basis.rotations)
        out = np.zeros((len(leaves), 2, WIDTH))
        targets = edges, leaves, clusters, held is not None
        model = basis.rotations, self._noise, self._data, self._predictions

        def explain(task: slice) -> None:
            own = sources[offsets[task.start] : offsets[task.stop]]
            spare = (len(self._data) + 1) * sizes[task].max()
            tiles = evaluator.scratch.tiles("matrices", len(own) + spare)
            evaluate_blocks(evaluator, self._multipoles, own, shared, tiles)
            _explain_sets(sets, *targets, *model, tiles, out, task.start, task.stop)

        work = np.add.reduceat(tile_counts(table.size, sources), offsets[:-1])
        evaluator.run("Variances", explain, runs_of(work + sizes**2 * (sizes + 3 * counts) / 24))
        out[:, 1] *= np.repeat(sets.nearby == widths, counts)[:, None]  # else it has all points
        return out


def _widening(widths: Floats, usage: Floats, solve_work: float) -> Floats:
    """`(groups,)` factors, from the largest excess over its limit; that is NaN if not tried."""
    factors = np.clip((_AIM * usage) ** (1 / _FALL), *_WIDENING)
    # A few conditioning sets cost less than their coarse blocks, which each round makes anew.
    are_few = _work(widths[usage > 1]).sum() < solve_work
    return np.nan_to_num(factors * (_WIDENING[0] if are_few else 1.0), nan=1.0)


def _work(width: Floats) -> Floats:
    """Of one set, in products of tiles: its Cholesky factor, and some 30 for each block."""
    return width**2 * (width / 6 + 15)


@compiled
def _explain_sets(
    sets: ConditioningSets,
    edges: Ints,
    leaves: Ints,
    clusters: Ints,
    are_held: bool,
    rotations: Floats,
    diagonal: Floats,
    data: Floats,
    predictions: Floats,
    tiles: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """`tiles` has each set's packed matrix, then its leaves' columns unless it holds them.

    At its end is room for the data, and for one more column.
    """
    offset = 0
    miss = np.empty((1, WIDTH, WIDTH))
    for s in range(start, stop):
        first = sets.edges[s]
        size = sets.edges[s + 1] - first
        prepare_set(sets, s, rotations, diagonal, tiles, offset)
        packed, columns = offset, offset + size * (size + 1) // 2
        offset = columns + (0 if are_held else (edges[s + 1] - edges[s]) * size)
        if not factor_packed(tiles, packed, size):
            for n in range(edges[s], edges[s + 1]):
                for j in range(WIDTH):
                    out[n, 0, j] = np.nan
            continue
        spare = len(tiles) - (len(data) + 1) * size
        for k in range(len(data)):
            for i in range(size):
                store(tiles, spare + k * size + i, load(data[k], sets.clusters[first + i]))
            whiten_rows(tiles, packed, 0, size, spare + k * size)
        for n in range(edges[s], edges[s + 1]):
            column = len(tiles) - size if are_held else columns + (n - edges[s]) * size
            top = 0  # the column is zero above
            for i in range(size if are_held else 0):
                is_leaf = sets.clusters[first + i] == clusters[n]
                store(tiles, column + i, load(_IDENTITY, 0) if is_leaf else zero())
                top = i if is_leaf else top
            whiten_rows(tiles, packed, top, size, column)
            _add_squares(tiles[column + top : column + size], 1.0, out[n, 0])
            for k in range(len(data)):
                total = zero()
                for i in range(top, size):
                    total = add_flipped(total, tiles, spare + k * size + i, load(tiles, column + i))
                store(miss, 0, subtract(total, transpose(load(predictions[k], leaves[n]))))
                _add_squares(miss, 1 / (WIDTH * len(data)), out[n, 1])


@compiled
def _add_squares(tiles: Floats, weight: float, sums: Floats) -> None:
    """Add up each of the eight columns."""
    for t in range(len(tiles)):
        for i in range(WIDTH):
            for j in range(WIDTH):
                sums[j] += weight * tiles[t, i, j] ** 2
