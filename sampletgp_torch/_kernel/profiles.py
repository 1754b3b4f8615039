"""Closed-form Matérn functions, the Gaussian, and periodic functions, for loops that vectorise."""

import math
from typing import Any

import numpy as np
from numba import types

from .._native.compile import inlined, intrinsic

# These keys stand in place of a ν for `exp(−2 z sin²(π r))` and `cos(2π r)`, whose period is one.
PERIODIC, COSINE = OSCILLATING = "periodic", "cosine"
_MATERN_12, _MATERN_32, _MATERN_52, _GAUSSIAN, _PERIODIC, _COSINE = range(6)
# The family of each ν. Loops branch on this number, outside their innermost level.
FAMILIES: dict[float | str, int] = {
    0.5: _MATERN_12,
    1.5: _MATERN_32,
    2.5: _MATERN_52,
    math.inf: _GAUSSIAN,
    PERIODIC: _PERIODIC,
    COSINE: _COSINE,
}
STRETCH = np.sqrt([1.0, 3.0, 5.0, 1.0, 1.0, 1.0])  # The factor √(2ν) on the distance, by family.
# Taylor coefficients of exp. Thirteen reach rounding error for arguments within ±log(2) / 2.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
# Those of `sin(π x) / x` in `x²`. Eleven reach rounding error for `|x| ≤ 1 / 2`.
_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)


@intrinsic
def _power_of_two(typing_context: Any, exponent: Any) -> Any:
    """`2 ** exponent` for a whole float in the normal range, by writing its bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, whole = (context.get_value_type(kind) for kind in (types.float64, types.int64))
        biased = builder.fadd(arguments[0], real(2.0**52 + 1023))  # Fills the low bits.
        return builder.bitcast(builder.shl(builder.bitcast(biased, whole), whole(52)), real)

    return types.float64(types.float64), generate


@inlined
def _decay(x: float) -> float:
    """`exp(-x)` for `x ≥ 0`, written out because libm's does not vectorise.

    It is zero beyond `x = 100`, since products of smaller values soon turn subnormal and slow.
    """
    exponent = np.floor(0.5 - x * (1 / math.log(2)))
    remainder = -x - exponent * math.log(2)
    c = _EXP_SERIES
    square = remainder * remainder
    even = ((((c[0] * square + c[2]) * square + c[4]) * square + c[6]) * square + c[8]) * square
    odd = ((((c[1] * square + c[3]) * square + c[5]) * square + c[7]) * square + c[9]) * square
    value = ((even + c[10]) * square + c[12]) + (odd + c[11]) * remainder
    return 0.0 if x > 100.0 else value * _power_of_two(exponent)


@inlined
def profile(family: int, squared: float) -> tuple[float, float]:
    """`f(r)` and `-f'(r) / r` at the stretched distance `r`, given its square."""
    r = math.sqrt(squared)
    decay = _decay(0.5 * squared if family == _GAUSSIAN else r)
    if family == _MATERN_12:
        return decay, decay / r if r > 0.0 else 0.0
    if family == _MATERN_32:
        return (1.0 + r) * decay, decay
    if family == _MATERN_52:
        return (1.0 + r + squared * (1 / 3)) * decay, (1.0 + r) * decay * (1 / 3)
    return decay, decay


@inlined
def _sine(x: float) -> float:
    """`sin(π x)` for `|x| ≤ 1 / 2`."""
    c, square = _SINE_SERIES, x * x
    fourth = square * square
    even = ((((c[0] * fourth + c[2]) * fourth + c[4]) * fourth + c[6]) * fourth + c[8]) * fourth
    odd = ((((c[1] * fourth + c[3]) * fourth + c[5]) * fourth + c[7]) * fourth + c[9]) * square
    return (even + odd + c[10]) * x


@inlined
def oscillates(family: int) -> bool:
    return family >= _PERIODIC


@inlined
def oscillation(family: int, z: float, squared: float) -> tuple[float, float, float]:
    """As `profile` for a family that oscillates, and then the derivative in its shape `z`."""
    r = math.sqrt(squared)
    phase = r - np.rint(r)
    sine, cosine = _sine(phase), _sine(0.5 - abs(phase))
    versine = 2.0 * sine * sine
    slope = 4 * math.pi * (sine * cosine / r if r > 0.0 else math.pi)
    if family == _COSINE:
        return 1.0 - versine, slope, 0.0
    value = _decay(z * versine)
    return value, z * slope * value, -versine * value
