"""A tally of the work that a factorisation is about to do, which announces or ends it.

Work is counted in seconds of one core of the benchmark machine, from the sizes of plans and never
from a clock, so that the same request takes the same course everywhere.
"""

import math
import warnings

from linear_operator.utils.warnings import PerformanceWarning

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
# since the tally is only good to a factor of two.
_UNUSUAL = 5.0
NOTICEABLE = 0.5  # seconds; less is neither announced nor worth a change of solver
# A term that is this many times longer than wide at least doubles the work; see `ridge_factor`.
_ELONGATED = 6.0


class GaveUp(Exception):
    """A method leaves the request to another. The message says why, as a clause."""


def seconds_of(request: Request, values: float = 0.0, flops: float = 0.0) -> float:
    """The time of that many values of the request's kernel, and floating-point operations."""
    return values * request.kernel.traits.cost * _VALUE_SECONDS + flops * _FLOP_SECONDS


def dense_seconds(request: Request) -> float:
    """Of dense Cholesky. The gradient takes twice the values and operations of the factor."""
    passes = 3 if request.budget.needs_gradient else 1
    return passes * seconds_of(request, request.size**2, request.size**3 / 3)


def unusual_seconds(request: Request) -> float:
    """From here on, a step takes far longer than a plain kernel's on the same points."""
    return max(_UNUSUAL * _USUAL_SECONDS[geometry.dimension(request)] * request.size, NOTICEABLE)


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
        self.is_announced = False

    def expect(self, values: float = 0.0, flops: float = 0.0) -> None:
        """Call before evaluating that many kernel values and doing that many operations."""
        total = self.seconds + seconds_of(self._request, values, flops)
        if total > self.ceiling:
            raise GaveUp("would take longer than another")
        self.seconds = total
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


def _cause(request: Request) -> str:
    traits, options = request.kernel.traits, request.options
    if options.tolerance < DEFAULT_TOLERANCE / 10:
        return "The tolerance is far below the default: raise Compression(tolerance=...)."
    if traits.has_ridges and not request.kernel.releases_gil:
        return (
            "The kernel oscillates, or jumps between groups, far from the diagonal. Multiply a "
            "periodic factor by a kernel that decays within a few periods, or add such a factor as "
            "a term of its own."
        )
    if traits.elongation > _ELONGATED:
        return (
            "The terms of the kernel are long in different directions, or read different columns, "
            "so no one tree of clusters suits them all. Give them more similar lengthscale ratios, "
            "or drop a term."
        )
    if not request.kernel.releases_gil:
        return (
            "This kernel is evaluated by torch. Sums and products of Matérn and RBF kernels run "
            "in compiled loops, about ten times as fast."
        )
    solver = "" if options.solver == "auto" else ', leave Compression(solver="auto")'
    return (
        "A smooth kernel with little noise, or targets that the model explains badly, need a very "
        f"accurate matrix. Raise the lower bound on the noise{solver}, or use a rougher kernel."
    )
