"""A GPyTorch kernel, split into its structure and a tensor of hyperparameters."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from ..._native.types import Floats
from ..._system import MAX_RADIAL_INPUTS, KernelFunction, RadialSum
from ..tensors import as_array, broadcast, with_batch, working
from .general import GeneralForm
from .tree import active_columns, leaves


class KernelForm(Protocol):
    """A kernel without the values of its `P` hyperparameters, `theta`."""

    def bind(self, theta: Tensor, points: Floats | None = None) -> KernelFunction:
        """The kernel at `(P,)` values. Its `axis_scales` may adapt to `(N, d)` points."""

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        """`(*batch, P)` values for `(*batch, 1)` times the kernel."""


@dataclass(frozen=True)
class RadialForm:
    """The `KernelForm` of a `RadialSum`."""

    smoothness: tuple[float, ...]

    def bind(self, theta: Tensor, points: Floats | None = None) -> RadialSum:
        return RadialSum(self.smoothness, as_array(theta).reshape(len(self.smoothness), -1).copy())

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        is_amplitude = torch.arange(theta.size(-1)) % (theta.size(-1) // len(self.smoothness)) == 0
        return theta * torch.where(is_amplitude, factor, 1.0)


class _Term(NamedTuple):
    smoothness: float
    amplitude: Tensor  # (*batch, 1)
    rates: Tensor  # (*batch, d), inverse lengthscales


def split(kernel: Kernel, num_inputs: int) -> tuple[KernelForm, Tensor]:
    """The form of `kernel.forward` on that many columns, and its `(*batch, P)` hyperparameters.

    The hyperparameters are float64, on the CPU, and differentiable in the kernel's parameters.
    """
    columns = list(range(num_inputs))
    for leaf, used in leaves(kernel, columns):
        if leaf.ard_num_dims not in (None, len(used)):
            raise RuntimeError(
                f"{type(leaf).__name__} has ard_num_dims={leaf.ard_num_dims}, but is given "
                f"{len(used)} input columns."
            )
    terms = _radial_terms(kernel, columns, num_inputs) if num_inputs <= MAX_RADIAL_INPUTS else None
    if not terms:
        form = GeneralForm(kernel, num_inputs)
        return form, _concatenate(form.flatten(kernel))
    pieces = [piece for term in terms for piece in (term.amplitude, term.rates)]
    return RadialForm(tuple(term.smoothness for term in terms)), _concatenate(pieces)


def _concatenate(pieces: list[Tensor]) -> Tensor:
    batch_shape = broadcast(*(piece.shape[:-1] for piece in pieces))
    return torch.cat([with_batch(piece, batch_shape, 1) for piece in pieces], dim=-1)


def _radial_terms(kernel: Kernel, columns: list[int], num_inputs: int) -> list[_Term] | None:
    """The kernel as a sum of scaled Matérn and RBF terms, if it is one. Subclasses are not."""
    if type(kernel) is ScaleKernel:
        inner = _radial_terms(kernel.base_kernel, columns, num_inputs)
        scale = working(kernel.outputscale).unsqueeze(-1)
        return inner and [term._replace(amplitude=term.amplitude * scale) for term in inner]
    if type(kernel) is AdditiveKernel:
        parts = [_radial_terms(k, active_columns(k, columns), num_inputs) for k in kernel.kernels]
        return [term for part in parts for term in part or ()] if all(parts) else None
    if type(kernel) not in (MaternKernel, RBFKernel) or len(set(columns)) < len(columns):
        return None
    rates = working(kernel.lengthscale).squeeze(-2).reciprocal()
    rates = rates.expand(*rates.shape[:-1], len(columns))
    if columns != list(range(num_inputs)):
        unused = rates.new_zeros(*rates.shape[:-1], num_inputs)
        rates = unused.index_copy(-1, torch.tensor(columns), rates)
    return [_Term(getattr(kernel, "nu", math.inf), rates.new_ones(1), rates)]
