"""The default lower bound on the noise, and the least noise that float64 can work with."""

import math
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor

from .kernels.evaluation import kernel_pairs
from .kernels.lowrank.form import LowRankForm
from .operators.samplet import SampletLinearOperator
from .tensors import working

STOCK_NOISE_BOUND = 1e-4  # GPyTorch's default, which suits targets of about unit variance
# Times √N and a kernel's variance. A row of the matrix is rounded by 4e-15 of that, and the promise
# needs it right to a thousandth of the noise.
_LEAST_NOISE = 1e-11
# Low-rank terms are exact, so only Cholesky has to succeed, which it does down to a hundredth.
_LEAST_BESIDE_LOW_RANK = 1e-14
_HEADROOM = 100.0  # how far a user's optimiser may take the kernel's variance above the targets'
_SAMPLED_POINTS = 256
_MOVABLE = 2  # as a module's `_version`, which a state dict records


class NoiseFloor(GreaterThan):
    """A bound that no user chose, so that `fit` may replace it by what float64 needs.

    It is the user's once they change it, or load a state dict that had an ordinary constraint.

    Args:
        targets: `(*batch, N)`, possibly with NaN.
        known: A known variance within the noise. The bound never goes below it.
    """

    def __init__(self, targets: Tensor, known: float = 0.0) -> None:
        super().__init__(0.0)
        self.known = known
        self._version = _MOVABLE
        share = _HEADROOM * _LEAST_NOISE * math.sqrt(targets.size(-1))
        self.lower_bound: Tensor = torch.zeros((), dtype=torch.float64)  # for extreme units
        self.place(known + min(share * (_variance(targets) or 1.0), STOCK_NOISE_BOUND))

    @property
    def is_movable(self) -> bool:
        bound = self.lower_bound
        return self._version == _MOVABLE and torch.equal(bound, bound.new_tensor(self._placed))

    def place(self, bound: float) -> None:
        self._placed = bound
        self.lower_bound = self.lower_bound.new_tensor(bound)

    def _apply(self, fn: Any) -> Any:
        was_movable = self.is_movable
        super()._apply(fn)
        if was_movable:  # a cast may have rounded it
            self._placed = self.lower_bound.item()
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        if f"{prefix}lower_bound" in state_dict:
            self._version = metadata.get("version", 1)
            self._placed = self.lower_bound.item()


def former_bound(targets: Tensor) -> float:
    """The default up to version 0.2, under which its checkpoints of `fit` go on."""
    variance = _variance(targets)
    return torch.tensor(STOCK_NOISE_BOUND * (variance if 0 < variance < 1e-2 else 1.0)).item()


def least_noise(covariance: SampletLinearOperator) -> Tensor:
    """`(*batch,)` noise variances below which float64 may not do; differentiable in the kernel."""
    size, form, theta = covariance.size(-1), covariance.form, working(covariance.theta)
    points = working(covariance.x1[..., :: max(size // _SAMPLED_POINTS, 1), :])
    whole = compressed = kernel_pairs(form, theta, points, points).mean(dim=-1)
    if isinstance(form, LowRankForm):
        compressed = torch.zeros_like(whole)
        if form.rest is not None:
            own = points[..., form.columns]
            compressed = kernel_pairs(form.rest, form.separate(theta)[0], own, own).mean(dim=-1)
    return math.sqrt(size) * (_LEAST_NOISE * compressed + _LEAST_BESIDE_LOW_RANK * whole)


def _variance(targets: Tensor) -> float:
    return float(targets.detach()[~targets.isnan()].var(correction=0))
