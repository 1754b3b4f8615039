"""The points at which a cluster's interpolation of the kernel is tested."""

import numpy as np

from .._kernel.function import KernelFunction
from .._native.compile import compiled
from .._native.registers import WIDTH
from .._native.types import Floats, Ints
from .clusters import Clusters, tiles_of

# Errors are measured at distances of `(2ᵘ − 1) / 4` radii from a cluster's box, for u = 0 to 7,
# where their logarithm is nearly linear in u.
DISTANCES = (2.0 ** np.arange(8) - 1) / 4
# Probes are shifted by these arbitrary shares of a cluster's spread, one for each axis. On a
# lattice's plane of symmetry, a poor skeleton could interpolate a probe exactly.
_ASKEW = np.array([0.031, 0.047, 0.019, 0.059])
# A point within this share of the spread from an earlier skeleton point counts as its copy.
_APART = 0.02
# From this elongation of a kernel, a ridge along an axis can slip past the shifted probes.
_NARROW = 10.0
# Each shell halves the squared distance, so they reach from the data's diameter to 1 / 4,000 of it.
_SHELLS = 24
# For points outside the data's box, they go on to eight diameters. That covers all offsets from the
# data to points within this many radii of the box on every axis.
_SHELLS_OUTSIDE, REACH_OUTSIDE = 6, 7.0
# Random offsets on each shell, and rounds of the search. A round narrows the search to a sixth.
_SAMPLES, _CLIMBS = 256, 3
# A ridge is this many times as rough as the kernel is along the axes. Rounding the axis scales can
# explain a factor of two.
_RIDGE = 3.0


def find_ridges(clusters: Clusters, kernel: KernelFunction, outside: bool) -> Floats:
    """`(n, d)` offsets, in the tree's units, at which probes on the axes would miss the kernel.

    Such are the ridges of rotated terms and the peaks of periodic factors. On each of some shells
    around the origin, a random search finds the offset with the largest second differences. The
    offsets ascend in length, and each is rougher than all longer ones.
    """
    tree, dimension = clusters.tree, clusters.dimension
    has_ridges = kernel.traits.has_ridges or kernel.traits.elongation > _NARROW
    if not has_ridges or not tree.radius[0]:
        return np.zeros((0, dimension))
    generator = np.random.default_rng(0)
    shells = np.arange(_SHELLS + outside * kernel.traits.is_stationary * _SHELLS_OUTSIDE)
    radii = 2 * tree.radius[0] * np.exp2((shells - _SHELLS) / 2)[:, None, None]
    # Two samples in three move along one axis only, as the peaks of a periodic factor lie there.
    moves = np.resize(np.eye(dimension), (_SAMPLES, dimension))
    moves[: _SAMPLES // 3] = 1.0
    offsets = moves * generator.normal(size=moves.shape)
    offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
    offsets = radii * offsets * np.exp2(generator.random((_SAMPLES, 1)) / 2)
    for climb in range(1, _CLIMBS + 1):
        offsets, scores = _roughness(clusters, kernel, offsets, radii)
        best, score = offsets[shells, scores.argmax(axis=1), None], scores.max(axis=1)
        offsets = best + radii * moves * generator.normal(size=moves.shape) / 6**climb
        offsets[:, 0] = best[:, 0]
        lengths = np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-300
        offsets *= lengths.clip(radii, np.sqrt(2) * radii) / lengths
    axes = radii * (np.eye(dimension) + _ASKEW[:dimension] * (1 - np.eye(dimension)))
    on_axes = _roughness(clusters, kernel, axes, radii)[1].max(axis=1)
    score *= score > _RIDGE * on_axes
    later = np.append(np.maximum.accumulate(score[::-1])[-2::-1], 0.0)
    found = best[score > later, 0]
    return found[np.argsort(np.linalg.norm(found, axis=1))]


def _roughness(
    clusters: Clusters, kernel: KernelFunction, offsets: Floats, radii: Floats
) -> tuple[Floats, Floats]:
    """`(shells, n, d)` offsets, cut to where the kernel is defined, and its second differences."""
    low, high = clusters.tree.low[0], clusters.tree.high[0]
    room = np.inf if kernel.traits.is_stationary else high - low
    offsets = offsets.clip(-0.75 * room, 0.75 * room)
    steps = np.minimum(radii / 4, room / 8)[..., None] * np.eye(len(low))
    stencil = np.concatenate([steps[:, :, :1] * 0, steps, -steps], axis=2)
    middle, halves = (low + high) / 2, offsets[:, :, None] / 2
    left, right = (
        _as_points(clusters, side.reshape(-1, *side.shape[2:]), clusters.points[0])
        for side in (middle - halves, middle + halves + stencil)
    )
    values = kernel.blocks(left, right).reshape(*offsets.shape[:2], -1)
    ahead, behind = np.split(values[..., 1:] - values[..., :1], 2, axis=2)
    return offsets, np.abs(ahead + behind).sum(axis=2)


def _as_points(clusters: Clusters, coordinates: Floats, template: Floats) -> Floats:
    """Inputs of the kernel; the columns that the tree ignores come from the template."""
    used = clusters.axis_scales > 0
    out = np.broadcast_to(template, (*coordinates.shape[:-1], len(used))).copy()
    out[..., used] = coordinates / clusters.axis_scales[used]
    return out


def place_probes(
    clusters: Clusters, chosen: Ints, ridges: Floats, is_stationary: bool, outside: bool
) -> tuple[Floats, np.ndarray]:
    """`(n × distances, d, 8)` probes around `(n,)` clusters, and `(n, distances, 8)` validity.

    The probes at distance zero are points of the cluster that its skeletons leave out, so that a
    peak narrower than the skeleton's spacing cannot hide. The others lie beyond the faces of the
    cluster's box, opposite its own points, since the rest of the box may be empty. Two of them
    follow any ridge. A probe outside the data's box is not valid, unless the kernel is stationary
    and the probe follows a ridge, or is asked for by `outside`.
    """
    tree, skeletons = clusters.tree, clusters.skeletons
    low, high = tree.low[chosen, None, None], tree.high[chosen, None, None]
    axis, side = np.arange(WIDTH) // 2 % clusters.dimension, np.tile([1, -1], WIDTH // 2)
    full = skeletons.first[chosen + 1] - 1
    first = clusters.skeleton_points[skeletons.point_start[full]].mT
    ends = skeletons.point_start[full], skeletons.point_start[full] + skeletons.size[full]
    last = _late_points(
        clusters.skeleton_points, clusters.axis_scales, *ends, _APART * tree.spread[chosen]
    )
    used = clusters.axis_scales > 0
    own = np.concatenate([first, last], axis=1)[..., used] * clusters.axis_scales[used]

    def outermost(points: Floats) -> Floats:
        """`(n, 1, 8, d)`, towards each probe's face."""
        best = (points[:, :, axis] * side).argmax(axis=1)
        return np.take_along_axis(points, best[..., None], axis=1)[:, None]

    # The first skeleton points are the outliers, and the last ones lie where points are dense.
    is_dense = (np.arange(len(DISTANCES)) % 2 == 0)[:, None, None]
    feet = np.where(is_dense, outermost(own[:, WIDTH:]), outermost(own))
    feet[:, :, 2 * clusters.dimension :] = (low + high) / 2
    feet += _ASKEW[: clusters.dimension] * tree.spread[chosen, None, None, None]
    steps = tree.radius[chosen, None, None, None] * DISTANCES[:, None, None]
    beyond = np.where(side[:, None] > 0, high + steps, low - steps)
    placed = np.where(axis[:, None] == np.arange(clusters.dimension), beyond, feet.clip(low, high))
    is_free = np.full(placed.shape[:3], outside and is_stationary)
    if len(ridges):
        lengths = np.linalg.norm(ridges, axis=1)
        nearest = np.searchsorted(lengths, steps[..., 0])
        offsets = ridges.take(nearest, axis=0, mode="clip") * side[:2, None]
        starts = np.einsum("nusd,nkd->nusk", offsets, own).argmax(axis=3)
        on_ridge = own[np.arange(len(own))[:, None, None], starts] + offsets
        # Errors are interpolated between distances, so the last ridge serves the next one too. One
        # that spans the data may go on for ever.
        has_ridge = (steps[..., 0] < 3 * lengths[-1]) | (lengths[-1] > tree.radius[0])
        placed[:, :, -2:] = np.where(has_ridge[..., None], on_ridge, placed[:, :, -2:])
        is_free[:, :, -2:] |= has_ridge & is_stationary
    inside = np.where(is_free[..., None], placed, placed.clip(tree.low[0], tree.high[0]))
    valid = (inside == placed).all(axis=3)
    valid[:, 0] = True
    probes = _as_points(clusters, inside, last[:, None])
    probes[:, 0] = last
    return tiles_of(probes.reshape(-1, len(used))), valid


@compiled
def _late_points(points: Floats, scales: Floats, starts: Ints, stops: Ints, gaps: Floats) -> Floats:
    """`(n, 8, d)` late points of each range of tiles, two of which are no copies of earlier ones.

    A skeleton interpolates copies of its own points exactly, so those say nothing of its error.
    """
    out = np.empty((len(starts), WIDTH, len(scales)))
    for n in range(len(starts)):
        end, found = WIDTH * stops[n], 0
        chosen = np.arange(end - 1, end - 1 - WIDTH, -1)
        for i in range(end - 1, WIDTH * starts[n], -1):
            j = WIDTH * starts[n]
            while j < i and _squared_distance(points, scales, i, j) > gaps[n] ** 2:
                j += 1
            if (
                j == i
            ):  # it moves to the front, and the earliest skeleton point drops out if it is new
                for k in range(min(end - 1 - i, WIDTH - 1), found, -1):
                    chosen[k] = chosen[k - 1]
                chosen[found] = i
                found += 1
                if found == 2:
                    break
        for k in range(WIDTH):
            for axis in range(len(scales)):
                out[n, k, axis] = points[chosen[k] // WIDTH, axis, chosen[k] % WIDTH]
    return out


@compiled
def _squared_distance(points: Floats, scales: Floats, i: int, j: int) -> float:
    total = 0.0
    for axis in range(len(scales)):
        step = points[i // WIDTH, axis, i % WIDTH] - points[j // WIDTH, axis, j % WIDTH]
        total += (scales[axis] * step) ** 2
    return total
