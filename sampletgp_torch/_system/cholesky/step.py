"""One try of error control: compress, factor, and check against the true small eigenvalues."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernel.noise import Noise
from ..._native.memory import require_memory
from ..._native.types import Floats
from .. import caveats
from ..control import Accepted, Tighten, Verdict
from ..interface import Diagnostics
from ..jitter import (
    SMALL_NOISE,
    cause_of_failure,
    factor_with_jitter,
    has_ample_noise,
    least_jitter,
)
from ..sampled import rms
from ..timing import timed
from .compression.matrix import CompressedMatrix, Plan
from .factor import SOLVERS, SparseFactor, SupernodalSolver
from .patterns import CholeskyTask, Measured, new_pattern, old_pattern
from .system import SampletCholesky, SampletSystem

# An indefinite matrix errs by a whole eigenvalue, a thousand times the default limit. Two
# tightenings of this size make that good.
_BREAKDOWN = 30.0
# The probe's estimate of the small eigenvalues rests on one vector. It overrules the leaves' guess
# only where it is lower by more than its own scatter.
_SCATTER = 2.0
# Dropped entries can share a sign. For targets that the model explains, their effect on `αᵀ E α`
# cancels that on the log-determinant. With `λ α²` above this it does not, and it is measured.
_MISFIT = 4.0
# The limit on `αᵀ E α / N` per unit of tolerance: half of what the likelihood is promised.
_FORM_ERROR = 0.1

# Sorting one entry into CHOLMOD's format takes as long as this many operations, about 0.3 µs.
_HANDOVER_FLOPS = 1.5e4
_FIXED_RULE = (
    "The fixed eta or threshold drops too much for this noise level: lower the threshold, raise "
    "eta or the degree, or leave them unset for error control."
)


class AnalysedPattern(NamedTuple):
    """A pattern with its ordering, and the share of its limit that it used when it was new."""

    plan: Plan
    solver: SupernodalSolver
    usage: float


@dataclass(frozen=True)
class CholeskyState:
    """Where a try starts.

    Attributes:
        analysis: To be reused, if its pattern is still accurate enough.
        strictness: How much tighter than `CholeskyTask.first_limit` the limit is.
        steepness: As in `Measured`.
    """

    analysis: AnalysedPattern | None = None
    strictness: float = 1.0
    steepness: float = 1.0


def step(
    solver: str, task: CholeskyTask, state: CholeskyState, is_last: bool
) -> Verdict[CholeskyState]:
    request = task.request
    limit = task.first_limit / state.strictness
    is_last = is_last or task.has_fixed_rule or limit <= task.rounding
    analysis, (matrix, error, steepness) = _compress(solver, task, state, limit)

    jitter = 0.0
    try:
        factor = _factor(task, analysis, matrix)
    except np.linalg.LinAlgError:
        if not is_last:
            return Tighten(CholeskyState(None, _BREAKDOWN * state.strictness, steepness))
        if has_ample_noise(request):
            task.effort.give_up("finds the matrix indefinite")
        factor, jitter = factor_with_jitter(
            lambda jitter: _factor(task, analysis, matrix.shifted(jitter)),
            max(error, least_jitter(request.variance)),
            _cause(task),
        )
    cholesky = _cholesky(task, matrix, factor, jitter, limit)

    targets = np.empty((request.size, 0)) if request.targets is None else request.targets
    solution = cholesky.solve(np.hstack([task.probe.vector, targets]))
    eigenvalue, weights = 1 / rms(solution[:, 0]), solution[:, 1:]
    needed = _allowed_error(task, cholesky.noise, eigenvalue, weights, error)
    strictness = max(1.0, task.first_limit / needed) if needed else 1.0
    if error > max(needed, task.rounding) and not is_last:
        return Tighten(CholeskyState(None, max(strictness, state.strictness), steepness))
    if error > needed > 0 and not jitter:
        _report_miss(task, error, eigenvalue)
    reused = analysis is state.analysis
    system = SampletSystem(
        **vars(cholesky),
        targets=targets.copy(),
        weights=weights.copy(),
        diagnostics=_describe(task, analysis, error / eigenvalue, jitter, reused),
        shows_progress=request.options.progress,
    )
    return Accepted(system, CholeskyState(analysis, strictness, steepness))


def _compress(
    name: str, task: CholeskyTask, state: CholeskyState, limit: float
) -> tuple[AnalysedPattern, Measured]:
    if (old := state.analysis) is not None:
        measured = old_pattern(task, limit, state.steepness, old.plan, old.usage)
        if measured is not None:
            return old, measured
    measured = new_pattern(task, limit, state.steepness)
    plan = measured.matrix.plan
    if name == "cholmod":
        task.effort.expect(flops=_HANDOVER_FLOPS * math.prod(plan.pattern.shape))
    with timed(task.seconds, "ordering"):
        solver = SOLVERS[name](plan.pattern)
    allowed = task.request.options.max_memory
    require_memory(solver.peak_bytes, allowed, "The sparse Cholesky factor")
    usage = task.usage(measured.error, limit, measured.steepness)
    return AnalysedPattern(plan, solver, usage), measured


def _factor(
    task: CholeskyTask, analysis: AnalysedPattern, matrix: CompressedMatrix
) -> SparseFactor:
    if not matrix.diagonal.min() > 0:
        raise np.linalg.LinAlgError("The diagonal is not positive.")
    task.effort.begin_try()
    task.effort.expect(flops=analysis.solver.structure.flops, in_gradient=True)
    with timed(task.seconds, "factorization"):
        return analysis.solver.factorize(matrix.values)


def _cholesky(
    task: CholeskyTask, matrix: CompressedMatrix, factor: SparseFactor, jitter: float, limit: float
) -> SampletCholesky:
    request = task.request
    noise = request.noise.plus(jitter)
    tolerance = request.options.tolerance
    # A variance beside a training point errs by the row error; 5 t is a quarter of the promise.
    is_coarse = limit > 5 * tolerance * noise.variances.min()
    refines_peaks = bool(is_coarse) and request.budget.holds_pointwise
    roots = np.sqrt(matrix.diagonal + jitter)[:, None]
    roots[matrix.plan.coupled] = 1.0
    return SampletCholesky(
        matrix.plan, factor, roots, request.kernel, noise, refines_peaks, task.seconds
    )


def _allowed_error(
    task: CholeskyTask, noise: Noise, eigenvalue: float, weights: Floats, error: float
) -> float:
    """The row error that the measured small eigenvalues and the targets' weights allow."""
    request = task.request
    needed = request.row_limit(min(_SCATTER * eigenvalue, task.eigenvalue))
    if request.targets is not None and weights.size and needed:
        # Data that the model explains badly has large weights, which amplify the error.
        with timed(task.seconds, "checks"):
            residual = task.probe.residual(request.kernel, noise, weights, request.targets)
        effect = request.budget.effect(rms(residual), rms(weights), eigenvalue)
        if effect > error:
            needed *= error / effect
        is_misfit = eigenvalue * rms(weights) ** 2 > _MISFIT
        if is_misfit and error <= needed and not request.budget.holds_pointwise:
            with timed(task.seconds, "checks"):
                form = task.probe.form_error(request.kernel, noise, weights, request.targets)
            if form > 0 and error > task.rounding:
                needed = min(needed, error * _FORM_ERROR * request.options.tolerance / form)
    return needed


def _cause(task: CholeskyTask) -> str:
    return _FIXED_RULE if task.has_fixed_rule else cause_of_failure(task.request)


def _report_miss(task: CholeskyTask, error: float, eigenvalue: float) -> None:
    """Give way to another solver, or warn. Where only rounding is left, none would do better."""
    is_rounding = error <= task.request.rounding
    if has_ample_noise(task.request) and not is_rounding:
        task.effort.give_up("cannot reach the promised accuracy")
    cause = SMALL_NOISE if is_rounding else _cause(task)
    caveats.warn(
        f"The compressed kernel matrix errs by {error / eigenvalue:.0e} of its small eigenvalues, "
        f"which is too much for the promised accuracy on these data. {cause}"
    )


def _describe(
    task: CholeskyTask, analysis: AnalysedPattern, error: float, jitter: float, reused: bool
) -> Diagnostics:
    size = task.request.size
    structure = analysis.solver.structure
    uncoupled = size - len(analysis.plan.coupled)
    return Diagnostics(
        method="samplet",
        solver=analysis.solver.name,
        num_points=size,
        degree=analysis.plan.basis.degree,
        entries_per_row=(analysis.plan.pattern.num_entries + uncoupled) / size,
        factor_entries_per_row=(structure.num_entries + uncoupled) / size,
        assembly_flops=analysis.plan.flops,
        factor_flops=structure.flops,
        estimated_error=error,
        jitter=jitter,
        reused_pattern=reused,
        seconds=task.seconds,
    )
