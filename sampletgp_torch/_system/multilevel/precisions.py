"""The diagonal of `A⁻¹`, from a conditioning set on all sides of each small subtree.

The factor's own diagonal will not do: its sets are one-sided, and its error gathers at a few
points. A set that holds a point explains `(A⁻¹ y)ᵢ` up to the excess that `widening` measures,
and what it explains is its own precision there. For the data `A α`, that entry is `αᵢ`.
"""

import numpy as np

from ..._h2.admissibility import Admissibility
from ..._h2.evaluator import BlockEvaluator
from ..._h2.partition import ranges
from ..._h2.scaling import ScalingBasis
from ..._h2.tree import Tree
from ..._native.registers import WIDTH
from ..._native.types import Floats, Ints
from ..effort import LeaveOneOutEffort
from ..interface import Allowed
from .cells import TIES, LeafGroups
from .groups import Groups
from .widening import ModelDraws, Widening

# By inputs: a first round then settles most of uniform points, for Matérn 1/2 to 5/2.
_MOST_LEAVES = {1: 8, 2: 16, 3: 24, 4: 24}
_FIRST_WIDTH = {1: 8, 2: 22, 3: 60, 4: 60}
_SPACING = 2.0  # as `cells` measures it, in spreads of a leaf of uniform points
# Kernel values in one block of a set, and per product of tiles in a solve. The first was measured
# at 450 to 750; the second is what `system._SOLVE_WORK` assumes.
_BLOCK_VALUES, _SOLVE_VALUES = 512, 11
_TILE_FLOPS = 2 * WIDTH**3


class Precisions(Widening):
    """`diag(A⁻¹)` given `(N,)` noise; the draws' predictions are their `α`.

    Args:
        allowed: Limits the excess.
    """

    def __init__(
        self,
        basis: ScalingBasis,
        admissibility: Admissibility,
        noise_scales: Floats,
        evaluator: BlockEvaluator,
        noise: Floats,
        draws: ModelDraws,
        allowed: Allowed,
    ) -> None:
        tree, dimension = basis.clusters.tree, basis.clusters.dimension
        self._allowed = allowed
        self._effort = LeaveOneOutEffort(evaluator.kernel, dimension, len(noise))
        self._first_width = _FIRST_WIDTH[dimension]
        self._leaves = tree.leaves
        self._subtrees, group = _subtrees(tree, _MOST_LEAVES[dimension])
        spacing = np.maximum(_SPACING * tree.spread[self._leaves], noise_scales[self._leaves] / 2)
        cells = LeafGroups(
            rows=tree.order.reshape(-1, WIDTH),
            group=group,
            spacing=spacing + TIES * tree.radius[0] + 1e-100,
            gap=np.zeros(len(group)),
            is_broad=np.zeros(len(group), bool),  # the second style only added work
            is_own=(np.arange(len(tree.order)) < len(noise)).reshape(-1, WIDTH),
            place=tree.start[self._leaves],
        )
        draws = draws._replace(predictions=draws.predictions / basis.scales[:, None])
        super().__init__(basis, admissibility, noise_scales, evaluator, noise, cells, draws)

    def refined(self, solve_work: float) -> Floats:
        out = super().refined(solve_work)
        work = solve_work * np.isnan(out).sum()  # the caller solves for those
        self._effort.expect(_SOLVE_VALUES * work, _TILE_FLOPS * work)
        return out

    def _explain(self, style: int, leaves: Ints, widths: Floats) -> tuple[Floats, Floats]:
        sizes = np.minimum(widths[np.unique(self._cells.group[leaves])], len(self._leaves))
        self._effort.expect(
            _BLOCK_VALUES * (sizes**2).sum() / 2, _TILE_FLOPS * (sizes**3).sum() / 6
        )
        return super()._explain(style, leaves, widths)

    def _held(self, groups: Ints) -> Groups:
        every = self._subtrees
        counts = np.diff(every.edges)[groups]
        chosen = ranges(every.edges[groups], counts)
        return every._replace(
            edges=np.append(0, np.cumsum(counts)),
            members=every.members[chosen],
            is_top=every.is_top[chosen],
        )

    def _judge(self, leaves: Ints, explained: Floats, excess: Floats) -> tuple[Floats, Floats]:
        rows = self._cells.rows[leaves]
        squares = self._basis.scales[rows] ** 2
        return squares * (explained + excess), self._allowed(rows, squares * explained) / squares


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
