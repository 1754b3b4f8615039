"""Solves with `K + D`, by a factor that was made for another diagonal `D₀`. Arrays are `(N,)`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._native.threads import serial_blas
from .._native.types import Floats, Ints
from .._system import System
from .._system.conjugate_gradients import Progress, conjugate_gradients


@dataclass(frozen=True)
class Preconditioner:
    """The system of `K + diag(noise)`."""

    system: System
    noise: Floats

    def drift(self, noise: Floats) -> float:
        """A bound on the condition number that it leaves to `K + diag(noise)`."""
        ratios = noise / self.noise
        return max(float(ratios.max()), 1.0) / min(float(ratios.min()), 1.0)

    @serial_blas()
    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        """`x = (K + D₀)⁻¹ rhs` and `K x`. After a direct solve, the product is free."""
        weights = self.system.solve(rhs[:, None])
        product = self.system.multiply(weights)[:, 0] if self.system.is_iterative else rhs
        return weights[:, 0], product - self.noise * weights[:, 0]

    @serial_blas()
    def iterate(
        self, noise: Floats, rhs: Floats, is_near: Callable[[Floats, Floats], bool]
    ) -> tuple[Floats, Floats]:
        """`x = (K + diag(noise))⁻¹ rhs` and `K x`, improved until `is_near(residual, K x)`.

        After a breakdown this is the latest iterate, which Newton's line search then judges.
        """
        system, shift = self.system, (noise - self.noise)[:, None]
        weights = image = np.zeros(len(rhs))

        def is_done(now: Progress, active: Ints) -> np.ndarray:
            nonlocal weights, image
            weights, residual = now.solution[:, 0], now.residual[:, 0]
            image = rhs - residual - noise * weights
            return np.array([is_near(residual, image)])

        with suppress(np.linalg.LinAlgError):
            conjugate_gradients(
                lambda columns: system.multiply(columns) + shift * columns,
                system.precondition,
                rhs[:, None],
                is_done,
                shift=None if system.is_iterative else shift,
                needs_correction=False,
            )
        return weights, image


def dot(left: Floats, right: Floats) -> float:
    """Without BLAS, whose threads would wake for it."""
    return float(np.einsum("i,i", left, right))
