"""The thesis's own pipeline (Algorithm 10): FMCA compresses and CHOLMOD factors.

FMCA is licensed under the AGPL. It is an optional peer, used through its Python interface only.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from ..config.methods import Fmca
from ..config.model import Model, Training
from ..data.dataset import Floats
from ..errors import InputError
from .interface import Hyperparameters, Regressor, require, single_term
from .modules import SMOOTHNESS, build_modules
from .optimize import minimize, with_gradient

_PROBES = 50
_DIFFERENCE = 0.01
_BLOCK_ENTRIES = 4_000_000


class ThesisStep:
    """Value and gradient of the log marginal likelihood of a zero-mean Gaussian process.

    Construction builds the samplet tree. A call makes two compressions, one factorisation and 51
    solves. FMCA cannot compress a kernel's derivative, so the second compression is of the kernel
    at a nearby lengthscale, and gives a difference quotient at the same cost.
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        *,
        kernel: str = "matern52",
        degree: int = 7,
        eta: float = 1.0,
        threshold: float = 1e-4,
        seed: int = 0,
    ) -> None:
        self._fmca = require("FMCA", "fmca")
        self._cholmod = require("sksparse.cholmod", "'scikit-sparse<0.5'")
        self._kernel, self._eta, self._threshold = kernel.upper(), eta, threshold
        self._points = np.asfortranarray(x.T)
        self._tree = self._fmca.SampletTree(self._points, degree + 1)
        self._order = np.asarray(self._tree.indices(), dtype=np.intp)
        self._targets = self._fmca.sampletTransform(self._tree, y[self._order, None])[:, 0]
        self._rng = np.random.default_rng(seed)

    def __call__(
        self, lengthscale: float, outputscale: float, noise: float
    ) -> tuple[float, Floats]:
        """The value, and its `(3,)` derivative in the three arguments; neither is divided by N."""
        size = len(self._targets)
        upper = self._compress(lengthscale)
        factor = self._factor(upper, outputscale, noise)
        probes = self._rng.standard_normal((size, _PROBES))
        solved = factor(np.c_[self._targets, probes])
        weights = solved[:, 0]
        value = -(self._targets @ weights + factor.logdet() + size * np.log(2 * np.pi)) / 2

        # d value = (αᵀ dK α - mean of (K⁻¹z)ᵀ dK z) / 2, which is linear in dK.
        right = np.c_[weights, -probes / _PROBES] / 2

        def along(triangle: Any) -> float:
            product = triangle @ right + triangle.T @ right - triangle.diagonal()[:, None] * right
            return float(np.vdot(solved, product))

        here, nearby = along(upper), along(self._compress(lengthscale * (1 + _DIFFERENCE)))
        slope = outputscale * (nearby - here) / (lengthscale * _DIFFERENCE)
        return float(value), np.array([slope, here, np.vdot(solved, right)])

    def posterior_mean(
        self, x: Floats, lengthscale: float, outputscale: float, noise: float
    ) -> Floats:
        """`(M,)` means at `(M, d)` points, by one more factorisation and the exact kernel."""
        solved = self._factor(self._compress(lengthscale), outputscale, noise)(self._targets)
        weights = np.empty_like(solved)
        weights[self._order] = self._fmca.inverseSampletTransform(self._tree, solved[:, None])[:, 0]
        kernel = self._fmca.CovarianceKernel(self._kernel, lengthscale)
        count = min(len(x), 1 + len(x) * len(weights) // _BLOCK_ENTRIES)
        blocks = np.array_split(x, count)
        means = [kernel.eval(np.asfortranarray(b.T), self._points) @ weights for b in blocks]
        return outputscale * np.concatenate(means)

    def _compress(self, lengthscale: float) -> Any:
        """The upper triangle of the unit-variance kernel matrix in samplet coordinates."""
        kernel = self._fmca.CovarianceKernel(self._kernel, lengthscale)
        return self._fmca.SampletKernelCompressor(
            self._tree, kernel, self._points, self._eta, self._threshold
        ).matrix()

    def _factor(self, upper: Any, outputscale: float, noise: float) -> Any:
        lower = scipy.sparse.csc_matrix(outputscale * upper.T)  # the triangle that CHOLMOD reads
        return self._cholmod.cholesky(lower, beta=noise, mode="supernodal")


class FmcaRegressor(Regressor[Fmca]):
    """Predicts means only."""

    def __init__(self, options: Fmca, model: Model, training: Training, seed: int) -> None:
        super().__init__(options, model, training, seed)
        require("FMCA", "fmca")
        self.term = single_term(model, "FMCA", tuple(SMOOTHNESS))
        if isinstance(model.mean, str):
            raise InputError("FMCA needs a fixed mean, such as mean = 0")
        self.mean = model.mean

    def fit(self, x: Floats, y: Floats) -> int:
        options, self.dimension = self.options, x.shape[1]
        self.step = ThesisStep(
            x,
            y - self.mean,
            kernel=self.term.kernel,
            degree=options.degree,
            eta=options.eta,
            threshold=options.threshold,
            seed=self.seed,
        )
        self.modules = build_modules(self.spec, x, y)

        def loss() -> torch.Tensor:
            values = self._values()
            value, gradient = self.step(*values.tolist())
            return -with_gradient(value, values, gradient) / len(y)

        owner = torch.nn.ModuleList([self.modules.kernel, self.modules.likelihood])
        return minimize(loss, owner.parameters(), self.training, deterministic=False)

    def predict(self, x: Floats, variances: bool) -> tuple[Floats, None]:
        return self.mean + self.step.posterior_mean(x, *self._values().tolist()), None

    def hyperparameters(self) -> Hyperparameters:
        return self.modules.values(self.dimension)

    def _values(self) -> torch.Tensor:
        kernel, noise = self.modules.kernel, self.modules.likelihood.noise
        return torch.cat([kernel.base_kernel.lengthscale[0], kernel.outputscale[None], noise])
