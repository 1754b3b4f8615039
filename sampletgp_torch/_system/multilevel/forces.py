"""Error control for the gradient of a product in the points.

Blocks are admissible by the kernel's values, and its gradient is rougher than those. Where noise
hides a kernel's kink, a cluster is even admissible with itself, although the gradient jumps inside
it. So the result is checked on exact rows, and computed again with finer blocks if it misses.

The log-determinant's part needs no check: where noise dominates it is a few percent of the whole,
and elsewhere its blocks are fine enough.
"""

import numpy as np

from ..._h2.admissibility import ErrorTable
from ..._h2.forces import product_forces
from ..._h2.product import H2Matrix
from ..._kernel.exact import exact_pull_back_left
from ..._native.threads import spans
from ..._native.types import Floats, Ints
from .. import caveats
from ..request import Request
from ..sampled import rms, spread_rows
from .matrix import NoisyMatrix

# The relative error to aim at, per unit of tolerance. The gradient of a smooth warp is promised 10,
# and has been seen to err by up to twice as much as the points' own.
_AIM = 3.0
_PROMISE = 50.0  # per unit of tolerance, for the points' own gradient
# A force counts as none below this share of the small eigenvalues per lengthscale.
_NEGLIGIBLE = 1e-6
# The error falls like about the block limit to the power 2/3. Each retry tightens within bounds.
_POWER, _LEAST, _MOST = 1.5, 4.0, 100.0
_RETRIES = 5
# A retry may take this many times the first plan's tiles, or this many for each point if that is
# more. Beyond that the matrix would be on its way to dense.
_MOST_GROWTH, _TILES_PER_POINT = 8, 40
_COLUMNS = 2**14  # of the exact rows at a time, which take 8 MB


def checked_forces(
    matrix: NoisyMatrix, table: ErrorTable, eigenvalue: float, lefts: Floats, rights: Floats
) -> Floats:
    """`(N, d)` gradient of `trace(leftsᵀ K rights)`, for `(k, own leaves, 8, 8)` tiles."""
    request, clusters, h2 = matrix.request, matrix.clusters, matrix.h2
    forces = product_forces(h2, matrix.evaluator, lefts, rights)
    tolerance = request.options.tolerance
    if not tolerance:
        return forces
    left, right = (clusters.from_tiles(side, side[:, 0, 0].size) for side in (lefts, rights))
    rows = spread_rows(clusters.tree.order[: request.size], np.random.default_rng(2))
    exact = _exact_forces(request, rows, left, right)
    weights = float(np.linalg.norm(left, axis=0) @ np.linalg.norm(right, axis=0)) / request.size
    floor = _NEGLIGIBLE * weights * eigenvalue * request.kernel.axis_scales.max()
    for retry in range(_RETRIES + 1):
        size = max(rms(forces), rms(exact), floor, np.finfo(float).tiny)
        miss = matrix.ranks.decide(rms(forces[rows] - exact) / (tolerance * size))
        if not miss > _AIM or retry == _RETRIES or h2.limit <= request.rounding:
            break
        limit = h2.limit / float(np.clip((2 * miss / _AIM) ** _POWER, _LEAST, _MOST))
        limit = max(limit, request.rounding)
        h2 = H2Matrix.plan(clusters, table, limit, request.options.max_memory)
        if h2.num_tiles > max(_MOST_GROWTH * matrix.h2.num_tiles, _TILES_PER_POINT * request.size):
            break
        forces = product_forces(h2, matrix.evaluator, lefts, rights)
    if miss > _PROMISE:
        caveats.warn(
            f"The gradient in the training inputs errs by {miss * tolerance:.0%}. A kernel with a "
            "kink does that at points that nearly coincide: use a smoother one, such as "
            "MaternKernel(nu=1.5)."
        )
    return forces


def _exact_forces(request: Request, rows: Ints, left: Floats, right: Floats) -> Floats:
    """Some rows of the gradient for `(N, k)` columns, by direct sums that the ranks share."""
    points, share = request.points, request.ranks.share(request.size)
    out = np.zeros((len(rows), points.shape[1]))
    for run in spans(share.stop - share.start, _COLUMNS, share.start):
        weights = left[rows] @ right[run].T + right[rows] @ left[run].T
        out += exact_pull_back_left(request.kernel, points[rows], points[run], weights)
    return request.ranks.sum(out)
