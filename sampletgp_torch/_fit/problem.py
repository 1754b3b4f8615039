"""The regression that a model poses at its current parameters, and statistics of its residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._gp.operators.samplet import SampletLinearOperator
from .._gp.tensors import working

# A row's known noise is an outlier if its standard deviation is this many median absolute
# deviations of the targets.
_WILD = 100.0
_ROUNDING = 1e-28  # a residual variance below this share of the targets' squares is none


class Problem(NamedTuple):
    """A regression: `(*batch, N)` prior mean, noisy covariance and targets, NaN where missing."""

    mean: Tensor
    covariance: SampletLinearOperator
    targets: Tensor

    def subset(self, rows: Tensor) -> "Problem":
        return Problem(
            self.mean[..., rows], self.covariance.principal(rows), self.targets[..., rows]
        )

    def without_wild_rows(self) -> "Problem":
        """Those whose known noise dwarfs the targets' spread count as missing.

        They tell the likelihood next to nothing, but would dominate any unweighted average.
        """
        noise = working(self.covariance.noise.detach())
        if noise.size(-1) < 2:
            return self
        centre = self.targets.nanmedian(dim=-1, keepdim=True).values
        spread = (self.targets - centre).abs().nanmedian(dim=-1, keepdim=True).values
        excess = noise - noise.median(dim=-1, keepdim=True).values
        is_wild = (excess > (_WILD * spread).square()) & (spread > 0)
        return self._replace(targets=torch.where(is_wild, torch.nan, self.targets))

    def residuals(self) -> Tensor:
        """`(*batch, N)`; zero where the target is missing."""
        return torch.where(self.targets.isnan(), 0.0, self.targets - self.mean)

    def average(self, values: Tensor) -> Tensor:
        """`(*batch,)` means over the observed rows, of values that are zero in the others."""
        return values.sum(dim=-1) / (~self.targets.isnan()).sum(dim=-1).clamp_min(1)

    def residual_variance(self) -> Tensor:
        """`(*batch,)` mean squares of the residuals; one where they vanish."""
        variance = self.average(self.residuals().square())
        level = self.average(self.targets.nan_to_num().square())
        return torch.where(variance <= _ROUNDING * level, 1.0, variance)
