"""One try of error control: plan, factor, check, and solve for the targets."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from ...._native.registers import WIDTH
from ...._native.types import Ints
from ...budget import NOISE_FREE, PREDICTION
from ...control import Accepted, Tighten, Verdict
from ...geometry import decay_order
from ...interface import Diagnostics
from ...jitter import SMALL_NOISE, factor_with_jitter, least_jitter
from ...request import Request
from ...sampled import rms
from ...timing import timed
from . import widths as window_widths
from .basis import DEGREES, Basis
from .checks import Findings, divergences_by_group, examine, product_errors
from .factor import Factor, FactorPlan
from .groups import Groups
from .product import Product
from .stream import Stream
from .survey import Blocks, error_growth, quiet_radii, survey_rules
from .system import MultilevelSystem
from .windows import choose_windows, group_foci

# A row's error is about a tenth of the limit on one block (measured in 2-D and 3-D, for rough and
# smooth kernels), so this aims at half of the row limit.
_BLOCK_PER_ROW = 5.0
# Errors of the factor's blocks do not average out: per unit of tolerance, this many eigenvalues
# bias the likelihood by about 4e-6, and ten times as many by 4e-5.
_MOST_PER_BLOCK = 10.0
_DEFINITE = 0.1  # eigenvalues; at ten times this, windows turn indefinite
# The divergence's derivative in the log-lengthscale, which is the gradient's error, is up to 0.8
# times `decay_order` times the divergence (against dense at 4,000 points, for ν = 1/2 to ∞). It
# may take nine tenths of the promise, where the divergence itself takes seven.
_SLOPE = 0.8 * 7 / 9
# The remainder's later terms fall like this power of the divergence (1.7 to 1.9 measured), and
# the probes' scatter like the divergence itself.
_LATER_POWER = 1.8
_STALE = 2.5  # blocks may drift to this multiple of their limit before they are planned anew
_AIM = 0.7  # of the divergence's limit, for new windows; they then survive a few steps
_WASTEFUL = 8.0  # this much too accurate, a plan costs about twice what it must
_OVERSHOT = 0.25  # of the limit; narrower windows then save a third of each later step
_SHRINKS = 2  # one to correct the first guess, and one to correct that correction
_BREAKDOWN = 30.0  # tightening after an indefinite window, as for sparse Cholesky


@dataclass(frozen=True)
class Setting:
    """What all tries at one request share.

    Attributes:
        eigenvalue: The size of the small eigenvalues, as guessed before there is a factor.
    """

    request: Request
    basis: Basis
    groups: Groups
    stream: Stream
    eigenvalue: float
    seconds: dict[str, float]

    @cached_property
    def error_limit(self) -> float:
        """Of the likelihood, in nats per point."""
        request = self.request
        order = decay_order(request, self.eigenvalue) if request.budget.needs_gradient else 0.0
        return request.budget.divergence * request.options.tolerance / max(_SLOPE * order, 1.0)

    def block_limit(self, strictness: float) -> float:
        request = self.request
        most = min(_MOST_PER_BLOCK * request.options.tolerance, _DEFINITE) * self.eigenvalue
        limit = min(_BLOCK_PER_ROW * request.row_limit(self.eigenvalue), most) / strictness
        return max(limit, request.rounding) if limit else 0.0


@dataclass(frozen=True)
class State:
    """Where a try starts. The plans that it has are reused if they still fit.

    Attributes:
        widths: `(groups,)` of the windows.
        strictness: How much tighter than first guessed all blocks must be.
        misfit: How much tighter still those of the product must be, for these targets.
        divergence: What `plan` had when it was new; 0 if it is being tried.
        shrinks: Tries left in which windows may narrow; then they only widen, which must end.
    """

    widths: Ints
    strictness: float = 1.0
    misfit: float = 1.0
    blocks: Blocks | None = None
    product: Product | None = None
    plan: FactorPlan | None = None
    divergence: float = 0.0
    shrinks: int = _SHRINKS

    def stricter(self, factor: float) -> "State":
        return State(self.widths, self.strictness * factor, self.misfit, shrinks=self.shrinks)


def step(setting: Setting, state: State, is_last: bool) -> Verdict[State]:
    request = setting.request
    old_plan = state.plan
    state = _planned(setting, state)
    assert state.blocks and state.plan
    can_tighten = not is_last and state.blocks.limit > request.rounding

    jitter = 0.0
    try:
        system, found = _factored(setting, state, jitter)
    except np.linalg.LinAlgError:
        if can_tighten:
            return Tighten(state.stricter(_BREAKDOWN))
        (system, found), jitter = factor_with_jitter(
            lambda jitter: _factored(setting, state, jitter),
            max(state.blocks.limit, least_jitter(request.variance)),
            SMALL_NOISE,
        )
    divergence, limit = found.divergence, _divergence_limit(setting, found)
    row_limit = request.row_limit(min(2 * found.eigenvalue, setting.eigenvalue))

    if found.row_error > max(row_limit, request.rounding) and can_tighten:
        return Tighten(state.stricter(2 * found.row_error / max(row_limit, request.rounding)))
    if state.divergence:
        is_wasteful = divergence < state.divergence / _WASTEFUL
    else:  # a widening that overshot is taken back, if more steps are likely to follow
        is_wasteful = state.shrinks == 1 and divergence < _OVERSHOT * limit
    is_wasteful &= request.budget.follows_history and request.options.tolerance > 0
    if (divergence > limit or is_wasteful) and not is_last:
        return Tighten(_with_other_windows(setting, state, system, found))

    try:
        effect = _solve_targets(system, found)
    except np.linalg.LinAlgError as error:
        if can_tighten:
            return Tighten(state.stricter(_BREAKDOWN))
        raise NotPSDError(f"{error} {SMALL_NOISE}") from error
    if effect > row_limit and state.blocks.limit / state.misfit > request.rounding and not is_last:
        return Tighten(replace(state, misfit=state.misfit * 3 * effect / row_limit, product=None))
    if request.options.tolerance and not jitter:
        _warn_if_missed(found.error, divergence / limit, max(effect, found.row_error) / row_limit)

    reused = state.plan is old_plan and state.divergence > 0
    system.diagnostics = _describe(system, found, jitter, reused)
    return Accepted(
        system,
        state if reused else replace(state, divergence=divergence + 1e-300, shrinks=_SHRINKS),
    )


def _planned(setting: Setting, state: State) -> State:
    """The state with every plan that it lacks, or that no longer suits the kernel."""
    request, clusters = setting.request, setting.basis.clusters
    max_memory = request.options.max_memory
    limit = setting.block_limit(state.strictness)
    blocks = state.blocks
    with timed(setting.seconds, "pattern"):
        if blocks and limit:
            growth = error_growth(clusters, request.kernel, blocks.survey, blocks.limit)
            if not 1 / _WASTEFUL < growth * blocks.limit / limit < _STALE:
                blocks = None
        if blocks is None:
            state = state.stricter(1.0)
            noise = request.noise.per_point(request.size)
            quiet = quiet_radii(
                clusters, request.kernel, 1 / np.maximum(noise, NOISE_FREE * setting.eigenvalue)
            )
            blocks = Blocks(survey_rules(clusters, request.kernel), quiet, limit)
        product, plan = state.product, state.plan
        if plan is None:
            foci = group_foci(clusters.tree, setting.groups, blocks.quiet)
            windows = choose_windows(clusters.tree, foci, state.widths, setting.groups)
            plan = FactorPlan.build(
                clusters, setting.groups, windows, blocks.survey, blocks.limit, max_memory
            )
        if product is None:
            product = Product.plan(clusters, blocks.survey, blocks.limit / state.misfit, max_memory)
    return replace(state, blocks=blocks, product=product, plan=plan)


def _factored(setting: Setting, state: State, jitter: float) -> tuple[MultilevelSystem, Findings]:
    assert state.blocks and state.product and state.plan
    request, basis, stream = setting.request, setting.basis, setting.stream
    noise = request.noise.plus(jitter)
    # A window that is indefinite on one rank is a breakdown on all.
    with timed(setting.seconds, "factorization"), basis.clusters.shard.ranks.together("windows"):
        factor = Factor.compute(basis, state.plan, stream, noise.per_point(request.size))
    system = MultilevelSystem(
        request,
        noise,
        factor,
        state.product,
        state.blocks,
        stream,
        setting.eigenvalue,
        setting.seconds,
    )
    found = examine(system)
    system.remainder = found.remainder
    return system, found


def _divergence_limit(setting: Setting, found: Findings) -> float:
    """In nats per point: where the likelihood's error is expected to reach its limit."""
    request = setting.request
    limit = setting.error_limit
    if found.remainder and found.error:
        power = _LATER_POWER - (_LATER_POWER - 1) * found.scatter / found.error
        limit = found.divergence * (limit / found.error) ** (1 / power)
        limit = min(limit, PREDICTION.divergence * request.options.tolerance)
    return max(limit, (request.rounding / found.eigenvalue) ** 2 / 4)


def _with_other_windows(
    setting: Setting, state: State, system: MultilevelSystem, found: Findings
) -> State:
    windows = system.factor.plan.windows
    divergences = divergences_by_group(system, setting.groups)
    divergences *= found.divergence * setting.request.size / max(divergences.sum(), 1e-300)
    aim = _AIM * _divergence_limit(setting, found) * setting.request.size
    dimension = setting.basis.clusters.dimension
    may_shrink = state.shrinks > 0
    widths = window_widths.adapted(state.widths, windows, divergences, aim, dimension, may_shrink)
    widths = system.ranks.decide(widths)
    unexplained = divergences[window_widths.is_complete(state.widths, windows)].sum()
    state = replace(state, widths=widths, plan=None, divergence=0.0, shrinks=state.shrinks - 1)
    return state.stricter(np.sqrt(4 * unexplained / aim)) if unexplained > aim / 2 else state


def _solve_targets(system: MultilevelSystem, found: Findings) -> float:
    """Solve for the request's targets; the row error that the product's error amounts to there."""
    request = system.request
    if request.targets is None:
        return 0.0
    solved = system.iterate(request.targets, are_targets=True, known=found.known)
    system.solved = request.targets, solved.solution + solved.correction
    errors = product_errors(system, solved.solution, request.targets - solved.residual)
    effect = request.budget.effect(rms(errors), rms(solved.solution), found.eigenvalue)
    return system.ranks.decide(effect)


def _warn_if_missed(error: float, usage: float, row_usage: float) -> None:
    if max(usage, row_usage) > 1:
        warnings.warn(
            f"The multilevel factor diverges by {error:.0e} nats per point, and its product "
            f"takes {row_usage:.1g} times its allowed error, which is too much for the promised "
            f'accuracy on these data. Try Compression(solver="supernodal"). {SMALL_NOISE}',
            NumericalWarning,
            stacklevel=2,
        )


def _describe(
    system: MultilevelSystem, found: Findings, jitter: float, reused: bool
) -> Diagnostics:
    plan, size = system.factor.plan, system.request.size
    return Diagnostics(
        method="samplet",
        solver="multilevel",
        num_points=size,
        degree=DEGREES[system.factor.basis.clusters.dimension],
        entries_per_row=WIDTH**2 * system.product.num_tiles / size,
        factor_entries_per_row=WIDTH**2 * plan.num_rows / size,
        assembly_flops=2.0 * WIDTH**3 * plan.num_tiles,
        factor_flops=plan.flops,
        estimated_error=max(found.row_error / found.eigenvalue, 2 * float(np.sqrt(found.error))),
        jitter=jitter,
        reused_pattern=reused,
        seconds=system.seconds,
    )
