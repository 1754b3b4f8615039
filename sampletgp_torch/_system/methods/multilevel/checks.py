"""Measuring the factor against the product, and the product against exact rows.

If `R Rᵀ` were `A`, then `M = R⁻¹ A R⁻ᵀ` would be the identity. A quarter of `‖M − I‖²` is the
Kullback-Leibler divergence, by which the likelihood errs, and `(M − I) w` measures it for random
signs `w`. A group that was given enough is uncorrelated with all before it, so an entry of `M − I`
counts against the later of its two groups. One probe per stage tells which that is.
"""

from typing import NamedTuple

import numpy as np

from ...._native.registers import WIDTH
from ...._native.types import Floats
from ...sampled import exact_rows, rms, spread_rows
from ...timing import timed
from .groups import Groups
from .system import MultilevelSystem

_PROBES = WIDTH - 2  # one tile of columns also holds the white noise and a column of targets


class Findings(NamedTuple):
    """What one product shows.

    Attributes:
        divergences: `(groups,)` in nats.
        row_error: Root mean square norm of a row of the product's error.
        eigenvalue: The size of the small eigenvalues.
        first: The first iteration for the targets, as `conjugate_gradients` takes it.
    """

    divergences: Floats
    row_error: float
    eigenvalue: float
    first: tuple[Floats, Floats] | None


def examine(system: MultilevelSystem, groups: Groups) -> Findings:
    request = system.request
    clusters, offsets = system.factor.basis.clusters, system.factor.plan.offsets
    generator = np.random.default_rng(0)
    noise = generator.choice([-1.0, 1.0], (request.size, 1))
    targets = noise[:, :0] if request.targets is None else request.targets
    with timed(system.seconds, "preconditioner"):
        white = system.roots.whiten(clusters.to_tiles(np.hstack([noise, targets[:, :1]])))
        probes = white[0].reshape(-1, WIDTH)[:, -_PROBES:]
        # The finest stages have a probe each, and the others share the first.
        probe = np.maximum(groups.stage - max(groups.stage[-1] + 1 - _PROBES, 0), 0)
        rows = system.roots.white_rows
        own = np.repeat(probe, WIDTH * np.diff(offsets.white))[rows]
        probes[rows, own] = generator.choice([-1.0, 1.0], request.size)
        columns = clusters.from_tiles(system.roots.whiten_transposed(white), WIDTH)
    eigenvalue = 1 / rms(columns[:, 0])
    columns[:, :1] = noise
    products = system.multiply(columns)
    with timed(system.seconds, "preconditioner"):
        misses = system.roots.whiten(clusters.to_tiles(products))[0, ..., -_PROBES:]
        misses = misses - probes.reshape(misses.shape)
    squares = np.add.reduceat(np.einsum("nij,nij->nj", misses, misses), offsets.white[:-1])
    copies = 1 + np.sign(probe[:, None] - np.arange(_PROBES))
    first = (columns[:, 1:2].copy(), products[:, 1:2].copy()) if targets.shape[1] == 1 else None
    row_error = rms(product_errors(system, noise, products[:, :1]))
    return Findings((copies * squares).sum(axis=1) / 4, row_error, eigenvalue, first)


def product_errors(system: MultilevelSystem, columns: Floats, products: Floats) -> Floats:
    """Sampled rows of the exact `A columns`, less `products`; both are `(N, k)`."""
    request = system.request
    order = system.factor.basis.clusters.tree.order[: request.size]
    rows = spread_rows(order, np.random.default_rng(1))
    with timed(system.seconds, "checks"):
        exact = exact_rows(request.kernel, system.noise, request.points, rows, columns)
    return exact - products[rows]
