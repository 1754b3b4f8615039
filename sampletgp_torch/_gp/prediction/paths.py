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
from .covariance import ConditionedCovariance, Covariance
from .cross import TrainingSet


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
        base = covariance.base
        if not base.form.has_prior_paths:
            raise NotImplementedError(
                "Joint samples at this many points are drawn as sample paths, which need a sum "
                "of scaled Matérn and RBF kernels on at most 4 inputs, with no ProductKernel "
                "between them, and of periodic, linear and index kernels. With this kernel, sample "
                "at most 8,192 points at a time, or use the marginal variances."
            )
        self._elements = base.elements
        self._draws = {
            element: _Draw(
                base.training_sets[element].detach(), num_paths, num_frequencies, generator
            )
            for element in base.elements.unique().tolist()
        }
        later: list[ConditionedCovariance] = []
        while isinstance(covariance, ConditionedCovariance):
            later.insert(0, covariance)
            covariance = covariance.parent
        self._updates: list[tuple[ConditionedCovariance, Tensor]] = []
        for step in later:
            values = self._evaluate(step.points)
            errors = step.noise.sqrt().unsqueeze(-1) * white_like(values, generator)
            self._updates.append((step, step.whiten(values + errors)))

    def __call__(self, points: Tensor) -> Tensor:
        """`(S, *batch, n)` values at float64 `(*batch, n, d)` points; differentiable in those."""
        return self._evaluate(points).movedim(-1, 0)

    def _evaluate(self, points: Tensor) -> Tensor:
        values = map_groups(lambda element, x: self._draws[element](x), self._elements, points)
        for step, observed in self._updates:
            values = values - step.gain(points) @ observed
        return values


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
        self._training = training
        self._prior = prior_paths(lazy.kernel, points, num_paths, num_frequencies, generator)
        values = self._prior(points)
        errors = noise.sqrt().unsqueeze(-1) * white_like(values, generator)
        self._weights = training.matrix.solve(values + errors)

    def __call__(self, points: Tensor) -> Tensor:
        """`(B, n, d)` to `(B, n, S)`."""
        correction = self._training.interpolate(points, self._weights)
        return self._prior(points.flatten(0, 1)).view(correction.shape) - correction
