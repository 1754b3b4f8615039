"""The forms of kernels that are not fused as a whole, though their terms or factors are."""

import math
from collections import defaultdict
from dataclasses import dataclass

import torch
from gpytorch.kernels import IndexKernel, Kernel
from torch import Tensor

from ..._kernel.runs import MAX_COLUMNS
from ..._kernel.sums import TermSum
from ..._native.types import Floats
from ..tensors import as_array, concatenate
from .amplified import AmplifiedForm, Amplitude
from .factors import expand
from .form import split
from .general import in_float64
from .interface import KernelForm
from .lowrank.groups import split_groups
from .summands import Summand, has_row_factors, is_table, sum_of, summands

# Conditioning sets hold every output, so their work grows with the square of this number. A product
# with a larger table is left to one tree that cuts along its column.
MOST_OUTPUTS = 20


@dataclass(frozen=True)
class SumForm(KernelForm):
    """The form of a `TermSum` with `size` outputs, whose terms have `counts` hyperparameters."""

    terms: tuple[KernelForm, ...]
    counts: tuple[int, ...]
    columns: tuple[tuple[int, ...], ...]
    column: int
    size: int

    @property
    def has_prior_paths(self) -> bool:
        return all(term.has_prior_paths for term in self.terms)

    def bind(self, theta: Tensor, points: Floats | None = None) -> TermSum:
        *pieces, entries = self._pieces(theta)
        terms = (term.bind(own, points) for term, own in zip(self.terms, pieces, strict=True))
        tables = as_array(entries).reshape(len(pieces), self.size, self.size).copy()
        return TermSum(tuple(terms), self.columns, tables, self.column)

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        *pieces, entries = self._pieces(theta)
        scaled = (term.scaled(own, factor) for term, own in zip(self.terms, pieces, strict=True))
        return concatenate([*scaled, entries], 1)

    def _pieces(self, theta: Tensor) -> tuple[Tensor, ...]:
        return theta.split([*self.counts, len(self.terms) * self.size**2], dim=-1)


def split_sum(kernel: Kernel, num_inputs: int) -> tuple[KernelForm, Tensor]:
    """As `split`, but with amplitudes, outputs and terms on other columns set apart."""
    columns = list(range(num_inputs))
    terms = summands(kernel, columns)
    is_uniform = len({term.columns for term in terms}) == 1
    is_plain = not has_row_factors(terms) and not any(map(_is_group_effect, terms))
    is_narrow = len({column for term in terms for column in term.columns}) <= MAX_COLUMNS
    if is_plain and (is_uniform or (is_narrow and expand(kernel, columns))):
        return split(kernel, num_inputs)
    return _split_terms(terms, num_inputs)


def _split_terms(terms: list[Summand], num_inputs: int) -> tuple[KernelForm, Tensor]:
    amplitudes = {_amplitude(term)[1] for term in terms}
    if len(amplitudes) == 1 and (shared := amplitudes.pop()):
        plain = [term.without(_amplitude(term)[0]) for term in terms]
        form, theta = _split_terms(plain, num_inputs)
        return AmplifiedForm(form, *shared), theta
    column, size = output_column(terms)
    # Terms that share their tables, their amplitude and their columns are fused together.
    alike: dict[object, list[Summand]] = defaultdict(list)
    tables: dict[object, list[Kernel]] = {}
    for n, term in enumerate(terms):
        places = [k for k, factor in enumerate(term.factors) if factor[1] == [column]]
        places = [k for k in places if _table_size(*term.factors[k]) == size]
        places = places if len(places) < len(term.factors) else []
        own, rest = [term.factors[k][0] for k in places], term.without(places)
        key = (*map(id, own), _amplitude(rest)[1], rest.columns, _is_group_effect(rest) and n + 1)
        alike[key].append(rest)
        tables[key] = own
    parts = [_split_alike(members, num_inputs) for members in alike.values()]
    if len(parts) == 1 and not size:
        return parts[0]
    forms, pieces = zip(*parts, strict=True)
    ones = torch.ones(size, size, dtype=torch.float64)
    # Rounded to float32, a nearly singular table can be indefinite by more than the noise makes up.
    entries = [
        math.prod((in_float64(table)._eval_covar_matrix() for table in own), start=ones).flatten(-2)
        for own in tables.values()
    ]
    counts = tuple(piece.size(-1) for piece in pieces)
    read = tuple(members[0].columns for members in alike.values())
    return SumForm(forms, counts, read, max(column, 0), size), concatenate([*pieces, *entries], 1)


def _split_alike(terms: list[Summand], num_inputs: int) -> tuple[KernelForm, Tensor]:
    if amplitude := _amplitude(terms[0])[1]:
        plain = [term.without(_amplitude(term)[0]) for term in terms]
        form, theta = _split_alike(plain, num_inputs)
        return AmplifiedForm(form, *amplitude), theta
    if _is_group_effect(terms[0]):
        return split_groups(terms[0], num_inputs)
    return split(sum_of(terms), num_inputs)


def _is_group_effect(term: Summand) -> bool:
    (kernel, columns), *others = term.factors
    return not others and type(kernel) is IndexKernel and len(columns) == 1


def _table_size(kernel: Kernel, columns: list[int]) -> int | None:
    return kernel.raw_var.size(-1) if is_table(kernel, columns) else None


def _amplitude(term: Summand) -> tuple[list[int], tuple[int, bool] | None]:
    """The place of a product's first amplitude, and its column and `moves`."""
    for n, (kernel, columns) in enumerate(term.factors if len(term.factors) > 1 else ()):
        if isinstance(kernel, Amplitude):
            return [n], (columns[0], kernel.moves)
    return [], None


def output_column(terms: list[Summand]) -> tuple[int, int]:
    """The column and the size of the smallest table in any product, or -1 and 0."""
    sizes: dict[int, set[int]] = defaultdict(set)
    for term in terms:
        if not all(is_table(*factor) for factor in term.factors):
            for kernel, columns in (factor for factor in term.factors if is_table(*factor)):
                sizes[columns[0]].add(kernel.raw_var.size(-1))
    found = [(min(own), column) for column, own in sizes.items() if len(own) == 1]
    size, column = min(found, default=(0, -1))
    return (column, size) if size <= MOST_OUTPUTS else (-1, 0)
