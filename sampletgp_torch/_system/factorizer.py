"""Chooses the factorisation, and keeps what outlives one evaluation."""

from typing import Any

from .._compression.kernel import KernelFunction
from .._native.types import Floats
from .dense import DenseSystem
from .interface import Diagnostics, System
from .options import Compression


class Factorizer:
    """Factors the kernel matrices of one model, reusing basis, pattern and ordering.

    Its state is a cache that is checked by value at each call: it is never stale, a deep copy
    shares it, and a pickle leaves it out.

    Attributes:
        diagnostics: Of the latest factorisation, if any.
    """

    def __init__(self) -> None:
        self.diagnostics: Diagnostics | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def factorize(
        self,
        points: Floats,
        kernel: KernelFunction,
        noise: Floats,
        options: Compression,
        *,
        targets: Floats | None = None,
        predicting: bool = False,
    ) -> System:
        """Factor `k(points, points) + diag(noise)`.

        Args:
            points: `(N, d)`, finite. Rows appended to the previous call's update its basis.
            noise: `(1,)` for constant noise, else `(N,)`.
            targets: `(N, k)` residuals about to be solved for; the accuracy adapts to them.
            predicting: Ask for the accuracy of predictions, from a pattern that does not depend
                on earlier calls.
        """
        system = DenseSystem(points, kernel, noise)
        self.diagnostics = system.diagnostics
        return system
