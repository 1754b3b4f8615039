"""Finding the low-rank terms of a GPyTorch kernel, and the rest on its own columns."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from ...._native.types import Floats
from ...._system.lowrank import LowRankSum
from ...tensors import as_array, concatenate, working
from ..amplified import Amplitude
from ..interface import KernelForm
from ..summands import has_row_factors, sum_of, summands
from ..sums import split_sum
from ..tree import active_columns, view
from .factors import Index, Linear, LowRankFactor, Periodic
from .terms import LowRankTerm, LowRankTerms, num_parameters

# Each multiplies a term's features by about 25. With a third, they would outnumber most data.
_MOST_PERIODIC_FACTORS = 2
# With more, an `IndexKernel`'s features cost more than its sparse indicators (`_system/grouped`).
_MOST_GROUPS = 32


@dataclass(frozen=True)
class LowRankForm(KernelForm):
    """The `KernelForm` of a `LowRankSum` on `num_inputs` columns."""

    rest: KernelForm | None
    columns: list[int]
    terms: tuple[LowRankTerm, ...]
    num_inputs: int

    def separate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The hyperparameters of the rest, and those of the terms."""
        count = sum(map(num_parameters, self.terms))
        return theta[..., :-count], theta[..., -count:]

    @property
    def has_prior_paths(self) -> bool:
        return self.rest is None or self.rest.has_prior_paths

    def compressed_part(self, theta: Tensor) -> tuple[KernelForm, Tensor, list[int]] | None:
        return None if self.rest is None else (self.rest, self.separate(theta)[0], self.columns)

    def bind(self, theta: Tensor, points: Floats | None = None) -> LowRankSum:
        of_rest, of_terms = self.separate(theta)
        own = None if points is None else points[:, self.columns]
        extent = np.ones(self.num_inputs) if points is None else np.ptp(points, axis=0)
        rest = None if self.rest is None else self.rest.bind(of_rest, own)
        terms = LowRankTerms(self.terms, as_array(of_terms).copy(), extent)
        return LowRankSum(rest, self.columns, terms)

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        of_rest, of_terms = self.separate(theta)
        starts = torch.tensor([0, *accumulate(map(num_parameters, self.terms))])
        is_amplitude = torch.isin(torch.arange(of_terms.size(-1)), starts)
        of_terms = of_terms * torch.where(is_amplitude, factor, 1.0)
        if self.rest is None:
            return of_terms
        return concatenate([self.rest.scaled(of_rest, factor), of_terms], 1)


class _TermWithValues(NamedTuple):
    amplitude: Tensor  # (*batch, 1)
    factors: LowRankTerm = ()
    parameters: tuple[Tensor, ...] = ()  # each (*batch, some)

    def times(self, other: "_TermWithValues") -> "_TermWithValues":
        return _TermWithValues(
            self.amplitude * other.amplitude,
            self.factors + other.factors,
            self.parameters + other.parameters,
        )


def split_low_rank(kernel: Kernel, num_inputs: int) -> tuple[KernelForm, Tensor]:
    """As `split_sum`, with the low-rank terms of a sum set apart."""
    if has_row_factors(products := summands(kernel, list(range(num_inputs)))):
        kernel = sum_of(products)  # a table times a sum may hold low-rank terms
    terms, rest = _separate(kernel, list(range(num_inputs)))
    if not terms:
        return split_sum(kernel, num_inputs)
    pieces = [piece for term in terms for piece in (term.amplitude, *term.parameters)]
    places: dict[int, int] = {}
    form = None
    if rest is not None:
        rest = AdditiveKernel(_renumbered(rest, list(range(num_inputs)), places))
        form, theta = split_sum(rest, len(places))
        pieces.insert(0, theta)
    factors = tuple(term.factors for term in terms)
    return LowRankForm(form, list(places), factors, num_inputs), concatenate(pieces, 1)


def _separate(
    kernel: Kernel, columns: list[int], is_factor: bool = False
) -> tuple[list[_TermWithValues], Kernel | None]:
    """The low-rank terms, and a kernel of the others, if `kernel.forward` sees `columns`.

    Subclasses may have formulas of their own, so they belong to the rest.
    """
    if type(kernel) is ScaleKernel:
        terms, rest = _separate(kernel.base_kernel, columns, is_factor)
        if not terms:
            return [], kernel
        scale = _TermWithValues(working(kernel.outputscale).unsqueeze(-1))
        return [scale.times(term) for term in terms], rest and view(kernel, base_kernel=rest)
    if type(kernel) not in (AdditiveKernel, ProductKernel):
        is_grouped = type(kernel) is kernels.IndexKernel and kernel.var.size(-1) > _MOST_GROUPS
        term = None if is_grouped and not is_factor else _leaf_term(kernel, columns)
        return ([], kernel) if term is None else ([term], None)
    is_factor |= type(kernel) is ProductKernel
    parts = [_separate(part, active_columns(part, columns), is_factor) for part in kernel.kernels]
    rests = [rest for _, rest in parts if rest is not None]
    if not any(terms for terms, _ in parts):
        return [], kernel
    if type(kernel) is AdditiveKernel:
        rest = view(kernel, kernels=torch.nn.ModuleList(rests)) if rests else None
        return [term for terms, _ in parts for term in terms], rest
    products = parts[0][0]
    for terms, _ in parts[1:]:
        products = [product.times(term) for product in products for term in terms]
    is_low_rank = not rests and all(_is_cheap(product.factors) for product in products)
    return (products, None) if is_low_rank else ([], kernel)


def _leaf_term(kernel: Kernel, columns: list[int]) -> _TermWithValues | None:
    if kernel.ard_num_dims not in (None, len(columns)):
        return None  # for `split` to refuse

    def per_column(values: Tensor) -> Tensor:
        return working(values).squeeze(-2).expand(*values.shape[:-2], len(columns))

    def term(factors: list[LowRankFactor], *parameters: Tensor) -> _TermWithValues | None:
        one = torch.ones(1, dtype=torch.float64)
        found = _TermWithValues(one, tuple(factors), parameters)
        return found if _is_cheap(found.factors) else None

    if type(kernel) is kernels.ConstantKernel:
        return _TermWithValues(working(kernel.constant))
    if type(kernel) is kernels.LinearKernel:
        return term([Linear(columns)], per_column(kernel.variance))
    if type(kernel) is Amplitude:
        return term([Linear(columns)], torch.ones(1, dtype=torch.float64))
    if type(kernel) is kernels.PeriodicKernel:
        pairs = torch.stack([per_column(kernel.period_length), per_column(kernel.lengthscale)], -1)
        return term([Periodic([column]) for column in columns], pairs.flatten(-2))
    if type(kernel) is kernels.IndexKernel and len(columns) == 1:
        shared = working(kernel.covar_factor)
        return term([Index(columns, *shared.shape[-2:])], working(kernel.var), shared.flatten(-2))
    return None


def _is_cheap(factors: LowRankTerm) -> bool:
    return sum(isinstance(factor, Periodic) for factor in factors) <= _MOST_PERIODIC_FACTORS


def _renumbered(kernel: Kernel, columns: list[int], places: dict[int, int]) -> Kernel:
    """The kernel on only the columns that it uses. `places` receives each one's new index."""
    if type(kernel) is ScaleKernel:
        base = _renumbered(kernel.base_kernel, columns, places)
        return view(kernel, base_kernel=base, active_dims=base.active_dims)
    if type(kernel) in (AdditiveKernel, ProductKernel):
        parts = [_renumbered(k, active_columns(k, columns), places) for k in kernel.kernels]
        return view(kernel, kernels=torch.nn.ModuleList(parts), active_dims=None)
    own = [places.setdefault(column, len(places)) for column in columns]
    return view(kernel, active_dims=torch.tensor(own))
