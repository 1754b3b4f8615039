"""Which kernels samplets cannot compress on given points, judged before anything is built.

A samplet's entries vanish only where the kernel is smooth across its cluster. A kernel that
oscillates, or jumps between groups, is not smooth across coarse clusters however far apart they
are. Their samplets form a dense core, among the points that the kernel reaches.
"""

import math
import warnings
from functools import reduce
from typing import NamedTuple

import numpy as np
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._kernel import KernelFunction, ProductSum
from ..._kernel.function import Factor
from ..._kernel.sums import TermSum
from ..._native.types import Floats
from ..._system.effort import SEASON_REMEDY
from ..tensors import as_array
from .interface import KernelForm
from .matern import GeneralMaternKernel
from .tree import active_columns

# Rough sizes of the dense core, in samplets. They were matched by hand to `factor_entries_per_row`
# on 1,500 points, with 5 to 150 periods and 2 to 100 groups, and only decide whether to warn.
_CORE_PER_CYCLE = 30
_CORE_PER_GROUP = 10
_CORE_PER_GROUP_AND_LENGTHSCALE = 5
_REACH = 4.5  # At this many lengthscales, an RBF kernel has fallen to 4e-5.
_MOST_ENTRIES_PER_ROW = 500  # The dense factor of 1,000 points has as many.

_OSCILLATION = f"it goes through many periods before it decays. {SEASON_REMEDY}"
_GROUPS = (
    "it jumps between the groups of an IndexKernel. Add it to the other terms in place of "
    "multiplying by them, or fit each group as a model of its own"
)


class _TermShape(NamedTuple):
    """How far a product of kernels reaches and how fast it oscillates, for each input column."""

    reach: Floats  # the distance at which it has decayed
    frequency: Floats  # cycles per unit
    groups: int = 1

    def times(self, other: "_TermShape") -> "_TermShape":
        reach = np.minimum(self.reach, other.reach)
        return _TermShape(reach, self.frequency + other.frequency, self.groups * other.groups)


def warn_if_dense(form: KernelForm, theta: Tensor, points: Floats) -> None:
    """Warn if the kernel at `(P,)` values leaves much of the factor dense on `(N, d)` points."""
    part = form.compressed_part(theta)
    if part is None:
        return
    form, theta, columns = part
    points = points[:, columns]
    function, inputs = form.bind(theta, points), points.shape[1]
    if (kernel := form.module(theta)) is not None:
        terms = _terms(kernel, list(range(inputs)), inputs)
    elif function.traits.periods:
        terms = _fused_terms(function)
    else:
        return
    extent = np.array([np.ptp(column) for column in points.T])
    lengthscales = np.maximum(extent * function.axis_scales, 1).prod()
    for term in terms:
        support = np.minimum(extent, 2 * term.reach)
        share = (support[extent > 0] / extent[extent > 0]).prod()
        neighbours = max(len(points) * share, 1)
        per_group = _CORE_PER_GROUP + _CORE_PER_GROUP_AND_LENGTHSCALE * lengthscales * share
        cores = {
            _OSCILLATION: np.maximum(_CORE_PER_CYCLE * term.frequency * support, 1).prod(),
            _GROUPS: term.groups * per_group if term.groups > 1 else 0,
        }
        for cause, core in cores.items():
            if min(core, neighbours) ** 2 / (2 * neighbours) > _MOST_ENTRIES_PER_ROW:
                warnings.warn(
                    "Samplets cannot compress this kernel on these inputs, so much of the factor "
                    f"will be dense and cost like dense Cholesky: {cause}. To go dense on purpose, "
                    "raise Compression(dense_below=...).",
                    PerformanceWarning,
                    stacklevel=2,
                )
                return


def _fused_terms(function: KernelFunction) -> list[_TermShape]:
    """Those of a fused kernel, or of the fused parts of a sum on several outputs or columns."""
    if isinstance(function, TermSum):
        return [each for term in function.terms for each in _fused_terms(term)]
    terms = function.matern_terms() if isinstance(function, ProductSum) else ()
    return [reduce(_TermShape.times, map(_shape, each)) for each in terms]


def _shape(factor: Factor) -> _TermShape:
    """Of one factor of a fused kernel."""
    rates = np.linalg.norm(factor.rows, axis=0)
    endless = np.full(len(rates), math.inf)
    if isinstance(factor.family, str):
        return _TermShape(endless, rates * (1 + math.sqrt(factor.shape)))
    return _TermShape(np.divide(_REACH, rates, out=endless, where=rates > 0), 0 * rates)


def _terms(kernel: Kernel, columns: list[int], num_inputs: int) -> list[_TermShape]:
    """The kernel as a sum of products, if `kernel.forward` sees `columns`."""

    def term(reach: Tensor | None = None, frequency: Tensor | None = None) -> _TermShape:
        out = _TermShape(np.full(num_inputs, math.inf), np.zeros(num_inputs))
        for array, values in ((out.reach, reach), (out.frequency, frequency)):
            if values is not None:
                array[columns] = np.abs(as_array(values).ravel())
        return out

    if isinstance(kernel, kernels.ScaleKernel):
        return _terms(kernel.base_kernel, columns, num_inputs)
    if isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel):
        parts = [_terms(part, active_columns(part, columns), num_inputs) for part in kernel.kernels]
        if isinstance(kernel, kernels.AdditiveKernel):
            return [each for part in parts for each in part]
        products = [term()]
        for part in parts:
            products = [left.times(right) for left in products for right in part]
        return products
    if isinstance(kernel, kernels.PeriodicKernel):
        harmonics = 1 + kernel.lengthscale.rsqrt()  # GPyTorch does not square this lengthscale.
        return [term(frequency=harmonics / kernel.period_length)]
    if isinstance(kernel, kernels.CosineKernel):
        return [term(frequency=0.5 / kernel.period_length)]
    if isinstance(kernel, kernels.SpectralMixtureKernel):
        reaches = _REACH / (2 * math.pi * kernel.mixture_scales)
        return [term(*pair) for pair in zip(reaches, kernel.mixture_means, strict=True)]
    if isinstance(kernel, kernels.IndexKernel):
        return [term()._replace(groups=len(kernel.raw_var))]
    if isinstance(kernel, kernels.RBFKernel | kernels.MaternKernel | GeneralMaternKernel):
        return [term(reach=_REACH * kernel.lengthscale)]
    if isinstance(kernel, kernels.PiecewisePolynomialKernel):
        return [term(reach=kernel.lengthscale)]
    return [term()]
