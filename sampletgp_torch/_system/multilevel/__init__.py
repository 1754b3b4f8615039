"""A factor of the inverse in the samplet basis, by conditioning from coarse to fine.

The density of the targets is the product, over groups of samplets, of each group's density given
all earlier ones. Giving each only a conditioning set of nearby averages makes that `A⁻¹ ≈ R⁻ᵀ R⁻¹`, where
`R⁻¹` is sparse and takes one small dense Cholesky per group, with no fill. This is Vecchia's
approximation on local averages in place of single points; averages see through noise and reach
far. The factor gives the log-determinant and samples, and preconditions conjugate gradients for
everything that involves the targets.

Words:
    tile: An 8 × 8 matrix. A leaf has eight points, and a cluster eight scaling functions Φ.
    skeleton point, skeleton, multipole: A point that stands in for others, a set of them, a weight on one (`skeletons`).
    block, source: The tile between two clusters' Φ, and how to get it (`blocks`).
    size class, group: Clusters of one size, and those among them that are conditioned together.
    conditioning set, refinement, width: What a group is given, each tile of that, and their number (`sets`).
    divergence: Kullback-Leibler's from the exact GP: the factor's error in the likelihood.
    remainder: The measured correction for that error (`checks`).
    rank, replicated part, halo: A process, the clusters that all hold, and those it borrows (`partition`).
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
from ..effort import Effort
from ..interface import Method, System
from ..options import DEFAULT_TOLERANCE, Compression
from ..request import Request
from ..sampled import rms, small_eigenvalue
from ..timing import timed
from . import step, widths
from .groups import Groups, form_groups
from .plans import MultilevelSetting, MultilevelState

_PATCHES, _PATCH_SIZE = 32, 32  # whose spectra give the guess of the small eigenvalues
_ATTEMPTS = 10  # three of them may go to finding the widths, before anything else is tightened
# The cost is fitted, within a factor of about two, to steps on 3,000 to 100,000 points.
# By inputs: where noise dominates, and where the signal does.
_SECONDS_PER_POINT = {1: (4e-6, 4e-6), 2: (7e-6, 2e-5), 3: (2e-5, 1e-4), 4: (3e-5, 2e-4)}
_SMOOTH = 4.5  # the `decay_order` that doubles the work
# Seconds. Solves weigh no more than this, since a sparse factor that takes longer needs several GB.
_MOST_SOLVING = 60.0
_OVERHEAD = 0.1  # seconds; a smaller gain is not worth compiling a second method
_DETAIL_SHARE = 0.1  # less than all, since the densest regions have less detail than the typical
_SCALE_DRIFT = 2.0  # of one point's scale against another's, before the basis is built anew


class MultilevelPlans(NamedTuple):
    """The basis, and the state of error control with the options that it was for."""

    basis: ScalingBasis
    groups: Groups
    state: MultilevelState | None = None
    made_for: Compression | None = None


@dataclass(frozen=True)
class Multilevel:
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
        one_step = per_point * request.size * structure
        solving = (request.budget.iterative_steps - 1) * one_step
        return _OVERHEAD + one_step + min(solving, _MOST_SOLVING)

    def factor(
        self, request: Request, kept: MultilevelPlans | None, effort: Effort
    ) -> tuple[System, MultilevelPlans]:
        seconds: dict[str, float] = {}
        with serial_blas():
            with timed(seconds, "basis"):
                request.variance  # noqa: B018  (refuses a kernel that is not finite)
                kept = kept if kept and _fits(kept.basis.clusters, request) else None
                clusters = kept.basis.clusters if kept else _new_clusters(request)
                patches = _patches(clusters)
                eigenvalue = small_eigenvalue(
                    request.kernel, request.noise, request.points, patches
                )
                eigenvalue = request.ranks.decide(eigenvalue)
                kept = _with_scales(kept, clusters, _scales(request, patches, eigenvalue), request)
            options = request.options
            evaluator = BlockEvaluator.of(
                request.kernel, clusters, options.max_memory, options.progress
            )
            setting = MultilevelSetting(
                request, kept.basis, kept.groups, evaluator, eigenvalue, seconds, effort
            )
            follows = request.budget.follows_history
            state = kept.state if follows and kept.made_for == request.options else None
            accepted = control(
                partial(step.step, setting), state or _first_state(setting), _ATTEMPTS
            )
        if follows:
            kept = kept._replace(state=accepted.state, made_for=request.options)
        return accepted.system, kept


METHODS: tuple[Method, ...] = (Multilevel(),)


def _ranks(request: Request) -> Ranks:
    """Each does all the work if there are fewer leaves than ranks."""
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


def _scales(request: Request, patches: Ints, eigenvalue: float) -> Floats:
    """`(N,)` one over the deviation of the noise and of the detail that acts like it.

    Where noise dominates, any other weights would waste some of the data in every average.
    """
    if request.noise.is_constant:
        return np.ones(request.size)
    noise = request.noise.variances + NOISE_FREE * eigenvalue
    detail = max(eigenvalue - 1 / rms(1 / noise[patches]), 0.0)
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
    everything = len(clusters.tree.child)
    width = (
        min(widths.first_width(clusters.dimension, tolerance), everything)
        if tolerance
        else everything
    )
    return MultilevelState(np.full(len(setting.groups.size_class), width))
