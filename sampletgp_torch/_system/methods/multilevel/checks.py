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
    """What one or two products show.

    Attributes:
        divergence: In nats per point.
        remainder: For training only.
        error: Of the likelihood in nats per point, with the remainder if there is one.
        row_error: Root mean square norm of a row of the product's error.
        eigenvalue: The size of the small eigenvalues.
        known: The first iterations for the targets.
    """

    divergence: float
    remainder: Remainder | None
    error: float
    row_error: float
    eigenvalue: float
    known: Known | None


def examine(system: MultilevelSystem) -> Findings:
    request, size = system.request, system.request.size
    clusters = system.factor.basis.clusters
    generator = np.random.default_rng(0)
    noise = generator.choice([-1.0, 1.0], (size, 1))
    targets = noise[:, :0] if request.targets is None else request.targets
    with timed(system.seconds, "preconditioner"):
        white = system.roots.whiten(clusters.to_tiles(np.hstack([noise, targets[:, :1]])))
        signs = generator.choice([-1.0, 1.0], (size, _PROBES))
        white.reshape(-1, WIDTH)[system.roots.white_rows, -_PROBES:] = signs
    draws = _unwhitened(system, white)
    eigenvalue = 1 / rms(draws[:, 0])
    draws[:, :1] = noise
    products = system.multiply(draws)
    row_error = rms(product_errors(system, noise, products[:, :1]))
    misses = _whitened(system, products) - white
    divergence = _trace(misses, misses) / (4 * size)
    known = Known(draws[:, 1:2].copy(), products[:, 1:2].copy()) if targets.shape[1] == 1 else None
    if not request.budget.needs_gradient:
        return Findings(divergence, None, divergence, row_error, eigenvalue, known)

    misses[..., 0] = 0.0
    second_draws = _unwhitened(system, misses)
    second_products = system.multiply(second_draws)
    second = _whitened(system, second_products) - misses
    cubes, fourths = _trace(misses, second), _trace(second, second)
    scatter = np.sqrt(2 * fourths / _PROBES) / 4
    error = (abs(cubes) / 6 + fourths / 8 + _DEVIATIONS * scatter) / size
    weights = np.concatenate([misses, white]) / (2 * _PROBES)
    weights[..., :-_PROBES] = 0.0
    remainder = Remainder(
        -2 * size * divergence,
        second_draws[:, -_PROBES:] / -_PROBES,
        draws[:, -_PROBES:],
        Through(weights, clusters.to_tiles(np.hstack([products, second_products]))),
    )
    known = known and known._replace(second=second_products[:, 1:2].copy())
    return Findings(divergence, remainder, error, row_error, eigenvalue, known)


def divergences_by_group(system: MultilevelSystem, groups: Groups) -> Floats:
    """`(groups,)` in nats.

    A group that was given enough is uncorrelated with all before it, so an entry of `E` counts
    against the later of its two groups. One probe per stage tells which that is.
    """
    edges, rows = system.factor.plan.offsets.white, system.roots.white_rows
    # The finest stages have a probe each, and the others share the first.
    probe = np.maximum(groups.stage - max(groups.stage[-1] + 1 - WIDTH, 0), 0)
    white = new_tiles(1, edges[-1])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
    white.reshape(-1, WIDTH)[rows, np.repeat(probe, WIDTH * np.diff(edges))[rows]] = signs
    misses = (_whitened(system, system.multiply(_unwhitened(system, white))) - white)[0]
    squares = np.add.reduceat(np.einsum("nij,nij->nj", misses, misses), edges[:-1])
    copies = 1 + np.sign(probe[:, None] - np.arange(WIDTH))
    return (copies * squares).sum(axis=1) / 4


def product_errors(system: MultilevelSystem, columns: Floats, products: Floats) -> Floats:
    """Sampled rows of the exact `A columns`, less `products`; both are `(N, k)`."""
    request = system.request
    order = system.factor.basis.clusters.tree.order[: request.size]
    rows = spread_rows(order, np.random.default_rng(1))
    with timed(system.seconds, "checks"):
        exact = exact_rows(request.kernel, system.noise, request.points, rows, columns)
    return exact - products[rows]


def _whitened(system: MultilevelSystem, columns: Floats) -> Floats:
    """`R⁻¹` times `(N, 8)` columns, as tiles."""
    with timed(system.seconds, "preconditioner"):
        return system.roots.whiten(system.factor.basis.clusters.to_tiles(columns))


def _unwhitened(system: MultilevelSystem, white: Floats) -> Floats:
    """`(N, 8)` columns of `R⁻ᵀ` times tiles."""
    with timed(system.seconds, "preconditioner"):
        tiles = system.roots.whiten_transposed(white)
        return system.factor.basis.clusters.from_tiles(tiles, WIDTH)


def _trace(left: Floats, right: Floats) -> float:
    """The mean product of the probes' columns."""
    return float(np.einsum("knij,knij->j", left, right)[-_PROBES:].mean())
