"""Which rows are held out together, and which they are predicted from."""

import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from .._native.types import Floats, Ints

_FORMS = (
    "folds must be a number of folds, one label per row, a list of folds (row indices, boolean "
    "masks or (train, test) pairs of them), or a scikit-learn splitter"
)


class Split(NamedTuple):
    """Sorted, disjoint rows; neither part is empty."""

    train: Ints
    test: Ints


def random_splits(blocks: Ints, count: int, seed: int) -> list[Split]:
    """Deal the blocks, numbered from 0 in `(N,)`, into `count` folds."""
    total = int(blocks.max()) + 1
    if not 2 <= count <= total:
        what = "rows" if total == len(blocks) else "blocks that hold rows"
        raise ValueError(
            f"folds must be from 2 to the number of {what}, which is {total}, not {count}."
        )
    folds = np.random.default_rng(seed).permutation(total)[blocks] % count
    return given_splits(folds, len(blocks))


def blocks_of_size(points: Floats, size: Any) -> Ints:
    """`(N,)` numbers of the occupied cells of a grid over `(N, d)` points."""
    sides = _array(size).astype(float)
    if sides.shape not in ((), (points.shape[1],)) or not (sides > 0).all():
        raise ValueError(
            f"block_size must be a positive length, or one for each of the {points.shape[1]} "
            f"columns, not {size!r}."
        )
    # The last cell is closed, so that the points on the far edge make no blocks of their own.
    last = np.maximum(np.ceil(np.ptp(points, axis=0) / sides) - 1, 0)
    cells = np.minimum(np.floor((points - points.min(axis=0)) / sides), last)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def blocks_by_count(points: Floats, count: int) -> Ints:
    """`(N,)` numbers of `count` boxes with equally many points, by cutting the longest sides."""
    if not isinstance(count, Integral) or not 2 <= count <= len(points):
        raise ValueError(
            f"blocks must be a whole number from 2 to the {len(points)} rows, not {count!r}. For "
            "blocks of a given length, use block_size."
        )
    order = np.arange(len(points))
    edges = np.array([0, count])  # each box so far stands for a range of the final blocks
    while True:
        starts = edges * len(points) // count
        boxes = np.repeat(np.arange(len(edges) - 1), np.diff(starts))
        if len(edges) > count:
            return boxes[np.argsort(order)]
        placed = points[order]
        sides = np.maximum.reduceat(placed, starts[:-1]) - np.minimum.reduceat(placed, starts[:-1])
        along = placed[np.arange(len(placed)), sides.argmax(axis=1)[boxes]]
        order = order[np.lexsort((along, boxes))]
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)


def given_splits(folds: Any, size: int) -> list[Split]:
    """The caller's folds over `size` rows, in any form of `cross_validate` but a splitter."""
    if isinstance(folds, str | bytes | dict) or not isinstance(folds, Iterable):
        raise TypeError(f"{_FORMS}, not {folds!r}.")
    items = _array(folds) if hasattr(folds, "shape") else list(folds)
    if not np.iterable(items) or not len(items):
        raise ValueError(f"{_FORMS}, but it holds none.")
    if not _is_collection(items[0]):
        items = list(_labelled(_array(items), size))
    return [_split(item, size, f"Fold {number}") for number, item in enumerate(items)]


def _labelled(labels: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """The mask of each label, in sorted order. Booleans are the mask of a single fold."""
    if labels.shape != (size,):
        raise ValueError(
            f"folds has {len(labels)} labels, but the model has {size} rows. For the row indices "
            "of a single fold, pass [indices]."
        )
    if labels.dtype == bool:
        yield labels
        return
    if labels.dtype.kind in "if":
        has_fold = labels >= 0
    else:
        has_fold = ~np.vectorize(_is_missing, otypes=[bool])(labels)
    if not has_fold.any():
        raise ValueError("Every label in folds is negative or missing, so no row is held out.")
    yield from (labels == label for label in np.unique(labels[has_fold]))


def _split(fold: Any, size: int, name: str) -> Split:
    if _is_collection(fold) and len(fold) == 2 and all(map(_is_collection, fold)):
        train, test = (_mask(part, size, name) for part in fold)
    else:
        test = _mask(fold, size, name)
        train = ~test
    if not test.any():
        raise ValueError(f"{name} holds out no row. Drop it.")
    if not train.any():
        raise ValueError(f"{name} leaves no row to predict from. Hold out fewer.")
    if (both := np.flatnonzero(train & test)).size:
        raise ValueError(f"{name} has row {both[0]} in both its training and its test part.")
    return Split(np.flatnonzero(train), np.flatnonzero(test))


def _mask(rows: Any, size: int, name: str) -> np.ndarray:
    rows = _array(sorted(rows) if isinstance(rows, set) else rows)
    if rows.dtype == bool and rows.shape == (size,):
        return rows
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be a vector of row indices or a boolean mask of shape ({size},), but is "
            f"{rows.dtype} of shape {rows.shape}."
        )
    if (outside := rows[(rows < 0) | (rows >= size)]).size:
        raise ValueError(f"{name} has the index {outside[0]}, but the rows are 0 to {size - 1}.")
    counts = np.bincount(rows.astype(np.int64), minlength=size)
    if counts.max() > 1:
        raise ValueError(
            f"{name} repeats row {counts.argmax()}. List each row once; a mask must be boolean."
        )
    return counts > 0


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if torch.is_tensor(values) else np.asarray(values)


def _is_collection(value: Any) -> bool:
    is_list = isinstance(value, Sequence | set) and not isinstance(value, str | bytes)
    return is_list or getattr(value, "ndim", 0) > 0


def _is_missing(label: Any) -> bool:
    return label is None or (isinstance(label, float) and math.isnan(label))
