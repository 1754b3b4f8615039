"""A tally of the work that a factorisation is about to do, which announces or ends it.

Work is counted in seconds of one core of the benchmark machine, from the sizes of plans and never
from a clock, so that the same request takes the same course everywhere.
"""

import math
import warnings

from linear_operator.utils.warnings import PerformanceWarning

from .._kernel.function import KernelFunction
from . import geometry
from .options import DEFAULT_TOLERANCE
from .request import Request

CORES = 2  # of the benchmark machine; `Method.cost` is the time on all of them
# The time of one value of a fused kernel, with the matrix products that use it.
_VALUE_SECONDS = 2e-9
# The time of one floating-point operation in BLAS, on a core of 50 Gflop/s.
_FLOP_SECONDS = 2e-11
# By inputs: the first step of a rough Matérn kernel, per point (`experiments.speed.steps`).
_USUAL_SECONDS = {1: 6e-6, 2: 2.5e-5, 3: 1e-4, 4: 2e-4}
# Work of more than ten times a plain kernel's must be announced. The threshold is half of that,
# since the tally is only good to a factor of two. Without ridges or crossed terms it errs upwards,
# so those kernels get the whole allowance.
_UNUSUAL = 5.0
# Nor may such a kernel quietly take this many times as long as dense Cholesky.
_OVER_DENSE = 3.0
# A plain kernel's leave-one-out spends at most about this share of a step on its conditioning sets.
_SETS_SHARE = 1 / 3
NOTICEABLE = 0.5  # seconds; less is neither announced nor worth a change of solver
# A term that is this many times longer than wide at least doubles the work; see `ridge_factor`.
_ELONGATED = 6.0
_ROUND = 1.5  # and below this it adds a twentieth

SEASON_REMEDY = (
    "Let it decay sooner, or add a PeriodicKernel as a term of its own. In a time series with a "
    "known period, an RBFKernel of the phase's cosine and sine is the same factor, often faster"
)


class GaveUp(Exception):
    """A method leaves the request to another. The message says why, as a clause."""


def seconds_of(request: Request, values: float = 0.0, flops: float = 0.0) -> float:
    """The time of that many values of the request's kernel, and floating-point operations."""
    return _seconds(request.kernel, values, flops)


def _seconds(kernel: KernelFunction, values: float, flops: float) -> float:
    return values * kernel.traits.cost * _VALUE_SECONDS + flops * _FLOP_SECONDS


def dense_seconds(request: Request) -> float:
    """Of dense Cholesky. The gradient takes twice the values and operations of the factor."""
    passes = 3 if request.budget.needs_gradient else 1
    return passes * seconds_of(request, request.size**2, request.size**3 / 3)


def unusual_seconds(request: Request) -> float:
    """From here on, a step takes far longer than a plain kernel's on the same points."""
    usual = _USUAL_SECONDS[geometry.dimension(request)] * request.size
    return _unusual(request.kernel, usual, dense_seconds(request))


def _unusual(kernel: KernelFunction, usual: float, dense: float = math.inf) -> float:
    traits = kernel.traits
    is_round = kernel.releases_gil and not traits.has_ridges and traits.elongation < _ROUND
    if is_round and not kernel.outputs:
        return 2 * max(_UNUSUAL * usual, NOTICEABLE)
    return max(min((1 + is_round) * _UNUSUAL * usual, _OVER_DENSE * dense), NOTICEABLE)


class Effort:
    """The work on one request, over all tries and methods.

    Attributes:
        seconds: So far, and announced as coming.
        ceiling: The tally at which the present method gives way; infinite if none could follow.
        is_announced: Whether the user has been warned.
    """

    def __init__(self, request: Request) -> None:
        self.seconds = 0.0
        self.ceiling = math.inf
        self._request = request
        self._for_gradient = 0.0  # the part of `seconds` that is spent only if this try is kept
        self.is_announced = False

    def begin_try(self) -> None:
        """Take back the previous try's gradient, which will never be computed."""
        self.seconds -= self._for_gradient
        self._for_gradient = 0.0

    def expect(self, values: float = 0.0, flops: float = 0.0, *, in_gradient: bool = False) -> None:
        """Call before evaluating that many kernel values and doing that many operations.

        Args:
            in_gradient: Whether a gradient goes back through this work, at twice its cost.
        """
        seconds = seconds_of(self._request, values, flops)
        later = 2 * seconds if in_gradient and self._request.budget.needs_gradient else 0.0
        total = self.seconds + seconds + later
        if total > self.ceiling:
            raise GaveUp("would take longer than another")
        self.seconds, self._for_gradient = total, self._for_gradient + later
        if not self.is_announced and total > NOTICEABLE and total > unusual_seconds(self._request):
            self.announce(
                "Factoring this kernel matrix will take far longer than a plain kernel's."
            )

    def give_up(self, reason: str) -> None:
        """Leave the request to another method, if there is one; else return."""
        if self.ceiling < math.inf:
            raise GaveUp(reason)

    def announce(self, news: str) -> None:
        """Warn, with the likeliest cause and its remedy."""
        self.is_announced = True
        warnings.warn(f"{news} {_cause(self._request)}", PerformanceWarning, stacklevel=2)


class LeaveOneOutEffort:
    """The work on `diag(A⁻¹)` after the factor, which is announced once if it is unusual."""

    def __init__(self, kernel: KernelFunction, dimension: int, size: int) -> None:
        self._kernel = kernel
        self._left = _unusual(kernel, _SETS_SHARE * _USUAL_SECONDS[dimension] * size)

    def expect(self, values: float, flops: float) -> None:
        self._left -= _seconds(self._kernel, values, flops)
        if self._left < 0:
            self._left = math.inf
            cause = _kernel_cause(self._kernel) or (
                "A smooth kernel with little noise, or an outlier, needs wide conditioning sets. "
                'Raise the lower bound on the noise, or try Compression(solver="supernodal").'
            )
            warnings.warn(
                f"Leave-one-out will take far longer than a plain kernel's. {cause}",
                PerformanceWarning,
                stacklevel=2,
            )


def _cause(request: Request) -> str:
    options = request.options
    if options.tolerance < DEFAULT_TOLERANCE / 10:
        return "The tolerance is far below the default: raise Compression(tolerance=...)."
    solver = "" if options.solver == "auto" else ', leave Compression(solver="auto")'
    return _kernel_cause(request.kernel) or (
        "A smooth kernel with little noise, or targets that the model explains badly, need a very "
        f"accurate matrix. Raise the lower bound on the noise{solver}, or use a rougher kernel."
    )


def _kernel_cause(kernel: KernelFunction) -> str | None:
    traits = kernel.traits
    if traits.periods > 1:
        return (
            f"A periodic factor ties each point to others {traits.periods:.0f} periods away. "
            f"{SEASON_REMEDY}."
        )
    if traits.has_ridges and not kernel.releases_gil:
        return (
            "The kernel oscillates, or jumps between groups, far from the diagonal. Multiply a "
            "periodic factor by a kernel that decays within a few periods, or add such a factor as "
            "a term of its own."
        )
    if math.isinf(traits.elongation):
        return (
            "The terms of the kernel read different columns, so no one tree of clusters suits them "
            "all. A term of place alone or of time alone is cheap if it sees few distinct values: "
            "round its columns to stations or days, or drop it."
        )
    if (outputs := kernel.outputs) and outputs.size > 1:
        return (
            f"Each conditioning set holds all {outputs.size} outputs, which costs most where the "
            "kernel is smooth and the noise small. Outputs that share one kernel and all their "
            "points are far cheaper. Otherwise use fewer outputs, or bound the noise from below."
        )
    if traits.elongation > _ELONGATED:
        return (
            "The terms of the kernel are long in different directions, so no one tree of clusters "
            "suits them all. Give them more similar lengthscale ratios, or drop a term."
        )
    if not kernel.releases_gil:
        return (
            "This kernel is evaluated by torch. Sums and products of Matérn, RBF and periodic "
            "kernels run in compiled loops, about ten times as fast."
        )
    return None
