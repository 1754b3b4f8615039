"""The last resort for a matrix that is not positive definite: announced jitter."""

import warnings
from collections.abc import Callable
from typing import TypeVar

from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from numpy.linalg import LinAlgError

_Factor = TypeVar("_Factor")
_STEPS = 7


def factor_with_jitter(
    factorize: Callable[[float], _Factor], first: float, cause: str
) -> tuple[_Factor, float]:
    """Call `factorize(jitter)`, which failed without, for jitter growing tenfold from `first`.

    `cause` ends the warning or the error; it says why this happened and what to do.
    """
    for step in range(_STEPS):
        jitter = first * 10**step
        try:
            factor = factorize(jitter)
        except LinAlgError:
            continue
        warnings.warn(
            f"The kernel matrix is not positive definite; added jitter of {jitter:.1e} to its "
            f"diagonal. {cause}",
            NumericalWarning,
            stacklevel=2,
        )
        return factor, jitter
    raise NotPSDError(
        f"The kernel matrix is not positive definite, even with jitter of {jitter:.1e}. {cause}"
    )
