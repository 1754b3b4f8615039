"""The samplet basis as users see it: on tensors, and differentiable."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._native.inputs import as_floating
from ...._native.types import Floats
from .basis import REBUILD_AFTER, SampletTree


class SampletBasis:
    """An orthonormal multiscale basis of the functions on a point set.

    All but the first few basis functions are samplets: local, and orthogonal to every polynomial
    up to `degree`. Smooth data therefore has few large coefficients. They run coarse to fine.

    Args:
        points: `(N, d)`, or `(N,)` for one input. Ties and duplicates are fine.
        degree: Highest total degree of the vanishing moments.
    """

    _basis: SampletTree

    def __init__(self, points: Tensor | np.ndarray, degree: int = 3) -> None:
        if not isinstance(degree, Integral) or degree < 0:
            raise ValueError(f"degree must be a whole number, 0 or more, not {degree!r}.")
        array = _checked_points(points)
        if not array.size:
            raise ValueError(f"points has shape {array.shape}; give at least one row and column.")
        self._basis = SampletTree.build(array, int(degree), np.ones(array.shape[1]))

    @classmethod
    def _of(cls, basis: SampletTree) -> "SampletBasis":
        wrapper = cls.__new__(cls)
        wrapper._basis = basis
        return wrapper

    def __getstate__(self) -> dict[str, Any]:
        # Stored coefficients only make sense in this very basis, so keep it whole, as plain data.
        return {"format": 1, **self._basis.to_arrays()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._basis = SampletTree.from_arrays({k: v for k, v in state.items() if k != "format"})

    def __len__(self) -> int:
        return len(self._basis.points)

    def __repr__(self) -> str:
        return f"SampletBasis({len(self)} points, degree={self.degree})"

    @property
    def degree(self) -> int:
        return self._basis.degree

    def transform(self, values: Tensor | np.ndarray) -> Tensor:
        """Values at the points to coefficients, in O(N) per column; both `(N,)` or `(N, ...)`."""
        return _Transform.apply(self._checked(values, "values"), self._basis, False)

    def inverse_transform(self, coefficients: Tensor | np.ndarray) -> Tensor:
        """Coefficients to values at the points; the inverse and transpose of `transform`."""
        return _Transform.apply(self._checked(coefficients, "coefficients"), self._basis, True)

    def insert(self, points: Tensor | np.ndarray, *, rebuild_after: int = REBUILD_AFTER) -> None:
        """Append `(n, d)` points in place, recomputing only the clusters above them.

        The tree is built anew once `rebuild_after` points have been added to it, or when it has
        no balanced place for them. Coefficients computed earlier do not carry over.
        """
        array, dimension = _checked_points(points), self._basis.points.shape[1]
        if array.shape[1] != dimension:
            raise ValueError(f"points has shape {array.shape}; this basis needs (n, {dimension}).")
        if len(array):
            self._basis = self._basis.extended(array, rebuild_after)

    def _checked(self, values: Tensor | np.ndarray, name: str) -> Tensor:
        if (torch.is_tensor(values) and values.is_complex()) or (
            isinstance(values, np.ndarray) and np.iscomplexobj(values)
        ):
            raise ValueError(f"{name} is complex; transform its two parts one by one.")
        tensor = as_floating(name, values)
        if tensor.shape[:1] != (len(self),):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}; give one row for each of the "
                f"{len(self)} points."
            )
        return tensor


def _checked_points(points: Tensor | np.ndarray) -> Floats:
    array = as_floating("points", points).cpu().double().numpy(force=True)
    if array.ndim not in (1, 2):
        raise ValueError(f"points has shape {array.shape}; give (N, d), one point per row.")
    array = array[:, None] if array.ndim == 1 else array
    if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=1))):
        raise ValueError(f"points has NaN or infinity, first in row {bad[0]}; drop or fill it.")
    return array


class _Transform(torch.autograd.Function):
    """The transform is orthogonal, so its derivative is the other direction."""

    @staticmethod
    def forward(values: Tensor, basis: SampletTree, inverse: bool) -> Tensor:
        columns = values.numel() // len(values)
        matrix = values.detach().cpu().double().reshape(len(values), columns).numpy()
        out = basis.inverse_transform(matrix) if inverse else basis.transform(matrix)
        return torch.from_numpy(out).reshape(values.shape).to(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.basis, ctx.inverse = inputs

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return _Transform.apply(tangents[0], ctx.basis, ctx.inverse)

    @staticmethod
    def vmap(info: Any, in_dims: Any, values: Tensor, *others: Any) -> tuple[Tensor, int]:
        return _Transform.apply(values.movedim(in_dims[0], 1), *others), 1

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None, None]:
        return _Transform.apply(cotangents[0], ctx.basis, not ctx.inverse), None, None
