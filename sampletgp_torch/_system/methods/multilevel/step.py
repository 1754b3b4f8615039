"""One try of error control: plan, factor, check, and solve for the targets."""

import warnings
from dataclasses import replace
from typing import cast

import numpy as np
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from ...._native.registers import WIDTH
from ...budget import PREDICTION
from ...control import Accepted, Tighten, Verdict
from ...interface import Diagnostics
from ...jitter import SMALL_NOISE, factor_with_jitter, least_jitter
from ...options import DEFAULT_TOLERANCE
from ...sampled import rms
from ...timing import timed
from . import widths as window_widths
from .basis import DEGREES
from .checks import Findings, divergences_by_group, examine, product_errors, row_error
from .factor import Factor
from .plans import SHRINKS, WASTEFUL, Setting, State, planned, with_product
from .product import Product
from .system import MultilevelSystem

# The remainder's later terms fall like this power of the divergence (1.7 to 1.9 measured), and
# the probes' scatter like the divergence itself.
_LATER_POWER = 1.8
# A few coarse groups can spoil the preconditioner and hardly show in the divergence. At four times
# this, 60 iterations were too few for an RBF kernel.
_PEAK = 0.25
_AIM = 0.7  # of the divergence's limit, for new windows; they then survive a few steps
_OVERSHOT = 0.25  # of the limit; narrower windows then save a third of each later step
_IMPATIENCE = 4.0  # the aim falls by this with each widening after the third, as tries run out
_RETRIES = 3  # with a finer product alone, before the factor is computed again
_BREAKDOWN = 30.0  # tightening after an indefinite window, as for sparse Cholesky


def step(setting: Setting, state: State, is_last: bool) -> Verdict[State]:
    request = setting.request
    old_plan = state.plan
    state = planned(setting, state)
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
        return Tighten(_with_finer_blocks(setting, state, system, found.row_error, row_limit))
    if state.divergence:
        is_wasteful = divergence < state.divergence / WASTEFUL
    else:  # a widening that overshot is taken back, if more steps are likely to follow
        is_wasteful = state.shrinks == 1 and divergence < _OVERSHOT * limit
    is_wasteful &= request.budget.follows_history and request.options.tolerance > 0
    if (divergence > limit or is_wasteful) and not is_last:
        return Tighten(_with_other_windows(setting, state, system, found))

    try:
        state, effect = _solve_targets(setting, state, system, found, row_limit)
    except np.linalg.LinAlgError as error:
        if can_tighten:
            return Tighten(state.stricter(_BREAKDOWN))
        raise NotPSDError(f"{error} {SMALL_NOISE}") from error
    if not is_last and (finer := _with_finer_product(setting, state, effect, row_limit)):
        return Tighten(finer)
    if request.options.tolerance and not jitter:
        _warn_if_missed(found.error, divergence / limit, max(effect, found.row_error) / row_limit)

    reused = state.plan is old_plan and state.divergence > 0
    system.diagnostics = _describe(system, found, jitter, reused)
    state = _relaxed(setting, state, found.row_error, row_limit)
    return Accepted(
        system,
        state if reused else replace(state, divergence=divergence + 1e-300, shrinks=SHRINKS),
    )


def _factored(setting: Setting, state: State, jitter: float) -> tuple[MultilevelSystem, Findings]:
    assert state.blocks and state.product and state.plan
    request, basis, stream = setting.request, setting.basis, setting.stream
    noise = request.noise.plus(jitter)
    condition = request.size * request.variance / setting.eigenvalue
    is_rounded = state.plan.may_round(condition, request.options.tolerance)
    ranks, options = basis.clusters.shard.ranks, request.options
    keeps = request.budget.needs_gradient and state.plan.may_keep_triangles(options.max_memory)
    storage = is_rounded, ranks.decide(keeps)
    # A window that is indefinite on one rank is a breakdown on all.
    with timed(setting.seconds, "factorization"), ranks.together("windows"):
        factor = Factor.compute(basis, state.plan, stream, noise.per_point(request.size), *storage)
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
    """In nats per point: where the likelihood's error or the peak should reach its limit."""
    request = setting.request
    limit = setting.error_limit
    if found.remainder and found.error:
        power = _LATER_POWER - (_LATER_POWER - 1) * found.scatter / found.error
        limit = found.divergence * (limit / found.error) ** (1 / power)
        limit = min(limit, PREDICTION.divergence * request.options.tolerance)
    if found.peak:
        most = _PEAK * max(request.options.tolerance / DEFAULT_TOLERANCE, 1.0) ** 0.5
        limit = min(limit, found.divergence * most / found.peak)
    return max(limit, (request.rounding / found.eigenvalue) ** 2 / 4)


def _with_other_windows(
    setting: Setting, state: State, system: MultilevelSystem, found: Findings
) -> State:
    windows = system.factor.plan.windows
    divergences = divergences_by_group(system, setting.groups)
    divergences *= found.divergence * setting.request.size / max(divergences.sum(), 1e-300)
    aim = _AIM * _divergence_limit(setting, found) * setting.request.size
    aim *= _IMPATIENCE ** min(state.shrinks, 0)
    dimension = setting.basis.clusters.dimension
    may_shrink = state.shrinks > 0
    widths = window_widths.adapted(state.widths, windows, divergences, aim, dimension, may_shrink)
    is_complete = window_widths.is_complete(state.widths, windows)
    unexplained = divergences[is_complete].sum()
    if unexplained > aim / 2 and not may_shrink:  # the probe may blame the earlier of two groups
        widths = np.where(is_complete, widths, np.maximum(widths, 2 * state.widths))
    widths = system.ranks.decide(widths)
    state = replace(state, widths=widths, plan=None, divergence=0.0, shrinks=state.shrinks - 1)
    return state.stricter(np.sqrt(4 * unexplained / aim)) if unexplained > aim / 2 else state


def _with_finer_blocks(
    setting: Setting, state: State, system: MultilevelSystem, error: float, limit: float
) -> State:
    """Tighten until the product's rows pass; that needs no new factor, and uses up the system."""
    rounding = setting.request.rounding
    for _ in range(_RETRIES):
        assert state.blocks
        finer = state.stricter(2 * error / max(limit, rounding))
        blocks = state.blocks._replace(limit=setting.block_limit(finer.strictness))
        state = with_product(setting, replace(finer, blocks=blocks))
        system.product = cast(Product, state.product)
        if blocks.limit <= rounding or (error := row_error(system)) <= max(limit, rounding):
            break
    return state


def _relaxed(setting: Setting, state: State, error: float, limit: float) -> State:
    """Take back a tightening that earlier hyperparameters needed; `planned` acts on it."""
    assert state.blocks
    if state.strictness == 1 or WASTEFUL * error >= limit:
        return state
    in_use = setting.block_limit(1.0) / state.blocks.limit
    return replace(state, strictness=min(max(2 * in_use * error / limit, 1.0), state.strictness))


def _with_finer_product(
    setting: Setting, state: State, effect: float, limit: float
) -> State | None:
    """For targets on which the product's error has too much effect; `None` if there is no need."""
    assert state.blocks
    if effect <= limit or state.blocks.limit / state.misfit <= setting.request.rounding:
        return None
    return with_product(setting, replace(state, misfit=state.misfit * 3 * effect / limit))


def _solve_targets(
    setting: Setting, state: State, system: MultilevelSystem, found: Findings, limit: float
) -> tuple[State, float]:
    """Solve for the request's targets; the row error that the product's error amounts to there.

    Unless a remainder rests on this product, a finer one takes over where it is needed.
    """
    targets = setting.request.targets
    if targets is None:
        return state, 0.0
    solution, residual, known = np.zeros(targets.shape), targets, found.known
    for retry in range(_RETRIES + 1):
        solved = system.iterate(residual, are_targets=True, known=known)
        weights = solution + solved.solution
        system.solved = targets, weights + solved.correction
        errors = product_errors(system, weights, targets - solved.residual)
        effect = setting.request.budget.effect(rms(errors), rms(weights), found.eigenvalue)
        effect = system.ranks.decide(effect)
        if found.remainder or retry == _RETRIES:
            break
        if not (finer := _with_finer_product(setting, state, effect, limit)):
            break
        state, system.product = finer, cast(Product, finer.product)
        solution, known = system.solved[1], None
        residual = targets - system.multiply(solution)
    return state, effect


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
