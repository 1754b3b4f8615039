"""The limits that a request sets, and the plans that error control keeps from try to try.

`MultilevelSetting.block_limit` is the limit by which blocks are admissible. The constants behind
the limits are empirical; `tests/numerics/test_promise.py` holds their result to dense Cholesky's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from ..._h2.admissibility import Admissibility, error_growth, tabulate_errors
from ..._h2.evaluator import BlockEvaluator
from ..._h2.product import H2Matrix
from ..._h2.scaling import ScalingBasis
from ..._native.registers import WIDTH
from ..._native.types import Floats, Ints
from ..effort import Effort
from ..geometry import decay_order
from ..request import Request
from ..timing import timed
from .conditioning import choose_sets, group_regions
from .factor import FactorPlan, InverseFactor
from .groups import Groups
from .noise_scales import find_noise_scales

# A plan that is this much too accurate costs about twice what it must, and is made anew.
WASTEFUL = 8.0
# Tries in which conditioning sets may narrow: one corrects the first guess, and one corrects that.
SHRINKS = 2
# The limit on one block, in limits on a row. A row's error is typically a tenth of the limit on one
# block, so this aims at half of what a row is allowed.
BLOCK_PER_ROW = 5.0
# Errors in the factor's blocks bias the likelihood and do not average out. So a block errs by at
# most this many small eigenvalues per unit of tolerance, which keeps the bias well below the
# promise.
_MOST_PER_BLOCK = 10.0
# Nor does it err by more than this share of them, as an error of their size makes a set indefinite.
_DEFINITE = 0.1
# The gradient in the log-lengthscale errs by up to 0.8 times `decay_order` times the value's error.
# It may take nine tenths of its promise, where the value takes seven tenths.
_SLOPE = 0.8 * 7 / 9
# Beyond this `decay_order`, as for the RBF kernel, the gradient's error grows faster still.
_STEEP = 4.0
# The products that `checks.probe` takes.
_PRODUCTS = 2
_STALE = 2.5  # blocks may drift to this multiple of their limit before they are planned anew


@dataclass(frozen=True)
class MultilevelSetting:
    """What all tries at one request share.

    Attributes:
        eigenvalue: The size of the small eigenvalues, as guessed before there is a factor.
        guess: `(N, 1)` weights from which the solve for the targets starts.
        factor: One of the same matrix, which serves for as long as its plan does.
    """

    request: Request
    basis: ScalingBasis
    groups: Groups
    evaluator: BlockEvaluator
    eigenvalue: float
    seconds: dict[str, float]
    effort: Effort
    guess: Floats | None = None
    factor: InverseFactor | None = None

    @cached_property
    def error_limit(self) -> float:
        """The limit on the likelihood's error, in nats per point."""
        request = self.request
        order = decay_order(request, self.eigenvalue) if request.budget.needs_gradient else 0.0
        slope = max(_SLOPE * order * max(order / _STEEP, 1.0) ** 2, 1.0)
        if request.kernel.traits.has_ridges and request.options.tolerance:
            # The derivative in a period amplifies the factor's error too, but less than a block's.
            slope = max(slope, (request.options.tolerance / request.row_tolerance) ** 0.5)
        return request.budget.divergence * request.options.tolerance / slope

    def block_limit(self, strictness: float) -> float:
        """The limit on the Frobenius norm of one block's error, tightened by `strictness`."""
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
        misfit: How much tighter still the H² matrix must be, because these targets have large
            weights `A⁻¹ y`.
        admissibility, noise_scales: As measured on the kernel for which the plans were made.
        h2, plan: The plans of the H² matrix and of the factor.
        divergence: What `plan` had when it was first accepted, and 0 until then.
        usage: The share of its limit that the divergence took in the latest accepted try.
        shrinks: Tries left in which sets may narrow. After those they only widen, so that the
            search ends. It goes on counting below zero.
        misses: The traces of `E²` and `E⁴` before each widening for this request.
        breakdowns: This request's tries that found a set's covariance indefinite.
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
    usage: float = 0.0

    def stricter(self, factor: float) -> "MultilevelState":
        """With every plan to be made anew, for blocks that much tighter."""
        strictness = self.strictness * factor
        return replace(
            self, strictness=strictness, admissibility=None, h2=None, plan=None, divergence=0.0
        )


def with_admissibility(setting: MultilevelSetting, state: MultilevelState) -> MultilevelState:
    """The state with a table of errors that suits the kernel. A new one drops the plans."""
    request, clusters = setting.request, setting.basis.clusters
    limit = setting.block_limit(state.strictness)
    admissibility = state.admissibility
    with timed(setting.seconds, "pattern"):
        if admissibility and limit and request.budget.follows_history:
            growth = error_growth(clusters, request.kernel, *admissibility)
            if not 1 / WASTEFUL < growth * admissibility.limit / limit < _STALE:
                admissibility = None
        if admissibility is None:
            table = tabulate_errors(
                clusters, request.kernel, outside=request.budget.holds_pointwise
            )
            noise_scales = find_noise_scales(clusters, request, setting.eigenvalue)
            admissibility = Admissibility(table, limit)
            state = replace(state.stricter(1.0), noise_scales=noise_scales)
    return replace(state, admissibility=admissibility)


def planned(setting: MultilevelSetting, state: MultilevelState) -> MultilevelState:
    """The state with every plan that it lacks, or that no longer suits the kernel."""
    clusters, max_memory = setting.basis.clusters, setting.request.options.max_memory
    state = with_admissibility(setting, state)
    admissibility = state.admissibility
    state = state if state.h2 else with_h2_matrix(setting, state)
    assert admissibility and state.h2 and state.noise_scales is not None
    setting.effort.begin_try()
    # The product's plan is quick to make, so it gives the first notice of a long step.
    setting.effort.expect(WIDTH**2 * state.h2.num_tiles * _PRODUCTS)
    setting.effort.expect(WIDTH**2 * state.h2.num_tiles, in_gradient=True)
    plan = state.plan
    if plan is None:
        with timed(setting.seconds, "pattern"):
            regions = group_regions(clusters.tree, setting.groups, state.noise_scales)
            sets = choose_sets(clusters.tree, regions, state.widths, setting.groups)
        setting.effort.expect(flops=sets.flops, in_gradient=True)
        with timed(setting.seconds, "pattern"):
            plan = FactorPlan.build(clusters, setting.groups, sets, *admissibility, max_memory)
    else:
        setting.effort.expect(flops=plan.sets.flops, in_gradient=True)
    setting.effort.expect(WIDTH**2 * plan.num_tiles, in_gradient=True)
    return replace(state, plan=plan)


def with_h2_matrix(setting: MultilevelSetting, state: MultilevelState) -> MultilevelState:
    """The state with its H² matrix planned anew, for its admissibility and its misfit."""
    assert state.admissibility
    clusters, max_memory = setting.basis.clusters, setting.request.options.max_memory
    with timed(setting.seconds, "pattern"):
        table, limit = state.admissibility
        return replace(state, h2=H2Matrix.plan(clusters, table, limit / state.misfit, max_memory))
