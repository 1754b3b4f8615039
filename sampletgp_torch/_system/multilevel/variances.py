"""Variances at many test points, each given a window around its compact group.

A window's variance is too large by the excess that `widening` measures. For the data `A α`, the
exact predictions are `k*ᵀ α`.
"""

import numpy as np

from ..._h2.admissibility import Blocks
from ..._h2.basis import Basis
from ..._h2.evaluator import Stream
from ..._h2.leaves import with_leaves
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
        basis: Basis,
        blocks: Blocks,
        stream: Stream,
        noise: Floats,
        test: Floats,
        draws: Draws,
        allowed: float,
    ) -> None:
        cells = cells_of(basis.clusters, blocks.quiet, test)
        points = test[cells.rows.ravel()]
        self._prior = stream.kernel.diagonal(points).reshape(-1, WIDTH)
        self._allowed = allowed
        self._first_width = _FIRST_WIDTH[basis.clusters.dimension]
        self._leaves = len(blocks.survey.child) + np.arange(len(cells.rows))
        survey, stream = with_leaves(basis, blocks.survey, stream, points, _STRICTNESS)
        super().__init__(basis, blocks._replace(survey=survey), stream, noise, cells, draws)

    def _judge(self, leaves: Ints, explained: Floats, excess: Floats) -> tuple[Floats, Floats]:
        prior = self._prior[leaves]
        limit = self._allowed * np.maximum(prior - explained, 0.0) + _ROUNDING * prior
        return prior - explained - excess, limit
