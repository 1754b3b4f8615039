"""Preconditioned conjugate gradients, for many right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._native.ranks import ALONE, Ranks
from .._native.types import Floats, Ints

Apply = Callable[[Floats], Floats]

# An accepted factor gains a digit per iteration, so only a breakdown gets this far.
_MOST_ITERATIONS = 60


class Progress(NamedTuple):
    """`(N, k)` columns on the way to `A⁻¹ b`.

    Attributes:
        residual: `b − A solution`.
        correction: The preconditioned residual: about the error of `solution`.
    """

    solution: Floats
    residual: Floats
    correction: Floats


class Known(NamedTuple):
    """`(N, k)` columns that spare the first products, for the preconditioner `P`.

    Attributes:
        direction, product: `d = P b` and `A d`.
        second: `A (P A d − d)`.
    """

    direction: Floats
    product: Floats
    second: Floats | None = None


def conjugate_gradients(
    multiply: Apply,
    precondition: Apply,
    rhs: Floats,
    is_done: Callable[[Progress, Ints], np.ndarray],
    known: Known | None = None,
    ranks: Ranks = ALONE,
    *,
    shift: Floats | None = None,
    needs_correction: bool = True,
) -> Progress:
    """Iterate on each column until `is_done` says so. Raises `LinAlgError` if that never happens.

    Args:
        is_done: Is given the columns still under way, and their numbers.
        ranks: All have the whole columns, and iterate in step.
        shift: `(N, 1)`, if `precondition` is the exact inverse of `A − diag(shift)`. The products
            then follow from a recurrence, and `multiply` is never called.
        needs_correction: Whether `is_done` or the caller reads `Progress.correction`. If neither
            does, the last call of `precondition` is saved.
    """
    direction, product, second = known or (precondition(rhs), None, None)
    if shift is not None:
        product = rhs + shift * direction
    out = Progress(np.zeros(rhs.shape), rhs.copy(), direction.copy())
    energy = dots(rhs, direction)
    active = np.arange(rhs.shape[1])
    now = out
    for _ in range(_MOST_ITERATIONS):
        going = ranks.decide((energy > 0) & ~is_done(now, active))
        if not going.all():
            for final, current in zip(out, now, strict=True):
                final[:, active] = current
            now = Progress(*(columns[:, going] for columns in now))
            active, energy, direction = active[going], energy[going], direction[:, going]
        if not len(active):
            return out
        product = multiply(direction) if product is None else product[:, going]
        curvature = dots(direction, product)
        if not ranks.decide(bool((curvature > 0).all())):
            break
        step = energy / curvature
        residual = now.residual - step * product
        now = Progress(now.solution + step * direction, residual, np.zeros(residual.shape))
        if needs_correction or not ranks.decide(bool(is_done(now, active).all())):
            now = now._replace(correction=precondition(residual))
        previous, energy = energy, dots(residual, now.correction)
        direction = now.correction + energy / previous * direction
        if shift is not None:
            product = residual + shift * now.correction + energy / previous * product
        elif second is None:
            product = None
        else:  # the new direction is `(1 − step + energy / previous) d − step (P A d − d)`
            product = (1 - step + energy / previous) * product - step * second[:, going]
            second = None
    raise np.linalg.LinAlgError("Conjugate gradients do not converge.")


def dots(left: Floats, right: Floats) -> Floats:
    """`(k,)` products of matching `(N, k)` columns."""
    return np.einsum("ik,ik->k", left, right)
