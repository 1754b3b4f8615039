"""Posterior covariances between test points, from their local kriging weights.

Let `w_a` be the weights of point `a` on its conditioning set, as a functional of the data, and
`k_a` its covariances with the data. The errors of these local predictors have the covariance

    k(a, b) − w_aᵀ k_b − k_aᵀ w_b + w_aᵀ A w_b,

which is positive semi-definite, and needs only the blocks between the two sets. It exceeds the
exact one by the covariance of the differences between local and exact predictions, which the draws
measure and which is at most the geometric mean of the two points' excesses.
"""

from typing import NamedTuple

import numpy as np

from .._h2.covers import Members, sum_covers
from .._h2.evaluator import runs_of
from .._h2.partition import ranges
from .._h2.store import MOST_SLACK, SLACK_STEP, add_noise
from .._native.compile import compiled
from .._native.registers import (
    WIDTH,
    add,
    add_flipped,
    add_product,
    load,
    new_tiles,
    store,
    subtract,
    zero,
)
from .._native.types import Floats, Ints
from .kriging import NUM_DRAWS, PATIENCE, PREFERENCE, ROUNDING, LocalKriging, Query, Settled

# The error allowed to each block, per unit of tolerance, as a share of the two deviations' product.
# Some thousand blocks add theirs with random signs, and few come near the limit.
PAIR_ERROR = 0.1
_BLOCK_SECONDS, _PRODUCT_SECONDS = 2e-7, 1.5e-8  # to get a block, and to multiply two tiles
_TASK = 4e-3  # seconds


class JointKriging(NamedTuple):
    """What the local predictors explain of the prior covariance, for any two derivatives.

    Attributes:
        own: `(M, J, J)` of each point with itself.
        pairs: `(P, J, J)`.
        misses: `(M, J, NUM_DRAWS)` local less exact predictions of the draws.
        sets: `(M,)` numbers that are equal for the points of one conditioning set.
    """

    own: Floats
    pairs: Floats
    misses: Floats
    sets: Ints


class _Predictors(NamedTuple):
    """The sets of all points, their batches, and the batches' weights.

    Attributes:
        edges, clusters: As in `Members`.
        influence: For each member, the largest norm of a point's weights on it over its deviation.
        deviation: `(sets,)` the least of its points'.
        owners, offsets: `(B,)` each batch's set, and its first tile in `white` and `weights`.
    """

    edges: Ints
    clusters: Ints
    influence: Floats
    deviation: Floats
    boxes: Floats
    is_tabulated: np.ndarray
    owners: Ints
    offsets: Ints
    points: Floats
    white: Floats
    weights: Floats


def joint_kriging(
    kriging: LocalKriging, query: Query, pairs: Ints, num_solves: int
) -> JointKriging | None:
    """For `(P, 2)` pairs of the query's points; `None` if that many solves are the better way."""
    found: list[Settled] = []
    kriging.settle(query, lambda part: found.append(part) if part.is_accepted.any() else None)
    size, count = len(query.points), kriging.code.num_derivatives(query.order)
    if sum(part.is_accepted.sum() for part in found) < size or not found:
        return None
    found.sort(key=lambda part: part.batches.rows[part.is_accepted][0])
    own, misses = np.empty((size, count, count)), np.empty((size, count, NUM_DRAWS))
    places, first = np.empty(size, np.int64), 0  # in the batches of all parts
    for part in found:
        rows, is_accepted = part.batches.rows[part.is_accepted], part.is_accepted
        own[rows], misses[rows] = part.weights.explained[is_accepted], part.misses[is_accepted]
        places[rows] = first + np.flatnonzero(is_accepted)
        first += is_accepted.size
    predictors = _gathered(found, query)
    once, each = query.solve_seconds
    budget = PATIENCE + once + PREFERENCE * each * num_solves
    error = PAIR_ERROR * kriging.code.request.options.tolerance / query.strictness
    values = _between(kriging, predictors, places[pairs], query.order, error, budget)
    sets = predictors.owners[places // WIDTH]
    return None if values is None else JointKriging(own, values, misses, sets)


def _gathered(found: list[Settled], query: Query) -> _Predictors:
    def joined(name: str, parts: list) -> np.ndarray:  # type: ignore[type-arg]
        return np.concatenate([getattr(part, name) for part in parts])

    sizes = np.concatenate([np.diff(part.factors.members.edges) for part in found])
    owners = np.repeat(
        np.arange(len(sizes)), np.concatenate([np.diff(p.batches.edges) for p in found])
    )
    counts = found[0].misses.shape[2] * sizes[owners]
    tiles = [part.weights for part in found]
    predictors = _Predictors(
        np.append(0, np.cumsum(sizes)),
        joined("clusters", [part.factors.members for part in found]),
        np.zeros(sizes.sum()),
        np.full(len(sizes), np.inf),
        joined("boxes", found),
        joined("is_tabulated", found),
        owners,
        np.cumsum(counts) - counts,
        np.concatenate([part.batches.tiles(query.points) for part in found]),
        joined("white", tiles),
        joined("weights", tiles),
    )
    variances, explained = joined("variances", found), joined("explained", tiles)[..., 0, 0]
    deviations = np.sqrt(np.maximum(variances, ROUNDING * explained + 1e-300))
    _weigh(predictors, np.where(joined("is_accepted", found), deviations, np.inf))
    return predictors


def _between(
    kriging: LocalKriging,
    predictors: _Predictors,
    places: Ints,
    order: int,
    error: float,
    budget: float,
) -> Floats | None:
    """`(P, J, J)` for `(P, 2)` places in the batches, unless that takes over `budget` seconds."""
    code, count = kriging.code, kriging.code.num_derivatives(order)
    is_swapped = places[:, 0] > places[:, 1]
    batches, columns = np.divmod(np.sort(places, axis=1), WIDTH)
    total, owners = len(predictors.owners), predictors.owners
    # Pairs of batches, each once, and in runs that share their two sets.
    keys, which = np.unique(batches[:, 0] * total + batches[:, 1], return_inverse=True)
    distinct = np.column_stack(np.divmod(keys, total))
    ranks = np.argsort(owners[distinct] @ [total, 1], kind="stable")
    distinct, which = distinct[ranks], np.argsort(ranks)[which]
    starts = np.flatnonzero(np.diff(owners[distinct] @ [total, 1], prepend=-1))
    edges, sets = np.append(starts, len(distinct)), owners[distinct[starts]]
    sizes = np.diff(predictors.edges)[sets]
    blocks = np.where(sets[:, 0] == sets[:, 1], count * sizes[:, 0] / WIDTH, sizes.prod(axis=1))
    each = _BLOCK_SECONDS * code.request.kernel.traits.cost
    seconds = blocks * (each + _PRODUCT_SECONDS * count * np.diff(edges))
    if seconds.sum() > budget:
        return None
    code.announce(seconds.sum(), len(np.unique(places)))
    out = np.empty((len(places), count, count))
    by_batches = np.argsort(which, kind="stable")
    bounds = np.searchsorted(which[by_batches], edges)

    def fill(run: slice) -> None:
        first, rows = edges[run.start], by_batches[bounds[run.start] : bounds[run.stop]]
        own = distinct[first : edges[run.stop]], edges[run.start : run.stop + 1] - first
        tiles = _tiles(kriging, predictors, sets[run], *own, order, error)
        out[rows] = tiles[which[rows] - first, :, :, columns[rows, 0], columns[rows, 1]]

    code.evaluator.run("Covariances", fill, runs_of(seconds, _TASK))
    out[is_swapped] = out[is_swapped].swapaxes(1, 2)
    return out


def _tiles(
    kriging: LocalKriging,
    predictors: _Predictors,
    sets: Ints,
    batches: Ints,
    edges: Ints,
    order: int,
    error: float,
) -> Floats:
    """`(n, J, J, 8, 8)` for `(n, 2)` batches; those from `edges[s]` on have the two `sets[s]`."""
    code, source = kriging.code, kriging.sets.source
    pairs, slack = _member_pairs(predictors, sets, error / source.limit)
    blocks, references = source.blocks(pairs, slack)
    noise = code.parents, source.rotations, kriging.sets.noise
    add_noise(code.clusters.tree, *noise, pairs, references, blocks)

    # Each side's points against the other side's set.
    is_apart = sets[:, 0] != sets[:, 1]
    near, far = sets[is_apart].ravel(), sets[is_apart, ::-1].ravel()
    sizes = np.diff(predictors.edges)[far]
    chosen = ranges(predictors.edges[far], sizes)
    scale = error * predictors.deviation[near] * predictors.is_tabulated[near]
    limits = np.repeat(scale, sizes) / (predictors.influence[chosen] + 1e-100)
    members = Members(np.append(0, np.cumsum(sizes)), predictors.clusters[chosen], limits)
    covers = code.covers(predictors.boxes[near], np.full(len(near), np.inf), members)
    lengths = np.diff(edges)
    owners = 2 * np.repeat(np.arange(is_apart.sum()), lengths[is_apart])[:, None] + np.arange(2)
    points = predictors.points[batches[np.repeat(is_apart, lengths)].ravel()]
    operands = points, owners.ravel(), order, kriging.sums.multipoles[:0]
    across = sum_covers(code.evaluator, covers, *operands, (source.multipoles, source.rotations))[1]

    out = new_tiles(len(batches), *[code.num_derivatives(order)] * 2)
    _contract(predictors, sets, batches, edges, blocks, references, across, out)
    return out


@compiled
def _weigh(predictors: _Predictors, deviations: Floats) -> None:
    """Fill in the influences and the sets' deviations from the `(B, 8)` points' own."""
    for b in range(len(deviations)):
        s = predictors.owners[b]
        for point in range(WIDTH):
            predictors.deviation[s] = min(predictors.deviation[s], deviations[b, point])
            for member in range(predictors.edges[s], predictors.edges[s + 1]):
                tile, squared = predictors.offsets[b] + member - predictors.edges[s], 0.0
                for row in range(WIDTH):
                    squared += predictors.weights[tile, row, point] ** 2
                own = np.sqrt(squared) / deviations[b, point]
                predictors.influence[member] = max(predictors.influence[member], own)


@compiled
def _member_pairs(predictors: _Predictors, sets: Ints, scale: float) -> tuple[Ints, Ints]:
    """All pairs of members of different sets, with the slack that their weights allow."""
    edges, total = predictors.edges, 0
    for s in range(len(sets)):
        g, h = sets[s, 0], sets[s, 1]
        total += (edges[g + 1] - edges[g]) * (edges[h + 1] - edges[h]) if g != h else 0
    pairs, slack = np.empty((total, 2), np.int64), np.empty(total, np.int64)
    total = 0
    for s in range(len(sets)):
        g, h = sets[s, 0], sets[s, 1]
        for u in range(edges[g], edges[g + 1] if g != h else 0):
            for v in range(edges[h], edges[h + 1]):
                allowed = scale / (predictors.influence[u] * predictors.influence[v] + 1e-100)
                power = np.floor(np.log2(allowed) / np.log2(SLACK_STEP))
                pairs[total, 0], pairs[total, 1] = predictors.clusters[u], predictors.clusters[v]
                slack[total] = min(max(power, -MOST_SLACK), MOST_SLACK)
                total += 1
    return pairs, slack


@compiled
def _contract(
    predictors: _Predictors,
    sets: Ints,
    batches: Ints,
    edges: Ints,
    blocks: Floats,
    references: Ints,
    across: Floats,
    out: Floats,
) -> None:
    """`k_aᵀ w_b + w_aᵀ (k_b − A w_b)`. Within one set, that is the product of the white tiles."""
    count, weights, sizes = out.shape[1], predictors.weights, np.diff(predictors.edges)
    reference = column = 0
    for s in range(len(sets)):
        height, width = sizes[sets[s, 0]], sizes[sets[s, 1]]
        is_apart = sets[s, 0] != sets[s, 1]
        for n in range(edges[s], edges[s + 1]):
            a, b = predictors.offsets[batches[n, 0]], predictors.offsets[batches[n, 1]]
            for j in range(count):
                right = predictors.weights if is_apart else predictors.white
                left, first = (across, column) if is_apart else (predictors.white, a)
                for i in range(count):
                    total = zero()
                    for v in range(width):
                        tile = load(right, b + j * width + v)
                        total = add_flipped(total, left, first + i * width + v, tile)
                    store(out, (n * count + i) * count + j, total)
                for u in range(height if is_apart else 0):
                    total = zero()
                    for v in range(width):
                        own, tile = (
                            references[reference + u * width + v],
                            load(weights, b + j * width + v),
                        )
                        if own & 1:
                            total = add_flipped(total, blocks, own >> 1, tile)
                        else:
                            total = add_product(total, blocks, own >> 1, tile)
                    rest = subtract(load(across, column + count * width + j * height + u), total)
                    for i in range(count):
                        own = (n * count + i) * count + j
                        part = add_flipped(zero(), weights, a + i * height + u, rest)
                        store(out, own, add(load(out, own), part))
            column += count * (height + width) * is_apart
        reference += height * width * is_apart
