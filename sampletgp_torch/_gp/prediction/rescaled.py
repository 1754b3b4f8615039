"""A posterior covariance whose rows have units of their own."""

from typing import Any, Self

import torch
from linear_operator.operators import (
    CholLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from ..tensors import broadcast, with_batch


class RescaledOperator(LinearOperator):
    """`diag(scales) base diag(scales)`, for positive `(*batch, n)` scales.

    Unlike a product of operators, it keeps the sampler and the root of `base`.
    """

    def __init__(self, base: Any, scales: Tensor) -> None:
        batch_shape = broadcast(base.batch_shape, scales.shape[:-1])
        self.base = base if base.batch_shape == batch_shape else base._expand_batch(batch_shape)
        self.scales = with_batch(scales, batch_shape, 1)
        super().__init__(self.base, self.scales)

    def evaluate_kernel(self) -> Self:
        return self

    def _size(self) -> torch.Size:
        return self.base.shape

    def _transpose_nonbatch(self) -> Self:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return type(self)(self.base, with_batch(self.scales, batch_shape, 1))

    def _matmul(self, rhs: Tensor) -> Tensor:
        scales = self.scales if rhs.dim() == 1 else self.scales.unsqueeze(-1)
        return scales * self.base.matmul(scales * rhs)

    def _diagonal(self) -> Tensor:
        return self.scales.square() * self.base._diagonal()

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        scales = self.scales[(*batch_indices, row_index)] * self.scales[(*batch_indices, col_index)]
        return scales * self.base._get_indices(row_index, col_index, *batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            base = self.base._getitem(row_index, col_index, *batch_indices)
            return type(self)(base, self.scales[batch_indices][..., row_index])
        return super()._getitem(row_index, col_index, *batch_indices)

    def to_dense(self) -> Tensor:
        return self.scales.unsqueeze(-1) * self.base.to_dense() * self.scales.unsqueeze(-2)

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        lower = self.scales.unsqueeze(-1) * self.base.cholesky().to_dense()
        return TriangularLinearOperator(lower.mT if upper else lower, upper=upper)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return CholLinearOperator(self.cholesky())

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> Any:
        return self.root_decomposition().inv_quad_logdet(*args, **kwargs)

    def zero_mean_mvn_samples(
        self, num_samples: int, generator: torch.Generator | None = None
    ) -> Tensor:
        return self.scales * self.base.zero_mean_mvn_samples(num_samples, generator)
