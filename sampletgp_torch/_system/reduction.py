"""From a request to what a solver compresses of it, without factoring anything."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernel.function import Rescaling
from .._native.types import Floats
from .frames import frame_for, in_frame, rotated
from .grouped import Grouping, grouping_for
from .lowrank import compressed_part, features_of, is_split, unsplit
from .lowrank.kernel import Features
from .request import Request
from .rescaled import rescaled, rescaling_for
from .separable import Separation, separation_for


class Reduction(NamedTuple):
    """The steps that `Cache.factor` takes for a prediction.

    Attributes:
        request: For the compressed part; `None` if there is none.
        features: Of the low-rank terms that are split off, if any.
        columns: The inputs that are left for the rest of such a sum.
        grouping: The grouped terms of that rest, if any. Their features come after the others.
        rescalings: Of what is then left.
        frame: The rotation of its inputs, if any.
        separation: Of its outputs, if they are separable and all have rows.
    """

    request: Request | None
    features: Features | None = None
    columns: list[int] | None = None
    grouping: Grouping | None = None
    rescalings: tuple[Rescaling, ...] = ()
    frame: Floats | None = None
    separation: Separation | None = None

    @classmethod
    def of(cls, request: Request) -> "Reduction":
        features = features_of(request) if is_split(request) else None
        if features and features.rank > request.size:
            request, features = unsplit(request), None
        columns = request.kernel.columns if features else None  # type: ignore[attr-defined]
        rest, grouping, rescalings = compressed_part(request), None, []
        if rest and (grouping := grouping_for(rest)):
            rest = grouping.rest_of(rest)
        while rest and (rescaling := rescaling_for(rest)):
            rest = rescaled(rest, rescaling)
            rescalings.append(rescaling)
        frame = frame_for(rest, None) if rest else None
        rest = rest if rest is None or frame is None else in_frame(frame, rest)
        separation = separation_for(rest) if rest else None
        outputs = rest.kernel.outputs if rest else None
        is_whole = separation and outputs and len(separation.present) == outputs.size
        steps = grouping, tuple(rescalings), frame, separation if is_whole else None
        return cls(rest, features, columns, *steps)

    @property
    def rank(self) -> int:
        """The number of all features."""
        return (self.features.rank if self.features else 0) + self.grouped_rank

    @property
    def grouped_rank(self) -> int:
        return sum(term.rank for term in self.grouping.terms) if self.grouping else 0

    def project(self, points: Floats, weights: Floats) -> Floats:
        """The transposed features at the request's own points, times `(N, k)` weights."""
        own = [self.features(points).T @ weights] if self.features else []
        return np.vstack([*own, self.grouping.project(weights)] if self.grouping else own)

    def select(self, points: Tensor) -> Tensor:
        """`(..., d)` points as the grouped terms take them."""
        return points if self.columns is None else points[..., self.columns]

    def reduce(self, points: Tensor) -> Tensor:
        """`(n, d)` points as the compressed part's kernel takes them."""
        if self.frame is None:
            return self.select(points)
        assert self.request and self.request.kernel.rotatable
        return rotated(self.select(points), self.request.kernel.rotatable.columns, self.frame)

    def factors(self, points: Tensor) -> Tensor | None:
        """`(n,)` that take the compressed part at `(n, d)` points to the model's units, if any."""
        out = None
        for rescaling in self.rescalings:
            scales = self.select(points)[:, rescaling.column]
            if rescaling.units is not None:
                scales = torch.from_numpy(rescaling.scales(self.select(points).detach().numpy()))
            out = scales if out is None else out * scales
        return out

    def scales(self, reduced: Floats) -> Floats:
        """`(n, 1)` the same factors, at reduced points."""
        out = np.ones((len(reduced), 1))
        for rescaling in self.rescalings:
            out[:, 0] *= rescaling.scales(reduced)
        return out
