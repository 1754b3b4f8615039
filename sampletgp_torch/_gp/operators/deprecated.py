"""What `SampletLinearOperator.factored` returns: today's systems, with release 0.1.0's names."""

from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from torch import Tensor

from ..._kernel import exact_matrix, exact_product
from ..._native.types import Floats
from ..tensors import as_array, chunks
from .lazy import LazySystem
from .solves import Probes
from .systems import DifferentiableSystem


class _ReleasedSystem:
    """A `System` that also has `cross_product` and `explained_variance`."""

    def __init__(self, lazy: LazySystem) -> None:
        self._system = lazy.system
        self._kernel, self._points = lazy.kernel, lazy.points

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)

    def cross_product(self, test: Floats, weights: Floats) -> Floats:
        """`(M, k)` values of `k(test, X) weights`."""
        return exact_product(self._kernel, test, self._points, weights)

    def explained_variance(self, test: Floats) -> Floats:
        """`(M,)` diagonal of `k(test, X) A⁻¹ k(X, test)`."""
        out = np.empty(len(test))
        for run in chunks(len(test), len(self._points)):
            columns = exact_matrix(self._kernel, self._points, test[run])
            out[run] = np.einsum("ij,ij->j", columns, self._system.solve(columns))
        return out


class Factorization:
    """A `LazySystem` that can be told its targets later."""

    def __init__(self, lazy: LazySystem) -> None:
        self._lazy = lazy

    def __getattr__(self, name: str) -> Any:
        return getattr(self._lazy, name)

    @property
    def system(self) -> _ReleasedSystem:
        return _ReleasedSystem(self._lazy)

    def expect(self, targets: Tensor) -> None:
        """Name the `(N, k)` residuals that the accuracy should suit, unless already factored."""
        if not self._lazy.is_built:
            self._lazy.request = replace(self._lazy.request, targets=as_array(targets).copy())


class FactoredMatrix(DifferentiableSystem):
    """A `DifferentiableSystem` whose first field is a `Factorization`."""

    @classmethod
    def of(cls, system: DifferentiableSystem) -> Self:
        return cls(cast(LazySystem, Factorization(system.lazy)), *system[1:])

    @property
    def factorization(self) -> Factorization:
        return cast(Factorization, self.lazy)

    def detach(self) -> Self:
        return type(self)(*super().detach())

    def inv_quad_logdet(self, rhs: Tensor, probes: Probes | None) -> Tensor:
        if rhs.size(1):
            self.factorization.expect(rhs)
        return super().inv_quad_logdet(rhs, probes)
