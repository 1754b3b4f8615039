"""The posterior covariance at test points, as a lazy `LinearOperator`."""

import itertools
import warnings
from typing import Any, Self

import torch
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..derivatives import is_constant
from ..operators.pointwise import MAX_DENSE_ENTRIES, PointwiseOperator
from ..sampling import root_samples, white_like
from ..tensors import BatchMap, chunks, working
from .covariance import Covariance
from .paths import PosteriorPaths, prefers_paths
from .roots import lower_root

# Up to this many points, as in an acquisition's batch, a product forms the matrix. The errors of
# its entries cannot add up to much.
_FEW_POINTS = 16


class _Triangular(TriangularLinearOperator):
    """The base class detaches in `backward`, which spoils the second derivatives of samples."""

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Any, ...]:
        return self._tensor._bilinear_derivative(left_vecs, right_vecs)


class PosteriorOperator(PointwiseOperator):
    """`scale * covariance(x1, x2) + diag(noise)`, for a `(*batch, 1)` scale.

    The diagonal, slices, products and samples of many points never form the matrix. Solves and
    roots do, by Cholesky.
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, scale: Tensor, noise: Tensor, *, covariance: Covariance
    ) -> None:
        self._store(x1, x2, noise, scale.shape[:-1], covariance.batch_shape)
        super().__init__(self.x1, self.x2, scale, self.noise, covariance=covariance)
        self.scale, self.covariance = scale, covariance
        self._variance: list[Tensor] = []  # once computed; shared with noisy and scaled versions
        self._is_singular = False  # known once the root is

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle holds the matrix, as the factor cannot be stored."""
        return DenseLinearOperator, (self.to_dense().detach(),)

    def _rebuild(
        self, x1: Tensor, x2: Tensor, noise: Tensor, batch_map: BatchMap | None = None
    ) -> Self:
        if batch_map is None:
            return self._with(x1, x2, self.scale, noise)
        covariance = self.covariance.map_batch(batch_map)
        return type(self)(x1, x2, batch_map(self.scale, 1), noise, covariance=covariance)

    def _scale_function(self, factor: Tensor, noise: Tensor) -> Self:
        return self._with(self.x1, self.x2, working(self.scale) * factor, noise)

    def _with(self, x1: Tensor, x2: Tensor, scale: Tensor, noise: Tensor) -> Self:
        other = type(self)(x1, x2, scale, noise, covariance=self.covariance)
        if other.x1 is self.x1:
            other._variance = self._variance
        return other

    def _working_points(self) -> tuple[Tensor, Tensor]:
        left, right = super()._working_points()
        if left is not right and is_constant(left) and is_constant(right):
            right = left if torch.equal(left, right) else right
        return left, right

    def _blocks(self, left: Tensor, right: Tensor) -> Tensor:
        if left.size(-2) < right.size(-2):
            return self._blocks(right, left).mT
        return working(self.scale).unsqueeze(-1) * self.covariance(left, right)

    def _pairs(self, left: Tensor, right: Tensor) -> Tensor:
        if left is not right:
            each = self._unsqueeze_batch(len(self.batch_shape))
            return each._blocks(left.unsqueeze(-2), right.unsqueeze(-2))[..., 0, 0]
        if torch.is_grad_enabled() and (left.requires_grad or self.covariance.requires_grad):
            return working(self.scale) * self.covariance.variance(left).clamp_min(0)
        if not self._variance:
            self._variance.append(self.covariance.variance(left).clamp_min(0))
        return working(self.scale) * self._variance[0]

    def matmul(self, other: Any) -> Any:
        """The base class would rebuild the operator, densely if its covariance has gradients."""
        if not torch.is_tensor(other):
            return super().matmul(other)
        _matmul_broadcast_shape(self.shape, other.shape)
        return self._matmul(other)

    def _product(self, left: Tensor, right: Tensor, rhs: Tensor) -> Tensor:
        fewer, more = sorted((left.size(-2), right.size(-2)))
        if more > _FEW_POINTS and rhs.numel() and left.numel() and rhs.size(-1) < fewer:
            return working(self.scale).unsqueeze(-1) * self.covariance.product(left, right, rhs)
        runs = chunks(right.size(-2), left.size(-2), MAX_DENSE_ENTRIES // 4)
        if len(runs) <= 1:
            return self._blocks(left, right) @ rhs
        first, *others = (self._blocks(left, right[..., r, :]) @ rhs[..., r, :] for r in runs)
        return sum(others, first)

    def _check_dense(self) -> None:
        rows, columns = self.matrix_shape
        if rows * columns > MAX_DENSE_ENTRIES:
            raise RuntimeError(
                f"Refusing to form a dense {rows:,} x {columns:,} posterior covariance "
                f"({8e-9 * rows * columns:.2g} GB). Use `.variance`, `.sample()` or `aggregate`, "
                "which never form it, or multiply or index `.lazy_covariance_matrix`. In "
                "BoTorch, use SampletSingleTaskGP in place of SingleTaskGP, ModelList in place of "
                "ModelListGP, and select_baseline for the baseline of qLogNEI."
            )

    # Autograd functions rebuild an operator from its tensors. Where the covariance holds further
    # differentiable ones, they get the dense matrix instead, so that no gradient is lost.

    @property
    def requires_grad(self) -> bool:
        return self.covariance.requires_grad or any(arg.requires_grad for arg in self._args)

    def representation(self) -> tuple[Tensor, ...]:
        return (self.to_dense(),) if self.covariance.requires_grad else super().representation()

    def representation_tree(self) -> Any:
        return (
            DenseLinearOperator if self.covariance.requires_grad else super().representation_tree()
        )

    def detach(self) -> LinearOperator:
        if self.covariance.requires_grad:
            return DenseLinearOperator(self.to_dense().detach())
        return super().detach()

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        matrix = self._dense()
        if self.size(-1) == 1:
            lower = matrix.clamp_min(0).sqrt()
        else:
            prior = working(self.scale) * self.covariance.prior_variance(working(self.x1))
            lower, self._is_singular = lower_root(matrix, prior)
        return _Triangular((lower.mT if upper else lower).to(self.x1), upper=upper)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return super().root_decomposition(method) if method else CholLinearOperator(self.cholesky())

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _invertible(self) -> LinearOperator:
        root = self.root_decomposition()
        if self._is_singular:
            warnings.warn(
                "The posterior covariance of these points is singular to within its accuracy, so "
                "its inverse and determinant mean little. Drop repeated and very close points, or "
                "add the noise with likelihood(model(x)).",
                NumericalWarning,
                stacklevel=3,
            )
        return root

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self._invertible().solve(right_tensor, left_tensor)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self._invertible().inv_quad(inv_quad_rhs, reduce_inv_quad)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        return self._invertible().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)

    def zero_mean_mvn_samples(
        self, num_samples: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """`(num_samples, *batch, M)` draws: by Cholesky or pathwise, whichever is cheaper."""
        if not prefers_paths(self.covariance, self.size(-1), num_samples):
            return root_samples(self, num_samples, generator)
        elements = itertools.product(*map(range, self.batch_shape))
        draws = [
            self._select_batch(index)._sample_paths(num_samples, generator) for index in elements
        ]
        return torch.stack(draws, dim=1).reshape(num_samples, *self.shape[:-1]).to(self.x1)

    def _sample_paths(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        if self.covariance.depends_on_training and torch.is_grad_enabled():
            raise NotImplementedError(
                "Joint samples at this many points have no gradient in the hyperparameters or "
                "the training data. Use .sample(), or leave detach_test_caches on."
            )
        paths = PosteriorPaths(self.covariance, num_samples, generator=generator)
        draws = working(self.scale).sqrt() * paths(working(self.x1))
        if self.has_noise:
            draws = draws + working(self.noise).sqrt() * white_like(draws, generator)
        return draws
