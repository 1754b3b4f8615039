"""Variances at many test points, each given a conditioning set around its compact group.

A set's variance is too large by the excess that `widening` measures. For the data `A α`, the
exact predictions are `k*ᵀ α`.
"""

import numpy as np

from ..._h2.admissibility import Admissibility
from ..._h2.evaluator import BlockEvaluator
from ..._h2.leaves import with_leaves
from ..._h2.scaling import ScalingBasis
from ..._native.registers import WIDTH
from ..._native.types import Floats, Ints
from .cells import cells_of
from .widening import Draws, Widening

_FIRST_WIDTH = {1: 16, 2: 30, 3: 40, 4: 40}  # by inputs: enough for most points of rough data
# A test point's blocks are this much stricter: a variance may be a ten-thousandth of the noise.
_STRICTNESS = 20
_ROUNDING = 1e-13  # of the prior variance


class Variances(Widening):
    """The posterior variances at `(M, d)` points given `(N,)` noise.

    Args:
        allowed: The share of a variance that its excess may be.
    """

    def __init__(
        self,
        basis: ScalingBasis,
        admissibility: Admissibility,
        noise_scales: Floats,
        evaluator: BlockEvaluator,
        noise: Floats,
        test: Floats,
        draws: Draws,
        allowed: float,
    ) -> None:
        cells = cells_of(basis.clusters, noise_scales, test)
        points = test[cells.rows.ravel()]
        self._prior = evaluator.kernel.diagonal(points).reshape(-1, WIDTH)
        self._allowed = allowed
        self._first_width = _FIRST_WIDTH[basis.clusters.dimension]
        self._leaves = len(admissibility.table.child) + np.arange(len(cells.rows))
        table, evaluator = with_leaves(basis, admissibility.table, evaluator, points, _STRICTNESS)
        super().__init__(
            basis, admissibility._replace(table=table), noise_scales, evaluator, noise, cells, draws
        )

    def _judge(self, leaves: Ints, explained: Floats, excess: Floats) -> tuple[Floats, Floats]:
        prior = self._prior[leaves]
        limit = self._allowed * np.maximum(prior - explained, 0.0) + _ROUNDING * prior
        return prior - explained - excess, limit
