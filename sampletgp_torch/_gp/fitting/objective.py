"""The loss per point on all the data, and cheap estimates of it from subsamples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from scipy.spatial import KDTree
from torch import Tensor

from ..._native.types import Ints
from ..._system import Cache
from ..likelihood import log_density
from ..operators.samplet import SampletLinearOperator, as_samplet_operator
from ..tensors import as_array, working
from ..validation import as_targets, observed_rows

_THIN_SHARE = 0.2
_PATCH_SIZES = (64, 256)
_LEAST_PATCHES = 12
_DENSE_BELOW = 1536


class Problem(NamedTuple):
    """The model's `(*batch, N)` prior mean, noisy covariance and targets, on observed rows."""

    mean: Tensor
    covariance: SampletLinearOperator
    targets: Tensor

    @classmethod
    def of(cls, model: ExactGP) -> "Problem":
        marginal = model.likelihood(model(*model.train_inputs), *model.train_inputs)
        targets = as_targets("train_targets", model.train_targets, marginal.loc.shape)
        covariance = as_samplet_operator(marginal.lazy_covariance_matrix)
        problem = cls(working(marginal.loc), covariance, working(targets.detach()))
        rows = observed_rows(targets)
        return problem if rows is None else problem.subset(rows)

    def subset(self, rows: Tensor) -> "Problem":
        return Problem(
            self.mean[..., rows], self.covariance.principal(rows), self.targets[..., rows]
        )


class _Part(NamedTuple):
    rows: Tensor
    weight: float
    cache: Cache

    def of(self, problem: Problem) -> Problem:
        """The problem on these rows, with a basis and a pattern of its own."""
        mean, covariance, targets = problem.subset(self.rows)
        options = covariance.workspace.compression
        workspace = replace(
            covariance.workspace,
            compression=replace(options, dense_below=max(options.dense_below, _DENSE_BELOW)),
            cache=self.cache,
        )
        covariance = SampletLinearOperator(
            *covariance.representation(), form=covariance.form, workspace=workspace
        )
        return Problem(mean, covariance, targets)


class Objective:
    """Minus the log marginal likelihood and log priors, per point, averaged over the batch.

    On a subsample it is estimated as `log p(T) + w log p(P | T)`. `T` is a thin sample of the
    whole domain, which knows the long range. `P` are patches at full density, which know the
    short range, and `w` scales them up to all the points outside `T`. So both ranges keep the
    weight that they have in the full likelihood, and the curvature is about the same.

    Attributes:
        size: Points in the largest matrix.
    """

    def __init__(self, model: ExactGP, size: int | None = None) -> None:
        self._model = model
        self._mll = ExactMarginalLogLikelihood(model.likelihood, model)
        with torch.no_grad():
            covariance = Problem.of(model).covariance
        self.size = total = covariance.size(-1)
        self._parts: list[_Part] = []
        if size is not None and size < total:
            thin, both = _subsample(_spatial_order(covariance), size)
            weight = (total - len(thin)) / (len(both) - len(thin))
            self.size = len(both)
            self._parts = [
                _Part(torch.from_numpy(thin), 1 - weight, Cache()),
                _Part(torch.from_numpy(both), weight, Cache()),
            ]

    def __call__(self) -> Tensor:
        """The differentiable scalar loss at the model's current parameters."""
        problem = Problem.of(self._model)
        terms = [part.weight * log_density(*part.of(problem)) for part in self._parts]
        density = terms[0] + terms[1] if terms else log_density(*problem)
        density = self._mll._add_other_terms(
            density.to(problem.covariance.device), self._model.train_inputs
        )
        return -density.mean() / problem.targets.size(-1)

    @torch.no_grad()
    def precision(self) -> float:
        """The mean of `(A⁻¹ y)²`; near the optimum, about that of the diagonal of `A⁻¹`."""
        problem = Problem.of(self._model)
        mean, covariance, targets = self._parts[-1].of(problem) if self._parts else problem
        return float(working(covariance.solve((targets - mean).unsqueeze(-1))).square().mean())


def _spatial_order(covariance: SampletLinearOperator) -> Ints:
    """An order in which each half, quarter and so on is compact, in units of the lengthscales."""
    points = as_array(covariance.x1[(0,) * len(covariance.batch_shape)])
    theta = covariance.theta.reshape(-1, covariance.theta.size(-1))[0]
    scales = covariance.form.bind(theta, points).axis_scales
    return KDTree((points - points[0]) * scales).indices.astype(np.int64)


def _subsample(order: Ints, size: int) -> tuple[Ints, Ints]:
    """Sorted rows of the thin sample, and of it together with the patches: about `size`."""
    total, generator = len(order), np.random.default_rng(0)

    def spread(count: int, among: int) -> Ints:
        return ((np.arange(count) + generator.random(count)) * among / count).astype(np.int64)

    thin = np.unique(order[spread(int(_THIN_SHARE * size), total)])
    patch_size = np.clip((size - len(thin)) / _LEAST_PATCHES, *_PATCH_SIZES)
    cells = 2 ** round(np.log2(total / patch_size))
    chosen = spread(max(1, (size - len(thin)) * cells // total), cells)
    in_patch = np.isin(np.arange(total) * cells // total, chosen)
    return thin, np.union1d(thin, order[in_patch])
