"""How wide each group's conditioning set should be, from its divergence at the present width.

The power laws here are rough and empirical. They only propose the next widths, which are measured.
"""

import numpy as np

from ..._native.types import Floats, Ints
from ..options import DEFAULT_TOLERANCE
from .conditioning import ConditioningSets

# The first widths by number of inputs. They aim at a divergence of 1e-3, a good preconditioner.
FIRST = {1: 4, 2: 14, 3: 30, 4: 30}
# The least width, which lets a group see a neighbour on either side.
LEAST = 2
# By number of inputs, the divergence falls like about this power of the width.
_DECAY = {1: 4.0, 2: 2.0, 3: 2.9, 4: 2.0}
_ERROR_POWER = 1.4  # the likelihood errs like about this power of the divergence
# Narrowing is expected to cost this much higher a power, since a try that then misses its limit
# costs more than it saved.
_CAUTION = 1.5
_WORK = 2.5  # the time of a conditioning set grows like this power of its size
_MOST = 3.5  # the power laws are trusted up to this factor
_SHRINK = 0.6  # and down to this one


def first_width(dimension: int, tolerance: float) -> int:
    factor = (DEFAULT_TOLERANCE / tolerance) ** (1 / (_ERROR_POWER * _DECAY[dimension]))
    return max(round(FIRST[dimension] * factor), LEAST)


def factor_for(room: float, dimension: int) -> float:
    """A cautious factor on all widths, for a divergence that should be `room` times as large."""
    return max(room ** (-1 / (_CAUTION * _DECAY[dimension])), _SHRINK)


def adapted(
    widths: Ints,
    sets: ConditioningSets,
    divergences: Floats,
    aim: float,
    dimension: int,
    may_shrink: bool,
) -> Ints:
    """The `(groups,)` widths that are expected to reach a total of `aim` for the least work.

    At the optimum, a unit of work removes the same divergence in every group.
    """
    decay = _DECAY[dimension]
    # A set that holds all earlier clusters can gain nothing; it shows the errors of others.
    own = np.where(is_complete(widths, sets), 0.0, divergences)
    aim = max(aim - (divergences - own).sum(), aim / 2)
    worth = (own / (widths * sets.sizes ** (_WORK - 1))) ** (1 / (decay + _WORK))
    worth /= max(worth.max(), np.finfo(float).tiny)

    def factors(price: float) -> Floats:
        return np.where(own > 0, np.clip(price * worth, _SHRINK if may_shrink else 1.0, _MOST), 1.0)

    def expected(factor: Floats) -> float:
        return float(own @ factor ** -np.where(factor < 1, _CAUTION * decay, decay))

    low, high = _SHRINK, 1e3
    while high > 1.005 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if expected(factors(middle)) > aim else (low, middle)
    return np.maximum(np.ceil(widths * factors(high) - 0.2), LEAST).astype(np.int64)


def is_complete(widths: Ints, sets: ConditioningSets) -> np.ndarray:
    """Whether each set already holds everything that precedes its group."""
    return sets.nearby < widths
