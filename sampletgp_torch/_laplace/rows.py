"""A user's likelihood that holds a value for each training row, on some of those rows.

Nothing says which of its tensors follow the rows. So it is evaluated on all rows, with placeholders
in those that are not asked for.
"""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood, _OneDimensionalLikelihood
from torch import Tensor
from torch.distributions import Distribution, constraints

from .likelihoods import SizedLikelihood
from .student import StudentT


def own_shape(likelihood: Likelihood, count: int) -> tuple[int, ...]:
    """Of its values: `(1,)` if all rows share them, and `(count,)` if each has its own."""
    if isinstance(likelihood, SizedLikelihood):
        return (1,)  # its sizes travel with the targets
    if student := StudentT.of(likelihood):  # its distribution would refuse bad values unnamed
        return (1,) if student.noise.dim() == 0 else tuple(likelihood.noise.shape)
    device = next(likelihood.parameters(), torch.empty(0)).device
    latent = torch.zeros(count, dtype=torch.float64, device=device)
    try:
        return tuple(likelihood.forward(latent[:1]).batch_shape)
    except (IndexError, RuntimeError):  # it follows the rows, and does not broadcast
        return tuple(likelihood.forward(latent).batch_shape)


def on_rows(likelihood: Likelihood, targets: Tensor, rows: Tensor | slice) -> Likelihood:
    """The likelihood of `targets[rows]`, from that of all `(N,)` targets. It shares parameters."""
    is_shared = own_shape(likelihood, len(targets)) == (1,)
    return likelihood if is_shared else _OnRows(likelihood, targets, rows)


def name_of(likelihood: Likelihood) -> str:
    is_part = isinstance(likelihood, _OnRows)
    return name_of(likelihood.whole) if is_part else type(likelihood).__name__


class _OnRows(_OneDimensionalLikelihood):
    def __init__(self, whole: Likelihood, targets: Tensor, rows: Tensor | slice) -> None:
        super().__init__()
        self.whole = whole
        self.rows = torch.arange(len(targets))[rows]
        # The least target is the likeliest to suit a row without one, whatever its trials.
        self.targets = targets.nan_to_num(float(targets[~targets.isnan()].min()))

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Distribution:
        latent = _spread(function_samples, self.rows, torch.zeros_like(self.targets))
        return _RowsOfDistribution(self.whole.forward(latent), self.rows, self.targets)


class _RowsOfDistribution(Distribution):
    """Some rows of a distribution over all `targets`."""

    def __init__(self, whole: Distribution, rows: Tensor, targets: Tensor) -> None:
        super().__init__(torch.Size([*whole.batch_shape[:-1], len(rows)]), validate_args=False)
        self._whole = whole
        self._rows = rows
        self._targets = targets

    @property
    def support(self) -> constraints.Constraint:
        """Bounds may follow the rows too. The targets were checked against them as a whole."""
        is_binary = self._whole.support is constraints.boolean
        return constraints.boolean if is_binary else constraints.real

    @property
    def mean(self) -> Tensor:
        return self._whole.mean[..., self._rows]

    @property
    def variance(self) -> Tensor:
        return self._whole.variance[..., self._rows]

    def log_prob(self, value: Tensor) -> Tensor:
        return self._whole.log_prob(_spread(value, self._rows, self._targets))[..., self._rows]


def _spread(values: Tensor, rows: Tensor, placeholders: Tensor) -> Tensor:
    """`(..., N)`: the `(N,)` placeholders, with the `(..., n)` values at `rows`."""
    whole = placeholders.to(values).expand(*values.shape[:-1], -1).clone()
    whole[..., rows] = values
    return whole
