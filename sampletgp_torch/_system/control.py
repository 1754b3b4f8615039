"""Error control: compress, check, factor, check again, and tighten until the promise holds."""

import itertools
import math
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import NumericalWarning

from .._compression.kernel import KernelFunction
from .._compression.matrix import CompressedMatrix, Plan, assemble
from .._compression.planning import compress
from .._compression.rule import Rule
from .._factor import SOLVERS, Factor, Solver
from .._native.memory import require_memory
from .._native.types import Floats
from .checks import Probe, rms
from .interface import Diagnostics
from .jitter import factor_with_jitter
from .options import Compression
from .prediction import Resolution
from .samplet import SampletSystem
from .timing import timed

_ATTEMPTS = 5
# A new pattern aims at, and may use, these shares of the limit, so that it survives a few steps.
_AIM, _FULL = 0.5, 0.8
_WASTEFUL = 8.0  # a pattern that has become this much too accurate is replaced by a sparser one
_USUAL_SLOPE, _STEEPEST = 4.0, 10.0  # the limit allows for the first; tightening ends at the second
_LARGEST_FOR_PREDICTION = 2.0
_BREAKDOWN = 30.0  # tightening after an indefinite matrix
_ROUNDING = 4e-15  # row error that float64 leaves, per √N and unit of kernel variance

_FIXED_RULE = (
    "The fixed eta or threshold drops too much for this noise level: lower the threshold, raise "
    "eta or the degree, or leave them unset for error control."
)
_SMALL_NOISE = (
    "The noise is too small for this kernel in float64, or the kernel is not a valid covariance: "
    "raise the likelihood's lower bound on the noise."
)


@dataclass
class Layout:
    """What lives as long as the hyperparameters stay close.

    Attributes:
        usage: Measured error over its limit, when the plan was new.
        steepness: How much tighter than for the value the gradient needs it, by `error_slope`.
        strictness: How much tighter than first guessed the latest evaluation had to be.
    """

    plan: Plan
    solver: Solver
    usage: float
    steepness: float
    strictness: float = 1.0


@dataclass
class Evaluation:
    """One factorisation of `k(X, X) + diag(noise)`; `Factorizer.factorize` explains the fields."""

    probe: Probe
    kernel: KernelFunction
    noise: Floats
    options: Compression
    targets: Floats | None = None
    predicting: bool = False
    seconds: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        points = self.probe.basis.points
        with timed(self.seconds, "checks"):
            self._variance = float(np.abs(self.kernel.diagonal(points)).mean())
            if not math.isfinite(self._variance + self.noise.sum() + self.kernel.axis_scales.sum()):
                raise NanError(
                    "The kernel or the noise is NaN or infinite. If an optimiser led here, lower "
                    "its learning rate or constrain the hyperparameters."
                )
            self._eigenvalue = self.probe.small_eigenvalue(self.kernel, self.noise)
        self._floor = _ROUNDING * math.sqrt(len(points)) * (self._variance + self.noise.max())
        self._steepness = 1.0
        self._fixed = self.options.eta is not None or self.options.threshold is not None

    def run(self, layout: Layout | None) -> tuple[SampletSystem, Layout]:
        """Factor on `layout` if that is still accurate enough, else on a new one."""
        strictness, self._steepness = (
            (layout.strictness, layout.steepness) if layout else (1.0, 1.0)
        )
        for attempt in itertools.count(1):
            limit = self._limit(self._eigenvalue) / strictness
            kept = self._reuse(layout, limit) if layout else None
            if kept is None or layout is None:
                matrix, error = self.compress(limit)
                layout = self._analyze(matrix.plan, self._usage(error, limit))
            else:
                matrix, error = kept
            final = self._fixed or attempt == _ATTEMPTS or limit <= self._floor
            system = self._attempt(layout, matrix, error, limit, final=final, reused=bool(kept))
            if system:
                break
            strictness, layout = max(strictness, layout.strictness), None
            del matrix, kept
        assert system and layout
        return system, layout

    def _attempt(
        self,
        layout: Layout,
        matrix: CompressedMatrix,
        error: float,
        limit: float,
        *,
        final: bool,
        reused: bool,
    ) -> SampletSystem | None:
        """The system if it is accurate enough or `final`. Sets the strictness to go on with."""
        guess = self._limit(self._eigenvalue)
        try:
            factor, jitter = self._factor(layout.solver, matrix), 0.0
        except np.linalg.LinAlgError:
            if not final:
                layout.strictness = _BREAKDOWN * guess / limit
                return None
            matrix, factor, jitter = self._repair(layout.solver, matrix, error)
        system = self._system(matrix, factor, jitter, limit)
        eigenvalue, needed = self._verify(system, error, jitter)
        layout.strictness = max(1.0, guess / needed) if needed else 1.0
        if error > max(needed, self._floor) and not final:
            return None
        if error > needed > 0 and not jitter:
            self._warn(error / eigenvalue)
        system.diagnostics = self._describe(layout, matrix, error / eigenvalue, jitter, reused)
        return system

    def compress(self, limit: float | None = None) -> tuple[CompressedMatrix, float]:
        """The matrix on a new plan whose row error is within `limit`, and that error."""
        limit = self._limit(self._eigenvalue) if limit is None else limit
        limit = max(limit, self._floor) if self.options.tolerance else 0.0
        aim, options = _AIM * limit / self._steepness, self.options
        for _ in range(_ATTEMPTS):
            rule = Rule(aim, options.eta, options.threshold, options.max_memory)
            if self.predicting:  # the likelihood sums over all points; a mean must hold at each
                rule = replace(rule, largest=_LARGEST_FOR_PREDICTION)
            with timed(self.seconds, "pattern"):
                matrix = compress(self.probe.basis, self.kernel, self.noise, rule)
            error = self._measure(matrix)
            if self._fixed or aim < _AIM * self._floor:
                break
            if not self.predicting and self._floor * _STEEPEST < error <= limit:
                with timed(self.seconds, "checks"):
                    slope = self.probe.error_slope(matrix, self.kernel, self.noise) / error
                self._steepness = min(max(slope / _USUAL_SLOPE, 1.0), _STEEPEST)
            if (usage := self._usage(error, limit)) <= _FULL:
                break
            aim *= _AIM / usage
        return matrix, error

    def _usage(self, error: float, limit: float) -> float:
        return error / max(limit / self._steepness, self._floor)

    def _limit(self, eigenvalue: float) -> float:
        """The row error allowed beside small eigenvalues of this size."""
        if self.predicting:  # at a training point the posterior is as narrow as the noise
            floor = max(float(self.noise.min()), 1e-8 * eigenvalue)
            return self.options.tolerance * min(eigenvalue, 10 * math.sqrt(eigenvalue * floor))
        # The likelihood's first-order errors average out over the points; the second-order do not.
        slack = math.sqrt(len(self.probe.basis.points)) / 50
        return self.options.tolerance * eigenvalue * min(max(slack, 0.3), 6.0)

    def _reuse(self, layout: Layout, limit: float) -> tuple[CompressedMatrix, float] | None:
        with timed(self.seconds, "assembly"):
            matrix = assemble(layout.plan, self.kernel, self.noise)
        error = self._measure(matrix)
        usage = self._usage(error, limit)
        too_coarse = usage > max(1.0, layout.usage / _AIM if self._fixed else 0.0)
        too_fine = usage < layout.usage / _WASTEFUL and self.options.tolerance > 0
        return None if too_coarse or too_fine else (matrix, error)

    def _measure(self, matrix: CompressedMatrix) -> float:
        with timed(self.seconds, "checks"):
            return self.probe.row_error(matrix, self.kernel, self.noise)

    def _analyze(self, plan: Plan, usage: float) -> Layout:
        with timed(self.seconds, "ordering"):
            solver = SOLVERS[self.options.solver](plan.pattern)
        require_memory(solver.peak_bytes, self.options.max_memory, "The sparse Cholesky factor")
        return Layout(plan, solver, usage, self._steepness)

    def _factor(self, solver: Solver, matrix: CompressedMatrix) -> Factor:
        if not matrix.diagonal.min() > 0:
            raise np.linalg.LinAlgError("The diagonal is not positive.")
        with timed(self.seconds, "factorization"):
            return solver.factorize(matrix.values)

    def _repair(
        self, solver: Solver, matrix: CompressedMatrix, error: float
    ) -> tuple[CompressedMatrix, Factor, float]:
        factor, jitter = factor_with_jitter(
            lambda jitter: self._factor(solver, matrix.shifted(jitter)),
            max(error, 1e-10 * self._variance),
            _FIXED_RULE if self._fixed else _SMALL_NOISE,
        )
        return matrix.shifted(jitter), factor, jitter

    def _system(
        self, matrix: CompressedMatrix, factor: Factor, jitter: float, limit: float
    ) -> SampletSystem:
        noise = self.noise + jitter
        needs_anchors = self.predicting and limit > 5 * self.options.tolerance * noise.min()
        error = max(limit, self._floor) if self.options.tolerance else 0.0
        resolution = Resolution(
            error, self.options.tolerance, self._eigenvalue, bool(needs_anchors)
        )
        return SampletSystem(matrix, factor, self.kernel, noise, resolution, self.seconds)

    def _verify(self, system: SampletSystem, error: float, jitter: float) -> tuple[float, float]:
        """The true size of the small eigenvalues, and the row error that it and the data allow."""
        rhs = self.probe.vector
        if self.targets is not None:
            rhs = np.hstack([rhs, self.targets])
        solution = system.solve(rhs)
        eigenvalue = 1 / rms(solution[:, 0])
        needed = self._limit(min(2 * eigenvalue, self._eigenvalue))
        system.remember(rhs[:, 1:], solution[:, 1:])
        if rhs.shape[1] > 1 and needed:
            # Data that the model explains badly has large weights, which amplify the error.
            with timed(self.seconds, "checks"):
                weights = solution[:, 1:]
                residual = self.probe.residual(
                    self.kernel, self.noise + jitter, weights, rhs[:, 1:]
                )
            relative = rms(residual) * math.sqrt(eigenvalue)
            if self.predicting:
                effect = relative / 2
            else:
                effect = relative * rms(weights) * math.sqrt(eigenvalue) / 4
            if effect > error:
                needed *= error / effect
        return eigenvalue, needed

    def _warn(self, relative_error: float) -> None:
        warnings.warn(
            f"The compressed kernel matrix errs by {relative_error:.0e} of its small eigenvalues, "
            "which is too much for the promised accuracy on these data. "
            + (_FIXED_RULE if self._fixed else _SMALL_NOISE),
            NumericalWarning,
            stacklevel=2,
        )

    def _describe(
        self, layout: Layout, matrix: CompressedMatrix, error: float, jitter: float, reused: bool
    ) -> Diagnostics:
        size, structure = len(matrix.diagonal), layout.solver.structure
        return Diagnostics(
            method="samplet",
            solver=layout.solver.name,
            num_points=size,
            degree=layout.plan.basis.degree,
            entries_per_row=matrix.num_entries / size,
            factor_entries_per_row=(structure.num_entries + size - len(layout.plan.coupled)) / size,
            assembly_flops=layout.plan.flops,
            factor_flops=structure.flops,
            estimated_error=error,
            jitter=jitter,
            reused_pattern=reused,
            seconds=self.seconds,
        )
