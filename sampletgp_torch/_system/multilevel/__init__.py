"""The multilevel method: Vecchia's approximation on local averages, with an H² product.

Vecchia's approximation writes a Gaussian density as a product of conditionals, and conditions each
variable on a few earlier ones only. That gives a sparse factor of the inverse, `A⁻¹ ≈ R⁻ᵀ R⁻¹`, for
`A = K + noise`. With single points it works badly under noise, which weakens their screening. Here
the variables are samplets, taken in groups from coarse to fine, and a group is conditioned on the
scaling functions of clusters around it: small clusters nearby and larger ones further off. These
averages see through noise, and reach far. Each group takes one small dense Cholesky factorisation,
and there is no fill.

The factor need not be very accurate. It preconditions conjugate gradients on the H² matrix for
everything that involves the targets, and the error of its log-determinant is measured and
corrected. Its *divergence* is the Kullback-Leibler divergence between its Gaussian and the exact
one.

| to find | read |
|---|---|
| the order of the samplets | `groups` |
| what each group is conditioned on | `conditioning`, `noise_scales`, `widths` |
| the factor, and products with it | `factor`, `packed`, `products` |
| `A` as an operator, and solves | `matrix`, `solves` |
| the log-determinant's correction | `correction`, from the probes of `checks` |
| the gradient | `system`, `adjoint` |
| error control | `step`, with the limits of `plans` and the `remedies` |
| leave-one-out | `precisions` |

`_h2/__init__.py` explains tiles, skeletons and ranks. The constants that size groups and
conditioning sets are empirical. Error control measures every factor, so a poor value of one of
those costs time and not accuracy.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._h2.clusters import Clusters
from ..._h2.evaluator import BlockEvaluator
from ..._h2.scaling import ScalingBasis
from ..._native.ranks import ALONE, Ranks
from ..._native.registers import WIDTH
from ..._native.threads import serial_blas
from ..._native.types import Floats, Ints
from .. import geometry
from ..budget import NOISE_FREE
from ..control import control
from ..effort import NOTICEABLE, Effort
from ..interface import Method, System
from ..options import DEFAULT_TOLERANCE, Compression
from ..request import Request
from ..sampled import rms, small_eigenvalue
from ..timing import timed
from . import step, widths
from .groups import Groups, form_groups
from .plans import MultilevelSetting, MultilevelState

# The spectra of this many patches of this many points give a guess of the small eigenvalues.
_PATCHES, _PATCH_SIZE = 32, 32
# Tries of error control. Three may go to finding the widths, before anything else is tightened.
_ATTEMPTS = 10
# The time of a step by number of inputs: where noise dominates, and where the signal does. It only
# ranks the solvers, and is good to a factor of about two; `experiments.speed.steps` times such
# steps.
_SECONDS_PER_POINT = {1: (4e-6, 4e-6), 2: (7e-6, 2e-5), 3: (2e-5, 1e-4), 4: (3e-5, 2e-4)}
# The `decay_order` at which a smooth kernel's wider conditioning sets double the work.
_SMOOTH = 4.5
_OVERHEAD = 0.1  # seconds; a smaller gain is not worth compiling a second method
# The share of the kernel's typical fine detail that counts as noise in the scales. It is small
# because the densest regions have less detail than the typical one.
_DETAIL_SHARE = 0.1
# The basis is built anew once one point's scale has changed by this factor against another's.
_SCALE_DRIFT = 2.0


class MultilevelPlans(NamedTuple):
    """What one request leaves to the next: the basis, the groups and the state of error control.

    Attributes:
        made_for: The options under which `state` was accepted.
        weights: `(N, 1)` of the latest training step's targets, if solving took a noticeable time.
    """

    basis: ScalingBasis
    groups: Groups
    state: MultilevelState | None = None
    made_for: Compression | None = None
    weights: Floats | None = None


@dataclass(frozen=True)
class Multilevel:
    """The `Method` that makes a `MultilevelSystem`."""

    name: str = "multilevel"

    def cost(self, request: Request) -> float:
        options = request.options
        dimension = geometry.dimension(request)
        if options._needs_sparse_cholesky:
            return math.inf
        order = geometry.decay_order(request, float(request.noise.variances.mean()))
        least, typical = _SECONDS_PER_POINT[dimension]
        sets = typical * request.active_share**0.6 * (1 + (order / _SMOOTH) ** 4)
        per_point = least + sets * (DEFAULT_TOLERANCE / options.tolerance) ** 0.6
        # Half of a step goes into the values of a fused kernel.
        structure = geometry.ridge_factor(request) * (1 + request.kernel.traits.cost) / 2
        return _OVERHEAD + per_point * request.size * structure

    def factor(
        self, request: Request, kept: MultilevelPlans | None, effort: Effort
    ) -> tuple[System, MultilevelPlans]:
        seconds: dict[str, float] = {}
        guess = _guess(kept, request)
        with serial_blas():
            with timed(seconds, "basis"):
                request.variance  # noqa: B018  (refuses a kernel that is not finite)
                kept = kept if kept and _fits(kept.basis.clusters, request) else None
                clusters = kept.basis.clusters if kept else _new_clusters(request)
                eigenvalue = eigenvalue_for(request, clusters)
                kept = _with_scales(kept, clusters, _scales(request, clusters, eigenvalue), request)
            options = request.options
            evaluator = BlockEvaluator.of(
                request.kernel, clusters, options.max_memory, options.progress
            )
            setting = MultilevelSetting(
                request, kept.basis, kept.groups, evaluator, eigenvalue, seconds, effort, guess
            )
            follows = request.budget.follows_history
            state = kept.state if kept.made_for == request.options else None
            if state and not follows:  # training's sets spare the tries that would find them
                state = None if guess is None else MultilevelState(state.widths)
            accepted = control(
                partial(step.step, setting), state or _first_state(setting), _ATTEMPTS
            )
        if follows:
            is_worth = request.targets is not None and effort.seconds > NOTICEABLE
            weights = accepted.system.solve(request.targets) if is_worth else None  # type: ignore[arg-type]
            kept = kept._replace(state=accepted.state, made_for=request.options, weights=weights)
        return accepted.system, kept


METHODS: tuple[Method, ...] = (Multilevel(),)


def _guess(kept: MultilevelPlans | None, request: Request) -> Floats | None:
    """Training's last weights, from which a prediction's solve for one column of targets starts."""
    if kept is None or kept.weights is None or request.budget.follows_history:
        return None
    is_same = request.targets is not None and request.targets.shape == (len(kept.weights), 1)
    is_same &= kept.weights.shape[1] == 1
    return (
        kept.weights
        if is_same and np.array_equal(kept.basis.clusters.points, request.points)
        else None
    )


def basis_for(request: Request) -> ScalingBasis:
    """The basis in which this method would factor a request for predictions."""
    clusters = _new_clusters(request)
    return ScalingBasis.build(
        clusters, _scales(request, clusters, eigenvalue_for(request, clusters))
    )


def eigenvalue_for(request: Request, clusters: Clusters) -> float:
    """The size of the matrix's small eigenvalues, as guessed from some patches of its points."""
    guess = small_eigenvalue(request.kernel, request.noise, request.points, _patches(clusters))
    return request.ranks.decide(guess)


def _ranks(request: Request) -> Ranks:
    """The ranks that share the work. With fewer leaves than ranks, each does all of it alone."""
    return request.ranks if request.size >= WIDTH * request.ranks.size else ALONE


def _fits(clusters: Clusters, request: Request) -> bool:
    if clusters.partition.ranks is not _ranks(request):
        return False
    if not np.array_equal(clusters.points, request.points):
        return False
    return geometry.still_serves(clusters.axis_scales, geometry.axis_scales(request), request)


def _new_clusters(request: Request) -> Clusters:
    scales = geometry.rounded(geometry.axis_scales(request))
    return Clusters.build(request.points, scales, request.options.max_memory, _ranks(request))


def _patches(clusters: Clusters) -> Ints:
    """`(n, k)` rows of some compact sets of points."""
    count = len(clusters.points)
    size = min(_PATCH_SIZE, count)
    starts = np.unique(np.linspace(0, count // size - 1, _PATCHES).astype(np.int64)) * size
    return clusters.tree.order[starts[:, None] + np.arange(size)]


def _scales(request: Request, clusters: Clusters, eigenvalue: float) -> Floats:
    """`(N,)` scales of the basis: one over the deviation of the noise, and of detail like it.

    Where noise dominates, any other weights would waste some of the data in every average.
    """
    if request.noise.is_constant:
        return np.ones(request.size)
    noise = request.noise.variances + NOISE_FREE * eigenvalue
    detail = max(eigenvalue - 1 / rms(1 / noise[_patches(clusters)]), 0.0)
    return np.sqrt(eigenvalue / (noise + _DETAIL_SHARE * detail))


def _with_scales(
    kept: MultilevelPlans | None, clusters: Clusters, scales: Floats, request: Request
) -> MultilevelPlans:
    if kept is None:
        return MultilevelPlans(ScalingBasis.build(clusters, scales), form_groups(clusters.tree))
    ratios = kept.basis.scales / scales
    drift = _SCALE_DRIFT if request.budget.follows_history else 1.0
    if ratios.max() <= drift * ratios.min():
        return kept
    return kept._replace(basis=ScalingBasis.build(clusters, scales))


def _first_state(setting: MultilevelSetting) -> MultilevelState:
    clusters, tolerance = setting.basis.clusters, setting.request.options.tolerance
    width = len(clusters.tree.child)  # which takes in everything
    if tolerance:
        width = min(widths.first_width(clusters.dimension, tolerance), width)
    return MultilevelState(np.full(len(setting.groups.size_class), width))
