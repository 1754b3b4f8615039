"""Products with the posterior covariance of one batch element, at a solve for each column.

Tensors here are unbatched, float64 and on the CPU.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._native.autograd import ArrayFunction
from ..._native.registers import WIDTH
from ..._posterior.products import CovarianceProduct, Terms
from ..._system.effort import seconds_of, unusual_seconds
from ..._system.lowrank import unsplit
from ..derivatives import is_constant
from ..kernels.evaluation import KernelProduct
from ..tensors import CHUNK_ENTRIES, as_array, chunks
from . import conditioning
from .conditioning import Added
from .expansion import order_for
from .features import combined, projected, unseen_product
from .training import TrainingSet

# With an exact factor, exact sums are taken up to this many kernel values for each point, data
# included: about the time of building an H² matrix and two products with it.
_DIRECT_VALUES = 2**11
_LONG = 10.0  # seconds; shorter work is not announced


class _Route(NamedTuple):
    """Two maps to `(n, c)` values at the left points.

    Attributes:
        multiply: By the covariance with the `k` right points, from `(k, c)`.
        kernel_sum: By the prior covariance with the training points, from `(N, c)`.
    """

    multiply: Callable[[Tensor], Tensor]
    kernel_sum: Callable[[Tensor], Tensor]


def product(
    training: TrainingSet, added: Added | None, left: Tensor, right: Tensor, rhs: Tensor
) -> Tensor:
    """The covariance of `(n, d)` with `(k, d)` points, times `(k, c)` columns."""
    runs = _column_runs(training, len(left) + len(right), rhs.size(1))
    multiply = _route(training, added, left, right).multiply
    return torch.cat([multiply(rhs[:, run]) for run in runs], dim=1)


def moments_of_sums(
    training: TrainingSet,
    added: Added | None,
    points: Tensor,
    groups: Tensor,
    weights: Tensor,
    solved: Tensor,
) -> Tensor:
    """Of the weighted sums over groups `0 … G − 1` of `(M, d)` points.

    Returns:
        `(G, G + k)`: their covariances, and the sums of `k(·, X) solved` for `(N, k)` columns.
    """
    count = int(groups.max()) + 1

    def sums(values: Tensor) -> Tensor:
        terms = weights[:, None] * values
        return terms.new_zeros(count, terms.size(1)).index_add(0, groups, terms)

    runs, labels = _column_runs(training, len(points), count), torch.arange(count)
    multiply, kernel_sum = _route(training, added, points, points)
    blocks = [sums(multiply(weights[:, None] * (groups[:, None] == labels[run]))) for run in runs]
    matrix = torch.cat(blocks, dim=1)
    means = [sums(kernel_sum(solved))] if solved.numel() else []
    return torch.cat([(matrix + matrix.mT) / 2, *means], dim=1)


def _column_runs(training: TrainingSet, num_points: int, count: int) -> list[slice]:
    """Whole tiles of columns that fit in memory. Many solves are announced."""
    request = training.matrix.lazy.request
    if training.prepared and training.prepared.reduction.request:
        # The two accurate products around each solve take about as long again.
        seconds = 2 * count * training.prepared.solve_seconds()[1]
        if seconds > max(_LONG, unusual_seconds(training.prepared.reduction.request)):
            _announce(f"Each of these {count:,} groups or columns takes a solve", "Use fewer.")
    return chunks(count, 1, WIDTH * max(CHUNK_ENTRIES // (WIDTH * (request.size + num_points)), 1))


def _route(training: TrainingSet, added: Added | None, left: Tensor, right: Tensor) -> _Route:
    """`added` has a batch of one.

    The added observations take their local kriging weights. What those leave unexplained shows in
    the product at the added points, and is taken off too, so their error is of second order.
    """
    if added is None:
        return _trained(training, left, right)

    def extended(points: Tensor) -> tuple[Tensor, Tensor]:
        rows = conditioning.gain_and_variance(
            training, added, points[None], torch.zeros_like(added.noise)
        )
        return torch.cat([points, added.points[0]]), rows[0, :, :-1]

    targets, left_gain = extended(left)
    sources, right_gain = (targets, left_gain) if left is right else extended(right)
    trained = _trained(training, targets, sources)

    def multiply(rhs: Tensor) -> Tensor:
        weights = right_gain.mT @ rhs
        field = trained.multiply(torch.cat([rhs, -weights]))
        out, at_added = field.split([len(left), len(weights)])
        return out - left_gain @ (at_added - added.noise.mT * weights)

    return _Route(multiply, lambda solved: trained.kernel_sum(solved)[: len(left)])


def _trained(training: TrainingSet, left: Tensor, right: Tensor) -> _Route:
    """The same given the training data alone."""
    lazy, train, theta, _ = training.matrix

    def of_new_levels(rhs: Tensor) -> Tensor | float:
        reduction = training.prepared and training.prepared.reduction
        return (
            unseen_product(reduction, left, right, rhs, lazy.request.options) if reduction else 0.0
        )

    if training.is_local and training.prepared and not training.prepared.reduction.request:
        function = training.prepared.left_over()  # all terms have low rank
        first, second = (training.evaluate(function, points) for points in (left, right))
        return _Route(
            lambda rhs: first @ (second.mT @ rhs) + of_new_levels(rhs),
            lambda solved: training.kernel_sum(solved)(left),
        )
    exact = KernelProduct(lazy.kernel)

    def kernel_sum(solved: Tensor) -> Tensor:
        return exact(left, train, solved, theta)

    def multiply(rhs: Tensor) -> Tensor:
        weights = training.matrix.solve(exact(train, right, rhs, theta))
        return exact(left, right, rhs, theta) - kernel_sum(weights)

    points = right if left is right else torch.cat([right, left])
    values = len(left) * len(right) + len(train) * (len(left) + len(right))
    # Only the fast product checks the solve, whose compressed matrix may be too coarse for a sum.
    if training.prepared or values > _DIRECT_VALUES * (len(train) + len(points)):
        is_fixed = not (order_for(points) or training.matrix.requires_grad)
        if is_fixed and (fast := _fast_product(training, points)):
            padding, rows = (
                (0, 0, 0, len(points) - len(right)),
                slice(len(points) - len(left), None),
            )
            return _Route(
                lambda rhs: (
                    _Symmetric.apply(fast, torch.nn.functional.pad(rhs, padding))[rows]
                    + of_new_levels(rhs)
                ),
                lambda solved: (
                    torch.from_numpy(fast.kernel_sum(as_array(solved))[rows])
                    if is_constant(solved)
                    else kernel_sum(solved)
                ),
            )
        if seconds_of(lazy.request, values) > _LONG:
            _announce(
                "This product with the posterior covariance sums over all pairs of points",
                "The fast one needs a tolerance above zero and at most four inputs, and has no "
                "gradient in the points or the hyperparameters: use torch.no_grad().",
            )
    return _Route(multiply, kernel_sum)


def _fast_product(training: TrainingSet, points: Tensor) -> CovarianceProduct | None:
    lazy, prepared, terms, scales = training.matrix.lazy, training.prepared, None, None
    request, system, array = unsplit(lazy.request), lazy.system, as_array(points)
    if prepared:
        reduction, compressed = prepared.reduction, system.parts.compressed
        assert reduction.request and compressed
        request, system, array = reduction.request, compressed, as_array(reduction.reduce(points))
        scales = reduction.scales(np.concatenate([request.points, array]))
        if reduction.rank:
            both = torch.cat([torch.from_numpy(lazy.points), points.detach()])
            terms = Terms(
                lambda charges: as_array(projected(reduction, both, torch.tensor(charges))),
                lambda weights: as_array(combined(reduction, both, torch.tensor(weights))),
                *prepared.coefficient_root(),
            )
    if not CovarianceProduct.suits(request, array):
        return None
    return CovarianceProduct(request, system, array, terms, scales)


def _announce(cause: str, remedy: str) -> None:
    warnings.warn(f"{cause}, which is slow. {remedy}", PerformanceWarning, stacklevel=3)


class _Symmetric(ArrayFunction):
    """A constant symmetric matrix times columns, with every derivative in those."""

    @staticmethod
    def forward(matrix: CovarianceProduct, columns: Tensor) -> Tensor:
        return torch.from_numpy(matrix(as_array(columns)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.matrix = inputs[0]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, _Symmetric.apply(ctx.matrix, cotangents[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Symmetric.apply(ctx.matrix, tangents[1])
