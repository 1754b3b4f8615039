"""Functions drawn from the posterior by pathwise conditioning (Matheron's rule).

If `f` is drawn from the prior and `ε` from the noise, `f − k(·, X) A⁻¹ (f(X) + ε)` has zero mean
and the posterior's covariance. Only `f` is approximate: it is a finite sum of waves.
"""

import torch
from torch import Tensor

from ..kernels.lowrank.paths import prior_paths
from ..kernels.spectrum import NUM_FREQUENCIES
from ..sampling import white_like
from ..tensors import map_groups
from .covariance import Covariance
from .training import TrainingSet


class PosteriorPaths:
    """`S` functions with zero mean and a posterior's covariance; add the posterior mean to them.

    They are drawn with `generator`, or else torch's global one, and cost one solve each. Batch
    elements that share a training set share its random numbers.

    Raises:
        NotImplementedError: If the kernel is not a sum of scaled Matérn, RBF and low-rank terms.
    """

    def __init__(
        self,
        covariance: Covariance,
        num_paths: int,
        num_frequencies: int = NUM_FREQUENCIES,
        generator: torch.Generator | None = None,
    ) -> None:
        if not covariance.form.has_prior_paths:
            raise NotImplementedError(
                "Joint samples at this many points are drawn as sample paths, which need a sum "
                "of scaled Matérn and RBF kernels on at most 4 inputs, with no ProductKernel "
                "between them, and of periodic, linear and index kernels. With this kernel, sample "
                "at most 8,192 points at a time, or use the marginal variances."
            )
        self._elements = covariance.elements
        self._draws = {
            element: _Draw(
                covariance.training_sets[element].detach(), num_paths, num_frequencies, generator
            )
            for element in covariance.elements.unique().tolist()
        }
        self._covariance = covariance
        self._observed = None
        if added := covariance.added:
            values = self._trained(added.points)
            self._observed = values + added.noise.sqrt().unsqueeze(-1) * white_like(
                values, generator
            )

    def __call__(self, points: Tensor) -> Tensor:
        """`(S, *batch, n)` values at float64 `(*batch, n, d)` points; differentiable in those."""
        values = self._trained(points)
        if self._observed is not None:
            values = values - self._covariance.gain(points) @ self._observed
        return values.movedim(-1, 0)

    def _trained(self, points: Tensor) -> Tensor:
        """`(*batch, n, S)` given the training data alone."""
        return map_groups(lambda element, x: self._draws[element](x), self._elements, points)


class _Draw:
    """The paths given one training set."""

    def __init__(
        self,
        training: TrainingSet,
        num_paths: int,
        num_frequencies: int,
        generator: torch.Generator | None,
    ) -> None:
        lazy, points, _, noise = training.matrix
        self._prior = prior_paths(lazy.kernel, points, num_paths, num_frequencies, generator)
        values = self._prior(points)
        errors = noise.sqrt().unsqueeze(-1) * white_like(values, generator)
        self._correction = training.kernel_sum(training.matrix.solve(values + errors))

    def __call__(self, points: Tensor) -> Tensor:
        """`(B, n, d)` to `(B, n, S)`."""
        flat = points.flatten(0, 1)
        return (self._prior(flat) - self._correction(flat)).unflatten(0, points.shape[:2])
