"""What a kernel makes of the clusters: how well each rule does, and where only noise is left."""

from typing import NamedTuple

import numpy as np

from .._kernel.function import KernelFunction
from .._kernel.tiled import kernel_tiles
from .._native.compile import compiled, inlined
from .._native.registers import WIDTH, add_product, load, new_tiles, store, subtract, zero
from .._native.threads import parallel_map, spans
from .._native.types import Floats, Ints
from .basis import Clusters
from .partition import ranges
from .probes import DISTANCES, find_ridges, place_probes
from .skeletons import Rules
from .tree import box_distance

# A larger fall of the logarithm, from one distance to the next, is no power law. It is the tail of
# a narrow kernel, and comes late in that interval. Interpolation alone gains at most 3¹⁰.
_STEEPEST = 12.0
_BATCH = 256  # clusters measured at once
_NEGLIGIBLE = 1e-17  # of the largest value; errors stop there, as rounding does


class Survey(NamedTuple):
    """The clusters as `choose_rules` sees them. Further leaves, of test points, may follow.

    Attributes:
        child, count, low, high, radius: As in `Tree`.
        first, top, size: As in `Rules`.
        errors: `(rules, distances)` logarithm of the root mean square error of a kernel value.
    """

    child: Ints
    count: Ints  # type: ignore[assignment]  # nobody needs the tuple's method
    low: Floats
    high: Floats
    radius: Floats
    first: Ints
    top: Ints
    size: Ints
    errors: np.ndarray


class Blocks(NamedTuple):
    """A survey, with `quiet_radii` of the same kernel and the limit on a block that it is for."""

    survey: Survey
    quiet: Floats
    limit: float


def survey_rules(clusters: Clusters, kernel: KernelFunction) -> Survey:
    tree, rules = clusters.tree, clusters.rules
    errors = _rule_errors(clusters, kernel, np.flatnonzero(tree.child >= 0), slice(None))
    is_exact = tree.count <= WIDTH * rules.size[rules.top]
    errors[rules.top[is_exact]] = -np.inf
    shape = tree.child, tree.count, tree.low, tree.high, tree.radius
    return Survey(*shape, rules.first, rules.top, rules.size, errors)


def error_growth(clusters: Clusters, kernel: KernelFunction, survey: Survey, limit: float) -> float:
    """By what factor the rules that were within `limit` err more for this kernel, on a sample."""
    parents = np.flatnonzero(survey.child >= 0)
    if not len(parents):
        return 1.0
    # Evenly in the logarithm of their number, and so about evenly over the levels.
    sample = parents[np.unique(np.geomspace(1, len(parents), _BATCH).astype(np.int64)) - 1]
    rules = ranges(survey.first[sample], survey.top[sample] + 1 - survey.first[sample])
    counts = survey.count[np.searchsorted(survey.first, rules, "right") - 1, None]
    before = np.exp(survey.errors[rules].astype(float)) * counts / limit
    now = np.exp(_rule_errors(clusters, kernel, sample, rules).astype(float)) * counts / limit
    used = (before > 0) & (before <= 1)
    growth = np.sqrt((1 + np.square(now[used]).sum()) / (1 + np.square(before[used]).sum()))
    return clusters.shard.ranks.decide(float(growth))


def _rule_errors(
    clusters: Clusters, kernel: KernelFunction, parents: Ints, wanted: Ints | slice
) -> np.ndarray:
    """Interpolate the kernel's columns at eight probes per distance, around these parents.

    Returns the `wanted` rows of `Survey.errors`.
    """
    rules, shard = clusters.rules, clusters.shard
    errors = np.full((len(rules.size), len(DISTANCES)), np.inf, np.float32)
    ridges = find_ridges(clusters, kernel)
    is_own = shard.answers_for(parents)
    others, parents = parents[~is_own], parents[is_own]
    errors[ranges(rules.first[others], rules.first[others + 1] - rules.first[others])] = 0.0

    def measure(batch: slice) -> None:
        chosen = parents[batch]
        full = rules.first[chosen + 1] - 1
        probes, valid = place_probes(clusters, chosen, ridges, kernel.traits.is_stationary)
        sizes = rules.size[full]
        own = clusters.sites[ranges(rules.site[full], sizes)]
        widths = np.repeat(sizes, len(DISTANCES))
        rows = ranges(np.repeat(np.cumsum(sizes) - sizes, len(DISTANCES)), widths)
        columns = np.repeat(np.arange(len(widths)), widths)
        values = new_tiles(len(rows))
        kernel_tiles(kernel, np.concatenate([own, probes]), rows, len(own) + columns, values)
        _measure(rules, chosen, values, valid, errors)

    parallel_map(measure, spans(len(parents), _BATCH), parallel=kernel.releases_gil)
    return shard.ranks.sum(errors[wanted])


@compiled
def _measure(
    rules: Rules, chosen: Ints, values: Floats, valid: np.ndarray, errors: np.ndarray
) -> None:
    """A rule's error is taken at the sites that the next rule adds: the worst ones."""
    residual = np.empty((1, WIDTH, WIDTH))
    squares = np.empty(WIDTH)
    offset = 0
    for n in range(len(chosen)):
        first, full = rules.first[chosen[n]], rules.first[chosen[n] + 1] - 1
        for distance in range(len(DISTANCES)):
            worst = 1e-300
            for i in range(WIDTH):
                worst = max(worst, (_NEGLIGIBLE * values[offset, 0, i]) ** 2)
            for rule in range(full - 1, first - 1, -1):
                size = rules.size[rule]
                for j in range(WIDTH):
                    squares[j] = 0.0
                for added in range(rules.size[rule + 1] - size):
                    total = zero()
                    for j in range(size):
                        link = rules.link[rule] + added * size + j
                        total = add_product(total, rules.links, link, load(values, offset + j))
                    store(residual, 0, subtract(load(values, offset + size + added), total))
                    for i in range(WIDTH):
                        for j in range(WIDTH):
                            squares[j] += residual[0, i, j] ** 2
                seen = False
                for j in range(WIDTH):
                    if valid[n, distance, j]:
                        seen = True
                        worst = max(worst, squares[j] / (WIDTH * (rules.size[rule + 1] - size)))
                errors[rule, distance] = np.log(worst) / 2 if seen else errors[rule, distance - 1]
            offset += rules.size[full]
        for rule in range(first, full):
            for distance in range(len(DISTANCES) - 2, -1, -1):
                errors[rule, distance] = max(errors[rule, distance], errors[rule, distance + 1])


@inlined
def _least_rule(survey: Survey, v: int, distance: float, allowed: float) -> int:
    """`v`'s smallest rule whose logarithmic error at that distance is allowed, or -1."""
    last = len(DISTANCES) - 1
    u = min(np.log2(1 + 4 * distance / survey.radius[v]), last) if survey.radius[v] > 0 else 0.0
    nearer = min(int(u), last - 1)
    share = u - nearer if nearer else u * u  # beside the box, a narrow kernel falls off late
    for rule in range(survey.first[v], survey.top[v] + 1):
        error = survey.errors[rule, nearer]
        if np.isfinite(error):
            error += share * max(survey.errors[rule, nearer + 1] - error, -_STEEPEST)
        if error <= allowed:
            return rule
    return -1


@compiled
def choose_rules(survey: Survey, pairs: Ints, limit: float) -> Ints:
    """For `(n, 2)` clusters, the rules that give their block within `limit` in Frobenius' norm.

    -1 marks the side to be split, if no rule will do. Both are -2 if the block is negligible.
    """
    out = np.empty(pairs.shape, np.int64)
    for n in range(len(pairs)):
        a, b = pairs[n, 0], pairs[n, 1]
        distance = box_distance(survey.low, survey.high, a, b)
        allowed = np.log(limit / np.sqrt(1.0 * survey.count[a] * survey.count[b]))
        left = _least_rule(survey, a, distance, allowed)
        right = _least_rule(survey, b, distance, allowed)
        if left == survey.first[a] or right == survey.first[b]:
            left = right = -2
        elif left < 0 and right < 0:
            if survey.radius[a] >= survey.radius[b]:
                right = 0
            else:
                left = 0
        out[n, 0], out[n, 1] = left, right
    return out
