"""Draws from the prior of a fused kernel, by random Fourier features.

Dense data pin down all low frequencies, so the posterior variance comes from the far tail of the
spectrum, where frequencies drawn from the spectrum itself never fall. Here the radii are spread
evenly in their logarithm, and each wave carries the exact spectral mass of its shell.

A product's frequency is the sum of one from each factor. Its wave carries the product of their
masses, and a Sobol sequence pairs the shells evenly. A periodic factor's spectrum is discrete, so
its shells lie on the harmonics.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..._kernel import KernelFunction
from ..._kernel.function import Factor
from ..._kernel.profiles import COSINE
from ..._kernel.waves import sum_waves
from ..._native.types import Floats
from ..derivatives import Operation, Tile
from ..tensors import as_array, chunks

NUM_FREQUENCIES = 2048  # Per factor. A path's cost grows in proportion, and its error falls.
_TILE_ENTRIES = 2**18  # Phases are computed 2 MB at a time.
# The share of the spectrum that lies below the first shell's inner radius, and above the last's.
_INNER_MASS, _OUTER_MASS = 1e-3, 1e-13
_BEYOND_SPACING = 1e3  # Waves are up to this many times finer than the points' mean spacing.
# A heap of near-copies is resolved if it has this share of the points. For evenly random points,
# that quantile of the gaps along a line is about the same share of their mean.
_HEAP = 0.1
_ROUNDING = 1e-14  # Coordinates that differ by less than this share are copies.
# Without shells that follow a factor's mass, few of a product's waves would be in the bulk of all.
_BULK_SHARE = 0.4
# The root of `xᵈ = x + 1` for each d. Its inverse powers generate a low-discrepancy sequence.
_LATTICE_ROOTS = {2: 1.618033988749895, 3: 1.324717957244746, 4: 1.2207440846057596}


class PriorPaths:
    """Functions drawn from the zero-mean prior, as sums of waves.

    Args:
        kernel: The prior's covariance, of a form that `has_prior_paths`.
        points: `(N, d)`; the paths resolve detail well below their spacing.
        num_paths: S. The paths share their frequencies and are independent given those.
        num_frequencies: For each factor of each term of the kernel.
        generator: Of the random numbers; torch's global one by default.
    """

    def __init__(
        self,
        kernel: KernelFunction,
        points: Tensor,
        num_paths: int,
        num_frequencies: int = NUM_FREQUENCIES,
        generator: torch.Generator | None = None,
    ) -> None:
        coordinates = as_array(points)
        self._center = torch.from_numpy(coordinates.mean(axis=0))
        terms = [
            _term_waves(factors, coordinates, num_frequencies * len(factors), generator)
            for factors in kernel.matern_terms()
        ]
        frequencies, variances = zip(*terms, strict=True)
        deviations = torch.from_numpy(np.concatenate(variances)).sqrt()[:, None]
        shape = (2, len(deviations), num_paths)
        weights = deviations * torch.randn(shape, dtype=torch.float64, generator=generator)
        self._waves = _Waves(torch.from_numpy(np.concatenate(frequencies)), weights)

    def __call__(self, points: Tensor) -> Tensor:
        """`(M, S)` values at `(M, d)` float64 points, differentiable in the points."""
        return self._waves(points - self._center)


def _uniform(count: int, generator: torch.Generator | None) -> Floats:
    return torch.rand(count, dtype=torch.float64, generator=generator).numpy()


def _term_waves(
    factors: list[Factor],
    points: Floats,
    count: int,
    generator: torch.Generator | None,
) -> tuple[Floats, Floats]:
    """`(count, d)` frequencies and `(count,)` variances for a product of factors."""
    share = _BULK_SHARE * (len(factors) > 1)
    spectra = []
    for family, amplitude, shape, rows in factors:
        rates = rows[rows.any(axis=1)]
        if family == COSINE:
            radii, masses = np.full(count, math.tau), np.full(count, 1 / count)
        elif isinstance(family, str):
            radii, masses = _harmonics(shape, count)
        else:
            highest = _highest_frequency(points, rates)
            radii, masses = _shells(family, len(rates), highest, count, share, generator)
        waves = radii[:, None] * _directions(len(rates), count, generator)
        spectra.append((waves @ rates, amplitude * masses))
    if len(factors) == 1:
        return spectra[0]
    seed = int(torch.randint(2**62, (), generator=generator))
    sobol = torch.quasirandom.SobolEngine(2 * len(factors), scramble=True, seed=seed)
    places, signs = sobol.draw(count, dtype=torch.float64).numpy().T.reshape(2, -1, count)
    frequencies, variances = np.zeros((count, points.shape[1])), np.full(count, 1 / count)
    for (waves, masses), place, sign in zip(spectra, places, signs, strict=True):
        shells = (count * place).astype(np.int64)
        frequencies += np.where(sign < 0.5, -1.0, 1.0)[:, None] * waves[shells]
        variances *= count * masses[shells]
    return frequencies, variances


def _highest_frequency(points: Floats, rates: Floats) -> float:
    """In lengthscales. It must also tell near-copies apart, whose noise averages away."""
    span = float(np.linalg.norm(np.ptp(points, axis=0) * rates)) or 1.0
    highest = _BEYOND_SPACING * max(len(points) ** (1 / len(rates)) / span, 1.0)
    along = np.sort(points @ rates[0])
    gaps = np.diff(along)
    gaps = gaps[gaps > _ROUNDING * np.abs(along).max()]
    return max(highest, _HEAP / float(np.quantile(gaps, _HEAP))) if len(gaps) else highest


def _shells(
    smoothness: float,
    dim: int,
    highest: float,
    count: int,
    bulk_share: float,
    generator: torch.Generator | None,
) -> tuple[Floats, Floats]:
    """A radius in each of `count` shells, and their masses, which sum to one.

    At unit lengthscale `r² / 2` is Gamma(d/2) for the RBF kernel, and `2ν / (2ν + r²)` is
    Beta(ν, d/2) for Matérn.

    Args:
        bulk_share: Of the shells, which go by the spectrum's mass and not by the logarithm.
    """

    def beyond(radii: Floats) -> Floats:
        if math.isinf(smoothness):
            return special.gammaincc(dim / 2, radii**2 / 2)
        return special.betainc(smoothness, dim / 2, 2 * smoothness / (2 * smoothness + radii**2))

    tails = np.array([1 - _INNER_MASS, _OUTER_MASS])
    if math.isinf(smoothness):
        ends = np.sqrt(2 * special.gammainccinv(dim / 2, tails))
    else:
        shares = special.betaincinv(smoothness, dim / 2, tails).clip(1e-300)  # ν may be tiny
        ends = np.sqrt(2 * smoothness * (1 / shares - 1))
    edges = np.geomspace(ends[0], min(ends[1], highest), count + 1)
    if bulk_share:
        even = np.linspace(0, 1, count + 1)
        below = (1 - bulk_share) * even + bulk_share * (1 - beyond(edges))
        edges = np.interp(np.linspace(below[0], below[-1], count + 1), below, edges)
    radii = edges[:-1] * (edges[1:] / edges[:-1]) ** _uniform(count, generator)
    return radii, -np.diff(np.concatenate([[1.0], beyond(edges[1:-1]), [0.0]]))


def _harmonics(z: float, count: int) -> tuple[Floats, Floats]:
    """As `_shells`, for a periodic factor. The harmonics `±k` have the masses `exp(−z) Iₖ(z)`.

    Each harmonic gets shells by the square root of its mass, and at least one. If a very narrow
    peak has more harmonics than that allows, runs of them share the middle one's frequency.
    """
    # The masses are a Skellam distribution of variance z, which has ended at this harmonic.
    harmonics = np.arange(math.ceil(8 * math.sqrt(z)) + 16)
    masses = special.ive(harmonics, z) * np.where(harmonics, 2, 1)
    masses = masses[masses > _OUTER_MASS]
    run = math.ceil(2 * len(masses) / count)
    starts = np.arange(0, len(masses), run)
    masses = np.add.reduceat(masses, starts)
    ends = np.sqrt(masses).cumsum()
    shells = 1 + np.diff(np.rint(ends / ends[-1] * (count - len(masses))), prepend=0).astype(int)
    return np.repeat(math.tau * (starts + run // 2), shells), np.repeat(masses / shells, shells)


def _directions(dim: int, count: int, generator: torch.Generator | None) -> Floats:
    """`(count, dim)` unit vectors, each uniform up to sign, any run of them evenly spread."""
    if dim == 1:
        return np.ones((count, 1))
    steps = _LATTICE_ROOTS[dim] ** -np.arange(1.0, dim)
    lattice = (_uniform(dim - 1, generator) + np.arange(count)[:, None] * steps) % 1
    if dim == 2:
        return _circle(lattice[:, 0] / 2)
    circle = _circle(lattice[:, 0])
    share = lattice[:, 1:2]
    if dim == 3:
        return np.hstack([circle * np.sqrt(1 - share**2), share])
    return np.hstack([circle * np.sqrt(1 - share), _circle(lattice[:, 2] / 2) * np.sqrt(share)])


def _circle(turns: Floats) -> Floats:
    return np.stack([np.cos(2 * math.pi * turns), np.sin(2 * math.pi * turns)], axis=1)


@dataclass(frozen=True)
class _Waves(Operation):
    """`cos(x Ωᵀ) W₀ + sin(x Ωᵀ) W₁` at `(M, d)` points, for `(F, d)` Ω and `(2, F, S)` W."""

    frequencies: Tensor
    weights: Tensor

    def value(self, points: Tensor) -> Tensor:
        return torch.from_numpy(sum_waves(*map(as_array, (points, self.frequencies, self.weights))))

    def pull_back(self, needs: tuple[bool, ...], *tensors: Tensor) -> tuple[Tensor]:
        points, cotangent = tensors
        out = torch.empty_like(points)
        for rows, _ in self.tiles(points):
            phases = points[rows] @ self.frequencies.mT
            of_cos, of_sin = cotangent[rows] @ self.weights.mT
            out[rows] = (of_sin * phases.cos() - of_cos * phases.sin_()) @ self.frequencies
        return (out,)

    def tiles(self, points: Tensor) -> Iterator[Tile]:
        return ((rows, rows) for rows in chunks(len(points), len(self.frequencies), _TILE_ENTRIES))

    def formula(self, points: Tensor) -> Tensor:
        phases = points @ self.frequencies.mT
        return phases.cos() @ self.weights[0] + phases.sin() @ self.weights[1]
