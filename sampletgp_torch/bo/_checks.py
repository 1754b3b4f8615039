"""Checks of the optimiser's arguments."""

from numbers import Integral, Real
from typing import Any

from torch import Tensor

from .._extension import as_floating


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def require_share(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")


def as_bounds(values: Any) -> Tensor:
    """A private `(2, d)` copy of a box that has a volume."""
    bounds = as_floating("bounds", values).detach().clone()
    if bounds.dim() != 2 or len(bounds) != 2 or not bounds.size(1):
        raise ValueError(
            "bounds must have shape (2, d), a row of lower and a row of upper bounds, not "
            f"{tuple(bounds.shape)}."
        )
    is_valid = bounds.isfinite().all(dim=0) & (bounds[0] < bounds[1])
    if not is_valid.all():
        column = int((~is_valid).nonzero()[0])
        raise ValueError(
            "bounds must be finite, with the first row below the second, but column "
            f"{column} is {bounds[:, column].tolist()}."
        )
    return bounds


def as_values(name: str, values: Any, count: int) -> Tensor:
    """`(count,)` float64 values on the CPU, from that shape or a column; they may be NaN."""
    tensor = as_floating(name, values).detach().cpu().double()
    if tensor.shape not in ((count,), (count, 1)) and (tensor.dim(), count) != (0, 1):
        raise ValueError(
            f"{name} must have one value for each of the {count} points, shape ({count},), but "
            f"has shape {tuple(tensor.shape)}."
        )
    return tensor.reshape(count)
