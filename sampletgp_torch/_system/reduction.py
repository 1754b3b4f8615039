"""From a request to what a solver compresses of it, without factoring anything."""

from typing import NamedTuple

from torch import Tensor

from .._native.types import Floats
from .frames import frame_for, in_frame, rotated
from .lowrank import compressed_part, features_of, is_split, unsplit
from .lowrank.kernel import Features
from .request import Request


class Reduction(NamedTuple):
    """The steps that `Cache.factor` takes for a prediction.

    Attributes:
        request: For the compressed part; `None` if there is none.
        features: Of the low-rank terms that are split off, if any.
        columns: The inputs that are left for the rest of such a sum.
        frame: The rotation of those, if any.
    """

    request: Request | None
    features: Features | None = None
    columns: list[int] | None = None
    frame: Floats | None = None

    @classmethod
    def of(cls, request: Request) -> "Reduction":
        features = features_of(request) if is_split(request) else None
        if features and features.rank > request.size:
            request, features = unsplit(request), None
        columns = request.kernel.columns if features else None  # type: ignore[attr-defined]
        rest = compressed_part(request)
        frame = frame_for(rest, None) if rest else None
        if rest is None or frame is None:
            return cls(rest, features, columns)
        return cls(in_frame(frame, rest), features, columns, frame)

    def reduce(self, points: Tensor) -> Tensor:
        """`(n, d)` points as the compressed part's kernel takes them."""
        points = points if self.columns is None else points[:, self.columns]
        if self.frame is None:
            return points
        assert self.request and self.request.kernel.rotatable
        return rotated(points, self.request.kernel.rotatable.columns, self.frame)
