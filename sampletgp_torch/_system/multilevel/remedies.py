"""The limits on a multilevel factor, and what error control does about each kind of miss.

| what misses its limit | remedy |
|---|---|
| a set's covariance is indefinite, or a solve fails | `after_breakdown`: more accurate blocks |
| the H² matrix against exact rows | `finer_blocks` |
| the factor against the H² matrix | `other_sets`: wider ones, or else more accurate blocks |
| the H² matrix on the targets' weights | `finer_product`, which leaves the factor's plan alone |

Each remedy returns the state for the next try, or `None` once it has proved useless.
"""

from dataclasses import replace

import numpy as np

from ..budget import PREDICTION
from ..options import DEFAULT_TOLERANCE
from . import widths as set_widths
from .checks import ErrorEstimates, divergences_by_group
from .correction import corrected_error, scatter
from .matrix import NoisyMatrix
from .plans import WASTEFUL, MultilevelSetting, MultilevelState, with_h2_matrix
from .products import FactorProducts

# Tries with a more accurate H² matrix alone, before the factor is computed again.
RETRIES = 3
# The terms that the correction leaves out fall like about this power of the divergence, between the
# 1.5 of `trace(E³)` and the 2 of `trace(E⁴)`. The probes' scatter falls like the divergence itself.
_LATER_POWER = 1.8
# The limit on `ErrorEstimates.peak`. A few coarse groups can spoil the preconditioner and hardly
# show in the divergence. This keeps the eigenvalues of `E` near ±1/2; at -1 the preconditioned
# matrix would be singular.
_PEAK = 0.25
# Loosens a prediction's `row_limit`; means then err by about 0.01 deviations in root mean square.
_MEAN_ROOM = 3.0
# New sets aim at this share of the divergence's limit, so that they survive a few training steps.
_AIM = 0.7
# Below this share of the limit, narrower sets save enough in later steps to repay another try.
_OVERSHOT = 0.25
# The aim falls by this factor with each widening after the third, because tries are running out.
_IMPATIENCE = 4.0
# The tightening after an indefinite set, which measures no miss to aim at. Sparse Cholesky's is the
# same.
_BREAKDOWN = 30.0
_MOST_BREAKDOWNS = 4  # blocks then err by a hundred-millionth of the small eigenvalues
_GAIN = 0.75  # a remedy must leave less than this share of a miss; the probes scatter by a fifth
# Tries in a row that may gain nothing: wider sets, more accurate blocks, and wider sets again.
_MOST_STALLS = 3
# The last of those aims this much lower, so that the worst sets widen as far as they may. With tied
# points the divergence falls in steps, and a cautious widening can stop short of the next one.
_LAST_CHANCE = 16.0


def likelihood_error(setting: MultilevelSetting, found: ErrorEstimates) -> float:
    """In nats per point, after the log-determinant's correction where there is one."""
    request = setting.request
    is_corrected = request.budget.needs_gradient
    return corrected_error(found, request.size) if is_corrected else found.divergence


def row_limit(setting: MultilevelSetting, found: ErrorEstimates) -> float:
    """The root mean square norm allowed to a row of the H² matrix's error."""
    request = setting.request
    limit = request.row_limit(min(2 * found.eigenvalue, setting.eigenvalue))
    if not request.budget.holds_pointwise:
        return limit
    # Of a prediction, only the mean feels the far field's errors, in proportion to the noise's
    # deviation over its own. That ratio is small unless noise hides most of the kernel's modes.
    return limit * float(np.clip(_MEAN_ROOM * np.sqrt(request.active_share), 1.0, 2.0))


def divergence_limit(setting: MultilevelSetting, found: ErrorEstimates) -> float:
    """The divergence, in nats per point, at which the error or the peak reaches its limit."""
    request = setting.request
    limit, error = setting.error_limit, likelihood_error(setting, found)
    if request.budget.needs_gradient and error:
        power = _LATER_POWER - (_LATER_POWER - 1) * scatter(found, request.size) / error
        limit = found.divergence * (limit / error) ** (1 / power)
        limit = min(limit, PREDICTION.divergence * request.options.tolerance)
    if found.peak:
        most = _PEAK * max(request.options.tolerance / DEFAULT_TOLERANCE, 1.0) ** 0.5
        limit = min(limit, found.divergence * most / found.peak)
    return max(limit, (request.rounding / found.eigenvalue) ** 2 / 4)


def is_wasteful(
    setting: MultilevelSetting, state: MultilevelState, found: ErrorEstimates, usage: float
) -> bool:
    """Whether narrower sets would pay, if the divergence takes the share `usage` of its limit."""
    request = setting.request
    if not (request.budget.follows_history and request.options.tolerance):
        return False
    if state.divergence:
        return found.divergence < state.divergence / WASTEFUL
    return state.shrinks == 1 and usage < _OVERSHOT  # the first widening has overshot


def after_breakdown(state: MultilevelState) -> MultilevelState | None:
    if state.breakdowns == _MOST_BREAKDOWNS:
        return None
    return replace(state.stricter(_BREAKDOWN), breakdowns=state.breakdowns + 1)


def other_sets(
    setting: MultilevelSetting,
    state: MultilevelState,
    matrix: NoisyMatrix,
    factor_products: FactorProducts,
    found: ErrorEstimates,
) -> MultilevelState | None:
    """Widen the sets where that gains most. The first tries may also narrow them elsewhere."""
    limit = divergence_limit(setting, found)
    misses = (*state.misses, (found.squares, found.fourths)) if found.divergence > limit else ()
    stalls = _stalls(misses)
    if stalls == _MOST_STALLS:
        return None
    state = replace(state, misses=misses, plan=None, divergence=0.0)
    if stalls == 1:  # the blocks' error may be what the probes see
        return state.stricter(_BREAKDOWN)

    sets, size = factor_products.factor.plan.sets, setting.request.size
    divergences = divergences_by_group(matrix, factor_products, setting.groups)
    divergences *= found.divergence * size / max(divergences.sum(), 1e-300)
    aim = _AIM * limit * size * _IMPATIENCE ** min(state.shrinks, 0)
    dimension, may_shrink = matrix.clusters.dimension, state.shrinks > 0 and not stalls
    goal = aim / _LAST_CHANCE if stalls else aim
    widths = set_widths.adapted(state.widths, sets, divergences, goal, dimension, may_shrink)
    is_complete = set_widths.is_complete(state.widths, sets)
    unexplained = divergences[is_complete].sum()
    if unexplained > aim / 2 and not may_shrink:  # the probe may blame the earlier of two groups
        widths = np.where(is_complete, widths, np.maximum(widths, 2 * state.widths))
    state = replace(state, widths=matrix.ranks.decide(widths), shrinks=state.shrinks - 1)
    return state.stricter(np.sqrt(4 * unexplained / aim)) if unexplained > aim / 2 else state


def _stalls(misses: tuple[tuple[float, float], ...]) -> int:
    """How many tries have passed since the last one that lowered the worst errors for good.

    The trace of `E⁴` follows those, where that of `E²` also falls as harmless groups improve. But
    once all groups are about as good, only the second is left to lower.
    """
    count, best = 0, (np.inf, np.inf)
    for squares, fourths in misses:
        has_gained = fourths < _GAIN * best[1] or squares < _GAIN**3 * best[0]
        count, best = (0, (squares, fourths)) if has_gained else (count + 1, best)
    return count


def finer_blocks(
    setting: MultilevelSetting,
    state: MultilevelState,
    matrix: NoisyMatrix,
    error: float,
    limit: float,
) -> MultilevelState | None:
    """Tighten admissibility until the H² matrix matches exact rows, which needs no new factor."""
    rounding, first_error = setting.request.rounding, error
    for _ in range(RETRIES):
        assert state.admissibility
        finer = state.stricter(2 * error / max(limit, rounding))
        admissibility = state.admissibility._replace(limit=setting.block_limit(finer.strictness))
        state = with_h2_matrix(setting, replace(finer, admissibility=admissibility))
        assert state.h2
        error = replace(matrix, h2=state.h2).row_error()
        if admissibility.limit <= rounding or error <= max(limit, rounding):
            break
    return state if error < _GAIN * first_error or error <= max(limit, rounding) else None


def finer_product(
    setting: MultilevelSetting, state: MultilevelState, effect: float, limit: float
) -> MultilevelState | None:
    """A more accurate H² matrix if its error has too much effect on these targets, else `None`."""
    assert state.admissibility and state.h2
    if effect <= limit or state.h2.limit <= setting.request.rounding:
        return None
    in_use = state.admissibility.limit / state.h2.limit
    return with_h2_matrix(setting, replace(state, misfit=in_use * 3 * effect / limit))


def relaxed(
    setting: MultilevelSetting, state: MultilevelState, error: float, effect: float, limit: float
) -> MultilevelState:
    """Take back tightenings that earlier hyperparameters needed; `planned` acts on it."""
    assert state.admissibility and state.h2
    block_limit = state.admissibility.limit
    if state.misfit > 1 and WASTEFUL**2 * effect < limit:
        in_use = block_limit / state.h2.limit
        state = replace(state, misfit=max(in_use * 3 * effect / limit, 1.0), h2=None)
    if state.strictness == 1 or WASTEFUL * error >= limit:
        return state
    in_use = setting.block_limit(1.0) / block_limit
    return replace(state, strictness=min(max(2 * in_use * error / limit, 1.0), state.strictness))
