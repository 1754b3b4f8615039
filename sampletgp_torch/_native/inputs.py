"""The one way in: the user's numbers become a real tensor, in which a missing value is NaN.

Neither pandas nor xarray is imported. Their objects can only come from a program that has done so.
"""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")  # the CF conventions' marks of a missing value


def as_floating(name: str, values: Any) -> Tensor:
    """A real tensor from a tensor, a list, an array, or a pandas or xarray object.

    Masked entries, `None`, `pd.NA` and declared fill values become NaN. Integers become float64,
    which holds them. A floating tensor is returned as it is; anything else is copied.
    """
    if isinstance(values, torch.masked.MaskedTensor):
        values = torch.where(values.get_mask(), as_floating(name, values.get_data()), torch.nan)
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(_numbers(values), order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a tensor or an array of numbers, not {type(values).__name__} "
                f"({error})"
            ) from error
    if values.is_complex():
        raise TypeError(f"{name} must be real, not {values.dtype}.")
    return values if values.is_floating_point() else values.double()


def _numbers(values: Any) -> np.ndarray:
    """A plain array in the machine's byte order, with NaN for what is missing."""
    if values is None:
        raise TypeError("it holds no values")
    if _is_instance(values, "pandas", "DataFrame") and values.shape[1]:
        return np.column_stack([_numbers(column) for _, column in values.items()])
    if _holds_arrays(values):  # NumPy would join them without their masks
        return np.stack([_numbers(np.nan if part is None else part) for part in values])
    array = np.asanyarray(values)
    missing = np.ma.getmaskarray(array)
    array = np.asarray(array)
    if array.dtype == object:
        array = _from_objects(np.where(missing, None, array))  # type: ignore[call-overload]
    if array.dtype.kind in "mM":
        raise TypeError("subtract a start from the times, and divide by a unit such as one day")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"it holds {array.dtype}")
    if _is_instance(values, "xarray", "DataArray"):
        for key in values.attrs.keys() & _FILL_ATTRIBUTES:
            missing = missing | np.isin(array, np.asarray(values.attrs[key]).astype(array.dtype))
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return np.where(missing, np.nan, array) if missing.any() else array


def _from_objects(array: np.ndarray) -> np.ndarray:
    if any(issubclass(kind, str | bytes) for kind in set(map(type, array.flat))):
        raise TypeError("it holds text")
    if pandas := sys.modules.get("pandas"):
        array = np.where(pandas.isna(array), np.nan, array)
    return array.astype(np.float64)


def _holds_arrays(values: Any) -> bool:
    """Whether it is a list, nested or not, with arrays in it and not only numbers."""
    if not (isinstance(values, list | tuple) and values):
        return False
    kinds = set(map(type, values))
    is_array = (hasattr(kind, "__array__") and not issubclass(kind, np.generic) for kind in kinds)
    return any(is_array) or _holds_arrays(values[0])


def _is_instance(values: Any, library: str, kind: str) -> bool:
    return isinstance(values, getattr(sys.modules.get(library), kind, ()))
