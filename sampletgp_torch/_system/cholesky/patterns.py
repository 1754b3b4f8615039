"""A compressed matrix within a limit on its row error: on a new pattern, or on an earlier one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..control import ATTEMPTS
from ..effort import Effort
from ..request import Request
from ..timing import timed
from .checks import Probe
from .compression.matrix import CompressedMatrix, Plan, assemble
from .compression.planning import compress
from .compression.truncation import Truncation

# A new pattern aims at half of the limit and may use four fifths, so that it survives the few
# steps in which an optimiser changes the error by a quarter.
_AIM = 0.5
_FULL = 0.8
# A pattern is replaced once its error has fallen by this factor. A limit ten times looser halves
# the time of factoring, so from about there a new pattern pays for itself.
_WASTEFUL = 8.0
# The slope is the error's derivative in the log-lengthscale, divided by the error. The limit aims
# at a fifth of the promise, which leaves room for a slope of 4. RBF kernels exceed that, and need a
# tighter limit. The tightening is capped, because the slope of an error near rounding is noise.
_USUAL_SLOPE = 4.0
_STEEPEST = 10.0


def mixed_rounding(request: Request) -> float:
    """The row error that float64 leaves. Samplets spread that of the noisiest point to all."""
    return request.rounding_with(float(request.noise.variances.max()))


@dataclass(frozen=True)
class CholeskyTask:
    """What all tries at one request share.

    Attributes:
        eigenvalue: The size of the small eigenvalues, as guessed before there is a factor.
        seconds: Time per phase, for the diagnostics.
    """

    request: Request
    probe: Probe
    eigenvalue: float
    seconds: dict[str, float]
    effort: Effort

    @classmethod
    def of(
        cls, request: Request, probe: Probe, seconds: dict[str, float], effort: Effort
    ) -> "CholeskyTask":
        with timed(seconds, "checks"):
            request.variance  # noqa: B018  (refuses a kernel that is not finite)
            eigenvalue = probe.small_eigenvalue(request.kernel, request.noise)
        return cls(request, probe, eigenvalue, seconds, effort)

    @property
    def first_limit(self) -> float:
        return self.request.row_limit(self.eigenvalue)

    @cached_property
    def rounding(self) -> float:
        return mixed_rounding(self.request)

    @property
    def has_fixed_rule(self) -> bool:
        options = self.request.options
        return options.eta is not None or options.threshold is not None

    def measure(self, matrix: CompressedMatrix) -> float:
        with timed(self.seconds, "checks"):
            return self.probe.row_error(matrix, self.request.kernel, self.request.noise)

    def usage(self, error: float, limit: float, steepness: float) -> float:
        """The share of the limit that a row error takes up."""
        return error / max(limit / steepness, self.rounding)


class Measured(NamedTuple):
    """A matrix and its row error.

    Attributes:
        steepness: How much tighter than for the value the gradient needs the matrix.
    """

    matrix: CompressedMatrix
    error: float
    steepness: float


def new_pattern(task: CholeskyTask, limit: float, steepness: float) -> Measured:
    """Compress, and again more finely while the measured error is above its share of `limit`."""
    request = task.request
    options = request.options
    limit = max(limit, task.rounding) if options.tolerance else 0.0
    aim = _AIM * limit / steepness
    for _ in range(ATTEMPTS):
        largest = request.budget.largest_omission
        truncation = Truncation(
            aim, options.eta, options.threshold, options.max_memory, largest, task.effort.expect
        )
        with timed(task.seconds, "pattern"):
            matrix = compress(task.probe.basis, request.kernel, request.noise, truncation)
        error = task.measure(matrix)
        if task.has_fixed_rule or aim < _AIM * task.rounding:
            break
        if request.budget.needs_gradient and task.rounding * _STEEPEST < error <= limit:
            steepness = _steepness(task, matrix, error)
        usage = task.usage(error, limit, steepness)
        if usage <= _FULL:
            break
        aim *= _AIM / usage
    return Measured(matrix, error, steepness)


def old_pattern(
    task: CholeskyTask, limit: float, steepness: float, plan: Plan, first_usage: float
) -> Measured | None:
    """The matrix on `plan`, unless that has become too coarse or needlessly fine."""
    request = task.request
    with timed(task.seconds, "assembly"):
        matrix = assemble(plan, request.kernel, request.noise)
    error = task.measure(matrix)
    usage = task.usage(error, limit, steepness)
    # A fixed rule may have been over the limit from the start; only drifting counts against it.
    most = max(1.0, first_usage / _AIM) if task.has_fixed_rule else 1.0
    is_wasteful = usage < first_usage / _WASTEFUL and request.options.tolerance > 0
    return None if usage > most or is_wasteful else Measured(matrix, error, steepness)


def _steepness(task: CholeskyTask, matrix: CompressedMatrix, error: float) -> float:
    with timed(task.seconds, "checks"):
        slope = task.probe.error_slope(matrix, task.request.kernel, task.request.noise)
    return min(max(slope / error / _USUAL_SLOPE, 1.0), _STEEPEST)
