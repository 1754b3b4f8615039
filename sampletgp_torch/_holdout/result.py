"""What `cross_validate` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# `print` lists the folds only if there are at most this many, so that the table fits a screen.
_MOST_PRINTED = 10


class HeldOut(NamedTuple):
    """One fold: its `(n,)` rows, and `(*batch, n)` values at them.

    Attributes:
        targets: NaN where missing; such a row is predicted, but not scored.
        scores: Point by point, by name.
    """

    rows: Tensor
    targets: Tensor
    mean: Tensor
    variance: Tensor
    scores: dict[str, Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Held-out predictions and their scores. Each score is an attribute too, such as `.rmse`.

    Attributes:
        mean, variance: `(*batch, N)` of each target, noise included; NaN at a row in no fold. A
            row in several folds has the moments of the mixture of their predictions.
        scores: `(*batch,)` by name, over all held-out predictions.
        fold_scores: `(*batch, folds)` by name.
        folds: The rows that each fold held out.

    With `(*batch, N, T)` targets, `mean` and `variance` are so too, and scores are `(*batch, T)`.
    """

    mean: Tensor
    variance: Tensor
    scores: dict[str, Tensor]
    fold_scores: dict[str, Tensor]
    folds: tuple[Tensor, ...]
    _has_columns: bool = False

    @classmethod
    def of(cls, folds: list[HeldOut], size: int, has_columns: bool = False) -> "CrossValidation":
        """With `has_columns`, the outputs are the last batch dimension of the folds."""
        rows = torch.cat([fold.rows for fold in folds])

        def average(parts: list[Tensor]) -> Tensor:
            values = torch.cat(parts, dim=-1)
            places = rows.to(values.device)
            total = values.new_zeros(*values.shape[:-1], size).index_add(-1, places, values)
            return total / places.bincount(minlength=size)

        mean = average([fold.mean for fold in folds])
        variance = average([f.variance + (f.mean - mean[..., f.rows]).square() for f in folds])
        scores = _scores(folds)
        each = [_scores([fold]) for fold in folds]
        by_fold = {name: torch.stack([own[name] for own in each], dim=-1) for name in scores}
        moments = (mean.mT, variance.mT) if has_columns else (mean, variance)
        return cls(*moments, scores, by_fold, tuple(fold.rows for fold in folds), has_columns)

    def __getattr__(self, name: str) -> Tensor:
        scores = vars(self).get("scores", {})
        if name not in scores:
            raise AttributeError(f"There is no {name!r}; the scores are {', '.join(scores)}.")
        return scores[name]

    def __repr__(self) -> str:
        def line(label: object, count: object, cells: list[str]) -> str:
            return f"{label!s:<5}{count!s:>9}" + "".join(f"{cell:>12}" for cell in cells)

        sizes = [len(rows) for rows in self.folds]
        held_out = len(torch.cat(self.folds).unique())
        *batch_shape, size = (self.mean.mT if self._has_columns else self.mean).shape
        lines = [f"Cross-validation: {held_out:,} of {size:,} rows held out"]
        kind = "output" if self._has_columns and len(batch_shape) == 1 else "batch element"
        for place in np.ndindex(*batch_shape):
            lines += [f"{kind} {list(place)}"] if place else []
            lines.append(line("fold", "rows", list(self.scores)))
            for fold, count in enumerate(sizes if len(sizes) <= _MOST_PRINTED else []):
                cells = [f"{score[place][fold]:.4g}" for score in self.fold_scores.values()]
                lines.append(line(fold, f"{count:,}", cells))
            cells = [f"{score[place]:.4g}" for score in self.scores.values()]
            lines.append(line("all", f"{sum(sizes):,}", cells))
        return "\n".join(lines)


def _scores(folds: list[HeldOut]) -> dict[str, Tensor]:
    """`(*batch,)` averages over the observed targets of these folds."""
    observed = ~torch.cat([fold.targets for fold in folds], dim=-1).isnan()

    def average(parts: list[Tensor]) -> Tensor:
        return torch.where(observed, torch.cat(parts, dim=-1), 0).sum(-1) / observed.sum(-1)

    rmse = average([(fold.targets - fold.mean).square() for fold in folds]).sqrt()
    others = {name: average([fold.scores[name] for fold in folds]) for name in folds[0].scores}
    return {"rmse": rmse, **others}
