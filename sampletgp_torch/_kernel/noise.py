"""The diagonal that is added to a kernel matrix."""

from dataclasses import dataclass

import numpy as np

from .._native.types import Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise variances: `(1,)` if one value serves all points, else `(N,)`.

    Constant noise is diagonal in every orthonormal basis, which makes it cheaper.
    """

    variances: Floats

    @property
    def is_constant(self) -> bool:
        return len(self.variances) == 1

    def per_point(self, size: int) -> Floats:
        """A read-only `(size,)` view."""
        return np.broadcast_to(self.variances, size)

    def plus(self, jitter: float) -> "Noise":
        return Noise(self.variances + jitter)

    def pull_back(self, per_point: Floats) -> Floats:
        """From a gradient in the `(N,)` diagonal to that in `variances`."""
        return per_point.sum(keepdims=True) if self.is_constant else per_point.copy()
