"""The float64 reference, at one Cholesky factor and one inverse for a Gaussian problem.

Each answer comes with an estimate of its own rounding error, which no fault is charged with. It is
the first-order effect of independent errors of `Prior.rounding` in the entries of the matrix.
"""

import math
import time
from functools import cached_property
from typing import NamedTuple

import torch
from laplace_reference import terms

from .formulas import values

_ROWS = 48  # of the kernel matrix at a time, which then stay in the cache
_ULPS = 16  # of the largest entry: the kernel's formula and the factorisation's backward error
_LEAST_CURVATURE = 1e-10


class Posterior(NamedTuple):
    """At M points. The covariance's rounding error is the outer product of `blur` with itself."""

    mean: torch.Tensor
    covariance: torch.Tensor
    mean_rounding: torch.Tensor
    blur: torch.Tensor

    @property
    def variance(self):
        return self.covariance if self.covariance.dim() == 1 else self.covariance.diagonal()

    @property
    def deviation(self):
        return self.variance.clamp_min(0).sqrt()

    def given(self, y, noise):
        """At the remaining points, after observing `y` at the first."""
        new, rest = slice(len(y)), slice(len(y), None)
        block = self.covariance[new, new] + noise.diag()
        gain = torch.linalg.solve(block, self.covariance[new, rest]).T
        weights = torch.linalg.solve(block, y - self.mean[new])
        blur = self.blur[rest] + (gain * self.blur[new]).norm(dim=1)
        rounding = self.mean_rounding[rest] + (gain * self.mean_rounding[new]).norm(dim=1)
        return Posterior(
            self.mean[rest] + self.covariance[rest, new] @ weights,
            self.covariance[rest, rest] - gain @ self.covariance[new, rest],
            rounding + blur * (weights * self.blur[new]).norm(),
            blur,
        )


class Prior:
    def __init__(self, kernel, mean, x):
        self.kernel, self.mean, self.x = kernel, mean, x
        with torch.no_grad():
            self.location = mean(x).detach()
            self.largest = values(kernel, x, x).max().item()
        self.rounding = _ULPS * torch.finfo(torch.float64).eps * self.largest

    def _strips(self):
        """Rows, and the kernel's values from their diagonal block to the right."""
        for start in range(0, len(self.x), _ROWS):
            rows = slice(start, start + _ROWS)
            yield rows, values(self.kernel, self.x[rows, None], self.x[None, start:])

    @cached_property
    @torch.no_grad()
    def matrix(self):
        matrix = self.x.new_empty(len(self.x), len(self.x))
        for rows, strip in self._strips():
            matrix[rows, rows.start :] = strip
            matrix[rows.start :, rows] = strip.T
        return matrix

    def factor(self, noise):
        """The lower Cholesky factor with `noise` on the diagonal."""
        lower = self.matrix.clone().T  # in LAPACK's order, so that it is factored in place
        lower.diagonal().add_(noise)
        return torch.linalg.cholesky(lower, out=lower)

    def pull_back(self, inverse, left, right):
        """Add the gradient of `(leftᵀ K right − tr(inverse K)) / 2` to the kernel's parameters."""
        for rows, strip in self._strips():
            columns = slice(rows.start, None)
            weights = torch.addr(
                inverse[rows, columns], left[rows], right[columns], beta=-1, alpha=0.5
            )
            weights.addr_(right[rows], left[columns], alpha=0.5)
            weights[:, :_ROWS] /= 2  # the other entries stand for their mirror images too
            strip.backward(weights)


class _Dense:
    """A prior with Gaussian noise, or with a Laplace approximation's pseudo-noise.

    Attributes:
        alpha: `(N,)` weights of the posterior mean.
        seconds: The CPU time that the matrix, its factor and the weights took.
        cholesky_seconds: That of one factorisation.
    """

    def _factor(self, noise):
        self.prior.matrix  # noqa: B018  (is not part of the factorisation's time)
        start = time.process_time()
        self.noise, self.lower = noise, self.prior.factor(noise)
        self.cholesky_seconds = time.process_time() - start

    def _whiten(self, columns):
        return torch.linalg.solve_triangular(self.lower, columns, upper=False)

    def _unwhiten(self, columns):
        return torch.linalg.solve_triangular(self.lower.T, columns, upper=True)

    def _solve(self, vector):
        return self._unwhiten(self._whiten(vector[:, None]))[:, 0]

    @cached_property
    def inverse(self):
        return torch.cholesky_inverse(self.lower).T  # symmetric, and its rows are now contiguous

    @property
    def is_well_conditioned(self):
        """Whether float64 has digits to spare, so that refusing the problem is a fault."""
        misfit = (self.alpha.square() * self.noise).mean()
        return bool(self.prior.largest <= 1e4 * self.noise.min() and misfit <= 100)

    @property
    def value_rounding(self):
        return self.prior.rounding * (self.alpha.square() + 1 / self.noise).mean().item()

    @cached_property
    def gradient(self):
        """Of the log likelihood per point, by the names of a model's parameters."""
        modules = {
            "likelihood": self.likelihood,
            "mean_module": self.prior.mean,
            "covar_module.base_kernel": self.prior.kernel,
        }
        named = {k: v for name, part in modules.items() for k, v in part.named_parameters(name)}
        with torch.enable_grad():
            self._backward()
        gradient = {name: p.grad / len(self.y) for name, p in named.items() if p.grad is not None}
        for module in modules.values():
            module.zero_grad()
        return gradient

    def predict(self, test, joint=False):
        """The latent `Posterior` at `(M, columns)` points, differentiable in them."""
        prior = self.prior
        rows = [values(prior.kernel, part[:, None], prior.x[None]) for part in test.split(_ROWS)]
        cross = torch.cat(rows).T
        white = self._whiten(cross)
        if joint:
            covariance = values(prior.kernel, test[:, None], test[None]) - white.T @ white
        else:
            covariance = values(prior.kernel, test, test) - white.square().sum(0)
        spread = (1 + self._unwhiten(white.detach()).square().sum(0)).sqrt()
        return self._posterior(prior.mean(test) + self.alpha @ cross, covariance, spread)

    def _posterior(self, mean, covariance, spread):
        """`spread` is the norm of the weights that a prediction's error gives to the points."""
        rounding = self.prior.rounding
        return Posterior(
            mean, covariance, rounding * spread * self.alpha.norm(), rounding**0.5 * spread
        )


class Gaussian(_Dense):
    """`targets` makes the `(N,)` targets from the Cholesky factor, which a draw needs too."""

    @torch.no_grad()
    def __init__(self, prior, likelihood, targets):
        start = time.process_time()
        self.prior, self.likelihood = prior, likelihood
        self._factor(likelihood.noise.detach().expand(len(prior.x)))
        self.y = targets(self.lower)
        white = self._whiten((self.y - prior.location)[:, None])
        self.alpha = self._unwhiten(white)[:, 0]
        total = white[:, 0].square() + 2 * self.lower.diagonal().log() + math.log(2 * math.pi)
        self.value = -total.mean().item() / 2
        self.seconds = time.process_time() - start

    @classmethod
    def of(cls, model):
        prior = Prior(model.covar_module, model.mean_module, model.train_inputs[0])
        return cls(prior, model.likelihood, lambda lower: model.train_targets)

    def _backward(self):
        self.prior.pull_back(self.inverse, self.alpha, self.alpha)
        diagonal = (self.alpha.square() - self.inverse.diagonal()) / 2
        (
            diagonal * self.likelihood.noise + self.alpha * self.prior.mean(self.prior.x)
        ).sum().backward()

    def leave_one_out(self):
        precision = self.inverse.diagonal()
        spread = self.inverse.norm(dim=1) / precision
        return self._posterior(self.y - self.alpha / precision, 1 / precision, spread)


class Laplace(_Dense):
    """After Rasmussen and Williams (2006), algorithms 3.1 and 5.1."""

    @torch.no_grad()
    def __init__(self, prior, likelihood, y):
        start = time.process_time()
        self.prior, self.likelihood, self.y = prior, likelihood, y
        self.alpha = torch.zeros_like(y)
        for _ in range(100):
            height, self.mode = self._height(self.alpha)
            _, slope, curvature = terms(likelihood, y, self.mode)
            self._factor(1 / curvature.clamp_min(_LEAST_CURVATURE))
            change = self._solve(self.mode - prior.location + slope * self.noise) - self.alpha
            if (prior.matrix @ change).abs().max() < 1e-5:
                break
            while not self._height(self.alpha + change)[0] > height - 1e-4:
                change = change / 2
            self.alpha = self.alpha + change
        else:
            raise AssertionError("The reference did not converge.")
        half_logdet = (self.lower.diagonal().log() - self.noise.log() / 2).sum()
        self.value = (height - half_logdet).item() / len(y)
        self.seconds = time.process_time() - start

    def _height(self, alpha):
        image = self.prior.matrix @ alpha
        latent = self.prior.location + image
        return terms(self.likelihood, self.y, latent)[0].sum() - alpha @ image / 2, latent

    def _respond(self, pull):
        """`(I + W K)⁻¹ pull`."""
        return self._solve(pull * self.noise)

    def _backward(self):
        mode = self.mode.clone().requires_grad_()
        density, slope, curvature = terms(self.likelihood, self.y, mode)
        leverage = 1 - self.inverse.diagonal() * self.noise
        penalty = -leverage @ curvature.clamp_min(_LEAST_CURVATURE).log() / 2
        # The log-determinant also changes as the mode moves; `adjoint` carries that back.
        (in_mode,) = torch.autograd.grad(penalty, mode, retain_graph=True)
        adjoint = self._respond(in_mode)
        self.prior.pull_back(self.inverse, self.alpha + 2 * adjoint, self.alpha)
        in_mean = (self.alpha + adjoint) @ self.prior.mean(self.prior.x)
        (density.sum() + penalty + (self.prior.matrix @ adjoint) @ slope + in_mean).backward()
