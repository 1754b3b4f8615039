"""The covariance `B = W Wᵀ + diag(v)` of an `IndexKernel`: its start, and axes without redundancy.

`W` may be rotated, and from rank `T − 1` on `v` adds nothing. So `W` is kept lower triangular, and
each row of `[W, √v]` is given by the logarithm of its squared length, the output's variance, and by
spherical angles, whose cosines are partial correlations. None of these
depends on the outputs' units, and a singular `B` is an ordinary point.
"""

import numpy as np
import torch
from gpytorch.kernels import IndexKernel, Kernel
from torch import Tensor

from .._gp.kernels.sums import MOST_OUTPUTS
from .._gp.tensors import as_array, working
from .._native.types import Floats
from .parameters import Parameter, read_raw, write_raw

_LEAST_SHARE = 1e-10  # of an output's variance that stays in `v`, which must be positive
_RANGE = np.log(1e12)  # how far a variance may move, as for any positive parameter
# An angle counts in units of its sine, as the likelihood is that much sharper near a correlation of
# one. Below this sine, a singular `B` would look flat.
_LEAST_UNIT = 0.1
_OWN_SHARE = 0.02  # At least so much of each variance starts in `v`.


def is_stock_table(kernel: Kernel) -> bool:
    """Whether it has the parameters and the formula of GPyTorch's `IndexKernel`."""
    formula = getattr(type(kernel), "_eval_covar_matrix", None)
    return formula is IndexKernel._eval_covar_matrix and "covar_factor" in kernel._parameters


def is_free_table(kernel: Kernel) -> bool:
    """Whether `TableAxes` reach all that it can be, and nothing tells equal matrices apart."""
    if not (is_stock_table(kernel) and kernel.covar_factor.numel()):
        return False
    variances = Parameter(kernel, "raw_var")
    return (
        variances.raw.size(-1) <= MOST_OUTPUTS
        and variances.raw.requires_grad
        and kernel.covar_factor.requires_grad
        and Parameter(kernel, "covar_factor").constraint is None
        and set(kernel._priors) <= {"IndexKernelPrior"}
        and not variances.is_boxed
        and bool(np.isinf(variances.bounds()[1]).all())
    )


def table_variances(kernel: Kernel) -> Tensor:
    """The `(*batch, T)` diagonal of `B`."""
    if is_stock_table(kernel):
        return working(kernel.covar_factor).square().sum(dim=-1) + working(kernel.var)
    return working(kernel._eval_covar_matrix()).diagonal(dim1=-2, dim2=-1)


def start_table(kernel: Kernel, variances: Tensor, correlations: Tensor | None) -> None:
    """Bring what it learns near these `(*batch, T)` variances and any `(T, T)` correlations."""
    factor, own = Parameter(kernel, "covar_factor"), Parameter(kernel, "raw_var")
    size, rank = factor.raw.shape[-2:]
    # No column may vanish, as it would then have no gradient.
    root = torch.randn(size, rank, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    root = 0.1 * torch.nn.functional.normalize(root, dim=-1)
    if correlations is not None and rank:  # probabilistic principal components
        values, vectors = (each.flip(-1) for each in torch.linalg.eigh(correlations))
        rest = values[rank:].mean() if rank < size else values[-1] / 2
        root = vectors[:, :rank] * (values[:rank] - rest).clamp_min(_OWN_SHARE).sqrt()
    if factor.raw.requires_grad and rank:
        factor.assign(factor.conform(variances.sqrt().unsqueeze(-1) * root))
    if own.raw.requires_grad:
        own.assign(own.conform(variances * (1 - root.square().sum(-1)).clamp_min(_OWN_SHARE)))


def variances_and_correlations(kernel: Kernel) -> dict[str, Tensor]:
    """`(*batch, T)` and `(*batch, T, T)`, differentiably."""
    matrix = working(kernel._eval_covar_matrix())
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    units = variances.sqrt().unsqueeze(-1)
    return {"variances": variances, "correlations": matrix / units / units.mT}


class TableAxes:
    """The logarithms of the variances, and then the angles, of a kernel that `is_free_table`."""

    def __init__(self, kernel: Kernel) -> None:
        self._factor = Parameter(kernel, "covar_factor")
        self._own = Parameter(kernel, "raw_var")
        self.parameters = [self._factor, self._own]
        size, rank = self._factor.raw.shape[-2:]
        self._is_full = rank >= size - 1
        self._least = torch.from_numpy(self._own.bounds()[0]).view(self._own.raw.shape)
        # Row `t` has entries of `W` up to the place `last[t]`, which may hold `√v` instead.
        rows, places = torch.arange(size).unsqueeze(-1), torch.arange(min(rank + 1, size))
        last = rows if self._is_full else (rows + 1).clamp_max(rank)
        self._is_angle = places < last
        self._is_own = (places == last) & ((places >= rank) | (not self._is_full))
        # Several angles give one matrix, and a curvature holds only for those that it came from.
        self._written: dict[bytes, Floats] = {}
        start = self._spherical()
        self._is_variance = np.arange(len(start)) < self._least.numel()
        self._reach = np.where(self._is_variance, _RANGE, np.inf)
        self._centre = start
        self.adapt()

    def adapt(self) -> None:
        """Choose the angles' units again, at the current parameters."""
        self._written = {}
        sines = np.maximum(np.sin(self._spherical()), _LEAST_UNIT)
        self._units = np.where(self._is_variance, 1.0, sines)

    def bounds(self) -> tuple[Floats, Floats]:
        return self._centre - self._reach, self._centre + self._reach

    def read(self) -> Floats:
        known = self._written.get(read_raw(self.parameters).tobytes())
        return self._spherical() / self._units if known is None else known.copy()

    def write(self, coordinates: Floats) -> None:
        factor, own = self._values(torch.from_numpy(coordinates * self._units))
        write_raw([self._factor], as_array(factor).ravel())
        self._own.assign(as_array(own).ravel())
        self._written[read_raw(self.parameters).tobytes()] = coordinates.copy()

    def pull_back(self, gradient: Floats) -> Floats:
        of_factor, of_own = np.split(gradient, [self._factor.raw.numel()])
        slopes = torch.from_numpy(np.append(of_factor, of_own / self._own.slope()))
        with torch.enable_grad():
            point = torch.from_numpy(self.read() * self._units).requires_grad_()
            values = torch.cat([each.flatten() for each in self._values(point)])
            return as_array(torch.autograd.grad(values, point, slopes)[0]) * self._units

    def _values(self, spherical: Tensor) -> tuple[Tensor, Tensor]:
        """`W` and `v`."""
        count, shape = self._least.numel(), self._least.shape
        variances = spherical[:count].view(shape).exp()
        blank = spherical.new_zeros(*shape, self._is_angle.size(-1))
        angles = blank.masked_scatter(self._is_angle, spherical[count:])
        sines = torch.nn.functional.pad(angles[..., :-1].sin(), (1, 0), value=1.0)
        rows = sines.cumprod(dim=-1) * angles.cos()
        factor = (rows * ~self._is_own)[..., : self._factor.raw.size(-1)]
        shares = (rows * self._is_own).square().sum(dim=-1) + _LEAST_SHARE
        return variances.sqrt().unsqueeze(-1) * factor, self._least + variances * shares

    @torch.no_grad()
    def _spherical(self) -> Floats:
        """The inverse of `_values`, for any `W` and `v`."""
        factor = working(self._factor.raw)
        own = (torch.from_numpy(self._own.value()).view_as(self._least) - self._least).clamp_min(0)
        variances = (factor.square().sum(dim=-1) + own).clamp_min(1e-290) / (1 + _LEAST_SHARE)
        root = factor / variances.sqrt().unsqueeze(-1)
        apart = (own / variances - _LEAST_SHARE).clamp_min(0).sqrt()
        if self._is_full:
            root = torch.cat([root, apart.diag_embed()], dim=-1)
        rows = torch.linalg.qr(root.mT).R.mT
        rows = torch.where(rows.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0, -rows, rows)
        if not self._is_full:
            rows = torch.nn.functional.pad(rows, (0, 1)) + self._is_own * apart.unsqueeze(-1)
        tails = rows.square().flip(-1).cumsum(dim=-1).flip(-1).sqrt()
        angles = torch.atan2(tails.roll(-1, dims=-1), rows).masked_select(self._is_angle)
        return as_array(torch.cat([variances.log().flatten(), angles]))
