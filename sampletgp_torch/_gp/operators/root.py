"""The square root `A = R Rᵀ` of a compressed matrix, applied without forming it."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..derivatives import final
from ..tensors import as_array, map_groups, numbered
from .bypass import announce
from .pointwise import MAX_DENSE_ENTRIES


class FactorRoot(LinearOperator):
    """`R` of a `SampletLinearOperator`, or with `inverse` the root `R⁻ᵀ` of its inverse.

    It is square, but not triangular. Products are differentiable in the right-hand side only.
    """

    def __init__(self, matrix: Any, *, inverse: bool, transposed: bool = False) -> None:
        super().__init__(matrix, inverse=inverse, transposed=transposed)
        self._matrix, self._inverse, self._transposed = matrix, inverse, transposed

    def _size(self) -> torch.Size:
        return self._matrix.shape

    def _transpose_nonbatch(self) -> "FactorRoot":
        return FactorRoot(self._matrix, inverse=self._inverse, transposed=not self._transposed)

    def representation_tree(self) -> Any:
        # The default would rebuild the matrix, and so factor it again, for every product.
        return lambda *tensors: self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        if self._transposed and not self._inverse:
            rhs = self._matrix._matmul(rhs)  # Rᵀ = R⁻¹ A

        def multiply(element: int, columns: Tensor) -> Tensor:
            with torch.no_grad():
                system = self._matrix.system(element).lazy.system
            forward = system.whiten_transposed if self._inverse else system.color
            apply = system.whiten if self._transposed else forward
            out = torch.from_numpy(apply(as_array(columns.transpose(0, 1).flatten(1))))
            return out.unflatten(1, (len(columns), -1)).transpose(0, 1)

        refusal = (
            "Products with the compressed square root have no second derivative. Take finite "
            f"differences, or raise Compression(dense_below=...) above {self.size(-1):,}."
        )
        groups = numbered(self.batch_shape)
        return final(refusal, lambda plain: map_groups(multiply, groups, plain), rhs).to(rhs)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Any:
        raise NotImplementedError(
            "The compressed square root has no gradient in the hyperparameters or the points. "
            "Sample under torch.no_grad(), or raise Compression(dense_below=...) above "
            f"{self.size(-1):,}."
        )

    def to_dense(self) -> Tensor:
        root = (
            f"the dense {self.size(-1):,} x {self.size(-1):,} root of a kernel matrix, which "
            "bypasses the compression. Multiply by it instead. If a prediction led here, return "
            "SampletKernel's result from `forward` unchanged, or use SampletGP."
        )
        if self.matrix_shape.numel() > MAX_DENSE_ENTRIES:
            raise RuntimeError(f"Refusing to form {root}")
        announce(f"Forming {root}")
        return super().to_dense()
