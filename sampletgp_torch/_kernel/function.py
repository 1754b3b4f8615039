"""What the numerical layers need of a kernel."""

from typing import NamedTuple, Protocol

from .._native.types import Floats


class Traits(NamedTuple):
    """What error control and the cost estimates know of a kernel. The defaults are a Matérn's.

    Attributes:
        cost: The time of one value, relative to that of a fused Matérn kernel.
        is_stationary: Whether it depends on differences alone, and so is defined everywhere.
        has_ridges: Whether it may decay more slowly in an oblique direction, or at some lags, than
            probes along the axes would show.
        elongation: The largest ratio of a term's longest lengthscale to its shortest, in the units
            in which clusters are round. It is infinite if a term ignores an input.
        sensitivity: How many times faster it changes in some hyperparameter than in the logarithm
            of a lengthscale. For an angle, that is the ratio of the lengthscales that it rotates.
    """

    cost: float = 1.0
    is_stationary: bool = True
    has_ridges: bool = False
    elongation: float = 1.0
    sensitivity: float = 1.0


# Torch takes about this many times as long for each part of a kernel, with its gradient.
TORCH_COST = 10.0


class KernelFunction(Protocol):
    """A kernel with fixed hyperparameters, `P` in number, on float64 points as rows."""

    @property
    def axis_scales(self) -> Floats:
        """`(d,)` inverse lengthscale along each input; zero where the kernel ignores it."""

    @property
    def releases_gil(self) -> bool:
        """Whether calls gain from running on several Python threads at once."""

    @property
    def traits(self) -> Traits: ...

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
