"""The γ-stabilised filter, with as few exact posterior variances as possible."""

from typing import Any, cast

import torch
from botorch.models.transforms import Standardize
from scipy.spatial import KDTree
from torch import Tensor

from .._extension import chunks
from ._model import SampletSingleTaskGP

_NEIGHBORS = 16
_RIVALS = 3  # the largest variance of a row is sought among this many of its highest ceilings
_CHUNK_ENTRIES = 2**19


class VarianceFilter:
    """Which of `(S, n, d)` candidates have `gamma` times the largest variance of their row.

    An exact variance costs a solve. The variance given only the nearest observations is cheap
    and never smaller, so it turns most candidates down without one.

    Attributes:
        ceiling: `(S, n)` upper bounds on the posterior variances.
        possible: `(S, n)`; false where a candidate is known to be ineligible.
    """

    def __init__(self, model: SampletSingleTaskGP, candidates: Tensor, gamma: float) -> None:
        self._model, self._candidates = model, candidates
        self.ceiling = _local_variance(model, candidates.flatten(0, 1)).view(candidates.shape[:2])
        self.possible = torch.ones_like(self.ceiling, dtype=torch.bool)
        self._is_known = torch.full_like(self.possible, gamma == 0)
        if gamma > 0:
            rivals = self.ceiling.topk(min(_RIVALS, candidates.size(1))).indices
            variances = self._variance(candidates.take_along_dim(rivals[..., None], dim=1))
            self._least = gamma * variances.amax(dim=1, keepdim=True)
            self.possible = self.ceiling >= self._least
            self.possible.scatter_(1, rivals, variances >= self._least)
            self._is_known.scatter_(1, rivals, True)

    def argmax(self, scores: Tensor) -> Tensor:
        """`(S,)` positions of the eligible candidates with the highest `(S, n)` scores."""
        width = 1
        while True:
            order = scores.masked_fill(~self.possible, -torch.inf).argsort(dim=1, descending=True)
            is_open = ~self._is_known.gather(1, order[:, :1])
            if not is_open.any():
                return order[:, 0]
            leading = torch.zeros_like(self.possible).scatter_(1, order[:, :width], True)
            due = leading & is_open & self.possible & ~self._is_known
            least = self._least.expand_as(due)[due]
            self.possible[due] = self._variance(self._candidates[due]) >= least
            self._is_known |= due
            width *= 2

    def _variance(self, points: Tensor) -> Tensor:
        posterior: Any = self._model.posterior(points.flatten(0, -2))
        return posterior.distribution.lazy_covariance_matrix.diagonal().view(points.shape[:-1])


def _local_variance(model: SampletSingleTaskGP, points: Tensor) -> Tensor:
    """`(M,)` variances at `(M, d)` points, each given only its nearest observations."""
    (train,), points = model.eval().train_inputs, model.transform_inputs(points)
    count, noise = min(_NEIGHBORS, len(train)), model.likelihood.noise
    tree = KDTree(train.numpy(force=True))
    nearest = tree.query(points.numpy(force=True), count)[1].reshape(-1, count)
    pivots = []
    for run in chunks(len(points), count**2, _CHUNK_ENTRIES):
        patches = torch.cat([train[torch.from_numpy(nearest[run])], points[run, None]], dim=1)
        covariance = model.covar_module(patches).add_diagonal(noise).to_dense()
        pivots.append(torch.linalg.cholesky(covariance)[:, -1, -1])
    variances = (torch.cat(pivots).square() - noise).clamp_min(0)
    return variances * cast(Standardize, model.outcome_transform).stdvs.square().squeeze()
