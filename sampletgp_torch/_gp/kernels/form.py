"""A GPyTorch kernel, split into its structure and a tensor of hyperparameters."""

import itertools
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._kernel import ProductSum
from ..._kernel.products import Terms
from ..._kernel.runs import MAX_COLUMNS, MAX_RADIAL_INPUTS
from ..._native.types import Floats
from ..tensors import as_array, broadcast, with_batch
from .factors import MaternFactor, MaternTerm, expand
from .general import GeneralForm
from .interface import KernelForm
from .tree import leaves


@dataclass(frozen=True)
class RadialForm(KernelForm):
    """The form of a radial `ProductSum`: on those `columns` of `num_inputs`, or else on all."""

    smoothness: tuple[float, ...]
    columns: tuple[int, ...] = ()
    num_inputs: int = 0
    has_prior_paths = True

    def bind(self, theta: Tensor, points: Floats | None = None) -> ProductSum:
        parameters = as_array(theta).reshape(len(self.smoothness), -1).copy()
        kernel = ProductSum.radial(self.smoothness, parameters)
        if not self.columns:
            return kernel
        return replace(kernel, columns=self.columns, num_inputs=self.num_inputs)

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        is_amplitude = torch.arange(theta.size(-1)) % (theta.size(-1) // len(self.smoothness)) == 0
        return theta * torch.where(is_amplitude, factor, 1.0)


@dataclass(frozen=True)
class ProductForm(KernelForm):
    """The form of any other `ProductSum`."""

    terms: Terms
    columns: tuple[int, ...]
    num_inputs: int
    rotated: tuple[int, ...] = ()
    reads: tuple[tuple[int, ...], ...] = ()
    has_prior_paths = True

    def bind(self, theta: Tensor, points: Floats | None = None) -> ProductSum:
        parameters = as_array(theta).reshape(-1, 2 + len(self.columns) ** 2).copy()
        structure = self.terms, self.columns, self.num_inputs
        return ProductSum(*structure, parameters, self.rotated, self.reads).on(points)

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        is_first = torch.tensor([index == 0 for term in self.terms for index in range(len(term))])
        is_amplitude = torch.arange(theta.size(-1) // len(is_first)) == 0
        return theta * torch.where((is_first[:, None] & is_amplitude).flatten(), factor, 1.0)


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
    terms = expand(kernel, columns) or []
    used = sorted({column for term in terms for factor in term for column in factor.columns})
    if not 0 < len(used) <= MAX_COLUMNS:
        form = GeneralForm(kernel, num_inputs)
        return form, _concatenate(form.flatten(kernel))
    if len(used) <= MAX_RADIAL_INPUTS and all(map(_is_radial, terms)):
        used = columns if num_inputs <= MAX_RADIAL_INPUTS else used
        return _split_radial([factor for (factor,) in terms], used, num_inputs)
    return _split_products(terms, used, num_inputs)


def _is_radial(term: MaternTerm) -> bool:
    return len(term) == 1 and term[0].axes is None and not isinstance(term[0].nu, Tensor | str)


def _split_radial(
    factors: list[MaternFactor], used: list[int], num_inputs: int
) -> tuple[RadialForm, Tensor]:
    pieces = []
    for factor in factors:
        places = [used.index(column) for column in factor.columns]
        pieces += [factor.amplitude, _placed(factor.rates, places, len(used))]
    subset = (tuple(used), num_inputs) if len(used) < num_inputs else ((), 0)
    return RadialForm(tuple(float(factor.nu) for factor in factors), *subset), _concatenate(pieces)


def _split_products(
    terms: list[MaternTerm], used: list[int], num_inputs: int
) -> tuple[ProductForm, Tensor]:
    pieces = []
    for factor in itertools.chain(*terms):
        rates = factor.rates
        rows = rates.diag_embed() if factor.axes is None else rates.unsqueeze(-1) * factor.axes
        rows = _placed(rows, [used.index(column) for column in factor.columns], len(used))
        entries = torch.nn.functional.pad(rows, (0, 0, 0, len(used) - rows.size(-2))).flatten(-2)
        shape = factor.nu if isinstance(factor.nu, Tensor) else factor.shape
        pieces += [factor.amplitude, rates.new_zeros(1) if shape is None else shape, entries]
    fixed = tuple(tuple(None if isinstance(f.nu, Tensor) else f.nu for f in term) for term in terms)
    rotated = tuple(n for n, f in enumerate(itertools.chain(*terms)) if f.axes is not None)
    reads = tuple(tuple(sorted({column for f in term for column in f.columns})) for term in terms)
    return ProductForm(fixed, tuple(used), num_inputs, rotated, reads), _concatenate(pieces)


def _placed(values: Tensor, columns: list[int], width: int) -> Tensor:
    """The values in those of `width` columns, and zeros in the others."""
    if columns == list(range(width)):
        return values
    return values.new_zeros(*values.shape[:-1], width).index_copy(-1, torch.tensor(columns), values)


def _concatenate(pieces: list[Tensor]) -> Tensor:
    batch_shape = broadcast(*(piece.shape[:-1] for piece in pieces))
    return torch.cat([with_batch(piece, batch_shape, 1) for piece in pieces], dim=-1)
