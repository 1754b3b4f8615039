"""Functions drawn from the posterior by pathwise conditioning (Matheron's rule).

If `f` is drawn from the prior and `ε` from the noise, `f − k(·, X) A⁻¹ (f(X) + ε)` has zero mean
and the posterior's covariance. Only `f` is approximate: it is a finite sum of waves.
"""

import warnings

import torch
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from ..._system import geometry
from ..._system.effort import NOTICEABLE, seconds_of
from ..kernels.lowrank.paths import prior_paths
from ..kernels.spectrum import NUM_FREQUENCIES
from ..operators.pointwise import MAX_DENSE_ENTRIES
from ..sampling import white_like
from ..tensors import map_groups
from .covariance import Covariance
from .training import TrainingSet

# On one core, by inputs: the covariance of two scattered points from their conditioning sets, which
# are as wide as a smooth kernel's under noise (`experiments.speed.joint`; 1 and 4 extrapolated).
_PAIR_SECONDS = {1: 1e-4, 2: 7e-4, 3: 1.5e-3, 4: 4e-3}
_WAVE_SECONDS = 2.5e-9  # the cosine and sine of one wave at one point
_ROOT_FLOPS = 4.0  # times M³: close points need the eigenvectors


def prefers_paths(covariance: Covariance, size: int, num_samples: int) -> bool:
    """Whether samples at that many points should be paths, and not come from a Cholesky factor.

    The factor is exact, so it is taken unless paths are noticeably faster.
    """
    if size**2 > MAX_DENSE_ENTRIES:
        return True
    training = covariance.training_sets[0]
    request, prepared = training.matrix.lazy.request, training.prepared
    if not request.options.tolerance or (
        covariance.depends_on_training and torch.is_grad_enabled()
    ):
        return False
    once, each = 0.0, seconds_of(request, request.size, 2 * request.size**2)
    if prepared:
        once, each = prepared.solve_seconds()
    matrix = once + each * size + seconds_of(request, flops=2 * size**2 * request.size)
    if prepared:
        rest = prepared.reduction.request
        pair = _PAIR_SECONDS[geometry.dimension(rest)] * rest.kernel.traits.cost if rest else 0.0
        matrix = min(matrix, pair * size**2 / 2)
    root = matrix + seconds_of(request, size**2, size**2 * (_ROOT_FLOPS * size + num_samples))
    waves = NUM_FREQUENCIES * (request.size + size)
    prior = _WAVE_SECONDS * waves + seconds_of(request, flops=4 * waves * num_samples)
    paths = max(prior + once + each * num_samples, NOTICEABLE)
    if not covariance.form.has_prior_paths and root > 2 * paths:
        warnings.warn(
            f"Joint samples at {size:,} points need their whole covariance matrix, which is slow, "
            "as this kernel has no sample paths. Sums and products of Matérn, RBF and periodic "
            "kernels have. Otherwise sample at fewer points, or use `aggregate`.",
            PerformanceWarning,
            stacklevel=2,
        )
    return covariance.form.has_prior_paths and root > paths


class PosteriorPaths:
    """`S` functions with zero mean and a posterior's covariance; add the posterior mean to them.

    They are drawn with `generator`, or else torch's global one, and cost one solve each. Batch
    elements that share a training set share its random numbers.

    Raises:
        NotImplementedError: Unless the kernel's form `has_prior_paths`.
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
                "Joint samples at this many points are drawn as sample paths, which need sums "
                "and products of Matérn, RBF and periodic kernels on at most 4 inputs, plus any "
                "linear and index terms. With this kernel, sample at most 8,192 points at a time, "
                "or use the marginal variances or `aggregate`."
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
