"""What a `SampletKernel` returns when it is called, and what GPyTorch's recipes do with that."""

from itertools import islice
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    DiagLinearOperator,
    LinearOperator,
)
from torch import Tensor

from .callers import frames
from .kernels.multitask import product_on
from .kernels.tree import view
from .operators.blocks import OutputBlocks
from .operators.bypass import refuse_correlated_noise
from .tensors import broadcast, with_batch

# A distribution's constructor is at most this many calls above the size of its blocks.
_CALLS_TO_CONSTRUCTOR = 8


class _Unevaluated(LazyEvaluatedKernelTensor):
    """An unevaluated kernel, as `ExactGP` needs it, that becomes our operator when it is used."""

    def evaluate_kernel(self) -> Any:
        with torch.set_grad_enabled(self._is_grad_enabled):
            return self.kernel.forward(
                self.x1, self.x2, last_dim_is_batch=self.last_dim_is_batch, **self.params
            )

    def __add__(self, other: Any) -> Any:
        if isinstance(other, DiagLinearOperator):
            return self.evaluate_kernel() + other
        refuse_correlated_noise(other)
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self.evaluate_kernel().add_diagonal(diag)

    def zero_mean_mvn_samples(
        self, num_samples: int, generator: torch.Generator | None = None
    ) -> Tensor:
        return self.evaluate_kernel().zero_mean_mvn_samples(num_samples, generator)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)


class LazySampletKernel(_Unevaluated):
    """Stays ours in a product with another kernel's matrix, and as a batch of outputs."""

    def mul(self, other: Any) -> LinearOperator:
        """With another kernel at its own points, this is their product on both sets of columns."""
        if not (_is_plain(self) and _is_plain(other)):
            return super().mul(other)
        if self.matrix_shape != other.matrix_shape:
            if 1 in (*self.matrix_shape, *other.matrix_shape):
                return super().mul(other)
            raise ValueError(
                f"The two kernels' matrices have the shapes {tuple(self.matrix_shape)} and "
                f"{tuple(other.matrix_shape)}, with any training rows that GPyTorch has added. "
                "Give the points and the outputs' numbers equally many rows."
            )
        if any(hasattr(part, "prediction_compression") for part in other.kernel.modules()):
            return super().mul(other)
        own = self.x1.size(-1)
        columns = list(range(own + other.x1.size(-1)))
        base = product_on(self.kernel.base_kernel, columns[:own], other.kernel, columns[own:])
        kernel = view(self.kernel, base_kernel=base, active_dims=None, ard_num_dims=None)
        left = _side_by_side(self.x1, other.x1)
        is_square = self.x1 is self.x2 and (other.x1 is other.x2 or other.x1.equal(other.x2))
        return type(self)(left, left if is_square else _side_by_side(self.x2, other.x2), kernel)

    def __rmul__(self, other: Any) -> LinearOperator:
        """Python prefers this to the left operand's product only if it is defined here."""
        return self.mul(other)

    def _size(self) -> torch.Size:
        size = super()._size()
        if len(size) > 2:
            self._replace_blocks()
        return size

    def _replace_blocks(self) -> None:
        """In a distribution that `from_batch_mvn` is building from this batch.

        GPyTorch's blocks would take the noise to conjugate gradients, and predictions to its own
        strategy. They offer no hook, but the constructor asks for their size once it holds them.
        """
        for frame in islice(frames(), _CALLS_TO_CONSTRUCTOR):
            if frame.f_code is MultivariateNormal.__init__.__code__:
                normal = frame.f_locals["self"]
                blocks = vars(normal).get("_covar")
                if type(blocks) is BlockInterleavedLinearOperator and blocks.base_linear_op is self:
                    normal._covar = _LazyBlocks(self.x1, self.x2, **self._kwargs)


class _LazyBlocks(_Unevaluated):
    """Unevaluated `OutputBlocks`."""

    @property
    def per_output(self) -> LazySampletKernel:
        with torch.set_grad_enabled(self._is_grad_enabled):
            return LazySampletKernel(self.x1, self.x2, **self._kwargs)

    def evaluate_kernel(self) -> OutputBlocks:
        return OutputBlocks(super().evaluate_kernel())

    def _size(self) -> torch.Size:
        *batch_shape, count, rows, columns = super()._size()
        return torch.Size((*batch_shape, count * rows, count * columns))

    def _diagonal(self) -> Tensor:
        return self.evaluate_kernel()._diagonal()

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self.evaluate_kernel()._expand_batch(batch_shape)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.evaluate_kernel()._unsqueeze_batch(dim)

    def repeat(self, *repeats: Any) -> LinearOperator:
        return self.evaluate_kernel().repeat(*repeats)


def _is_plain(matrix: Any) -> bool:
    """Whether it is an unevaluated kernel of the points alone, with one output."""
    if not isinstance(matrix, LazyEvaluatedKernelTensor):
        return False
    has_one_output = matrix.size(-2) == matrix.x1.size(-2)
    return has_one_output and not (matrix.last_dim_is_batch or matrix.params)


def _side_by_side(first: Tensor, second: Tensor) -> Tensor:
    batch_shape = broadcast(first.shape[:-2], second.shape[:-2])
    return torch.cat([with_batch(each, batch_shape, 2) for each in (first, second)], dim=-1)
