"""What the prior and the posterior operator share: being a function of two sets of points."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch import settings
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..callers import called_from
from ..tensors import BatchMap, broadcast, compact, with_batch, working
from .masked import unmask_on_evaluation

# The largest matrix that is ever formed densely on request: 512 MiB in float64.
MAX_DENSE_ENTRIES = 8192**2


class PointwiseOperator(LinearOperator):
    """The matrix `c(x1, x2) + diag(noise)` of a covariance function `c`, never stored.

    Indexing, scaling and adding a diagonal act on the points and the noise, and keep the type.
    Subclasses compute in float64 on the CPU; results have the dtype and device of `x1`.

    Attributes:
        x1: `(*batch, n, d)`.
        x2: `(*batch, k, d)`.
        noise: `(*batch, 1)` if constant, `(*batch, n)` per point, `(*batch, 0)` if there is none.
    """

    x1: Tensor
    x2: Tensor
    noise: Tensor

    def _store(self, x1: Tensor, x2: Tensor, noise: Tensor, *batch_shapes: torch.Size) -> None:
        """Set the attributes, as views with the common batch shape."""
        batch_shape = broadcast(x1.shape[:-2], x2.shape[:-2], noise.shape[:-1], *batch_shapes)
        self.x1 = with_batch(x1, batch_shape, 2)
        self.x2 = self.x1 if x2 is x1 else with_batch(x2, batch_shape, 2)
        self.noise = with_batch(noise, batch_shape, 1)

    @abstractmethod
    def _rebuild(
        self, x1: Tensor, x2: Tensor, noise: Tensor, batch_map: BatchMap | None = None
    ) -> Self:
        """The same function on other points, with its own batch rearranged by `batch_map`."""

    @abstractmethod
    def _scale_function(self, factor: Tensor, noise: Tensor) -> Self:
        """The operator of `(*batch, 1)` times the function, with another noise."""

    @abstractmethod
    def _blocks(self, left: Tensor, right: Tensor) -> Tensor:
        """`(*batch, n, k)` values of the function."""

    @abstractmethod
    def _pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """`(*batch, n)` values of the function at matching rows."""

    @abstractmethod
    def _product(self, left: Tensor, right: Tensor, rhs: Tensor) -> Tensor:
        """`_blocks(left, right) @ rhs` in bounded memory."""

    @abstractmethod
    def _check_dense(self) -> None:
        """Raise, naming the way out, if the matrix is too large to form."""

    @property
    def has_noise(self) -> bool:
        return self.noise.size(-1) > 0

    @property
    def is_symmetric(self) -> bool:
        return self.x1 is self.x2 or torch.equal(self.x1, self.x2)

    def _working_points(self) -> tuple[Tensor, Tensor]:
        left = working(self.x1)
        return left, left if self.x2 is self.x1 else working(self.x2)

    def _size(self) -> torch.Size:
        return torch.Size((*self.x1.shape[:-1], self.x2.size(-2)))

    def _transpose_nonbatch(self) -> Self:
        return self if self.x1 is self.x2 else self._rebuild(self.x2, self.x1, self.noise)

    def evaluate_kernel(self) -> Self:
        return self

    def representation_tree(self) -> Any:
        unmask_on_evaluation()
        return super().representation_tree()

    def _dense(self) -> Tensor:
        """The matrix in float64 on the CPU."""
        self._check_dense()
        matrix = self._blocks(*self._working_points())
        if not self.has_noise:
            return matrix
        diagonal = matrix.diagonal(dim1=-2, dim2=-1) + working(self.noise)
        return matrix.diagonal_scatter(diagonal, dim1=-2, dim2=-1)

    def to_dense(self) -> Tensor:
        """The exact matrix; refused where it would be very large."""
        return self._dense().to(self.x1)

    def _diagonal(self) -> Tensor:
        values = self._pairs(*self._working_points())
        return (values + working(self.noise) if self.has_noise else values).to(self.x1).contiguous()

    def diagonal(self, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Tensor:
        """The diagonal. GPyTorch's distributions take their variances from here."""
        values = super().diagonal(offset, dim1, dim2)
        least = settings.min_variance.value(values.dtype)
        if called_from("gpytorch.distributions.") and (values < least).any():
            warnings.warn(
                f"GPyTorch rounds variances up to its floor, settings.min_variance ({least:g}), "
                "and some here are truly smaller. Standardise the targets, lower that setting, or "
                "use SampletGP, whose floor scales with the targets.",
                NumericalWarning,
                stacklevel=2,
            )
        return values

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        columns = working(rhs)
        out = self._product(*self._working_points(), columns)
        if self.has_noise:
            out = out + working(self.noise).unsqueeze(-1) * columns
        return out.to(self.x1)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Any, ...]:
        """The base class detaches the tensors, which makes a product's second derivatives zero."""
        if not (torch.is_grad_enabled() and self.requires_grad):
            return super()._bilinear_derivative(left_vecs, right_vecs)
        aliases = [tensor.view_as(tensor) for tensor in self.representation()]
        total = (left_vecs * self.representation_tree()(*aliases)._matmul(right_vecs)).sum()
        variables = [alias for alias in aliases if alias.requires_grad]
        gradients = iter(
            torch.autograd.grad(total, variables, create_graph=True, allow_unused=True)
        )
        return tuple(next(gradients) if alias.requires_grad else None for alias in aliases)

    def _map_batch(self, rearrange: Callable[[Tensor, int], Tensor]) -> Self:
        def batch_map(tensor: Tensor, event_dims: int) -> Tensor:
            full = with_batch(tensor, self.batch_shape, event_dims)
            return compact(rearrange(full, event_dims), event_dims)

        x1 = rearrange(self.x1, 2)
        x2 = x1 if self.x2 is self.x1 else rearrange(self.x2, 2)
        return self._rebuild(x1, x2, rearrange(self.noise, 1), batch_map)

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return self._rebuild(self.x1, self.x2, with_batch(self.noise, batch_shape, 1))

    def _unsqueeze_batch(self, dim: int) -> Self:
        return self._map_batch(lambda tensor, _: tensor.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> Self:
        return self._map_batch(lambda t, _: t.permute((*dims, *range(len(dims), t.dim()))))

    def _select_batch(self, indices: tuple[Any, ...]) -> Self:
        if all(isinstance(index, slice) and index == slice(None) for index in indices):
            return self
        return self._map_batch(
            lambda t, _: t[tuple(i.to(t.device) if torch.is_tensor(i) else i for i in indices)]
        )

    def principal(self, index: slice | Tensor) -> Self:
        """The operator on a subset of its points, without repeats."""
        x1 = self.x1[..., index, :]
        x2 = x1 if self.x2 is self.x1 else self.x2[..., index, :]
        noise = self.noise[..., index] if self.noise.size(-1) > 1 else self.noise
        return self._rebuild(x1, x2, noise)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        part = self._select_batch(batch_indices)
        if isinstance(row_index, slice) and isinstance(col_index, slice):
            rows, columns = range(self.size(-2))[row_index], range(self.size(-1))[col_index]
            if rows == columns and self.is_square:
                return part.principal(row_index)
        block = part._rebuild(
            part.x1[..., row_index, :], part.x2[..., col_index, :], part.noise[..., :0]
        )
        if not self.has_noise:
            return block
        diagonal = DiagLinearOperator(part.noise.to(self.x1).expand(part.shape[:-1]))
        return SumLinearOperator(block, diagonal[..., row_index, col_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        left, right = self.x1[(*batch, rows)], self.x2[(*batch, columns)]

        def batch_map(tensor: Tensor, event_dims: int) -> Tensor:
            if tensor.shape[: tensor.dim() - event_dims].numel() == 1:
                return tensor.reshape(tensor.shape[tensor.dim() - event_dims :])
            full = with_batch(tensor, self.batch_shape, event_dims)
            return full[tuple(index.to(full.device) for index in batch)]

        none = self.noise.new_zeros(0)
        entries = self._rebuild(left.unsqueeze(-2), right.unsqueeze(-2), none, batch_map)
        values = entries._diagonal().squeeze(-1)
        if not self.has_noise:
            return values
        noise = self.noise.to(values).expand(self.shape[:-1])[(*batch, rows)]
        return values + noise * (rows % self.size(-2) == columns % self.size(-1))

    def add_diagonal(self, diag: Tensor) -> Self:
        size = self.size(-1)
        if not self.is_square:
            raise RuntimeError(f"Only a square matrix has a diagonal to add to, not {self.shape}.")
        diag = working(torch.atleast_1d(diag))
        if diag.size(-1) not in (1, size):
            raise RuntimeError(
                f"The noise has {diag.size(-1)} values, but there are {size} input rows."
            )
        noise = working(self.noise) + diag if self.has_noise else diag
        return self._rebuild(self.x1, self.x2, noise)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, ZeroLinearOperator):
            return self
        if isinstance(other, ConstantDiagLinearOperator) and other.size(-1) == self.size(-1):
            return self.add_diagonal(other.diag_values)
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other._diagonal())
        return super().__add__(other)

    def _mul_constant(self, other: Tensor) -> Self:
        factor = working(other).unsqueeze(-1)
        return self._scale_function(factor, working(self.noise) * factor)

    def mul(self, other: Any) -> LinearOperator:
        # The base class goes dense for constants that add batch dimensions.
        if torch.is_tensor(other) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)
