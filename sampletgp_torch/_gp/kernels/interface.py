"""What the GPyTorch layer needs of a kernel's structure."""

from typing import Protocol

from gpytorch.kernels import Kernel
from torch import Tensor

from ..._kernel import KernelFunction
from ..._native.types import Floats


class KernelForm(Protocol):
    """A kernel without the values of its `P` hyperparameters, `theta`.

    Forms subclass this protocol, and so inherit its defaults. Operators are pickled with their form
    and `theta`, so a form's module, fields and layout of `theta` must not change.
    """

    def bind(self, theta: Tensor, points: Floats | None = None) -> KernelFunction:
        """The kernel at `(P,)` values. Its `axis_scales` may adapt to `(N, d)` points."""

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        """`(*batch, P)` values for `(*batch, 1)` times the kernel."""

    @property
    def has_prior_paths(self) -> bool:
        """Whether `prior_paths` can draw functions from the kernel."""
        return False

    def compressed_part(
        self, theta: Tensor
    ) -> "tuple[KernelForm, Tensor, list[int] | slice] | None":
        """The form, values and input columns of all but the low-rank terms, if anything is left."""
        return self, theta, slice(None)

    def module(self, theta: Tensor) -> Kernel | None:
        """The GPyTorch kernel at `(P,)` values, if it is one that torch evaluates."""
        return None
