"""The default lower bound on the noise, and the least noise that float64 can work with."""

import math

import torch
from gpytorch.constraints import GreaterThan, Interval
from torch import Tensor

from .kernels.evaluation import kernel_pairs
from .operators.samplet import SampletLinearOperator
from .tensors import working

STOCK_NOISE_BOUND = 1e-4  # GPyTorch's default, which suits targets of about unit variance.
# The least noise, in units of √N times the kernel's variance. Rounding perturbs a row of the matrix
# by about 4e-15 of those units, and the promise needs that below a thousandth of the noise.
_LEAST_NOISE = 1e-11
# The same for low-rank terms. They are not compressed, so it is enough that Cholesky succeeds.
_LEAST_BESIDE_LOW_RANK = 1e-14
_HEADROOM = 100.0  # The default bound allows for a kernel of this many times the targets' variance.
_SAMPLED_POINTS = 256  # The kernel's mean variance is estimated from about this many points.
_HIGHEST_DEFAULT = 5e-5  # Below GPyTorch's bound, so that a stored 1e-4 is never taken for ours.


def default_constraint(targets: Tensor, known: float = 0.0) -> GreaterThan:
    """A bound that no user chose, so that `fit` may replace it by what float64 needs.

    The class is GPyTorch's, so that pickles name no private module; attributes mark it as ours.

    Args:
        targets: `(*batch, N)`, possibly with NaN.
        known: A known variance within the noise. The bound never goes below it.
    """
    constraint = GreaterThan(0.0).double()  # some units exceed float32's range
    constraint.known_noise = known
    share = _HEADROOM * _LEAST_NOISE * math.sqrt(targets.size(-1))
    move_default(constraint, known + min(share * (_variance(targets) or 1.0), _HIGHEST_DEFAULT))
    return constraint


def move_default(constraint: GreaterThan, bound: float) -> None:
    constraint.default_bound = bound
    constraint.lower_bound = constraint.lower_bound.new_tensor(bound)


def is_default(constraint: Interval | None) -> bool:
    """False also once the user has changed the bound, or loaded a state dict with another."""
    if constraint is None or not hasattr(constraint, "default_bound"):
        return False
    # A cast to float32 may have rounded it.
    return math.isclose(constraint.lower_bound.max(), constraint.default_bound, rel_tol=1e-6)


def former_bound(targets: Tensor) -> float:
    """The default up to version 0.2, under which its checkpoints of `fit` go on."""
    variance = _variance(targets)
    return torch.tensor(STOCK_NOISE_BOUND * (variance if 0 < variance < 1e-2 else 1.0)).item()


def least_noise(covariance: SampletLinearOperator, rows: Tensor | None = None) -> Tensor:
    """`(*batch,)` noise variances below which float64 may not do; differentiable in the kernel.

    Args:
        rows: Those of one output, if the outputs have units of their own.
    """
    size, form, theta = covariance.size(-1), covariance.form, working(covariance.theta)
    rows = torch.arange(size) if rows is None or not len(rows) else rows
    points = working(covariance.x1[..., rows[:: max(len(rows) // _SAMPLED_POINTS, 1)], :])
    whole = kernel_pairs(form, theta, points, points).mean(dim=-1)
    part = form.compressed_part(theta)
    compressed = torch.zeros_like(whole) if part is None else whole
    if part is not None and part[0] is not form:
        rest, values, columns = part
        own = points[..., columns]
        compressed = kernel_pairs(rest, values, own, own).mean(dim=-1)
    return math.sqrt(size) * (_LEAST_NOISE * compressed + _LEAST_BESIDE_LOW_RANK * whole)


def _variance(targets: Tensor) -> float:
    return float(targets.detach()[~targets.isnan()].var(correction=0))
