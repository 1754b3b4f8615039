"""Measuring the factor against the product, and the product against exact rows.

If `R Rᵀ` were `A`, then `E = R⁻¹ A R⁻ᵀ − I` would vanish. Its trace does, so the log-determinant's
*remainder* is `logdet(I + E) = −trace(E²) / 2 + trace(E³) / 3 − …`. The first term is twice the
Kullback-Leibler divergence, and `‖E w‖²` measures it for random signs `w`. Training adds it, from
fixed signs, so the value stays smooth and errs only by the later terms and by the probes' scatter.
A second product measures both, and serves the gradient.
"""

from typing import NamedTuple

import numpy as np

from ...._native.registers import WIDTH, new_tiles
from ...._native.types import Floats
from ...sampled import exact_rows, rms, spread_rows
from ...timing import timed
from .adjoint import Through
from .groups import Groups
from .iterate import Known
from .system import MultilevelSystem, Remainder

_PROBES = WIDTH - 2  # one tile of columns also holds the white noise and a column of targets
_DEVIATIONS = 2.0  # of the probes' scatter, which count as an error


class Findings(NamedTuple):
    """What the two products show.

    Attributes:
        divergence: In nats per point.
        peak: The mean of `E`'s squared eigenvalues, weighted by themselves: near the largest.
        remainder: For training only.
        error: Of the likelihood in nats per point, with the remainder if there is one.
        scatter: The part of that which is due to the probes.
        row_error: Root mean square norm of a row of the product's error.
        eigenvalue: The size of the small eigenvalues.
        known: The first iterations for the targets.
    """

    divergence: float
    peak: float
    remainder: Remainder | None
    error: float
    scatter: float
    row_error: float
    eigenvalue: float
    known: Known | None


def examine(system: MultilevelSystem) -> Findings:
    """The probes stay in tiles, of which a rank has only its own."""
    request, size, ranks = system.request, system.request.size, system.ranks
    clusters, rows = system.factor.basis.clusters, system.roots.white
    generator = np.random.default_rng(0)
    noise = generator.choice([-1.0, 1.0], (size, 1))
    targets = noise[:, :0] if request.targets is None else request.targets
    white = _whitened(system, clusters.to_tiles(np.hstack([noise, targets[:, :1]])))
    signs = generator.choice(np.array([-1, 1], np.int8), (size, _PROBES))
    white.reshape(-1, WIDTH)[rows.places, -_PROBES:] = signs[rows.rows[ranks.rank]]
    draws = _unwhitened(system, white)
    drawn = clusters.from_tiles(draws, 2)
    draws[0, ..., 0] = clusters.by_leaf(noise[:, 0])
    products = system.multiply_tiles(draws)
    multiplied = clusters.from_tiles(products, 2)
    row_error = rms(product_errors(system, noise, multiplied[:, :1]))
    row_error, eigenvalue = ranks.decide((row_error, 1 / rms(drawn[:, 0])))
    known = Known(drawn[:, 1:].copy(), multiplied[:, 1:].copy()) if targets.shape[1] == 1 else None
    del drawn, multiplied
    misses = _whitened(system, products)
    misses -= white
    divergence = _trace(system, misses, misses) / (4 * size)

    misses[..., 0] = 0.0
    second_draws = _unwhitened(system, misses)
    second_products = system.multiply_tiles(second_draws)
    if known:
        known = known._replace(second=clusters.from_tiles(second_products[..., 1:2], 1))
    second = _whitened(system, second_products)
    second -= misses
    cubes, fourths = _trace(system, misses, second), _trace(system, second, second)
    peak = fourths / (4 * size * divergence) if divergence else 0.0
    if not request.budget.needs_gradient:
        return Findings(divergence, peak, None, divergence, 0.0, row_error, eigenvalue, known)

    scatter = _DEVIATIONS * np.sqrt(2 * fourths / _PROBES) / (4 * size)
    error = (abs(cubes) / 6 + fourths / 8) / size + scatter
    for weights in (misses, white):
        weights /= 2 * _PROBES
        weights[..., :-_PROBES] = 0.0
    second_draws /= -_PROBES
    del second
    through = Through(np.concatenate([misses, white]), (products[0], second_products[0]))
    remainder = Remainder(
        -2 * size * divergence, second_draws[0, ..., -_PROBES:], draws[0, ..., -_PROBES:], through
    )
    return Findings(divergence, peak, remainder, error, scatter, row_error, eigenvalue, known)


def divergences_by_group(system: MultilevelSystem, groups: Groups) -> Floats:
    """`(groups,)` in nats.

    A group that was given enough is uncorrelated with all before it, so an entry of `E` counts
    against the later of its two groups. One probe per stage tells which that is.
    """
    plan, rows, ranks = system.factor.plan, system.roots.white, system.ranks
    edges, is_own = plan.offsets.white, plan.owners == ranks.rank
    # The finest stages have a probe each, and the others share the first.
    probe = np.maximum(groups.stage - max(groups.stage[-1] + 1 - WIDTH, 0), 0)[is_own]
    white = new_tiles(1, edges[-1])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], system.request.size)
    columns = np.repeat(probe, WIDTH * np.diff(edges))[rows.places]
    white.reshape(-1, WIDTH)[rows.places, columns] = signs[rows.rows[ranks.rank]]
    misses = (_whitened(system, system.multiply_tiles(_unwhitened(system, white))) - white)[0]
    squares = np.add.reduceat(np.einsum("nij,nij->nj", misses, misses), edges[:-1])
    copies = 1 + np.sign(probe[:, None] - np.arange(WIDTH))
    divergences = np.zeros(len(is_own))
    divergences[is_own] = (copies * squares).sum(axis=1) / 4
    return ranks.sum(divergences)


def row_error(system: MultilevelSystem) -> float:
    """As in `Findings`, by a product of its own."""
    noise = np.random.default_rng(0).choice([-1.0, 1.0], (system.request.size, 1))
    return system.ranks.decide(rms(product_errors(system, noise, system.multiply(noise))))


def product_errors(system: MultilevelSystem, columns: Floats, products: Floats) -> Floats:
    """Sampled rows of the exact `A columns`, less `products`; both are `(N, k)`."""
    request = system.request
    order = system.factor.basis.clusters.tree.order[: request.size]
    rows = spread_rows(order, np.random.default_rng(1))
    with timed(system.seconds, "checks"):
        exact = exact_rows(
            request.kernel, system.noise, request.points, rows, columns, system.ranks
        )
    return exact - products[rows]


def _whitened(system: MultilevelSystem, tiles: Floats) -> Floats:
    with timed(system.seconds, "preconditioner"):
        return system.roots.whiten(tiles)


def _unwhitened(system: MultilevelSystem, white: Floats) -> Floats:
    with timed(system.seconds, "preconditioner"):
        return system.roots.whiten_transposed(white)


def _trace(system: MultilevelSystem, left: Floats, right: Floats) -> float:
    """The mean product of the probes' columns."""
    return float(system.ranks.sum(np.einsum("knij,knij->j", left, right))[-_PROBES:].mean())
