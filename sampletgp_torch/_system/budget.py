"""From `tolerance` to limits: budgets for training and for prediction.

Let `E` be the error of the matrix `A`, `e` the root mean square norm of its rows, `λ` the size of
`A`'s small eigenvalues, and `α = A⁻¹ y` the weights. At the default tolerance, `t = 1e-3`:

- The likelihood errs by `trace((A⁻¹ − ααᵀ) E) / 2N` nats per point. Those are `N` terms of size
  `e / λ` and of either sign, which leaves about `e / (λ √N)`. The second order, `(e / λ)² / 4`,
  has one sign.
- A variance errs by `wᵀ E w` for its kriging weights `w`, and a mean by `wᵀ E α`. Neither averages
  out, since each must hold at every test point.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

# Noise-free data count as having this noise, relative to λ: where float64 ends for a variance.
NOISE_FREE = 1e-8


class Budget(Protocol):
    """What a factorisation is for.

    Attributes:
        follows_history: Whether structure chosen at earlier hyperparameters may be reused.
        needs_gradient: Whether the error's derivative in the hyperparameters matters too.
        holds_pointwise: Whether the limits must hold at every point, not only on average.
        largest_omission: Norm of any one omitted block, in units of the row limit. It keeps the
            error from gathering in the few rows that a smooth kernel couples.
        divergence: Error of the likelihood in nats per point allowed to an approximate factor,
            per unit of tolerance. Unless it is corrected, that is the Kullback-Leibler divergence.
    """

    follows_history: ClassVar[bool]
    needs_gradient: ClassVar[bool]
    holds_pointwise: ClassVar[bool]
    largest_omission: ClassVar[float]
    divergence: ClassVar[float]

    def row_scale(self, eigenvalue: float, least_noise: float, size: int) -> float:
        """The row error allowed per unit of tolerance."""

    def effect(self, residual: float, weights: float, eigenvalue: float) -> float:
        """The row error that would harm typical targets as much as `E` harms these.

        Args:
            residual, weights: Root mean squares of `E α` and of `α`. Targets that the model
                explains have `weights ≤ λ^(−1/2)`, and so `residual ≤ e λ^(−1/2)`.
        """


@dataclass(frozen=True)
class _Training:
    follows_history: ClassVar[bool] = True
    needs_gradient: ClassVar[bool] = True
    holds_pointwise: ClassVar[bool] = False
    largest_omission: ClassVar[float] = 10.0  # a hundred rows' worth of the squared error
    # The likelihood is promised t / 10, and the estimate of its error scatters by 30%.
    divergence: ClassVar[float] = 0.07

    def row_scale(self, eigenvalue: float, least_noise: float, size: int) -> float:
        averaged = math.sqrt(size) / 50  # first order: t / 50, a fifth of the promised 1e-4
        least = 0.3  # below 225 points all is nearly dense anyway, and tightening gains nothing
        most = 6.0  # second order: (6 t)² / 4, a tenth of the promise
        return eigenvalue * min(max(averaged, least), most)

    def effect(self, residual: float, weights: float, eigenvalue: float) -> float:
        # `αᵀ E α` grows with the square of the weights; the fifth above leaves room for twice.
        return residual * weights * eigenvalue / 4


@dataclass(frozen=True)
class _Preconditioning(_Training):
    """For Newton steps: as accurate a product as in training, but the factor only preconditions."""

    needs_gradient: ClassVar[bool] = False
    divergence: ClassVar[float] = 3.0  # as for predictions


@dataclass(frozen=True)
class _Prediction:
    follows_history: ClassVar[bool] = False  # what training kept serves only as a starting point
    needs_gradient: ClassVar[bool] = False
    holds_pointwise: ClassVar[bool] = True
    # At 100,000 points, training's value let means err by 0.07 sd and variances by 1.4%; this
    # one gives 0.011 sd and 0.17% (`experiments.speed.promise`).
    largest_omission: ClassVar[float] = 2.0
    # Here the factor only preconditions; a better one costs more than the iterations that it saves.
    divergence: ClassVar[float] = 3.0

    def row_scale(self, eigenvalue: float, least_noise: float, size: int) -> float:
        # At a training point the posterior is as narrow as the noise σ², and the mean errs by
        # `e λ^(−1/2)`: so `e = 10 t √(λ σ²)` is 0.01 sd.
        noise = max(least_noise, NOISE_FREE * eigenvalue)
        return min(eigenvalue, 10 * math.sqrt(eigenvalue * noise))

    def effect(self, residual: float, weights: float, eigenvalue: float) -> float:
        # `wᵀ E α` grows with the weights; there is room for twice, as in training.
        return residual * math.sqrt(eigenvalue) / 2


TRAINING: Budget = _Training()
PRECONDITIONING: Budget = _Preconditioning()
PREDICTION: Budget = _Prediction()
