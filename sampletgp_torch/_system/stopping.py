"""When conjugate gradients may stop."""

from collections.abc import Callable

import numpy as np

from .._native.types import Floats, Ints
from .budget import NOISE_FREE
from .conjugate_gradients import Progress, dots
from .request import Request

ROUNDING = 1e-13  # the tolerance below which iterating gains nothing
# The three limits on residuals, per unit of tolerance. By the bounds below, at the default
# means move by at most 0.05 deviations and covariances by 0.2%. The quadratic form errs by 1e-6 a
# point, and its gradient, whose error is of first order, by about 1e-5. Adding the last
# preconditioned residual, which costs nothing, improves each further.
_MEAN = 50.0
_COVARIANCE = 2.0
_FORM = 1.0


def stopping_rule(
    request: Request, variances: Floats, eigenvalue: float, *, are_targets: bool
) -> Callable[[Progress, Ints], np.ndarray]:
    """For the accuracy that the budget asks for, given the `(N,)` noise with any jitter.

    Kriging weights `w` have `‖σ w‖ ≤ sd`, so a residual `r` moves a mean by at most
    `‖r / σ‖` posterior deviations, and a covariance by `‖r / σ‖ / ‖σ w‖` of their product.

    Args:
        eigenvalue: The size of the small eigenvalues.
    """
    tolerance = max(request.options.tolerance, ROUNDING)
    noise = np.maximum(variances, NOISE_FREE * eigenvalue)[:, None]

    def suits_predictions(now: Progress, active: Ints) -> np.ndarray:
        residual = dots(now.residual, now.residual / noise)
        if are_targets:
            return residual <= (_MEAN * tolerance) ** 2
        return residual <= (_COVARIANCE * tolerance) ** 2 * dots(now.solution, noise * now.solution)

    def suits_training(now: Progress, active: Ints) -> np.ndarray:
        return dots(now.residual, now.correction) <= (_FORM * tolerance) ** 2 * request.size

    is_training = are_targets and not request.budget.holds_pointwise
    return suits_training if is_training else suits_predictions
