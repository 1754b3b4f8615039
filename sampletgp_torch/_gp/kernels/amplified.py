"""The factor by which a kernel's amplitude varies from point to point."""

from dataclasses import dataclass
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from ..._kernel.amplified import Amplified
from ..._native.types import Floats
from .interface import KernelForm


class Amplitude(Kernel):
    """`s(x) s(x')`, where `s` is one column of the points. Multiply any kernel by it.

    That kernel's `active_dims` must leave the column out. The product is factored as the plain
    kernel for the targets `y / s`, with the noise `σ² / s²`.

    Args:
        moves: Whether the other columns need a gradient too, which costs much more.
    """

    def __init__(self, column: int, moves: bool) -> None:
        super().__init__(active_dims=[column])
        self.moves = moves

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return (x1 * x2).squeeze(-1) if diag else x1 * x2.mT


@dataclass(frozen=True)
class AmplifiedForm(KernelForm):
    """The form of an `Amplified` kernel."""

    inner: KernelForm
    column: int
    moves: bool

    @property
    def has_prior_paths(self) -> bool:
        return self.inner.has_prior_paths

    def bind(self, theta: Tensor, points: Floats | None = None) -> Amplified:
        return Amplified(self.inner.bind(theta, points), self.column, self.moves)

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        return self.inner.scaled(theta, factor)
