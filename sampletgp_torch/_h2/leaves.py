"""Test points as further leaves of the clusters, eight to a leaf."""

from dataclasses import replace

import numpy as np

from .._native.registers import WIDTH
from .._native.types import Floats
from .admissibility import Survey
from .basis import Basis, coordinates_of, tiles_of
from .evaluator import Layout, Stream


def with_leaves(
    basis: Basis, survey: Survey, stream: Stream, points: Floats, strictness: int = 1
) -> tuple[Survey, Stream]:
    """With `(8 n, d)` points as `n` more leaves, each with an empty rule and an exact one.

    Args:
        strictness: How much tighter than the limit their blocks are.
    """
    coordinates = coordinates_of(points, basis.clusters.axis_scales)
    boxes = coordinates.reshape(-1, WIDTH, coordinates.shape[1])
    count = len(boxes)
    empty = len(survey.size) + 2 * np.arange(count)
    sizes = np.tile([0, 1], count)
    errors = np.empty((2 * count, survey.errors.shape[1]), np.float32)
    errors[0::2] = np.inf
    errors[1::2] = -np.inf
    more = Survey(
        child=np.full(count, -1),
        count=np.full(count, WIDTH * strictness**2),  # `choose_rules` shares the limit among them
        low=boxes.min(axis=1),
        high=boxes.max(axis=1),
        radius=np.zeros(count),
        first=empty + 2,
        top=empty + 1,
        size=sizes,
        errors=errors,
    )
    identity = np.full(2 * count, basis.clusters.rules.num_charges - 1)
    layout = Layout(sizes, len(stream.sites) + np.arange(2 * count) // 2, identity)
    return Survey(*map(np.concatenate, zip(survey, more, strict=True))), replace(
        stream,
        sites=np.concatenate([stream.sites, tiles_of(points)]),
        layout=Layout(*map(np.concatenate, zip(stream.layout, layout, strict=True))),
    )
