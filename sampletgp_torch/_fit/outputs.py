"""Statistics for each output of a model that holds several on stacked rows, in their own units."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._gp.tensors import as_array, working
from .._native.types import Floats
from .problem import Problem

_MOST_PAIRS = 2000  # of neighbours, which give a correlation to about 0.02
# The least eigenvalue of a starting correlation matrix. Nearer to a singular one, a wrong guess
# would cost the likelihood far more than a right one gains.
_LEAST_EIGENVALUE = 0.05


class OutputColumn(NamedTuple):
    """Which column of the kernel's points numbers the `T` outputs. The default has one output."""

    column: int = -1
    size: int = 1

    def numbers(self, points: Tensor) -> Tensor:
        """`(N,)`, from `(*batch, N, d)` points."""
        if self.size == 1:
            return torch.zeros(points.size(-2), dtype=torch.int64)
        return points[(0,) * (points.dim() - 2)][:, self.column].detach().long().cpu()

    def apart(self, problem: Problem) -> list[Problem]:
        """For each output, the problem with the targets of all others missing."""
        if self.size == 1:
            return [problem]
        numbers = self.numbers(problem.covariance.x1)
        return [
            problem._replace(targets=problem.targets.masked_fill(numbers != output, torch.nan))
            for output in range(self.size)
        ]

    def average(self, problem: Problem, values: Tensor) -> Tensor:
        """`(*batch, T)` means of `(*batch, N)` values over the observed rows."""
        means = [
            each.average(torch.where(each.targets.isnan(), 0.0, values))
            for each in self.apart(problem)
        ]
        return torch.stack(means, dim=-1)

    def residual_variance(self, problem: Problem) -> Tensor:
        """`(*batch, T)`. An output with fewer than two rows gets that of all rows."""
        variances = [
            torch.where(
                (~each.targets.isnan()).sum(dim=-1) > 1,
                each.residual_variance(),
                problem.residual_variance(),
            )
            for each in self.apart(problem)
        ]
        return torch.stack(variances, dim=-1)

    def per_row(self, problem: Problem, values: Tensor) -> Tensor:
        """From `(*batch, T)` to what broadcasts with the targets."""
        if values.size(-1) == 1:
            return values
        return values[..., self.numbers(problem.covariance.x1)]

    def without_wild_rows(self, problem: Problem) -> Problem:
        """`Problem.without_wild_rows`, within each output."""
        if self.size == 1:
            return problem.without_wild_rows()
        numbers, targets = self.numbers(problem.covariance.x1), problem.targets
        for output in range(self.size):
            if len(rows := (numbers == output).nonzero()[:, 0]):
                own = problem.subset(rows).without_wild_rows().targets
                targets = targets.expand(*own.shape[:-1], -1).index_copy(-1, rows, own)
        return problem._replace(targets=targets)

    def correlations(self, problem: Problem, columns: list[int]) -> Tensor:
        """`(T, T)`, of the residuals at neighbours in these columns; the mean over any batch."""
        points = working(problem.covariance.x1)
        places = as_array(points[(0,) * (points.dim() - 2)][:, columns])
        places = (places - places[0]) / np.where(np.ptp(places, axis=0), places.std(axis=0), 1.0)
        scores = problem.residuals() / self.per_row(problem, self.residual_variance(problem)).sqrt()
        values = as_array(scores).reshape(-1, len(places))
        numbers = self.numbers(points).numpy()
        rows = [np.flatnonzero(numbers == output) for output in range(self.size)]
        matrix = np.eye(self.size)
        # Each row of the sparser output is paired with the nearest of the denser one.
        order = sorted(range(self.size), key=lambda output: len(rows[output]))
        for rank, dense in enumerate(order if columns else ()):
            tree = KDTree(places[rows[dense]])
            for sparse in (each for each in order[:rank] if len(rows[each]) > 2):
                own = np.random.default_rng(0).permutation(rows[sparse])[:_MOST_PAIRS]
                nearest = rows[dense][tree.query(places[own])[1]]
                found = _cosine(values[:, own], values[:, nearest])
                matrix[sparse, dense] = matrix[dense, sparse] = found
        eigenvalues, vectors = np.linalg.eigh(matrix)
        matrix = (vectors * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ vectors.T
        return torch.from_numpy(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))


def _cosine(first: Floats, second: Floats) -> float:
    norms = float(np.linalg.norm(first) * np.linalg.norm(second))
    return float(np.vdot(first, second)) / norms if norms else 0.0
