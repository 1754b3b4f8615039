"""Measuring how far the factor `R Rᵀ` is from `A`, by two products with random probes.

If they were equal, `E = R⁻¹ A R⁻ᵀ − I` would vanish. For random signs `w`, the mean of `wᵀ Eᵖ w` is
`trace(Eᵖ)` (Hutchinson's estimator), so `E w` and `E² w` give the traces of `E²`, `E³` and `E⁴`.

A product takes a tile of eight columns for the price of one, so the two products serve three ends.
The columns `PROBES` give those traces, for error control and for `correction`. The column
`_ROW_CHECK` compares the H² matrix with exact rows. The column `_TARGETS` computes the first two
products that conjugate gradients will need for the targets.
"""

from typing import NamedTuple

import numpy as np

from ..._native.registers import WIDTH, new_tiles
from ..._native.types import Floats
from ..conjugate_gradients import Known
from ..sampled import rms
from .groups import Groups
from .matrix import NoisyMatrix
from .products import FactorProducts

# The columns of the tile, by their use.
_ROW_CHECK, _TARGETS = slice(0, 1), slice(1, 2)
NUM_PROBES = WIDTH - 2
PROBES = slice(WIDTH - NUM_PROBES, WIDTH)


class ProbePass(NamedTuple):
    """One application of `R⁻¹ A R⁻ᵀ` to `(1, own tiles, 8, 8)` columns `v`.

    Attributes:
        white, draws, products: `v`, `R⁻ᵀ v` and `A R⁻ᵀ v`.
    """

    white: Floats
    draws: Floats
    products: Floats


class ErrorEstimates(NamedTuple):
    """What the two products show about the factor and about the H² matrix.

    Attributes:
        squares, cubes, fourths: The traces of `E²`, `E³` and `E⁴`, over N.
        row_error: Root mean square norm of a row of the H² matrix's error.
        eigenvalue: The typical size of the small eigenvalues of `A`.
    """

    squares: float
    cubes: float
    fourths: float
    row_error: float
    eigenvalue: float

    @property
    def divergence(self) -> float:
        """The Kullback-Leibler divergence in nats per point, to leading order in `E`."""
        return self.squares / 4

    @property
    def peak(self) -> float:
        """An estimate of `E`'s largest squared eigenvalue: their mean, weighted by themselves."""
        return self.fourths / self.squares if self.squares else 0.0


def probe(
    matrix: NoisyMatrix, factor_products: FactorProducts, guess: Floats | None
) -> tuple[ErrorEstimates, ProbePass, ProbePass]:
    """The estimates, and the passes on `w` and on `E w` that they come from.

    Args:
        guess: `(N, 1)` weights for the targets, which the first pass then multiplies.
    """
    request, clusters, ranks = matrix.request, matrix.clusters, matrix.ranks
    generator = np.random.default_rng(0)
    signs = generator.choice([-1.0, 1.0], (request.size, 1))
    targets = signs[:, :0] if request.targets is None else request.targets[:, :1]
    white = factor_products.whiten(clusters.to_tiles(np.hstack([signs, targets])))
    probes = generator.choice(np.array([-1, 1], np.int8), (request.size, NUM_PROBES))
    own = factor_products.white
    white.reshape(-1, WIDTH)[own.places, PROBES] = probes[own.rows[ranks.rank]]

    draws = factor_products.whiten_transposed(white)
    eigenvalue = ranks.decide(1 / rms(clusters.from_tiles(draws[..., _ROW_CHECK], 1)))
    draws[0, ..., _ROW_CHECK] = clusters.by_leaf(signs[:, 0])[..., None]
    if guess is not None:
        draws[0, ..., _TARGETS] = clusters.by_leaf(guess[:, 0])[..., None]
    first = ProbePass(white, draws, matrix.multiply_tiles(draws))
    row_error = matrix.error_on(signs, clusters.from_tiles(first.products[..., _ROW_CHECK], 1))

    once = factor_products.whiten(first.products)
    once -= white
    once[..., _ROW_CHECK] = 0.0
    draws = factor_products.whiten_transposed(once)
    second = ProbePass(once, draws, matrix.multiply_tiles(draws))
    twice = factor_products.whiten(second.products)
    twice -= once

    def trace(left: Floats, right: Floats) -> float:
        sums = ranks.sum(np.einsum("knij,knij->j", left, right))
        return float(sums[PROBES].mean()) / request.size

    traces = trace(once, once), trace(once, twice), trace(twice, twice)
    return ErrorEstimates(*traces, row_error, eigenvalue), first, second


class Start(NamedTuple):
    """`(N, k)` weights and their residuals, with products that conjugate gradients will need."""

    weights: Floats
    residuals: Floats
    known: Known | None


def start_of_solve(
    matrix: NoisyMatrix, first: ProbePass, second: ProbePass, guess: Floats | None
) -> Start | None:
    """Where the solve for the request's targets goes on, given what `probe` has computed."""
    targets = matrix.request.targets
    if targets is None:
        return None
    if targets.shape[1] != 1:
        return Start(np.zeros(targets.shape), targets, None)
    direction, product, second_product = (
        matrix.clusters.from_tiles(tiles[..., _TARGETS], 1)
        for tiles in ((first if guess is None else second).draws, first.products, second.products)
    )
    if guess is None:
        return Start(np.zeros(targets.shape), targets, Known(direction, product, second_product))
    # The second pass has then preconditioned and multiplied the guess's negative residual.
    return Start(guess, targets - product, Known(-direction, -second_product))


def divergences_by_group(
    matrix: NoisyMatrix, factor_products: FactorProducts, groups: Groups
) -> Floats:
    """`(groups,)` each group's share of the divergence in nats, from one more product.

    A group whose conditioning set suffices is uncorrelated with all before it, so an entry of `E`
    counts against the later of its two groups. One probe for each size class tells which that is.
    """
    plan, rows, ranks = factor_products.factor.plan, factor_products.white, matrix.ranks
    edges, is_own = plan.offsets.white, plan.owners == ranks.rank
    # The finest size classes have a probe each, and the others share the first.
    probe = np.maximum(groups.size_class - max(groups.size_class[-1] + 1 - WIDTH, 0), 0)[is_own]
    white = new_tiles(1, edges[-1])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], matrix.request.size)
    columns = np.repeat(probe, WIDTH * np.diff(edges))[rows.places]
    white.reshape(-1, WIDTH)[rows.places, columns] = signs[rows.rows[ranks.rank]]
    products = matrix.multiply_tiles(factor_products.whiten_transposed(white))
    misses = (factor_products.whiten(products) - white)[0]
    squares = np.add.reduceat(np.einsum("nij,nij->nj", misses, misses), edges[:-1])
    copies = 1 + np.sign(probe[:, None] - np.arange(WIDTH))
    divergences = np.zeros(len(is_own))
    divergences[is_own] = (copies * squares).sum(axis=1) / 4
    return ranks.sum(divergences)
