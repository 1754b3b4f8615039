"""What a posterior is for, in the user's terms, so that any release can compare it with a model.

Values are compared to within rounding, as another processor may compute them otherwise.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from torch import nn

from ..._kernel import exact_matrix
from ..._system import Request
from ..prediction.observations import Observations

Arrays = Mapping[str, np.ndarray]

_NAMES = {
    "inputs": "other training inputs",
    "targets": "other training targets",
    "parameters": "other hyperparameters",
    "noise": "other noise",
    "mean": "another prior mean",
    "likelihood": "another likelihood",
}
# Two values are the same within this many units in the last place of the largest, plus this share
# of their range, which leaves room for long formulas and for another release's.
_LAST_PLACES, _SHARE = 4, 1e-11
_KERNEL_SHARE = 1e-9  # of the variance; the general Matérn kernel is interpolated from a table
_KERNEL_ROWS = 8
_OPTIONS = ("tolerance", "degree", "eta", "threshold")  # those that set the accuracy


def describe_model(model: Any) -> dict[str, np.ndarray]:
    """The data and the parameters, in the order in which differences are reported."""
    state = model.state_dict(keep_vars=True)
    tensors = {
        **{f"inputs/{index}": x for index, x in enumerate(model.train_inputs)},
        "targets": model.train_targets,
        **{f"parameters/{k}": v for k, v in state.items() if isinstance(v, nn.Parameter)},
    }
    if hasattr(model, "_likelihood_values"):
        tensors["likelihood"] = model._likelihood_values()
    return {name: np.array(tensor.numpy(force=True)) for name, tensor in tensors.items()}


def describe_prior(data: Observations) -> dict[str, np.ndarray]:
    """The noise and the mean. One that is the same at all points has one column."""
    arrays = {"noise": data.covariance.noise, "mean": data.prior.loc}
    return {name: _without_repeats(tensor.numpy(force=True)) for name, tensor in arrays.items()}


def _without_repeats(array: np.ndarray) -> np.ndarray:
    return np.array(array[..., :1] if (array == array[..., :1]).all() else array)


def model_difference(ours: Arrays, theirs: Arrays, precision: float) -> str | None:
    """The first between a description and a snapshot, as a phrase; `precision` is an epsilon."""
    if "targets" in ours and "likelihood" in theirs.keys() - ours.keys():
        return _NAMES["likelihood"]
    for name, array in ours.items():
        kind, _, detail = name.partition("/")
        if name not in theirs:
            if kind == "parameters":  # names may change; the values of the kernel tell
                continue
            return _NAMES[kind]
        if where := _where(kind, array, theirs[name], precision):
            return f"{_NAMES[kind]} ({detail if kind == 'parameters' else where})"
    return None


def _where(kind: str, ours: np.ndarray, theirs: np.ndarray, precision: float) -> str | None:
    if kind == "parameters":  # loading a state dict may add or drop dimensions of length one
        ours, theirs = ours.ravel(), theirs.ravel()
    if kind in ("noise", "mean") and ours.shape[:-1] == theirs.shape[:-1]:
        is_one_constant = 1 in (ours.shape[-1], theirs.shape[-1])
        ours, theirs = np.broadcast_arrays(ours, theirs) if is_one_constant else (ours, theirs)
    if kind in ("inputs", "targets") and ours.dtype != theirs.dtype:
        return f"{theirs.dtype}, not {ours.dtype}"
    if ours.shape != theirs.shape:
        return f"of shape {theirs.shape}, not {ours.shape}"
    if np.array_equal(ours, theirs):
        return None
    if kind in ("inputs", "targets"):  # no parameter's precision enters these
        precision = float(np.finfo(ours.dtype).eps) if ours.dtype.kind == "f" else 0.0
    ours, theirs = ours.astype(float), theirs.astype(float)
    if kind in ("parameters", "noise", "likelihood"):
        size = spread = np.abs(theirs) + (kind != "noise")
    else:
        rows, known = -2 if kind == "inputs" else -1, np.nan_to_num(theirs)
        size, spread = np.abs(known).max(rows, keepdims=True), np.ptp(known, rows, keepdims=True)
    allowed = np.nan_to_num(_LAST_PLACES * precision * size + _SHARE * spread, posinf=0.0)
    is_other = ~np.isclose(ours, theirs, 0.0, allowed, equal_nan=True)
    return f"first at index {np.argwhere(is_other)[0].tolist()}" if is_other.any() else None


def describe_matrix(request: Request) -> dict[str, np.ndarray]:
    """The options, and some entries at all distances: in some rows, the 1st, 2nd, 4th… largest."""
    points = request.points
    rows = np.unique(np.linspace(0, request.size - 1, _KERNEL_ROWS).astype(np.int64))
    entries = exact_matrix(request.kernel, points[rows], points)
    ranks = 2 ** np.arange(request.size.bit_length()) - 1
    columns = np.argpartition(-np.abs(entries), ranks, axis=1)[:, ranks]
    return {
        "kernel/rows": rows,
        "kernel/columns": columns,
        "kernel/values": np.take_along_axis(entries, columns, 1),
        **dict(_options(request)),
    }


def matrix_difference(request: Request, theirs: Arrays, precision: float) -> str | None:
    """The first between a request and `describe_matrix` of one of its size, as a phrase."""
    points, expected = request.points, theirs["kernel/values"]
    found = request.kernel.blocks(
        points[theirs["kernel/rows"], None], points[theirs["kernel/columns"]]
    )
    allowed = (_KERNEL_SHARE + _LAST_PLACES * precision) * np.abs(expected).max()
    if not np.abs(found[:, 0] - expected).max() <= allowed:
        return "another kernel"
    for name, value in _options(request):
        if not np.array_equal(value, theirs[name], equal_nan=True):
            return f"other Compression options ({name.partition('/')[2]})"
    return None


def _options(request: Request) -> Iterator[tuple[str, np.ndarray]]:
    """Unset ones are NaN, and so are all for a dense factor, which ignores them."""
    is_dense = request.size < request.options.dense_below
    yield "options/dense_below", np.array(is_dense)
    for name, value in asdict(request.options).items():
        if name in _OPTIONS:
            yield f"options/{name}", np.array(np.nan if is_dense else value, float)
