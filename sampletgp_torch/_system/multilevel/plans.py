"""The limits that a request sets, and the plans that error control keeps from try to try."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._h2.admissibility import Admissibility, error_growth, tabulate_errors
from ..._h2.evaluator import BlockEvaluator
from ..._h2.product import H2Matrix
from ..._h2.scaling import ScalingBasis
from ..._native.registers import WIDTH
from ..._native.types import Floats, Ints
from ..budget import NOISE_FREE
from ..effort import Effort
from ..geometry import decay_order
from ..request import Request
from ..timing import timed
from .conditioning import choose_sets, group_regions
from .factor import FactorPlan
from .groups import Groups
from .noise_scales import find_noise_scales

WASTEFUL = 8.0  # this much too accurate, a plan costs about twice what it must
SHRINKS = 2  # one to correct the first guess, and one to correct that correction
# A row's error is about a tenth of the limit on one block (measured in 2-D and 3-D, for rough and
# smooth kernels), so this aims at half of the row limit.
BLOCK_PER_ROW = 5.0
# Errors of the factor's blocks do not average out: per unit of tolerance, this many eigenvalues
# bias the likelihood by about 4e-6, and ten times as many by 4e-5.
_MOST_PER_BLOCK = 10.0
_DEFINITE = 0.1  # eigenvalues; at ten times this, conditioning sets turn indefinite
# The gradient's error in the log-lengthscale is up to 0.8 times `decay_order` times the value's
# (against dense at 4,000 points, for ν = 1/2 to ∞). It may take nine tenths of the promise, where
# the value's takes seven.
_SLOPE = 0.8 * 7 / 9
_STEEP = 4.0  # beyond this order, as for RBF, it grows faster: to nine times at order 6
_PASSES = 3  # a gradient takes twice as long as its value
_PRODUCTS = 2  # of the checks, which also start the solve
_STALE = 2.5  # blocks may drift to this multiple of their limit before they are planned anew


@dataclass(frozen=True)
class MultilevelSetting:
    """What all tries at one request share.

    Attributes:
        eigenvalue: The size of the small eigenvalues, as guessed before there is a factor.
    """

    request: Request
    basis: ScalingBasis
    groups: Groups
    evaluator: BlockEvaluator
    eigenvalue: float
    seconds: dict[str, float]
    effort: Effort

    @cached_property
    def error_limit(self) -> float:
        """Of the likelihood, in nats per point."""
        request = self.request
        order = decay_order(request, self.eigenvalue) if request.budget.needs_gradient else 0.0
        slope = max(_SLOPE * order * max(order / _STEEP, 1.0) ** 2, 1.0)
        return request.budget.divergence * request.options.tolerance / slope

    def block_limit(self, strictness: float) -> float:
        request = self.request
        most = min(_MOST_PER_BLOCK * request.row_tolerance, _DEFINITE) * self.eigenvalue
        limit = min(BLOCK_PER_ROW * request.row_limit(self.eigenvalue), most) / strictness
        return max(limit, request.rounding) if limit else 0.0


@dataclass(frozen=True)
class MultilevelState:
    """Where a try starts. The plans that it has are reused if they still fit.

    Attributes:
        widths: `(groups,)` of the conditioning sets.
        strictness: How much tighter than first guessed all blocks must be.
        misfit: How much tighter still those of the product must be, for these targets.
        divergence: What `plan` had when it was new; 0 if it is being tried.
        shrinks: Tries left in which conditioning sets may narrow; then they only widen, which must end.
            It goes on counting below zero.
        misses: What each widening of this request set out to mend: the traces of `E²` and `E⁴`.
        breakdowns: This request's tries that found a conditioning set indefinite.
    """

    widths: Ints
    strictness: float = 1.0
    misfit: float = 1.0
    admissibility: Admissibility | None = None
    noise_scales: Floats | None = None
    h2: H2Matrix | None = None
    plan: FactorPlan | None = None
    divergence: float = 0.0
    shrinks: int = SHRINKS
    misses: tuple[tuple[float, float], ...] = ()
    breakdowns: int = 0

    def stricter(self, factor: float) -> "MultilevelState":
        """With every plan to be made anew, for blocks that much tighter."""
        strictness = self.strictness * factor
        return replace(
            self, strictness=strictness, admissibility=None, h2=None, plan=None, divergence=0.0
        )


def planned(setting: MultilevelSetting, state: MultilevelState) -> MultilevelState:
    """The state with every plan that it lacks, or that no longer suits the kernel."""
    request, clusters = setting.request, setting.basis.clusters
    max_memory = request.options.max_memory
    limit = setting.block_limit(state.strictness)
    admissibility = state.admissibility
    with timed(setting.seconds, "pattern"):
        if admissibility and limit:
            growth = error_growth(
                clusters, request.kernel, admissibility.table, admissibility.limit
            )
            if not 1 / WASTEFUL < growth * admissibility.limit / limit < _STALE:
                admissibility = None
        if admissibility is None:
            noise = request.noise.per_point(request.size)
            noise_scales = find_noise_scales(
                clusters, request.kernel, 1 / np.maximum(noise, NOISE_FREE * setting.eigenvalue)
            )
            admissibility = Admissibility(tabulate_errors(clusters, request.kernel), limit)
            state = replace(state.stricter(1.0), noise_scales=noise_scales)
    state = replace(state, admissibility=admissibility)
    state = state if state.h2 else with_h2_matrix(setting, state)
    assert state.h2 and state.noise_scales is not None
    passes = _PASSES if request.budget.needs_gradient else 1
    # The product's plan is quick to make, so it gives the first notice of a long step.
    setting.effort.expect(WIDTH**2 * state.h2.num_tiles * (passes + _PRODUCTS))
    plan = state.plan
    if plan is None:
        with timed(setting.seconds, "pattern"):
            regions = group_regions(clusters.tree, setting.groups, state.noise_scales)
            sets = choose_sets(clusters.tree, regions, state.widths, setting.groups)
        setting.effort.expect(flops=passes * sets.flops)
        with timed(setting.seconds, "pattern"):
            plan = FactorPlan.build(
                clusters, setting.groups, sets, admissibility.table, admissibility.limit, max_memory
            )
    else:
        setting.effort.expect(flops=passes * plan.sets.flops)
    setting.effort.expect(WIDTH**2 * plan.num_tiles * passes)
    return replace(state, plan=plan)


def with_h2_matrix(setting: MultilevelSetting, state: MultilevelState) -> MultilevelState:
    """The state with a new product, for its blocks and its misfit."""
    assert state.admissibility
    clusters, max_memory = setting.basis.clusters, setting.request.options.max_memory
    with timed(setting.seconds, "pattern"):
        limit = state.admissibility.limit / state.misfit
        return replace(
            state, h2=H2Matrix.plan(clusters, state.admissibility.table, limit, max_memory)
        )
