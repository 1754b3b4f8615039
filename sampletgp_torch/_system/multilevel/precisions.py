"""The diagonal of `A⁻¹`, from a conditioning set on all sides of each small subtree.

The factor's own diagonal will not do: its sets are one-sided, and its error gathers at a few
points. A set that holds point `i` has its own precision there, which falls short of the exact one.
The shortfall is the *excess*: the mean square difference between the set's `(A⁻¹ y)ᵢ` and the exact
one, over data `y` drawn from the model. Such data come without a solve: for `α = R⁻ᵀ w` with random
signs `w`, they are `A α`, and the exact entry is `αᵢ`. So each point's excess is measured and
added, and the sets widen until it is small.
"""

import numpy as np

from ..._h2.admissibility import Admissibility
from ..._h2.blocks import evaluate_blocks, plan_blocks
from ..._h2.evaluator import BlockEvaluator, runs_of, tile_counts
from ..._h2.partition import ranges
from ..._h2.scaling import ScalingBasis
from ..._h2.tree import Tree
from ..._native.compile import compiled
from ..._native.memory import require_memory
from ..._native.registers import WIDTH, add_flipped, load, store, subtract, transpose, zero
from ..._native.threads import thread_count
from ..._native.types import Floats, Ints
from ..effort import LeaveOneOutEffort
from ..interface import Allowed
from .conditioning import (
    TIES,
    ConditioningSets,
    Regions,
    choose_sets,
    packed_pairs,
    pointwise_sizes,
)
from .factor import prepare_set, scratch_multipoles
from .groups import Groups
from .packed import factor_packed, whiten_rows

# The leaves of a subtree and the first width of its set, by inputs. A first round then settles most
# of uniform points, for Matérn 1/2 to 5/2.
_MOST_LEAVES = {1: 8, 2: 16, 3: 24, 4: 24}
_FIRST_WIDTH = {1: 8, 2: 22, 3: 60, 4: 60}
# The shape of a set, as in `Regions`. These are empirical, and a poor value costs only time.
_REACH = 0.7  # of a leaf's spacing: twice its spread, or half the scale that noise hides
_DECAY = 3.0
# The excess falls like about this power of the width; the next width aims a third below the limit.
_FALL, _AIM = 3.0, 1.5
_WIDENING = (1.3, 2.5)  # at least twice the work, so that the earlier tries add no more than that
# Where noise hides the detail, the errors of a set's blocks add up: to 1.8% at the full limit.
_BLOCK_SHARE = 0.2
# An indefinite set tightens the blocks by this factor, this many times. Then its points are solved.
_BREAKDOWN, _BREAKDOWNS = 30.0, 2
# Kernel values in one block of a set, and per product of tiles in a solve. The first was measured
# at 450 to 750; the second is what `system._SOLVE_WORK` assumes.
_BLOCK_VALUES, _SOLVE_VALUES = 512, 11
_TILE_FLOPS = 2 * WIDTH**3
_PAIRS = 2**20  # planned at once
_IDENTITY = np.eye(WIDTH)[None]


class Precisions:
    """`diag(A⁻¹)` given `(N,)` noise. Leaves are numbered by their place in the tree's order.

    Args:
        data: `(k, own leaves, 8, 8)` tiles of `8 k` draws from the model.
        weights: `(N, 8 k)`: `A⁻¹` times those draws.
    """

    def __init__(
        self,
        basis: ScalingBasis,
        admissibility: Admissibility,
        noise_scales: Floats,
        evaluator: BlockEvaluator,
        noise: Floats,
        data: Floats,
        weights: Floats,
    ) -> None:
        tree, dimension = basis.clusters.tree, basis.clusters.dimension
        self._basis, self._table, self._evaluator = basis, admissibility.table, evaluator
        self._partition = basis.clusters.partition
        self._limit = _BLOCK_SHARE * admissibility.limit
        self._effort = LeaveOneOutEffort(evaluator.kernel, dimension, len(noise))
        self._leaves, self._rows = tree.leaves, tree.order.reshape(-1, WIDTH)
        self._subtrees, self._subtree_of = _subtrees(tree, _MOST_LEAVES[dimension])
        self._tree, self._extents = pointwise_sizes(tree)
        least = TIES * tree.radius[0]  # else a heap of ties takes up the set
        spacing = np.maximum(2 * tree.spread, noise_scales / 2)[self._leaves] + least + 1e-100
        self._reach, self._most_reach = _REACH * spacing, noise_scales / 2 + least
        self._multipoles = scratch_multipoles(basis, evaluator)
        self._noise = basis.noise_blocks(noise)
        self._data = basis.scaling(data, self._partition.cluster_halo(np.zeros(0, np.int64)))
        by_tile = (weights / basis.scales[:, None]).reshape(len(weights), -1, WIDTH).swapaxes(0, 1)
        self._weights = np.ascontiguousarray(by_tile[:, self._rows])

    def refined(self, allowed: Allowed, solve_work: float) -> Floats:
        """`(N,)` values whose excess is within what is allowed, and NaN for the others.

        Args:
            solve_work: What solving for one point would take, in products of tiles. No set
                takes more than that for each point that it serves.
        """
        rows, subtree, scales = self._rows, self._subtree_of, self._basis.scales
        out = np.full(rows.shape, np.nan)
        is_own = (np.arange(rows.size) < len(scales)).reshape(rows.shape)  # the rest is padding
        widths = np.full(subtree[-1] + 1, float(_FIRST_WIDTH[self._basis.clusters.dimension]))
        widths *= self._basis.clusters.num_outputs
        breakdowns = 0
        while True:
            is_open = np.isnan(out) & is_own
            is_worth = _work(widths) < solve_work * np.bincount(subtree, is_open.sum(1))
            leaves = np.flatnonzero(is_open.any(axis=1) & is_worth[subtree])
            if not len(leaves):
                break
            local, excess = self._measure(leaves, widths) * scales[rows[leaves]] ** 2
            usage = excess / (allowed(rows[leaves], local) + 1e-300)
            usage[~is_open[leaves]] = np.nan
            out[leaves] = np.where(usage <= 1, local + excess, out[leaves])
            worst = np.full(len(widths), np.nan)
            np.fmax.at(worst, subtree[leaves], np.fmax.reduce(usage, axis=1))
            widths *= _widening(widths, worst, solve_work)
            broken = subtree[leaves[np.isnan(local[:, 0])]]
            if len(broken) and breakdowns < _BREAKDOWNS:
                self._limit, breakdowns = self._limit / _BREAKDOWN, breakdowns + 1
            else:
                widths[broken] = np.inf
        work = solve_work * is_open.sum()  # the caller solves for those
        self._effort.expect(_SOLVE_VALUES * work, _TILE_FLOPS * work)
        return out[is_own][np.argsort(rows[is_own])]

    def _measure(self, leaves: Ints, widths: Floats) -> Floats:
        """`(2, n, 8)` precisions and excesses of the scaled data, for `(subtrees,)` widths.

        The precisions are NaN where a set is indefinite.
        """
        subtrees, which = np.unique(self._subtree_of[leaves], return_inverse=True)
        sizes = np.minimum(widths[subtrees], len(self._leaves))
        self._effort.expect(
            _BLOCK_VALUES * (sizes**2).sum() / 2, _TILE_FLOPS * (sizes**3).sum() / 6
        )
        # Each rank takes an equal run of the subtrees, which lies near its own points.
        ranks = self._partition.ranks
        owners = which * ranks.size // len(subtrees)
        batches = [self._batches(leaves[owners == rank], widths) for rank in range(ranks.size)]
        own = [self._measure_batch(*batch) for batch in batches[ranks.rank]]
        # A rank that has run out does a spare set, since the others need its shared blocks.
        for _ in range(max(map(len, batches)) - len(own)):
            self._measure_batch(leaves[:1], np.arange(2), np.ones(1, np.int64))
        parts = ranks.gather(np.concatenate([np.empty((0, 2, WIDTH)), *own]))
        return np.concatenate(parts).swapaxes(0, 1)

    def _batches(self, leaves: Ints, widths: Floats) -> list[tuple[Ints, Ints, Ints]]:
        """Some of the leaves at a time, with the edges and the widths of their subtrees."""
        subtrees, starts = np.unique(self._subtree_of[leaves], return_index=True)
        edges, own = np.append(starts, len(leaves)), widths[subtrees].astype(np.int64)
        runs = runs_of(own * (own / 2 + np.diff(edges)), _PAIRS)
        parts = [(edges[run.start : run.stop + 1], own[run]) for run in runs]
        return [(leaves[ends[0] : ends[-1]], ends - ends[0], part) for ends, part in parts]

    def _measure_batch(self, leaves: Ints, edges: Ints, widths: Ints) -> Floats:
        """`(n, 2, 8)` precisions and excesses, from one set for each range of `edges`."""
        basis, table, evaluator = self._basis, self._table, self._evaluator
        clusters = self._leaves[leaves]
        boxes, gaps = (table.low[clusters], table.high[clusters]), np.zeros(len(leaves))
        by_cluster = self._most_reach, self._extents
        regions = Regions(edges, *boxes, self._reach[leaves], gaps, _DECAY, *by_cluster)
        held = _chosen(self._subtrees, self._subtree_of[leaves[edges[:-1]]])
        sets = choose_sets(self._tree, regions, widths, held)
        sets = sets._replace(given=sets.sizes)  # all stay in the basis of the finest clusters
        sizes, counts = sets.sizes, np.diff(edges)
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2))
        needed = 512.0 * thread_count() * np.diff(offsets).max()
        require_memory(needed, evaluator.max_memory, "A conditioning set of leave-one-out")
        halo = self._partition.cluster_halo(sets.clusters)
        for array in (self._noise, *self._data):
            halo.fetch(array)
        pairs = packed_pairs(sets.edges, sets.clusters)
        sources, plan = plan_blocks(basis.clusters, table, pairs, self._limit, evaluator.max_memory)
        shared = plan.evaluate(evaluator, self._multipoles, basis.rotations)
        out = np.zeros((len(leaves), 2, WIDTH))
        model = basis.rotations, self._noise, self._data, self._weights

        def measure(task: slice) -> None:
            own = sources[offsets[task.start] : offsets[task.stop]]
            spare = (len(self._data) + 1) * sizes[task].max()
            tiles = evaluator.scratch.tiles("matrices", len(own) + spare)
            evaluate_blocks(evaluator, self._multipoles, own, shared, tiles)
            _measure_sets(sets, edges, leaves, clusters, *model, tiles, out, task.start, task.stop)

        work = np.add.reduceat(tile_counts(table.size, sources), offsets[:-1])
        evaluator.run("Variances", measure, runs_of(work + sizes**2 * (sizes + 3 * counts) / 24))
        out[:, 1] *= np.repeat(sets.nearby == widths, counts)[:, None]  # else it has all points
        return out


def _subtrees(tree: Tree, most: int) -> tuple[Groups, Ints]:
    """The largest subtrees of at most so many leaves, in order, and the one that has each leaf."""
    is_small = tree.count <= WIDTH * most
    is_head = is_small & ~is_small[tree.parents]
    is_head[0] = is_small[0]
    starts = np.sort(tree.start[is_head])
    group = np.searchsorted(starts, tree.start, "right") - 1
    members = np.flatnonzero(is_head | (is_small & (tree.child >= 0)))
    members = members[np.argsort(group[members], kind="stable")]
    edges = np.append(0, np.cumsum(np.bincount(group[members])))
    of = np.where(tree.child < 0, len(starts), -1)  # any conditioning set may split any parent
    return Groups(of, starts[:0], edges, members, is_head[members]), group[tree.leaves]


def _chosen(subtrees: Groups, numbers: Ints) -> Groups:
    counts = np.diff(subtrees.edges)[numbers]
    places = ranges(subtrees.edges[numbers], counts)
    return subtrees._replace(
        edges=np.append(0, np.cumsum(counts)),
        members=subtrees.members[places],
        is_top=subtrees.is_top[places],
    )


def _widening(widths: Floats, usage: Floats, solve_work: float) -> Floats:
    """`(subtrees,)` factors, from the largest excess over its limit; that is NaN if not tried."""
    factors = np.clip((_AIM * usage) ** (1 / _FALL), *_WIDENING)
    # A few conditioning sets cost less than their coarse blocks, which each round makes anew.
    are_few = _work(widths[usage > 1]).sum() < solve_work
    return np.nan_to_num(factors * (_WIDENING[0] if are_few else 1.0), nan=1.0)


def _work(width: Floats) -> Floats:
    """Of one set, in products of tiles: its Cholesky factor, and some 30 for each block."""
    return width**2 * (width / 6 + 15)


@compiled
def _measure_sets(
    sets: ConditioningSets,
    edges: Ints,
    leaves: Ints,
    clusters: Ints,
    rotations: Floats,
    noise: Floats,
    data: Floats,
    weights: Floats,
    tiles: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """`tiles` has each set's packed matrix, and at its end room for the data and one column."""
    offset = 0
    miss = np.empty((1, WIDTH, WIDTH))
    for s in range(start, stop):
        first = sets.edges[s]
        size = sets.edges[s + 1] - first
        prepare_set(sets, s, rotations, noise, tiles, offset)
        packed, offset = offset, offset + size * (size + 1) // 2
        if not factor_packed(tiles, packed, size):
            for n in range(edges[s], edges[s + 1]):
                for j in range(WIDTH):
                    out[n, 0, j] = np.nan
            continue
        spare, column = len(tiles) - (len(data) + 1) * size, len(tiles) - size
        for k in range(len(data)):
            for i in range(size):
                store(tiles, spare + k * size + i, load(data[k], sets.clusters[first + i]))
            whiten_rows(tiles, packed, 0, size, spare + k * size)
        for n in range(edges[s], edges[s + 1]):
            top = 0  # the leaf's unit vectors are zero above this tile
            for i in range(size):
                is_leaf = sets.clusters[first + i] == clusters[n]
                store(tiles, column + i, load(_IDENTITY, 0) if is_leaf else zero())
                top = i if is_leaf else top
            whiten_rows(tiles, packed, top, size, column)
            _add_squares(tiles[column + top : column + size], 1.0, out[n, 0])
            for k in range(len(data)):
                total = zero()
                for i in range(top, size):
                    total = add_flipped(total, tiles, spare + k * size + i, load(tiles, column + i))
                store(miss, 0, subtract(total, transpose(load(weights[k], leaves[n]))))
                _add_squares(miss, 1 / (WIDTH * len(data)), out[n, 1])


@compiled
def _add_squares(tiles: Floats, weight: float, sums: Floats) -> None:
    """Add up each of the eight columns."""
    for t in range(len(tiles)):
        for i in range(WIDTH):
            for j in range(WIDTH):
                sums[j] += weight * tiles[t, i, j] ** 2
