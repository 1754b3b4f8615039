"""The contracts: a `Method` factors a request into a `System`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from .._h2.admissibility import ErrorTable
from .._h2.scaling import ScalingBasis
from .._native.types import Floats, Ints
from .design import Design, GramWeights
from .effort import Effort
from .request import Request


@dataclass(frozen=True)
class Diagnostics:
    """What the latest factorisation did.

    Attributes:
        method: `"samplet"` on the compressed path, `"dense"` below `Compression.dense_below`.
        solver: `"multilevel"`, `"supernodal"`, `"cholmod"` or `"lapack"`; `"diagonal"` if
            every term of the kernel has low rank.
        num_points: N.
        degree: Degree of the vanishing moments; `None` on the dense path.
        entries_per_row: Stored entries of the lower triangle, over N; for `"multilevel"`, which
            stores none, the kernel values of one product.
        factor_entries_per_row: Entries of the factor, over N.
        assembly_flops: Floating-point operations of the matrix products in the assembly.
        factor_flops: Floating-point operations of the factorisation.
        estimated_error: Root mean square error of a row of the matrix, relative to its small
            eigenvalues, measured against exact kernel rows. Comparable to `tolerance`.
            For `"multilevel"` it includes the factor's; a quarter of its square is the estimated
            error of the likelihood, in nats per point.
        jitter: What was added to the diagonal; never non-zero without a warning.
        reused_pattern: Whether pattern, ordering and symbolic analysis were kept from before.
        seconds: Time per phase. Gradients and later solves add theirs when they run.
    """

    method: Literal["samplet", "dense"]
    solver: str
    num_points: int
    degree: int | None
    entries_per_row: float
    factor_entries_per_row: float
    assembly_flops: float
    factor_flops: float
    estimated_error: float
    jitter: float
    reused_pattern: bool
    seconds: Mapping[str, float]

    @property
    def fill(self) -> float:
        """Entries of the factor per stored entry of the matrix."""
        return self.factor_entries_per_row / self.entries_per_row


class Gradient(NamedTuple):
    """Derivatives in the `(P,)` hyperparameters, the `(1,)` or `(N,)` noise and the points."""

    kernel: Floats
    noise: Floats
    points: Floats | None


Allowed = Callable[[Ints, Floats], Floats]
"""From rows and estimates of their values to the errors that those may have, all of one shape."""


class KernelTree(NamedTuple):
    """A cluster tree with what a kernel and the noise make of it.

    Attributes:
        noise_scales: `(clusters,)` the length below which noise hides the detail.
        eigenvalue: The size of the matrix's small eigenvalues.
        strictness: How much tighter than the table suggests error control has found blocks must be.
    """

    basis: ScalingBasis
    table: ErrorTable
    noise_scales: Floats
    eigenvalue: float
    strictness: float


class LowRankPosterior(Protocol):
    """What the data say of the coefficients of `r` features `U`, given the rest `B` of `A`."""

    def project(self, columns: Floats) -> Floats:
        """`Uᵀ columns`: `(N, k)` to `(r, k)`."""

    def covariance_root(self) -> tuple[Floats, Floats]:
        """The `(r, r)` root `G` of the coefficients' posterior covariance, and `B⁻¹ U G`."""


class Parts(NamedTuple):
    """What a posterior takes from a system.

    Attributes:
        compressed: The system without any low-rank terms, unless it is diagonal.
        tree: Its own, if it has one that this process holds whole.
        combinations: The systems that it is made of, if its outputs are `separable`.
    """

    compressed: "System | None"
    tree: KernelTree | None = None
    low_rank: LowRankPosterior | None = None
    combinations: "Sequence[System]" = ()


class System(Protocol):
    """The factored matrix `A = k(X, X) + diag(noise)`; rows are in the caller's order."""

    @property
    def diagnostics(self) -> Diagnostics: ...

    @property
    def is_iterative(self) -> bool:
        """Whether `precondition` is inexact, so that a solve takes several products with `A`."""

    @property
    def parts(self) -> Parts: ...

    @property
    def logdet(self) -> float: ...

    def multiply(self, columns: Floats) -> Floats:
        """`A columns`, both `(N, k)`, for the compressed matrix that `solve` inverts."""

    def precondition(self, columns: Floats) -> Floats:
        """About `A⁻¹ columns`, both `(N, k)`: a positive definite map that never iterates."""

    def solve(self, rhs: Floats) -> Floats:
        """`A⁻¹ rhs`, both `(N, k)`. It may iterate, and be more accurate than `R` below."""

    def whiten(self, rhs: Floats) -> Floats:
        """`R⁻¹ rhs`, both `(N, k)`, for a square root `A = R Rᵀ` that need not be triangular."""

    def whiten_transposed(self, rhs: Floats) -> Floats:
        """`R⁻ᵀ rhs`, both `(N, k)`; turns white noise into draws with covariance `A⁻¹`."""

    def color(self, rhs: Floats) -> Floats:
        """`R rhs`, both `(N, k)`; turns white noise into draws with covariance `A`."""

    def gram(self, design: Design, expect: Callable[[float], None]) -> Floats | None:
        """`Zᵀ R⁻ᵀ R⁻¹ Z`, if there is a quicker way than to whiten every column.

        A system that has one also takes `in_gram` in `gradient`; see `gradient_with`.

        Args:
            expect: Is told of the floating-point operations before they are done.
        """

    def gradient(
        self, logdet_weight: float, left: Floats, right: Floats, *, wrt_points: bool = False
    ) -> Gradient:
        """Derivatives of `logdet_weight * logdet(A) + trace(leftᵀ A right)`.

        `left` and `right` are `(N, k)` constants. A non-zero weight costs more than a zero one.
        Every system of a request whose `points_move` serves `wrt_points`, unless the user has asked
        for sparse Cholesky. That raises `NotImplementedError`, with the remedy.
        """

    def precisions(self, allowed: Allowed) -> Floats:
        """`(N,)` diagonal of `A⁻¹`. The request's noise must be per point."""


def gradient_with(
    system: System,
    in_gram: GramWeights | None,
    logdet_weight: float,
    left: Floats,
    right: Floats,
    wrt_points: bool,
) -> Gradient:
    """`System.gradient`, where a term in the system's `gram` may be part of the log-determinant."""
    more = {"in_gram": in_gram} if in_gram else {}
    return system.gradient(logdet_weight, left, right, wrt_points=wrt_points, **more)


class Method(Protocol):
    """One way to factor. It has no state of its own."""

    @property
    def name(self) -> str:
        """As in `Compression.solver` and `Diagnostics.solver`."""

    def cost(self, request: Request) -> float:
        """Estimated seconds of a step on the benchmark machine; infinite if it does not apply."""

    def factor(self, request: Request, kept: Any, effort: Effort) -> tuple[System, Any]:
        """The system, within the request's budget, and a frozen value to be handed back.

        Args:
            kept: `None`, or that value from an earlier request, which may have been any other.
            effort: Is told of the work before it starts, and may end it by raising `GaveUp`.
        """
