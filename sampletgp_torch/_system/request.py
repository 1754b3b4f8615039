"""What a method is asked to factor."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from linear_operator.utils.errors import NanError

from .._kernel.function import KernelFunction
from .._kernel.noise import Noise
from .._native.ranks import ALONE, Ranks
from .._native.types import Floats
from .budget import TRAINING, Budget
from .options import Compression
from .sampled import active_share

# Each of a row's N entries errs by a few units in the last place of the variance; measured with
# `tolerance=0`, where nothing else is left.
_ROUNDING = 4e-15
# The limits leave a gradient room for errors this many times the value's, as in the lengthscale
# of a smooth kernel.
_USUAL_SENSITIVITY = 4.0
# Sparse Cholesky drops an eigenvalue below this many row limits; see `Budget.largest_omission`.
_VISIBLE = 10.0


@dataclass(frozen=True, eq=False)
class Request:
    """The matrix `A = k(points, points) + diag(noise)`, and how accurately it is needed.

    Attributes:
        points: `(N, d)`, finite. Nobody writes to this array or to the others.
        budget: Turns `options.tolerance` into limits, for training or for prediction.
        targets: `(N, k)` residuals about to be solved for; the accuracy adapts to them.
        ranks: The processes that all make this request, and may share its work.
        points_move: Whether the points are learned, so that a gradient in them may be asked for.
        prefers: The solver that `"auto"` tries first, because its caller needs less of it.
    """

    points: Floats
    kernel: KernelFunction
    noise: Noise
    options: Compression
    budget: Budget = TRAINING
    targets: Floats | None = None
    ranks: Ranks = ALONE
    points_move: bool = False
    prefers: str | None = None

    @property
    def size(self) -> int:
        return len(self.points)

    def flat(self) -> "Request":
        """For a tree that knows no outputs; see `KernelFunction.flat`."""
        kernel = self.kernel.flat
        return self if kernel is self.kernel else replace(self, kernel=kernel)

    @cached_property
    def variance(self) -> float:
        """The kernel's mean variance at the points."""
        variance = float(np.abs(self.kernel.diagonal(self.points)).mean())
        if not math.isfinite(variance + self.noise.variances.sum() + self.kernel.axis_scales.sum()):
            raise NanError(
                "The kernel or the noise is NaN or infinite. If an optimiser led here, lower "
                "its learning rate or constrain the hyperparameters."
            )
        return variance

    @cached_property
    def active_share(self) -> float:
        """The share of the kernel's eigenvalues that the noise does not hide."""
        if not self.variance:
            return 0.0
        floor = _VISIBLE * self.options.tolerance * self.budget.row_scale(1.0, 1.0, self.size)
        return active_share(self.kernel, self.points, floor * self.noise.per_point(self.size))

    @cached_property
    def rounding(self) -> float:
        """The error that float64 leaves in a typical row; no limit is set below it."""
        return self.rounding_with(float(np.median(self.noise.variances)))

    def rounding_with(self, noise: float) -> float:
        """The same in a row that has this noise."""
        return _ROUNDING * math.sqrt(self.size) * (self.variance + noise)

    @property
    def row_tolerance(self) -> float:
        """The user's, tightened where the gradient amplifies the matrix's error."""
        sensitivity = self.kernel.traits.sensitivity if self.budget.needs_gradient else 1.0
        return self.options.tolerance / max(sensitivity / _USUAL_SENSITIVITY, 1.0)

    def row_limit(self, eigenvalue: float) -> float:
        """The root mean square norm allowed to a row of the matrix's error.

        Args:
            eigenvalue: The size of `A`'s small eigenvalues, `mean(λ⁻²)^(−1/2)`.
        """
        least_noise = float(self.noise.variances.min())
        return self.row_tolerance * self.budget.row_scale(eigenvalue, least_noise, self.size)
