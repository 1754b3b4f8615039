"""The one way in: the user's numbers become a real tensor, in which a missing value is NaN.

No library of tables is imported. Their objects can only come from a program that has done so.
"""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .times import in_days, is_time, objects_in_days

_FILL_ATTRIBUTES = ("_FillValue", "missing_value")  # the CF conventions' marks of a missing value


class _TimesRefused(TypeError):
    def __init__(self) -> None:
        super().__init__("subtract a start from the times, and divide by a unit such as one day")


def as_floating(name: str, values: Any, *, count_days: bool = False) -> Tensor:
    """A real tensor from a tensor, a list, an array, a frame or a column.

    Masked entries, `None`, `pd.NA` and declared fill values become NaN. Integers become float64,
    which holds them. A floating tensor is returned as it is; anything else is copied. Dates and
    durations are refused without `count_days`, except where `_former_counts` reads them.
    """
    if isinstance(values, torch.masked.MaskedTensor):
        values = torch.where(values.get_mask(), as_floating(name, values.get_data()), torch.nan)
    if not isinstance(values, Tensor):
        try:
            try:
                array = _numbers(values, count_days)
            except _TimesRefused:
                array = _former_counts(name, values)
            values = torch.from_numpy(np.array(array, order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a tensor or an array of numbers, not {type(values).__name__} "
                f"({error})"
            ) from error
    if values.is_complex():
        raise TypeError(f"{name} must be real, not {values.dtype}.")
    return values if values.is_floating_point() else values.double()


def holds_times(values: Any) -> bool:
    """Whether there are dates or durations among the values."""
    try:
        _numbers(values, count_days=False)
    except (TypeError, ValueError) as error:
        return isinstance(error, _TimesRefused)
    return False


def columns_of(values: Any) -> list[Any]:
    """The columns of a pandas, polars, Arrow or similar frame; none for anything else."""
    if _is_instance(values, "pandas", "DataFrame"):  # narwhals would refuse repeated names
        return [column for _, column in values.items()]
    if isinstance(values, np.ndarray | list | tuple):
        return []
    import narwhals.stable.v2 as nw  # here, as most programs never need it

    frame = nw.from_native(values, eager_only=True, pass_through=True)
    columns = frame.iter_columns() if isinstance(frame, nw.DataFrame) else ()
    return [column.to_native() for column in columns]


def _numbers(values: Any, count_days: bool) -> np.ndarray:
    """A plain array in the machine's byte order, with NaN for what is missing."""
    if values is None:
        raise TypeError("it holds no values")
    if np.isscalar(values):
        values = np.asarray(values)
    if columns := columns_of(values):  # as a whole, a frame would cast its dates to its floats
        return np.column_stack([_numbers(column, count_days) for column in columns])
    if _holds_arrays(values):  # NumPy would join them without their masks
        return np.stack([_numbers(np.nan if part is None else part, count_days) for part in values])
    if getattr(getattr(values, "dtype", None), "tz", None) and hasattr(values, "isna"):
        values = values.to_numpy(dtype=values.dtype.base)  # in UTC, and not as objects
    array = np.asanyarray(values)
    if isinstance(values, list | tuple) and array.dtype.kind in "mM":
        array = np.array(values, dtype=object)  # NumPy has cast integers to durations too
    missing = np.ma.getmaskarray(array)
    array = np.asarray(array)
    if array.dtype == object:
        array = _from_objects(np.where(missing, None, array), count_days)  # type: ignore[call-overload]
    if array.dtype.kind in "mM":
        if not count_days:
            raise _TimesRefused
        array = in_days(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"it holds {array.dtype}")
    if _is_instance(values, "xarray", "DataArray"):
        for key in values.attrs.keys() & _FILL_ATTRIBUTES:
            missing = missing | np.isin(array, np.asarray(values.attrs[key]).astype(array.dtype))
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return np.where(missing, np.nan, array) if missing.any() else array


def _former_counts(name: str, values: Any) -> np.ndarray:
    """Times that NumPy casts to counts of their storage unit, as version 0.2 took them.

    It does so where they stand among numbers: in lists, object arrays, and frames of polars or
    Arrow. Programs and stored models rest on those counts.
    """

    def counts(part: Any) -> np.ndarray:
        if _is_instance(part, "pandas", "DataFrame"):
            return np.column_stack([counts(column) for column in columns_of(part)])
        if _holds_arrays(part):
            return np.stack([counts(np.nan if each is None else each) for each in part])
        array = np.asanyarray(part)
        if array.dtype == object:
            array = _as_floats(np.where(np.ma.getmaskarray(array), np.nan, array))
        return _numbers(array, count_days=False)

    try:
        array = counts(values)
    except (TypeError, ValueError):
        raise _TimesRefused from None
    warnings.warn(
        f"{name}: dates or durations are read as counts of the unit in which they are stored, and "
        f"that can differ from one table to the next. To be safe, {_TimesRefused()}.",
        stacklevel=3,
    )
    return array


def _from_objects(array: np.ndarray, count_days: bool) -> np.ndarray:
    if any(map(is_time, set(map(type, array.flat)))):
        if not count_days:
            raise _TimesRefused
        array = objects_in_days(array)
    return _as_floats(array)


def _as_floats(array: np.ndarray) -> np.ndarray:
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
