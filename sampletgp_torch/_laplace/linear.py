"""Solves with `K + D`, by a factor that was made for another diagonal `D₀`. Arrays are `(N,)`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, TypeGuard

import numpy as np

from .._native.threads import serial_blas
from .._native.types import Floats
from .._system import System

_MOST_ITERATIONS = 100


class _Iterative(Protocol):
    """A system whose factor is only near its matrix."""

    def multiply(self, columns: Floats) -> Floats: ...

    def precondition(self, columns: Floats) -> Floats: ...


def _iterates(system: object) -> TypeGuard[_Iterative]:
    """Not by `isinstance`, which from Python 3.12 misses what a rotated system passes on."""
    return hasattr(system, "precondition")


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
    def __call__(self, rhs: Floats) -> tuple[Floats, Floats]:
        """About `(K + D₀)⁻¹ rhs`, and `K` times that. After an exact solve, the product is free."""
        if _iterates(self.system):
            weights = self.system.precondition(rhs[:, None])[:, 0]
            return weights, self._product(weights, rhs)
        return self.solve(rhs)

    @serial_blas()
    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        """The same, as accurately as the system's budget has it."""
        weights = self.system.solve(rhs[:, None])[:, 0]
        return weights, self._product(weights, rhs)

    def _product(self, weights: Floats, rhs: Floats) -> Floats:
        if _iterates(self.system):
            rhs = self.system.multiply(weights[:, None])[:, 0]
        return rhs - self.noise * weights

    def iterates(self, noise: Floats, rhs: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Conjugate gradients for `(K + diag(noise)) x = rhs`: each `x`, `K x` and residual."""
        solution = image = direction = direction_image = np.zeros(len(rhs))
        residual = rhs
        previous = np.inf
        for _ in range(_MOST_ITERATIONS):
            correction, correction_image = self(residual)
            energy = dot(residual, correction)
            if not energy > 0:
                return
            direction = correction + energy / previous * direction
            direction_image = correction_image + energy / previous * direction_image
            product = direction_image + noise * direction
            length = energy / dot(direction, product)
            solution = solution + length * direction
            image = image + length * direction_image
            residual = residual - length * product
            previous = energy
            yield solution, image, residual


def dot(left: Floats, right: Floats) -> float:
    """Without BLAS, whose threads would wake for it."""
    return float(np.einsum("i,i", left, right))
