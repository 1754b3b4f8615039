"""What the numerical layers need of a kernel."""

from typing import Protocol

from .._native.types import Floats


class KernelFunction(Protocol):
    """A kernel with fixed hyperparameters, `P` in number, on float64 points as rows."""

    @property
    def axis_scales(self) -> Floats:
        """`(d,)` inverse lengthscale along each input; zero where the kernel ignores it."""

    @property
    def releases_gil(self) -> bool:
        """Whether calls gain from running on several Python threads at once."""

    def blocks(self, left: Floats, right: Floats) -> Floats:
        """Evaluate `(B, n, d)` against `(B, k, d)` points; a new C-ordered `(B, n, k)` array."""

    def diagonal(self, points: Floats) -> Floats:
        """`(n,)` values `k(x, x)` at `(n, d)` points."""

    def pull_back(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        """`(P,)` gradient of `sum(cotangent * blocks(left, right))` in the hyperparameters."""

    def pull_back_left(self, left: Floats, right: Floats, cotangent: Floats) -> Floats:
        """`(B, n, d)` gradient of the same sum in `left`."""

    def pull_back_diagonal(self, points: Floats, cotangent: Floats) -> Floats:
        """`(P,)` gradient of `sum(cotangent * diagonal(points))` in the hyperparameters."""
