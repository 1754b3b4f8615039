"""Checks of labels, counts and their sizes, which name the first bad row."""

import torch
from torch import Tensor


def is_count(values: Tensor) -> Tensor:
    return (values >= 0) & (values == values.round()) & values.isfinite()


def require_rows(name: str, expected: str, values: Tensor, is_good: Tensor) -> None:
    """Refuse the values unless all are good; both have the rows in their last dimension."""
    if bool(is_good.all()):
        return
    values, is_bad = torch.atleast_1d(values, ~is_good)
    first = tuple(is_bad.nonzero()[0].tolist())
    row = first[0] if values.shape[1:] == (1,) else first[-1]
    raise ValueError(
        f"{name} must be {expected}, but row {row} has {values[first].item():g} "
        f"({int(is_bad.sum())} of {is_bad.numel()} rows fail). Correct or drop those rows."
    )
