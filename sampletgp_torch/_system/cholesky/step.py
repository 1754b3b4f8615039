"""One try of error control: compress, factor, and check against the true small eigenvalues."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from linear_operator.utils.warnings import NumericalWarning

from ..._native.memory import require_memory
from ..control import Accepted, Tighten, Verdict
from ..interface import Diagnostics
from ..jitter import cause_of_failure, factor_with_jitter, has_ample_noise, least_jitter
from ..sampled import rms
from ..timing import timed
from .compression.matrix import CompressedMatrix, Plan
from .factor import SOLVERS, Factor, Solver
from .patterns import Measured, Setting, new_pattern, old_pattern
from .prediction import Resolution
from .system import SampletSystem

# An indefinite matrix errs by a whole eigenvalue, a thousand times the default limit. Two
# tightenings of this size make that good.
_BREAKDOWN = 30.0
# The probe's estimate of the small eigenvalues rests on one vector. It overrules the leaves' guess
# only where it is lower by more than its own scatter.
_SCATTER = 2.0

_FIXED_RULE = (
    "The fixed eta or threshold drops too much for this noise level: lower the threshold, raise "
    "eta or the degree, or leave them unset for error control."
)


class Layout(NamedTuple):
    """A pattern with its ordering, and the share of its limit that it used when it was new."""

    plan: Plan
    solver: Solver
    usage: float


@dataclass(frozen=True)
class State:
    """Where a try starts.

    Attributes:
        layout: To be reused, if it is still accurate enough.
        strictness: How much tighter than `Setting.first_limit` the limit is.
        steepness: As in `Measured`.
    """

    layout: Layout | None = None
    strictness: float = 1.0
    steepness: float = 1.0


def step(solver: str, setting: Setting, state: State, is_last: bool) -> Verdict[State]:
    request = setting.request
    limit = setting.first_limit / state.strictness
    is_last = is_last or setting.has_fixed_rule or limit <= setting.rounding
    layout, (matrix, error, steepness) = _compress(solver, setting, state, limit)

    jitter = 0.0
    try:
        factor = _factor(setting, layout, matrix)
    except np.linalg.LinAlgError:
        if not is_last:
            return Tighten(State(None, _BREAKDOWN * state.strictness, steepness))
        if has_ample_noise(request):
            setting.effort.give_up("finds the matrix indefinite")
        factor, jitter = factor_with_jitter(
            lambda jitter: _factor(setting, layout, matrix.shifted(jitter)),
            max(error, least_jitter(request.variance)),
            _cause(setting),
        )
    system = _system(setting, matrix.shifted(jitter) if jitter else matrix, factor, jitter, limit)

    eigenvalue, needed = _verify(setting, system, error, jitter)
    strictness = max(1.0, setting.first_limit / needed) if needed else 1.0
    if error > max(needed, setting.rounding) and not is_last:
        return Tighten(State(None, max(strictness, state.strictness), steepness))
    if error > needed > 0 and not jitter:
        if has_ample_noise(request):
            setting.effort.give_up("cannot reach the promised accuracy")
        _warn(setting, error / eigenvalue)
    reused = layout is state.layout
    system.diagnostics = _describe(setting, layout, matrix, error / eigenvalue, jitter, reused)
    return Accepted(system, State(layout, strictness, steepness))


def _compress(name: str, setting: Setting, state: State, limit: float) -> tuple[Layout, Measured]:
    if (old := state.layout) is not None:
        measured = old_pattern(setting, limit, state.steepness, old.plan, old.usage)
        if measured is not None:
            return old, measured
    measured = new_pattern(setting, limit, state.steepness)
    plan = measured.matrix.plan
    with timed(setting.seconds, "ordering"):
        solver = SOLVERS[name](plan.pattern)
    allowed = setting.request.options.max_memory
    require_memory(solver.peak_bytes, allowed, "The sparse Cholesky factor")
    usage = setting.usage(measured.error, limit, measured.steepness)
    return Layout(plan, solver, usage), measured


def _factor(setting: Setting, layout: Layout, matrix: CompressedMatrix) -> Factor:
    if not matrix.diagonal.min() > 0:
        raise np.linalg.LinAlgError("The diagonal is not positive.")
    # The gradient's selected inversion takes twice as many operations again.
    passes = 3 if setting.request.budget.needs_gradient else 1
    setting.effort.expect(flops=passes * layout.solver.structure.flops)
    with timed(setting.seconds, "factorization"):
        return layout.solver.factorize(matrix.values)


def _system(
    setting: Setting, matrix: CompressedMatrix, factor: Factor, jitter: float, limit: float
) -> SampletSystem:
    request = setting.request
    noise = request.noise.plus(jitter)
    tolerance = request.options.tolerance
    # A variance beside a training point errs by the row error; 5 t is a quarter of the promise.
    is_coarse = limit > 5 * tolerance * noise.variances.min()
    resolution = Resolution(
        error=max(limit, setting.rounding) if tolerance else 0.0,
        tolerance=tolerance,
        eigenvalue=setting.eigenvalue,
        needs_anchors=bool(is_coarse) and request.budget.holds_pointwise,
    )
    return SampletSystem(
        matrix, factor, request.kernel, noise, resolution, setting.seconds, request.options.progress
    )


def _verify(
    setting: Setting, system: SampletSystem, error: float, jitter: float
) -> tuple[float, float]:
    """The true size of the small eigenvalues, and the row error that it and the targets allow."""
    request = setting.request
    targets = np.empty((request.size, 0)) if request.targets is None else request.targets
    solution = system.solve(np.hstack([setting.probe.vector, targets]))
    eigenvalue = 1 / rms(solution[:, 0])
    weights = solution[:, 1:]
    system.remember(targets, weights)
    needed = request.row_limit(min(_SCATTER * eigenvalue, setting.eigenvalue))
    if targets.size and needed:
        # Data that the model explains badly has large weights, which amplify the error.
        with timed(setting.seconds, "checks"):
            noise = request.noise.plus(jitter)
            residual = setting.probe.residual(request.kernel, noise, weights, targets)
        effect = request.budget.effect(rms(residual), rms(weights), eigenvalue)
        if effect > error:
            needed *= error / effect
    return eigenvalue, needed


def _cause(setting: Setting) -> str:
    return _FIXED_RULE if setting.has_fixed_rule else cause_of_failure(setting.request)


def _warn(setting: Setting, relative_error: float) -> None:
    warnings.warn(
        f"The compressed kernel matrix errs by {relative_error:.0e} of its small eigenvalues, "
        f"which is too much for the promised accuracy on these data. {_cause(setting)}",
        NumericalWarning,
        stacklevel=2,
    )


def _describe(
    setting: Setting,
    layout: Layout,
    matrix: CompressedMatrix,
    error: float,
    jitter: float,
    reused: bool,
) -> Diagnostics:
    size = setting.request.size
    structure = layout.solver.structure
    uncoupled = size - len(layout.plan.coupled)
    return Diagnostics(
        method="samplet",
        solver=layout.solver.name,
        num_points=size,
        degree=layout.plan.basis.degree,
        entries_per_row=matrix.num_entries / size,
        factor_entries_per_row=(structure.num_entries + uncoupled) / size,
        assembly_flops=layout.plan.flops,
        factor_flops=structure.flops,
        estimated_error=error,
        jitter=jitter,
        reused_pattern=reused,
        seconds=setting.seconds,
    )
