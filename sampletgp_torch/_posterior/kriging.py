"""Posterior variances from conditioning sets that widen until random draws find them good enough.

The variance given a conditioning set exceeds the exact one by the mean square difference between
the set's prediction and the exact one, over data drawn from the model. Such data come without a
solve: for weights `α = R⁻ᵀ w` with random signs `w`, they are `A α`, and their exact predictions
are tree sums of `α`. So each point's *excess* is measured, and a point whose excess is not small
goes on to a wider set. Where that would cost more than a solve, the point is left open.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._h2.covers import sum_covers
from .._h2.evaluator import runs_of
from .._h2.store import BlockSource, BlockStore, empty_store, filled_store
from .._native.memory import require_memory
from .._native.registers import WIDTH, new_tiles
from .._native.threads import serial_blas, thread_count
from .._native.types import Floats, Ints
from .._system import System
from .cells import Batches, Cells, Sharing
from .interpolant import Interpolant, by_point
from .sets import LocalFactors, RecentFactors, SetFactory, set_seconds
from .treecode import TreeCode, are_few
from .weights import LocalWeights, local_weights

NUM_DRAWS = 32
# The share of a variance that its measured excess may be, per unit of tolerance. The variance then
# misses the promise only if the true excess is 4.3 times as large. 32 exact draws would allow that
# twice in a million times; ours come from the factor, and are weaker in its worst directions.
EXCESS = 6.0
ROUNDING = 1e-13  # of the prior variance
# Shares of the limit on a row. Where noise hides the detail, the errors of a set's blocks add up:
# to 1.8% at five times this. The draws' sums need only be good to a fiftieth of a deviation.
_BLOCK_SHARE, _MEMBER_SHARE, _DRAW_SHARE = 1.0, 0.2, 5.0
_STORED_PER_POINT = 0.8  # blocks; with the draws, a saved posterior stays under 1 kB a point
# By inputs: the fastest cells for 10,000 points among 100,000 (`experiments.speed.posterior`).
_SHARING = {1: Sharing(6.0, 2.0, 16.0), 2: Sharing(12.0, 8.0, 80.0), 3: Sharing(12.0, 12.0, 36.0)}
_LEAST_WIDTH = {1: 8, 2: 12, 3: 36}
_MOST_FIRST_WIDTH = 200
# Beyond the load of a single point's cell, a set is wider by at least this for each further
# cluster, and twice as wide at that many more. About 97% of the points then need no second try.
_USUAL_LOAD, _WIDTH_PER_LOAD, _DOUBLING_LOAD = 9.0, 0.55, {1: 55.0, 2: 55.0, 3: 26.0}
_WIDENING = 1.5  # about three times the work, so that the earlier tries add only half
_TRIALS, _PASSING = 16, 0.8  # points that find the first width, and the share that it must settle
# Local answers are preferred to solves that are up to this many times faster, or that would save
# less than this many seconds: they cost the same whatever N is, and need no factor.
PREFERENCE, PATIENCE = 3.0, 0.3
_LATER_PREFERENCE = 0.3  # for each further try, so that all together cost about as much as solves
# Seconds. Neighbouring sets of one task share their blocks, but each thread needs a few tasks.
_LEAST_TASK, _MOST_TASK, _TASKS_PER_THREAD = 1e-3, 4e-2, 4


class Draws(NamedTuple):
    """`(N, NUM_DRAWS)` data from the model, and their weights `A⁻¹ data` in single precision."""

    data: Floats
    weights: np.ndarray

    @classmethod
    def of(cls, system: System, code: TreeCode) -> "Draws":
        shape = code.request.size, NUM_DRAWS
        signs = np.random.default_rng(0).integers(2, size=shape, dtype=np.int8) * 2.0 - 1.0
        weights = system.whiten_transposed(signs).astype(np.float32)
        # A direct solver's matrix may be coarser than the sets', as under the fixed rule.
        multiply = system.multiply if system.is_iterative else code.multiply
        # In halves, whose memory the draws' sums then take over: fresh memory is slow.
        data = [multiply(half.astype(float)) for half in np.hsplit(weights, 2)]
        return cls(np.hstack(data), weights)


class Query(NamedTuple):
    """What is asked at `(M, d)` points.

    Attributes:
        order: Of the derivatives.
        strictness: The allowed excess is divided by this.
        solve_seconds: What the alternative would cost: once, and for each point.
    """

    points: Floats
    order: int = 0
    strictness: float = 1.0
    solve_seconds: tuple[float, float] = (0.0, math.inf)


class Settled(NamedTuple):
    """Some batches of a query, with their sets and weights.

    Attributes:
        boxes, is_tabulated: Of the sets' cells, as `TreeCode.cells` gives them.
        is_accepted: `(B, 8)` the points for which this is the answer.
        variances: `(B, 8)` given the set.
        misses: `(B, 8, J, NUM_DRAWS)` local less exact predictions of the draws.
    """

    batches: Batches
    boxes: Floats
    is_tabulated: np.ndarray
    factors: LocalFactors
    weights: LocalWeights
    is_accepted: np.ndarray
    variances: Floats
    misses: Floats


class _Round(NamedTuple):
    """The open points' batches, with the `(C,)` widths of their sets."""

    cells: Cells
    is_tabulated: np.ndarray
    batches: Batches
    widths: Ints
    style: int


@dataclass(frozen=True, eq=False)
class LocalKriging:
    """Everything that variances need, prepared once. Several threads may query it at once.

    Attributes:
        sums: The draws' exact predictions.
        data: `(k, clusters, 8, 8)` the draws' coefficients of the scaling functions.
        first_width: Of the set that a point tries first.
    """

    code: TreeCode
    sets: SetFactory
    sums: Interpolant
    data: Floats
    first_width: int
    recent: RecentFactors

    @classmethod
    @serial_blas()
    def build(
        cls,
        code: TreeCode,
        draws: Draws,
        store: BlockStore | None = None,
        first_width: int | None = None,
    ) -> "LocalKriging":
        """The store and the first width are found here, unless they are given."""
        basis, request, clusters = code.basis, code.request, code.clusters
        multipoles = basis.multipoles(new_tiles(clusters.skeletons.num_multipoles))
        operands = code.table, code.evaluator, multipoles, basis.rotations
        source = BlockSource(*operands, _BLOCK_SHARE * code.row_limit, empty_store())
        store = store or filled_store(source, int(_STORED_PER_POINT * request.size))
        noise = basis.noise_blocks(request.noise.per_point(request.size))
        nothing = clusters.partition.cluster_halo(np.zeros(0, np.int64))
        kriging = cls(
            code,
            SetFactory(code, source._replace(store=store), noise),
            Interpolant.unchecked(code, draws.weights, _DRAW_SHARE * code.column_limit),
            basis.scaling(clusters.to_tiles(draws.data), nothing),
            first_width or 0,
            RecentFactors(request.options.max_memory),
        )
        return replace(kriging, first_width=first_width or kriging._find_first_width())

    def explained(self, query: Query) -> tuple[Floats, np.ndarray]:
        """What the data explain of the prior variance, and `(M,)` whether each point is settled.

        The first is `(M, J, J)`, for any two derivatives, and includes the measured excess.
        """
        out: Floats = np.zeros((len(query.points), *[self.code.num_derivatives(query.order)] * 2))
        is_settled = np.zeros(len(out), bool)

        def take(found: Settled) -> None:
            rows, misses = found.batches.rows[found.is_accepted], found.misses[found.is_accepted]
            excess = np.einsum("nik,njk->nij", misses, misses) / NUM_DRAWS
            out[rows], is_settled[rows] = found.weights.explained[found.is_accepted] + excess, True

        self.settle(query, take)
        return out, is_settled

    def settle(self, query: Query, take: Callable[[Settled], None]) -> None:
        """Hand each result to `take`, from any thread. Its factors last until that returns."""
        if not len(query.points):
            return
        code, is_few = self.code, are_few(len(query.points), query.order)
        prior = code.request.kernel.diagonal(query.points)
        allowed = EXCESS * code.request.options.tolerance / query.strictness
        is_open, patience = np.ones(len(prior), bool), PATIENCE + query.solve_seconds[0]

        def judge(found: Settled) -> None:
            rows = found.batches.rows
            variances = prior[rows] - found.weights.explained[..., 0, 0]
            excess = np.square(found.misses[:, :, 0]).mean(axis=2)
            excess[found.factors.is_complete[found.batches.owners]] = 0.0
            is_good = excess <= allowed * np.maximum(variances, 0.0) + ROUNDING * prior[rows]
            is_good &= found.is_accepted & found.factors.is_definite[found.batches.owners, None]
            is_open[rows[is_good]] = False
            take(found._replace(is_accepted=is_good, variances=variances))

        for factor, style in _ladder():
            if not is_open.any():
                return
            # Fewer points share smaller cells, whose sets are narrower.
            cells, is_tabulated = self._cells(query.points, np.flatnonzero(is_open), is_few)
            first = self._first_widths(cells, self.first_width)
            widths = np.minimum(first * factor, self._num_leaves + 1).astype(np.int64)
            if self._is_one_set_quicker(widths):
                cells, is_tabulated = self._as_one(cells), np.zeros(1, bool)
                first, widths = first.min(keepdims=True), np.array([self._num_leaves + 1])
            owners = cells.of_point[cells.order]
            preference = PREFERENCE if factor == 1 else _LATER_PREFERENCE
            budget = preference * query.solve_seconds[1] * np.bincount(owners)
            is_due = set_seconds(code, widths) <= budget + patience / len(widths)
            is_due &= first * factor < _WIDENING * self._num_leaves + first  # or it had all points
            is_open[cells.order] = is_due[owners]
            if style:
                is_due &= self.sets.are_broad(cells.boxes, cells.nearest)
            if is_due.any():
                batches = Batches.of(cells, cells.order[is_due[owners]])
                due = _Round(cells, is_tabulated, batches, widths[batches.cells], style)
                self._run(query, due, is_few, judge)

    def _cells(self, points: Floats, rows: Ints, is_few: bool) -> tuple[Cells, np.ndarray]:
        """As `TreeCode.cells`, for some rows of the points."""
        cells, is_tabulated = self.code.cells(points[rows], _SHARING[self._dimension], is_few)
        of_point = np.full(len(points), -1)
        of_point[rows] = cells.of_point
        return cells._replace(of_point=of_point, order=rows[cells.order]), is_tabulated

    def _is_one_set_quicker(self, widths: Ints) -> bool:
        """Whether sets are so wide that all cells had better share the one of all the data."""
        if 2 * widths.max() <= self._num_leaves:
            return False
        whole = set_seconds(self.code, np.array(self._num_leaves))
        is_slower = set_seconds(self.code, widths).sum() > whole + PATIENCE
        return bool(is_slower or widths.min() > self._num_leaves)

    def _as_one(self, cells: Cells) -> Cells:
        """The same points in the data's box. They may lie outside it, so sums must be exact."""
        tree, root = self.code.clusters.tree, np.zeros(1, np.int64)
        box = np.array([[tree.low[0], tree.high[0]]])
        return Cells(box, root, root, np.zeros_like(cells.of_point), cells.order)

    def _first_widths(self, cells: Cells, least: float) -> Floats:
        """`(C,)` for the cells, from a single point's usual one for each output."""
        slope = max(_WIDTH_PER_LOAD, least / _DOUBLING_LOAD[self._dimension])
        each = least + slope * np.maximum(cells.load - _USUAL_LOAD, 0.0)
        return each * self.code.clusters.num_outputs

    @property
    def _dimension(self) -> int:
        return min(self.code.clusters.dimension, max(_SHARING))

    @property
    def _num_leaves(self) -> int:
        return len(self.code.clusters.tree.order) // WIDTH

    def _run(
        self, query: Query, due: _Round, is_cached: bool, take: Callable[[Settled], None]
    ) -> None:
        """Solve for a round's batches, with recent factors if there are few points."""
        code, cells = self.code, due.batches.cells
        needed = 3 * 256.0 * thread_count() * float(due.widths.max()) ** 2
        require_memory(needed, code.request.options.max_memory, "A posterior's conditioning set")
        boxes, is_tabulated = due.cells.boxes[cells], due.is_tabulated[cells]
        keys = (
            [
                (box.tobytes(), width, due.style, flag)
                for box, width, flag in zip(
                    boxes, due.widths.tolist(), is_tabulated.tolist(), strict=True
                )
            ]
            if is_cached
            else []
        )
        known = [self.recent.get(key) for key in keys]

        def solve(run: slice) -> None:
            factors = known[run.start] if known else None
            if factors is None:
                shape = due.cells.nearest[cells[run]], due.widths[run], due.style
                limits = np.outer(
                    [_MEMBER_SHARE, _DRAW_SHARE], code.column_limit * is_tabulated[run]
                )
                factors = self.sets.factor(boxes[run], *shape, *limits)
                for c, key in enumerate(keys[run]):
                    self.recent.put(key, factors.single(c))
            batches, source = due.batches.select(run), self.sets.source
            operands = (
                batches.tiles(query.points),
                batches.owners,
                query.order,
                self.sums.multipoles,
            )
            sums = sum_covers(
                code.evaluator, factors.covers, *operands, (source.multipoles, source.rotations)
            )
            weights = local_weights(factors, batches.owners, *sums, self.data)
            found = weights, batches.is_own, weights.explained[..., 0, 0], by_point(weights.misses)
            take(Settled(batches, boxes[run], is_tabulated[run], factors, *found))

        seconds = set_seconds(code, due.widths) + np.diff(due.batches.edges) * code.batch_seconds
        if not known or not all(known):
            code.announce(seconds.sum(), len(query.points))
        even = seconds.sum() / (_TASKS_PER_THREAD * thread_count())
        runs = runs_of(seconds, min(max(even, _LEAST_TASK), _MOST_TASK))
        hits = {c + side for c, factors in enumerate(known) if factors for side in range(2)}
        edges = sorted({*hits, *(run.start for run in runs), len(cells)})
        code.evaluator.run(
            "Variances", solve, list(itertools.starmap(slice, itertools.pairwise(edges)))
        )

    def _find_first_width(self) -> int:
        """The least width that settles most of some points among the data."""
        code, width = self.code, float(_LEAST_WIDTH[self._dimension])
        query = Query(code.points_among_data(_TRIALS))
        cells, is_tabulated = code.cells(query.points, _SHARING[self._dimension], True)
        batches, prior = Batches.of(cells, cells.order), code.request.kernel.diagonal(query.points)
        usage = np.empty(_TRIALS)

        def measure(found: Settled) -> None:
            variances = np.maximum(prior[found.batches.rows] - found.variances, 0.0)
            allowed = EXCESS * code.request.options.tolerance * variances + ROUNDING * prior.max()
            excess = np.square(found.misses[:, :, 0]).mean(axis=2)
            usage[found.batches.rows] = excess / np.maximum(allowed, np.finfo(float).tiny)

        while width < min(_MOST_FIRST_WIDTH, self._num_leaves):
            widths = self._first_widths(cells, int(width)).astype(np.int64)
            self._run(query, _Round(cells, is_tabulated, batches, widths, 0), False, measure)
            worst = np.quantile(usage, _PASSING)
            if not worst > _PASSING:
                break
            width *= float(np.clip((worst / _PASSING) ** 0.3, 1.15, 2.0))  # it falls like the cube
        return int(min(width, _MOST_FIRST_WIDTH))


def _ladder() -> Iterator[tuple[float, int]]:
    """Ever larger factors on the first width. From the second on, each is tried in both styles."""
    yield 1.0, 0
    for rung in itertools.count(1):
        yield _WIDENING**rung, 0
        yield _WIDENING**rung, 1
