"""From a seed to points, a kernel, a likelihood, targets and a solver."""

import copy
import importlib.util
import math
from functools import cached_property

import numpy as np
import torch
from gpytorch import likelihoods as stock
from gpytorch.constraints import Positive
from gpytorch.means import ConstantMean
from point_sets import POINT_SETS

from sampletgp_torch import Compression, SampletGP, SampletLaplaceGP, likelihoods

from . import fields, kernels, outliers, seasons, structured  # noqa: F401  (some register kernels)
from .dense import Gaussian, Laplace, Prior
from .draws import log_uniform, pick, stream


def _grid(rng, size, dimension):
    side = math.ceil(size ** (1 / dimension))
    return np.indices([side] * dimension).reshape(dimension, -1).T[:size] / side


def _tracks(rng, size, dimension):
    """Dense along a few winding paths, and empty between them."""
    count = rng.integers(3, 30)
    length = -(-size // count)
    headings = rng.normal(size=(count, 1, dimension))
    headings = headings + 0.1 * rng.normal(size=(count, length, dimension)).cumsum(axis=1)
    steps = headings / np.linalg.norm(headings, axis=-1, keepdims=True) / (2 * length)
    return (rng.random((count, 1, dimension)) + steps.cumsum(axis=1)).reshape(-1, dimension)[:size]


def _stations(rng, size, dimension):
    """Fixed places at regular times, with gaps. The last column is the time."""
    count = int(log_uniform(rng, 15, 400))
    times = math.ceil(1.2 * size / count)
    place, time = np.divmod(rng.permutation(count * times)[:size], times)
    return np.column_stack([rng.random((count, dimension - 1))[place], time / times])


def _strip(rng, size, dimension):
    """Thin along its last axis, which may be oblique."""
    widths = np.r_[1, log_uniform(rng, 1e-2, 1, dimension - 2), log_uniform(rng, 1e-5, 3e-2)]
    turned = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    axes = turned if rng.random() < 0.5 else np.eye(dimension)
    return 0.5 + (rng.random((size, dimension)) - 0.5) * widths @ axes


def _towns(rng, size, dimension):
    """Clusters of very unequal sizes, with coordinates that were rounded."""
    which = rng.zipf(1.3, size) % 200
    spread = log_uniform(rng, 0.002, 0.03, (200, 1))[which]
    points = rng.random((200, dimension))[which] + spread * rng.normal(size=(size, dimension))
    return points.round(3)


_POINTS = POINT_SETS | {
    "grid": _grid,
    "tracks": _tracks,
    "stations": _stations,
    "strip": _strip,
    "towns": _towns,
    "heap": lambda rng, size, dimension: 0.1 * rng.normal(size=(size, dimension)) ** 3,
}
_POINT_WEIGHTS = dict.fromkeys(_POINTS, 1) | {"uniform": 3, "strip": 3, "tracks": 2, "towns": 2}
_NEED_TWO_INPUTS = ("stations", "strip", "constant-column")
_DIMENSIONS = {1: 1, 2: 3, 3: 1.5}
_SOLVERS = {"auto": 4, "multilevel": 3, "supernodal": 2, "cholmod": 1}
_GAUSSIAN = {"constant": 17, "per-point": 7}
_LAPLACE = {"probit": 0.8, "logit": 0.8, "binomial": 0.5, "poisson": 0.8, "negative-binomial": 0.6}
_LAPLACE |= {"student": 2.0}
_TARGETS = {"drawn": 5, "offset": 1.5, "outliers": 1.5, "misfit": 2}


def family_of(seed):
    return pick(seed, "kernel", {name: each.weight for name, each in kernels.FAMILIES.items()})


class Problem:
    """One seed's model and data. The targets and the dense reference are made when first read.

    Attributes:
        x: `(N, columns)`, of which the first `dimension` are coordinates.
    """

    def __init__(self, seed, size=None):
        self.seed = seed
        self.family = family_of(seed)
        self.observed = pick(seed, "likelihood", _GAUSSIAN | _LAPLACE)
        self.is_gaussian = self.observed in _GAUSSIAN
        self.targets = pick(seed, "targets", _TARGETS) if self.is_gaussian else "drawn"
        self.solver = pick(seed, "solver", _SOLVERS)
        if self.solver == "cholmod" and not importlib.util.find_spec("sksparse"):
            self.solver = "supernodal"
        self._draw_design(kernels.FAMILIES[self.family], size)
        self.mean = ConstantMean().double()
        rng = stream(seed, "likelihood")
        self.likelihood = self._noise(rng) if self.is_gaussian else self._counts(rng)

    def _draw_design(self, family, size):
        seed = self.seed
        self.dimension = pick(seed, "dimension", {d: _DIMENSIONS[d] for d in family.dimensions})
        unfit = _NEED_TWO_INPUTS if self.dimension == 1 else ()
        weights = {name: weight for name, weight in _POINT_WEIGHTS.items() if name not in unfit}
        self.points = family.points or pick(seed, "points", weights)
        rng = stream(seed, "points")
        # The reference's cost is cubic, so few problems are large.
        is_large = rng.random() < 0.04 and self.is_gaussian
        drawn = int(log_uniform(rng, 3000, 6000) if is_large else 2500 + 700 * rng.random() ** 3)
        x = _POINTS[self.points](rng, size or drawn, self.dimension)
        self.kernel, x = family.build(stream(seed, "kernel"), x)
        fields.suit_solver(self.kernel, self.solver)
        self.x = torch.tensor(x)
        if rng.random() < 0.15 and family.is_stationary:
            offset = 10.0 ** rng.integers(2, 7)
            self.x[:, : self.dimension] += offset
            self.points += f"+{offset:.0e}"

    def _noise(self, rng):
        level = log_uniform(rng, 1e-3 if rng.random() < 0.5 else 1e-8, 1)
        # Below this share of the prior variance, dense Cholesky itself may fail.
        least = max(1e-8, 1e-10 * Prior(self.kernel, self.mean, self.x).largest)
        if self.observed == "constant":
            likelihood = stock.GaussianLikelihood(noise_constraint=Positive()).double()
            return likelihood.initialize(noise=torch.tensor(max(level, least), dtype=torch.float64))
        spread = log_uniform(rng, 2, 1e4) ** rng.uniform(-0.5, 0.5, len(self.x))
        likelihood = stock.FixedNoiseGaussianLikelihood(torch.ones(len(self.x)))
        # The constructor would round small variances up.
        likelihood.noise_covar.noise = torch.tensor(level * spread).clamp_min(least)
        return likelihood

    def _counts(self, rng):
        if self.observed == "student":
            return outliers.likelihood(rng)
        self.mean.constant = float(rng.choice([0.0, 1.0, -2.5, -5.0]))  # events may be rare
        if self.observed == "probit":
            return stock.BernoulliLikelihood()
        if self.observed == "logit":
            return likelihoods.LogitLikelihood().double()
        if self.observed == "binomial":
            return likelihoods.BinomialLikelihood(rng.integers(1, 40, len(self.x))).double()
        exposure = log_uniform(rng, 0.2, 20, len(self.x))
        if self.observed == "poisson":
            return likelihoods.PoissonLikelihood(exposure).double()
        likelihood = likelihoods.NegativeBinomialLikelihood(exposure).double()
        likelihood.dispersion = float(log_uniform(rng, 0.05, 2))
        return likelihood

    @cached_property
    def dense(self):
        prior, rng = Prior(self.kernel, self.mean, self.x), stream(self.seed, "targets")
        white = torch.tensor(rng.normal(size=len(self.x)))
        if self.observed == "student":
            return outliers.Student(prior, self.likelihood, rng)
        if not self.is_gaussian:
            latent = prior.location + prior.factor(1e-6 * prior.largest) @ white
            return Laplace(prior, self.likelihood, self._events(rng, latent.clamp(-12, 6)))
        return Gaussian(prior, self.likelihood, lambda lower: self._spoil(rng, lower @ white))

    @property
    def y(self):
        return self.dense.y

    def _spoil(self, rng, y):
        """Targets as the model does not expect them, from a draw of it."""
        if self.targets == "offset":
            return y + log_uniform(rng, 3, 300)
        if self.targets == "outliers":
            wild = rng.random(len(y)) < log_uniform(rng, 1e-3, 3e-2)
            return y + torch.tensor(wild * rng.normal(size=len(y)) * log_uniform(rng, 1, 30))
        if self.targets == "misfit":  # a wave with a jump, and more noise than the model's
            along = self.x[:, 0].argsort(stable=True).argsort() / len(y)
            wave = torch.sin(log_uniform(rng, 3, 60) * along.double()) + (along > 0.6)
            extra = self.likelihood.noise.detach().sqrt() * log_uniform(rng, 1, 30)
            return wave + extra * torch.tensor(rng.normal(size=len(y)))
        return y

    def _events(self, rng, latent):
        if self.observed == "probit":
            return torch.tensor(rng.normal(size=len(latent)) < latent.numpy()).double()
        sizes = self.likelihood.sizes.expand(len(latent)).numpy()
        if self.observed in ("logit", "binomial"):
            return torch.tensor(rng.binomial(sizes.astype(int), latent.sigmoid().numpy())).double()
        rate = sizes * latent.exp().numpy()
        if self.observed == "negative-binomial":
            dispersion = self.likelihood.dispersion.item()
            rate = rate * rng.gamma(1 / dispersion, dispersion, len(rate))
        return torch.tensor(rng.poisson(rate)).double()

    def modules(self, kernel=None):
        """Copies, as keyword arguments of a model."""
        return {
            "likelihood": copy.deepcopy(self.likelihood),
            "mean_module": copy.deepcopy(self.mean),
            "covar_module": copy.deepcopy(self.kernel if kernel is None else kernel),
            "compression": Compression(solver=self.solver),
        }

    def model(self, kernel=None):
        """A new model, with the problem's kernel or another."""
        kind = SampletGP if self.is_gaussian else SampletLaplaceGP
        return kind(self.x, self.y, **self.modules(kernel))

    def test_points(self, rng, count, where):
        """`(count, columns)` points, `"inside"` the data's box, `"at"` the data or `"outside"`.

        Groups and covariates are those of random training rows.
        """
        points = self.x[rng.choice(len(self.x), count, replace=False)]
        if where == "at":
            return points
        own = self.x[:, : self.dimension].numpy()
        low, extent = own.min(axis=0), np.ptp(own, axis=0)
        extent = np.where(extent > 0, extent, 0.1)
        shape = (count, self.dimension)
        unit = rng.random(shape)
        if where == "inside":  # half of them close to a training point
            near = (points[:, : self.dimension].numpy() - low) / extent
            near += log_uniform(rng, 1e-4, 1e-2, (count, 1)) * rng.normal(size=shape)
            unit = np.where(rng.random((count, 1)) < 0.5, near, unit)
        else:
            beyond = log_uniform(rng, 1e-3, 2, count)
            beyond = np.where(rng.random(count) < 0.5, -beyond, 1 + beyond)
            unit[np.arange(count), rng.integers(self.dimension, size=count)] = beyond
        points[:, : self.dimension] = torch.tensor(low + extent * unit)
        if self.family == "sphere":
            points[:, 0] = (points[:, 0] + 180) % 360 - 180
            points[:, 1].clamp_(-89.9, 89.9)
        return points

    def __str__(self):
        observed = self.observed
        if self.is_gaussian:
            observed += f" noise {self.likelihood.noise.median().item():.0e}, {self.targets}"
        points = f"{len(self.x)} {self.points} {self.dimension}-D"
        return f"{points}, {self.family}, {observed}, {self.solver}"
