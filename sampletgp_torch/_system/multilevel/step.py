"""One try of error control: plan, factor, check, and solve for the targets.

A try that misses its limits picks a remedy for the next (`remedies`). Where none is left, the
method gives way to another solver, or else its result comes with a warning.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._h2.scaling import DEGREES
from ..._native.registers import WIDTH
from ..._native.types import Floats
from .. import caveats
from ..control import Accepted, Tighten, Verdict
from ..interface import Diagnostics
from ..jitter import (
    SMALL_NOISE,
    cause_of_failure,
    factor_with_jitter,
    has_ample_noise,
    least_jitter,
)
from ..sampled import rms
from ..timing import timed
from . import remedies
from .checks import ErrorEstimates, Start, probe, start_of_solve
from .correction import Correction, correction_from
from .factor import InverseFactor
from .matrix import NoisyMatrix
from .plans import BLOCK_PER_ROW, SHRINKS, MultilevelSetting, MultilevelState, planned
from .products import FactorProducts
from .solves import iterate
from .system import MultilevelSystem


class _Try(NamedTuple):
    """A factor, with what its checks found and what they computed along the way."""

    matrix: NoisyMatrix
    factor_products: FactorProducts
    found: ErrorEstimates
    correction: Correction | None
    start: Start | None
    jitter: float


class _Solved(NamedTuple):
    """The targets' weights, the matrix that they solve, and the effect of its error on them."""

    weights: Floats | None
    matrix: NoisyMatrix
    state: MultilevelState
    effect: float


def step(
    setting: MultilevelSetting, state: MultilevelState, is_last: bool
) -> Verdict[MultilevelState]:
    """Accept a finished system or, unless this is the last try, say where the next starts."""
    request, old_plan = setting.request, state.plan
    state = planned(setting, state)
    assert state.admissibility
    can_tighten = not is_last and state.admissibility.limit > request.rounding
    try:
        tried = _factored(setting, state, jitter=0.0)
    except np.linalg.LinAlgError:
        if can_tighten and (finer := remedies.after_breakdown(state)):
            return Tighten(finer)
        _give_up(setting, "finds the matrix indefinite")
        first = max(state.admissibility.limit, least_jitter(request.variance))
        tried = factor_with_jitter(
            lambda jitter: _factored(setting, state, jitter), first, cause_of_failure(request)
        )[0]
    found = tried.found

    row_limit = remedies.row_limit(setting, found)
    if found.row_error > max(row_limit, request.rounding) and can_tighten:
        if finer := remedies.finer_blocks(setting, state, tried.matrix, found.row_error, row_limit):
            return Tighten(finer)
        is_last, can_tighten = True, False
    usage = found.divergence / remedies.divergence_limit(setting, found)
    is_misjudged = usage > 1 or remedies.is_wasteful(setting, state, found, usage)
    if is_misjudged and not is_last:
        if other := remedies.other_sets(setting, state, tried.matrix, tried.factor_products, found):
            return Tighten(other)
        is_last = True
    is_inaccurate = max(usage, found.row_error / max(row_limit, request.rounding)) > 1
    if is_inaccurate:
        _give_up(setting, "cannot reach the promised accuracy")

    try:
        solved = _solve_targets(setting, state, tried, row_limit)
    except np.linalg.LinAlgError as error:
        if can_tighten and (finer := remedies.after_breakdown(state)):
            return Tighten(finer)
        _give_up(setting, "does not converge")
        raise NotPSDError(f"{error} {cause_of_failure(request)}") from error
    state = solved.state
    if not is_last and (finer := remedies.finer_product(setting, state, solved.effect, row_limit)):
        return Tighten(finer)
    if request.options.tolerance and not tried.jitter:
        row_usage = max(solved.effect, found.row_error) / row_limit
        if max(usage, row_usage) > 1:
            is_finest = solved.matrix.h2.limit <= request.rounding
            is_rounding = not is_inaccurate and (is_finest or solved.effect <= row_limit)
            _report_miss(setting, found, row_usage, is_rounding)

    reused = state.plan is old_plan and state.divergence > 0
    assert state.admissibility and state.noise_scales is not None
    system = MultilevelSystem(
        solved.matrix,
        tried.factor_products,
        state.admissibility,
        state.noise_scales,
        setting.eigenvalue,
        state.strictness,
        tried.correction,
        solved.weights,
        _describe(setting, tried, solved.matrix, reused),
    )
    state = remedies.relaxed(setting, state, found.row_error, solved.effect, row_limit)
    state = replace(state, misses=(), breakdowns=0, usage=usage)
    if not reused:
        state = replace(state, divergence=found.divergence + 1e-300, shrinks=SHRINKS)
    return Accepted(system, state)


def _give_up(setting: MultilevelSetting, reason: str) -> None:
    """Leave the request to another solver, unless rounding is the cause: none would do better."""
    if has_ample_noise(setting.request):
        setting.effort.give_up(reason)


def _factored(setting: MultilevelSetting, state: MultilevelState, jitter: float) -> _Try:
    """Compute the factor and probe it. Raises `LinAlgError` if a set is indefinite."""
    assert state.h2 and state.plan
    request, basis, evaluator = setting.request, setting.basis, setting.evaluator
    matrix = NoisyMatrix(request, request.noise.plus(jitter), state.h2, evaluator, setting.seconds)
    condition = request.size * request.variance / setting.eigenvalue
    is_rounded = state.plan.may_round(condition, request.options.tolerance)
    needs_gradient = request.budget.needs_gradient
    keeps = needs_gradient and state.plan.may_keep_triangles(request.options.max_memory)
    storage = is_rounded, matrix.ranks.decide(keeps)
    factor = setting.factor
    if factor is None or factor.plan is not state.plan or jitter:
        # A conditioning set that is indefinite on one rank is a breakdown on all.
        with timed(setting.seconds, "factorization"), matrix.ranks.together("conditioning sets"):
            factor = InverseFactor.compute(basis, state.plan, evaluator, matrix.diagonal, *storage)
    factor_products = FactorProducts.of(factor, evaluator.scratch, setting.seconds)
    found, first, second = probe(matrix, factor_products, setting.guess)
    start = start_of_solve(matrix, first, second, setting.guess)
    correction = correction_from(found, request.size, first, second) if needs_gradient else None
    return _Try(matrix, factor_products, found, correction, start, jitter)


def _solve_targets(
    setting: MultilevelSetting, state: MultilevelState, tried: _Try, limit: float
) -> _Solved:
    """Solve for the request's targets, and measure the H² matrix's error on the solution.

    If that is too large, the solve goes on with a more accurate matrix. A correction must belong to
    the same matrix as the solve, so if there is one, that is left to the next try.
    """
    matrix, targets = tried.matrix, setting.request.targets
    if targets is None or tried.start is None:
        return _Solved(None, matrix, state, 0.0)
    start, residual, known = tried.start
    products, eigenvalue = tried.factor_products, setting.eigenvalue
    for retry in range(remedies.RETRIES + 1):
        solved = iterate(matrix, products, eigenvalue, residual, are_targets=True, known=known)
        weights = start + solved.solution
        size = rms(weights)
        # Errors can gather in a few rows, which a sample misses. So they count as no smaller than
        # the plan makes them on average, unless only rounding is left to plan for.
        is_planned = matrix.h2.limit > setting.request.rounding
        usual = is_planned * matrix.h2.limit / (2 * BLOCK_PER_ROW) * size
        error = max(matrix.error_on(weights, targets - solved.residual), usual)
        effect = setting.request.budget.effect(error, size, tried.found.eigenvalue)
        effect = matrix.ranks.decide(effect)
        start = weights + solved.correction
        if tried.correction or retry == remedies.RETRIES:
            break
        if not (finer := remedies.finer_product(setting, state, effect, limit)):
            break
        assert finer.h2
        state, matrix, known = finer, replace(matrix, h2=finer.h2), None
        setting.effort.expect(WIDTH**2 * finer.h2.num_tiles * remedies.RETRIES)
        residual = targets - matrix.multiply(start)
    return _Solved(start, matrix, state, effect)


def _report_miss(
    setting: MultilevelSetting, found: ErrorEstimates, row_usage: float, is_rounding: bool
) -> None:
    """Give way to another solver, or warn. Where only rounding is left, none would do better."""
    if not is_rounding:
        _give_up(setting, "cannot reach the promised accuracy")
    cause = SMALL_NOISE if is_rounding else cause_of_failure(setting.request)
    caveats.warn(
        f"The multilevel factor diverges by {remedies.likelihood_error(setting, found):.0e} nats "
        f"per point, and its product takes {row_usage:.2g} times its allowed error, which is too "
        f"much for the promised accuracy on these data. {cause}"
    )


def _describe(
    setting: MultilevelSetting, tried: _Try, matrix: NoisyMatrix, reused: bool
) -> Diagnostics:
    plan, found, size = tried.factor_products.factor.plan, tried.found, setting.request.size
    error = remedies.likelihood_error(setting, found)
    return Diagnostics(
        method="samplet",
        solver="multilevel",
        num_points=size,
        degree=DEGREES[matrix.clusters.dimension],
        entries_per_row=WIDTH**2 * matrix.h2.num_tiles / size,
        factor_entries_per_row=WIDTH**2 * plan.num_rows / size,
        assembly_flops=2.0 * WIDTH**3 * plan.num_tiles,
        factor_flops=plan.sets.flops,
        estimated_error=max(found.row_error / found.eigenvalue, 2 * float(np.sqrt(error))),
        jitter=tried.jitter,
        reused_pattern=reused,
        seconds=setting.seconds,
    )
