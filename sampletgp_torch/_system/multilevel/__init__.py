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
| the gradient | `system`, `adjoint`, and `forces` for that in the points |
| points that move | `moved` |
| error control | `step`, with the limits of `plans` and the `remedies` |
| leave-one-out | `precisions` |

`_h2/__init__.py` explains tiles, skeletons and ranks. The constants that size groups and
conditioning sets are empirical. Error control measures every factor, so a poor value of one of
those costs time and not accuracy.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._h2.admissibility import ErrorTable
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
from ..sampled import nearest_patches, rms, small_eigenvalue
from ..timing import timed
from . import moved, step, widths
from .factor import InverseFactor
from .groups import Groups, form_groups
from .plans import MultilevelSetting, MultilevelState, with_admissibility
from .system import MultilevelSystem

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


class _LastStep(NamedTuple):
    """What a prediction can take over from the latest training step.

    Attributes:
        weights: `(N, k)` of its targets.
        theta, noise: The hyperparameters of its factor.
    """

    weights: Floats
    factor: InverseFactor
    theta: Floats
    noise: Floats


class MultilevelPlans(NamedTuple):
    """What one request leaves to the next: the basis, the groups and the state of error control.

    Attributes:
        made_for: The options under which `state` was accepted.
        last: Only if that step took a noticeable time, and until the next request.
        origin: If the points have moved since the tree was built, the table from before that.
    """

    basis: ScalingBasis
    groups: Groups
    state: MultilevelState | None = None
    made_for: Compression | None = None
    last: _LastStep | None = None
    origin: ErrorTable | None = None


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
        structure *= geometry.output_factor(request)
        return _OVERHEAD + per_point * request.size * structure * geometry.season_factor(request)

    def factor(
        self, request: Request, kept: MultilevelPlans | None, effort: Effort
    ) -> tuple[System, MultilevelPlans]:
        seconds: dict[str, float] = {}
        guess, factor = _from_training(kept, request)
        kept = kept._replace(last=None) if kept else None
        with serial_blas():
            with timed(seconds, "basis"):
                request.variance  # noqa: B018  (refuses a kernel that is not finite)
                earlier = _earlier_widths(kept, request)
                kept = kept and _serving(kept, request)
                clusters = kept.basis.clusters if kept else _new_clusters(request)
                eigenvalue = eigenvalue_for(request, clusters)
                kept = _with_scales(kept, clusters, _scales(request, clusters, eigenvalue), request)
            options = request.options
            evaluator = BlockEvaluator.of(
                request.kernel, clusters, options.max_memory, options.progress
            )
            factor = factor if factor and factor.basis is kept.basis else None
            shared = kept.basis, kept.groups, evaluator, eigenvalue, seconds, effort
            setting = MultilevelSetting(request, *shared, guess, factor)
            follows = request.budget.follows_history
            state = kept.state if kept.made_for == request.options else None
            if state and not follows:  # training's sets spare the tries that would find them
                state = None if guess is None else MultilevelState(state.widths)
                if state and factor:
                    state = replace(with_admissibility(setting, state), plan=factor.plan)
            state = state or _first_state(setting, earlier)
            accepted = control(partial(step.step, setting), state, _ATTEMPTS)
        if follows:
            last = _last_step(accepted.system) if effort.seconds > NOTICEABLE else None
            kept = kept._replace(state=accepted.state, made_for=request.options, last=last)
        return accepted.system, kept


METHODS: tuple[Method, ...] = (Multilevel(),)


def _last_step(system: System) -> _LastStep | None:
    assert isinstance(system, MultilevelSystem)
    if system.weights is None:
        return None
    factor = replace(system.factor_products.factor, triangles=None)
    hyperparameters = system.matrix.request.kernel.theta, system.matrix.noise.variances
    return _LastStep(system.weights, factor, *(np.array(each) for each in hyperparameters))


def _from_training(
    kept: MultilevelPlans | None, request: Request
) -> tuple[Floats | None, InverseFactor | None]:
    """For a prediction: the weights from which its solve starts, and a factor that still holds.

    Error control checks both as it would its own, so the answers keep the promise either way.
    """
    if not (kept and kept.last) or request.budget.follows_history or request.targets is None:
        return None, None
    weights, factor, theta, noise = kept.last
    if not np.array_equal(kept.basis.clusters.points, request.points):
        return None, None
    is_same = np.array_equal(theta, request.kernel.theta)
    is_same &= np.array_equal(noise, request.noise.variances)
    is_one_column = request.targets.shape == weights.shape == (request.size, 1)
    return weights if is_one_column else None, factor if is_same else None


def basis_for(request: Request) -> ScalingBasis:
    """The basis in which this method would factor a request for predictions."""
    clusters = _new_clusters(request)
    return ScalingBasis.build(
        clusters, _scales(request, clusters, eigenvalue_for(request, clusters))
    )


def eigenvalue_for(request: Request, clusters: Clusters) -> float:
    """The size of the matrix's small eigenvalues, as guessed from some patches of its points.

    The clusters may have further points after the request's.
    """
    patches = _patches(clusters, request.size)
    guess = small_eigenvalue(request.kernel, request.noise, request.points, patches)
    return request.ranks.decide(guess)


def _ranks(request: Request) -> Ranks:
    """The ranks that share the work. With fewer leaves than ranks, each does all of it alone."""
    return request.ranks if request.size >= WIDTH * request.ranks.size else ALONE


def _serving(kept: MultilevelPlans, request: Request) -> MultilevelPlans | None:
    """The plans if their tree serves the request, and with its points if those have moved."""
    clusters, follows = kept.basis.clusters, request.budget.follows_history
    if not _fits(clusters, request):
        return None
    if np.array_equal(clusters.points, request.points):
        return kept if follows or kept.origin is None else None
    admissibility = kept.state.admissibility if kept.state else None
    if not (follows and request.points_move and admissibility):
        return None
    if kept.origin is not None and kept.origin is not admissibility.table:
        return None  # the plans have changed anyway, and a new tree makes cheaper ones
    if (followed := moved.followed(clusters, admissibility, request)) is None:
        return None
    return kept._replace(basis=replace(kept.basis, clusters=followed), origin=admissibility.table)


def _fits(clusters: Clusters, request: Request) -> bool:
    if clusters.partition.ranks is not _ranks(request):
        return False
    if clusters.points.shape != request.points.shape:
        return False
    if (clusters.outputs is None) != (request.kernel.outputs is None):
        return False
    return geometry.still_serves(clusters.axis_scales, geometry.axis_scales(request), request)


def _new_clusters(request: Request) -> Clusters:
    scales = geometry.rounded(geometry.axis_scales(request))
    shared = request.options.max_memory, _ranks(request)
    return Clusters.build(request.points, scales, *shared, outputs=request.kernel.outputs)


def _patches(clusters: Clusters, count: int) -> Ints:
    """`(n, k)` rows of some compact sets among the first `count` points."""
    if clusters.num_outputs > 1:  # together, correlated outputs have far smaller eigenvalues
        coordinates = clusters.points[:count] * clusters.axis_scales
        return nearest_patches(coordinates, _PATCHES // 2, 2 * _PATCH_SIZE)
    size = min(_PATCH_SIZE, count)
    starts = np.unique(np.linspace(0, count // size - 1, _PATCHES).astype(np.int64)) * size
    order = clusters.tree.order
    return order[order < count][starts[:, None] + np.arange(size)]


def _scales(request: Request, clusters: Clusters, eigenvalue: float) -> Floats:
    """`(N,)` scales of the basis: one over the deviation of the noise, and of detail like it.

    Where noise dominates, any other weights would waste some of the data in every average.
    """
    if request.noise.is_constant:
        return np.ones(request.size)
    noise = request.noise.variances + NOISE_FREE * eigenvalue
    detail = max(eigenvalue - 1 / rms(1 / noise[_patches(clusters, request.size)]), 0.0)
    return np.sqrt(eigenvalue / (noise + _DETAIL_SHARE * detail))


def _with_scales(
    kept: MultilevelPlans | None, clusters: Clusters, scales: Floats, request: Request
) -> MultilevelPlans:
    if kept is None:
        return MultilevelPlans(ScalingBasis.build(clusters, scales), form_groups(clusters))
    ratios = kept.basis.scales / scales
    drift = _SCALE_DRIFT if request.budget.follows_history else 1.0
    if ratios.max() <= drift * ratios.min():
        return kept
    return kept._replace(basis=ScalingBasis.build(clusters, scales))


def _earlier_widths(kept: MultilevelPlans | None, request: Request) -> moved.Earlier | None:
    """What a new tree can take over from the previous step, if the points are learned."""
    is_training = request.points_move and request.budget.follows_history
    if not (is_training and kept and kept.state and kept.made_for == request.options):
        return None
    tree = kept.basis.clusters.tree
    if tree.count[0] != request.size or request.size <= WIDTH or not request.options.tolerance:
        return None
    return moved.Earlier.of(kept.state, tree, kept.groups)


def _first_state(setting: MultilevelSetting, earlier: moved.Earlier | None) -> MultilevelState:
    clusters, tolerance = setting.basis.clusters, setting.request.options.tolerance
    if earlier and earlier.tree.low.shape[1] == clusters.dimension:
        return earlier.state_for(clusters.tree, setting.groups)
    width = len(clusters.tree.child)  # which takes in everything
    if tolerance:
        width = min(clusters.num_outputs * widths.first_width(clusters.dimension, tolerance), width)
    return MultilevelState(np.full(len(setting.groups.size_class), width))
