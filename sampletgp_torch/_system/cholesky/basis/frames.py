"""The small matrices of each cluster, from its points or from its children's matrices.

A cluster has `p` orthonormal functions Π on its points that span the polynomials in order of
degree. The first `m` are its scaling functions Φ; the other `h = p − m` are its high functions H.
Its samplets Ψ complete Φ within the span of its children's scaling functions. At a leaf Π spans
everything, and Ψ is H. Functions are rows throughout.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._native.blas import copy, divide, gemm
from ...._native.compile import compiled
from ...._native.types import Floats, Ints

_DEPENDENT = 1e-13  # a polynomial this close to the span of the earlier ones adds nothing
_SWAP_GAIN = 1.1  # exchange a node while that grows the determinant by this factor


class Geometry(NamedTuple):
    """The points, boxes and sizes of a `ClusterTree`, and the `powers` of a `SampletTree`."""

    coordinates: Floats
    low: Floats
    high: Floats
    sizes: Ints
    powers: Ints


@compiled
def build_leaves(clusters: Ints, tree: Geometry, nodes: Ints, analysis: Floats) -> None:
    """Fill `analysis` for leaves whose `nodes` are their points."""
    for v in clusters:
        size = tree.sizes[v]
        moments = _polynomials(tree, v, nodes[v, :size])
        frame = _orthonormalize(moments, size, math.sqrt(size))
        analysis[v] = 0.0
        copy(frame, analysis[v, :size, :size])


@compiled
def build_parents(
    clusters: Ints, tree: Geometry, nodes: Ints, analysis: Floats, rotation: Floats, descent: Floats
) -> None:
    """Fill `nodes`, `analysis`, `rotation` and `descent` for clusters whose children are done."""
    sizes, p, h = tree.sizes, len(tree.powers), descent.shape[1]
    m = p - h
    for v in clusters:
        ranks = (min(sizes[2 * v], p), min(sizes[2 * v + 1], p))
        # The children interpolate our polynomials exactly, which gives the moments.
        on_scaling, on_rest = np.empty((p, 2 * m)), np.empty((h, ranks[0] + ranks[1] - m))
        for c in range(2):
            values = _polynomials(tree, v, nodes[2 * v + c])
            weights, first = analysis[2 * v + c], m + c * (ranks[0] - m)
            gemm(1.0, values, False, weights[:m], True, 0.0, on_scaling[:, c * m : (c + 1) * m])
            target = on_rest[:, first : first + ranks[c] - m]
            gemm(1.0, values[m:], False, weights[m : ranks[c]], True, 0.0, target)
        scale = math.sqrt(sizes[v])
        copy(_orthonormalize(on_scaling.copy(), 2 * m, scale), rotation[v])
        gemm(1.0, on_scaling[m:], False, rotation[v, m:], True, 0.0, on_rest[:, :m])
        frame = _orthonormalize(on_rest, h, scale)
        descent[v] = 0.0
        copy(frame[:, : ranks[0]], descent[v, :, : ranks[0]])
        copy(frame[:, ranks[0] :], descent[v, :, p : p + ranks[1] - m])

        # Π at the children's nodes, beside an identity that will become the inverse.
        table = np.zeros((p, 3 * p))
        for c in range(2):
            part, rank = table[:, c * p : (c + 1) * p], ranks[c]
            halves = rotation[v, :, c * m : (c + 1) * m]
            copy(halves[:m], part[:m, :m])
            gemm(1.0, descent[v, :, :m], False, halves[m:], False, 0.0, part[m:, :m])
            copy(descent[v, :, m + c * h : m + (c + 1) * h], part[m:, m:])
            inverse = np.empty((rank, rank))
            copy(analysis[2 * v + c, :rank, :rank].T, inverse)
            divide(part[:, :rank], inverse)
        chosen = _choose_nodes(table)
        for i in range(p):
            nodes[v, i] = nodes[2 * v + chosen[i] // p, chosen[i] % p]
        copy(table[:, 2 * p :].T, analysis[v])


@compiled
def _polynomials(tree: Geometry, v: int, rows: Ints) -> Floats:
    """`(p, n)` products of Chebyshev polynomials on cluster `v`'s box, at `(n,)` points."""
    coordinates, low, high, powers = tree.coordinates, tree.low[v], tree.high[v], tree.powers
    out = np.ones((len(powers), len(rows)))
    table = np.ones((powers[-1].sum() + 2, len(rows)))
    for axis in range(len(low)):
        extent = high[axis] - low[axis]
        for i in range(len(rows)):
            table[1, i] = 2 * (coordinates[rows[i], axis] - low[axis]) / extent - 1 if extent else 0
        for k in range(2, len(table)):
            for i in range(len(rows)):
                table[k, i] = 2 * table[1, i] * table[k - 1, i] - table[k - 2, i]
        for k in range(len(powers)):
            power = powers[k, axis]
            for i in range(len(rows)):
                out[k, i] *= table[power, i]
    return out


@compiled
def _reflect(rows: Floats, normal: Floats) -> None:
    """Reflect each row in the plane with this unit normal."""
    for i in range(rows.shape[0]):
        product = 0.0
        for j in range(len(normal)):
            product += rows[i, j] * normal[j]
        for j in range(len(normal)):
            rows[i, j] -= 2 * product * normal[j]


@compiled
def _orthonormalize(vectors: Floats, count: int, scale: float) -> Floats:
    """`(count, n)` orthonormal rows that span the `(k, n)` vectors in order, destroying them.

    Householder's QR, except that it skips dependent vectors, as arise on lines and lattices.
    """
    size = vectors.shape[1]
    normals, rank = np.zeros((count, size)), 0
    for k in range(len(vectors)):
        if rank == count:
            break
        squared = 0.0
        for j in range(rank, size):
            squared += vectors[k, j] ** 2
        norm = math.sqrt(squared)
        if norm <= _DEPENDENT * scale:
            continue
        length = math.sqrt(2 * norm * (norm + abs(vectors[k, rank])))
        vectors[k, rank] += math.copysign(norm, vectors[k, rank])
        for j in range(rank, size):
            normals[rank, j] = vectors[k, j] / length
        _reflect(vectors[k + 1 :], normals[rank])
        rank += 1
    frame = np.zeros((count, size))
    for k in range(count):
        frame[k, k] = 1.0
    for k in range(rank - 1, -1, -1):
        _reflect(frame[k:], normals[k])
    return frame


@compiled
def _choose_nodes(table: Floats) -> Ints:
    """Pick `p` of the first `2p` columns with a near-maximal determinant (the maxvol method).

    Gauss-Jordan steps turn them into the identity, and the last `p` columns into their inverse.
    """
    p = len(table)
    chosen, pivot_row = np.empty(p, np.int64), np.empty(3 * p)
    for i in range(p):
        table[i, 2 * p + i] = 1.0
    for sweep in range(3):
        for i in range(p):
            best, largest = 0, 0.0
            for j in range(2 * p):
                if abs(table[i, j]) > largest:
                    best, largest = j, abs(table[i, j])
            if sweep and largest < _SWAP_GAIN:
                continue
            chosen[i], pivot = best, table[i, best]
            for j in range(3 * p):
                pivot_row[j] = table[i, j] / pivot
            for k in range(p):
                factor = table[k, best] - (k == i)
                for j in range(3 * p):
                    table[k, j] -= factor * pivot_row[j]
    return chosen
