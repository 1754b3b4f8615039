"""Independent outputs, which `MultitaskMultivariateNormal.from_batch_mvn` makes of a batch."""

from typing import Any, Self

import torch
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
)
from torch import Tensor

from ..._system import TRAINING
from ..missing import on_own_rows
from .bypass import refuse_correlated_noise


class OutputBlocks(BlockInterleavedLinearOperator):
    """The `(*batch, n T, n T)` matrix of our `(*batch, T, n, n)` operator, which does the work."""

    @property
    def per_output(self) -> Any:
        return self.base_linear_op

    def evaluate_kernel(self) -> Self:
        return self

    def _add_batch_dim(self, other: Tensor) -> Tensor:
        return other.unflatten(-2, (-1, self.num_blocks)).transpose(-2, -3)

    def add_diagonal(self, diag: Tensor) -> Self:
        diag = torch.atleast_1d(diag).unsqueeze(-1)
        each = diag if diag.size(-2) == 1 else self._add_batch_dim(diag)[..., 0]
        return type(self)(self.per_output.add_diagonal(each))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other._diagonal())
        refuse_correlated_noise(other)
        return super().__add__(other)

    def _mul_constant(self, other: Tensor) -> Self:
        return type(self)(self.per_output._mul_constant(other.unsqueeze(-1)))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        count = self.num_blocks
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            rows = range(self.size(-1))[row_index]
            if rows and rows.step == count:  # those of one output
                points = slice(rows[0] // count, rows[-1] // count + 1)
                return self.per_output._getitem(points, points, *batch_indices, rows[0] % count)
        return super()._getitem(row_index, col_index, *batch_indices)

    def principal(self, index: Tensor) -> LinearOperator:
        """The operator on some rows, in ascending order."""
        mask = torch.zeros(self.size(-1), dtype=torch.bool).index_fill(0, index, True)
        return _BlocksWithGaps(self, mask, mask)

    def to_dense(self) -> Tensor:
        blocks = self.per_output.to_dense().movedim(-3, -1).diag_embed()  # (*batch, n, k, T, T)
        return blocks.transpose(-2, -3).reshape(self.shape)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if right_tensor.dim() == 1:
            return self.solve(right_tensor.unsqueeze(-1), left_tensor).squeeze(-1)
        out = self._remove_batch_dim(self.per_output.solve(self._add_batch_dim(right_tensor)))
        return out if left_tensor is None else left_tensor @ out

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = inv_quad_rhs
        if rhs is not None:
            rhs = self._add_batch_dim(rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs)
        forms, logdets = self.per_output.inv_quad_logdet(rhs, logdet, reduce_inv_quad)
        return (
            None if rhs is None else forms.sum(-1 if reduce_inv_quad else -2),
            logdets.sum(-1) if logdet else None,
        )

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Any:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        root = self.per_output.root_decomposition(method).root
        return RootLinearOperator(BlockInterleavedLinearOperator(root))

    def zero_mean_mvn_samples(
        self, num_samples: int, generator: torch.Generator | None = None
    ) -> Tensor:
        return self.per_output.zero_mean_mvn_samples(num_samples, generator).mT.flatten(-2)


class _BlocksWithGaps(MaskedLinearOperator):
    """What GPyTorch's loss needs under `observation_nan_policy("mask")`."""

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs, blocks = inv_quad_rhs, self.base
        is_loss = rhs is not None and rhs.shape == (*self.shape[:-1], 1) and reduce_inv_quad
        if rhs is None or not (is_loss and logdet and hasattr(blocks.per_output, "system")):
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        full = torch.zeros(blocks.shape[:-1], dtype=torch.float64)
        full = full.masked_scatter(self.row_mask, rhs.to(full))
        residuals, observed = (
            blocks._add_batch_dim(each.unsqueeze(-1))[..., 0] for each in (full, self.row_mask)
        )
        systems = on_own_rows(blocks.per_output, residuals, observed, TRAINING)
        terms = torch.stack([system.inv_quad_logdet(column, None) for system, column in systems])
        totals = terms.view(*self.batch_shape, -1, 2).sum(-2).to(rhs)
        return totals[..., 0], totals[..., 1]
