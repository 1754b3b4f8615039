"""Test points as further leaves of the clusters, eight to a leaf."""

from dataclasses import replace

import numpy as np

from .._native.registers import WIDTH
from .._native.types import Floats
from .admissibility import ErrorTable
from .clusters import coordinates_of, tiles_of
from .evaluator import BlockEvaluator, SkeletonLayout
from .scaling import ScalingBasis


def with_leaves(
    basis: ScalingBasis,
    table: ErrorTable,
    evaluator: BlockEvaluator,
    points: Floats,
    strictness: int = 1,
) -> tuple[ErrorTable, BlockEvaluator]:
    """With `(8 n, d)` points as `n` more leaves, each with an empty skeleton and an exact one.

    Args:
        strictness: How much tighter than the limit their blocks are.
    """
    coordinates = coordinates_of(points, basis.clusters.axis_scales)
    boxes = coordinates.reshape(-1, WIDTH, coordinates.shape[1])
    count = len(boxes)
    empty = len(table.size) + 2 * np.arange(count)
    sizes = np.tile([0, 1], count)
    errors = np.empty((2 * count, table.errors.shape[1]), np.float32)
    errors[0::2] = np.inf
    errors[1::2] = -np.inf
    more = ErrorTable(
        child=np.full(count, -1),
        count=np.full(count, WIDTH * strictness**2),  # the limit is shared among that many
        low=boxes.min(axis=1),
        high=boxes.max(axis=1),
        radius=np.zeros(count),
        first=empty + 2,
        top=empty + 1,
        size=sizes,
        errors=errors,
    )
    identity = np.full(2 * count, basis.clusters.skeletons.num_multipoles - 1)
    layout = SkeletonLayout(
        sizes, len(evaluator.skeleton_points) + np.arange(2 * count) // 2, identity
    )
    return ErrorTable(*map(np.concatenate, zip(table, more, strict=True))), replace(
        evaluator,
        skeleton_points=np.concatenate([evaluator.skeleton_points, tiles_of(points)]),
        layout=SkeletonLayout(*map(np.concatenate, zip(evaluator.layout, layout, strict=True))),
    )
