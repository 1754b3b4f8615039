"""Sparse Cholesky of the kernel matrix in the samplet basis: the thesis's method.

`basis` builds the samplets, `compression` computes the entries that matter in that basis, and
`factor` is the sparse Cholesky solver. `patterns` chooses a sparsity pattern whose error against
exact rows (`checks`) is within the budget. `step` factors on it, checks the result, and returns the
finished `system`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._native.threads import serial_blas
from .. import geometry
from ..control import control
from ..effort import CORES, Effort, dense_seconds
from ..interface import Method, System
from ..options import Compression
from ..request import Request
from ..timing import timed
from .basis.basis import SampletTree
from .basis.public import SampletBasis
from .checks import Probe
from .patterns import CholeskyTask, mixed_rounding, new_pattern
from .step import CholeskyState, step

# The degree of the vanishing moments by number of inputs, for smooth and for rough kernels. Each
# gave the fastest step among degrees 1 to 8, set by hand on the cases of `experiments.speed.steps`.
_DEGREES = {1: (5, 3), 2: (6, 4), 3: (4, 4), 4: (2, 2)}
# The method is unfit if mixing the rows raises their rounding error by more than this factor, which
# happens only where some rows have a huge noise.
_WILD = 100.0
# A sparse factor that has filled in completely takes this multiple of dense Cholesky's time.
_MOST_OF_DENSE = 1.4
# The time of the transforms and the checks, which is linear in the number of points.
_SECONDS_PER_POINT = 1.5e-6


class CholeskyCache(NamedTuple):
    """The basis, and the state of error control with what it was for."""

    probe: Probe
    state: CholeskyState = CholeskyState()
    made_for: tuple[Compression, bool] | None = None


@dataclass(frozen=True)
class SparseCholesky:
    """The `Method` that hands the compressed matrix to the solver of this name."""

    name: str

    def cost(self, request: Request) -> float:
        """Nested dissection's powers, with factors fitted to measured steps."""
        if self.name == "cholmod":
            return math.inf  # optional, and no faster than the embedded solver
        if request.kernel.outputs and not request.options._needs_sparse_cholesky:
            return math.inf  # its tree cuts across the outputs, so the factor fills in
        options, least = request.options, float(request.noise.variances.min())
        bearable = max(options.tolerance * least, _WILD * request.rounding)
        if mixed_rounding(request) > bearable and not options._needs_sparse_cholesky:
            return math.inf
        dimension = geometry.dimension(request)
        cost, ridges = request.kernel.traits.cost, geometry.ridge_factor(request)
        # The factor fills in across all the periods, which conditioning sets need not span.
        ridges *= geometry.season_factor(request) * (1 + request.kernel.traits.periods)
        linear = _SECONDS_PER_POINT * request.size * cost * ridges
        if dimension == 1:
            return linear
        share = max(request.active_share, 1 / request.size)
        active = share * request.size
        # Where few are active, many more are faintly so, and those couple to the rest.
        if dimension == 2:
            fill = 1.5e-6 * active**1.5 * min(share**-0.5, 4.5) * min(active / 4500, 1.0)
        else:
            fill = 1.4e-7 * active**2 * min(1 / share, 30.0)
        filled = _MOST_OF_DENSE * dense_seconds(request) / CORES
        return min(linear + fill * ridges, max(filled, fill))

    def factor(
        self, request: Request, kept: CholeskyCache | None, effort: Effort
    ) -> tuple[System, CholeskyCache]:
        seconds: dict[str, float] = {}
        request = request.flat()
        with serial_blas():
            with timed(seconds, "basis"):
                kept = _updated(kept, request)  # frees a basis that no longer fits
                kept = kept or CholeskyCache(_new_probe(request))
            task = CholeskyTask.of(request, kept.probe, seconds, effort)
            attempt = partial(step, self.name, task)
            if not request.budget.follows_history:
                return control(attempt, CholeskyState()).system, kept
            purpose = request.options, request.noise.is_constant
            accepted = control(attempt, kept.state if kept.made_for == purpose else CholeskyState())
        return accepted.system, CholeskyCache(kept.probe, accepted.state, purpose)


METHODS: tuple[Method, ...] = (SparseCholesky("supernodal"), SparseCholesky("cholmod"))


@serial_blas()
def compressed_matrix(request: Request) -> tuple[scipy.sparse.csc_array, SampletBasis]:
    """The `(N, N)` matrix that the first try would factor, and the basis that it is in."""
    request = request.flat()
    task = CholeskyTask.of(request, _new_probe(request), {}, Effort(request))
    matrix = new_pattern(task, task.first_limit, steepness=1.0).matrix
    return matrix.to_scipy(), SampletBasis._of(task.probe.basis)


def _degree(request: Request, dimension: int) -> int:
    degree = request.options.degree
    return _DEGREES[dimension][geometry.is_rough(request)] if degree is None else degree


def _new_probe(request: Request) -> Probe:
    scales = geometry.rounded(geometry.axis_scales(request))
    degree = _degree(request, int(np.count_nonzero(scales)))
    return Probe(SampletTree.build(request.points, degree, scales, request.options.max_memory))


def _updated(kept: CholeskyCache | None, request: Request) -> CholeskyCache | None:
    """What was kept if its basis fits, with any appended points inserted; else `None`."""
    if kept is None:
        return None
    basis = kept.probe.basis
    known = len(basis.points)
    if not np.array_equal(basis.points, request.points[:known]):
        return None
    scales = geometry.axis_scales(request)
    if basis.degree != _degree(request, int(np.count_nonzero(scales))):
        return None
    if not geometry.still_serves(basis.scales, scales, request):
        return None
    if known == request.size:
        return kept
    extended = basis.extended(request.points[known:], max_memory=request.options.max_memory)
    return CholeskyCache(Probe(extended))
