"""A GPyTorch kernel multiplied out into a sum of products."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, IndexKernel, Kernel, ProductKernel, ScaleKernel

from .amplified import Amplitude
from .tree import active_columns, view


class Summand(NamedTuple):
    """A product of the outputscales of some `ScaleKernel`s, and of kernels on their columns."""

    scales: tuple[ScaleKernel, ...]
    factors: tuple[tuple[Kernel, list[int]], ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({column for _, columns in self.factors for column in columns}))

    def without(self, places: Iterable[int]) -> "Summand":
        dropped = set(places)
        return self._replace(
            factors=tuple(f for n, f in enumerate(self.factors) if n not in dropped)
        )

    def module(self) -> Kernel:
        """The product as a kernel to be called on all columns; it shares the parameters."""
        parts = [view(part, active_dims=torch.tensor(columns)) for part, columns in self.factors]
        product = parts[0] if len(parts) == 1 else ProductKernel(*parts)
        for scale in self.scales:
            product = view(scale, base_kernel=product, active_dims=product.active_dims)
        return product


def summands(kernel: Kernel, columns: list[int]) -> list[Summand]:
    """Of `kernel.forward` on these columns. A subclass of a sum or a product stays whole."""
    if type(kernel) is ScaleKernel:
        inner = summands(kernel.base_kernel, columns)
        return [each._replace(scales=(*each.scales, kernel)) for each in inner]
    if type(kernel) not in (AdditiveKernel, ProductKernel):
        return [Summand((), ((kernel, columns),))]
    parts = [summands(part, active_columns(part, columns)) for part in kernel.kernels]
    if type(kernel) is AdditiveKernel:
        return list(itertools.chain(*parts))
    return [
        Summand(*(tuple(itertools.chain(*field)) for field in zip(*choice, strict=True)))
        for choice in itertools.product(*parts)
    ]


def sum_of(terms: Iterable[Summand]) -> Kernel:
    return AdditiveKernel(*(term.module() for term in terms))


def is_table(kernel: Kernel, columns: list[int]) -> bool:
    """Whether it looks its values up in `_eval_covar_matrix()`, by the numbers in one column."""
    is_index = isinstance(kernel, IndexKernel) and type(kernel).forward is IndexKernel.forward
    return is_index and len(columns) == 1


def has_row_factors(terms: list[Summand]) -> bool:
    """Whether some product has a table or an amplitude, which no tree interpolates."""
    return any(
        len(term.factors) > 1 and (is_table(*factor) or isinstance(factor[0], Amplitude))
        for term in terms
        for factor in term.factors
    )
