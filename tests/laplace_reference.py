"""A dense float64 Laplace approximation, after Rasmussen and Williams (2006), chapter 3.

The likelihoods' derivatives are written out. The gradient is torch's, through Newton steps from the
converged mode: a step's result does not depend on its start there, so that derivative is exact.
"""

import math

import torch
from gpytorch import likelihoods as stock
from reference import Prediction, kernel_diagonal, kernel_matrix

from sampletgp_torch import likelihoods


def terms(likelihood, y, f):
    """`log p(y | f)`, its derivative, and minus its second derivative or what stands for that."""
    if isinstance(likelihood, stock.BernoulliLikelihood):
        z = (2 * y - 1) * f
        value = torch.special.log_ndtr(z)
        ratio = torch.exp(-(z**2) / 2 - value) / math.sqrt(2 * math.pi)
        return value, (2 * y - 1) * ratio, ratio * (ratio + z)
    if isinstance(likelihood, stock.PoissonLikelihood):
        rate, p = torch.logaddexp(f, 0 * f), torch.sigmoid(f)
        value = y * rate.log() - rate - torch.lgamma(y + 1)
        return value, (y / rate - 1) * p, y * (p / rate) ** 2 - (y / rate - 1) * p * (1 - p)
    if isinstance(likelihood, stock.StudentTLikelihood):
        nu, noise = likelihood.deg_free.double(), likelihood.noise.double()
        value = torch.distributions.StudentT(nu, f, noise.sqrt()).log_prob(y)
        precision = (nu + 1) / (nu * noise + (y - f) ** 2)
        return value, precision * (y - f), precision * (nu + 1) / (nu + 3)
    size = likelihood.sizes.double()
    if isinstance(likelihood, likelihoods.BinomialLikelihood):
        value = torch.distributions.Binomial(size, logits=f).log_prob(y)
        return value, y - size * torch.sigmoid(f), size * torch.sigmoid(f) * torch.sigmoid(-f)
    rate = size * f.exp()
    if isinstance(likelihood, likelihoods.PoissonLikelihood):
        return y * rate.log() - rate - torch.lgamma(y + 1), y - rate, rate
    r = 1 / likelihood.dispersion.double()
    value = torch.lgamma(y + r) - torch.lgamma(r) - torch.lgamma(y + 1)
    value = value + r * (r / (r + rate)).log() + y * (rate / (r + rate)).log()
    return value, r * (y - rate) / (r + rate), r * rate * (r + y) / (r + rate) ** 2


class DenseLaplace:
    """The dense twin of a `SampletLaplaceGP`."""

    def __init__(self, model):
        self._model = model
        (self._x,) = model.train_inputs
        self._y = model.train_targets.double()
        self._mean = model.mean_module(self._x).double()
        self._matrix = kernel_matrix(model.covar_module, self._x, self._x)
        with torch.no_grad():
            weights = self._search()
            start = self._mean + self._matrix @ weights
        self._weights = self._step(start)
        self.mode = self._mean + self._matrix @ self._weights
        self._root, self._lower = self._factor(self.mode)

    def _factor(self, f):
        root = terms(self._model.likelihood, self._y, f)[2].clamp_min(1e-300).sqrt()
        scaled = root[:, None] * self._matrix * root
        return root, torch.linalg.cholesky(torch.eye(len(f)) + scaled)

    def _step(self, f):
        root, lower = self._factor(f)
        targets = root * (f - self._mean) + terms(self._model.likelihood, self._y, f)[1] / root
        return root * torch.cholesky_solve(targets[:, None], lower)[:, 0]

    def _height(self, weights):
        image = self._matrix @ weights
        values = terms(self._model.likelihood, self._y, self._mean + image)[0]
        return values.sum() - weights @ image / 2

    def _search(self):
        weights = torch.zeros_like(self._y)
        for _ in range(200):
            change = self._step(self._mean + self._matrix @ weights) - weights
            if (self._matrix @ change).abs().max() < 1e-7:
                return weights + change
            while not self._height(weights + change) > self._height(weights) - 1e-4:
                change = change / 2
            weights = weights + change
        raise AssertionError("The reference did not converge.")

    def log_likelihood(self):
        """Per point, without priors."""
        return (self._height(self._weights) - self._lower.diagonal().log().sum()) / len(self._y)

    def _whiten(self, cross):
        return torch.linalg.solve_triangular(self._lower, self._root[:, None] * cross, upper=False)

    def predict(self, test):
        kernel = self._model.covar_module
        cross = kernel_matrix(kernel, self._x, test)
        return Prediction(
            self._model.mean_module(test).double() + self._weights @ cross,
            kernel_diagonal(kernel, test) - (self._whiten(cross) ** 2).sum(0),
        )

    def covariance(self, test):
        kernel = self._model.covar_module
        white = self._whiten(kernel_matrix(kernel, self._x, test))
        return kernel_matrix(kernel, test, test) - white.T @ white


def student_curvature(likelihood, residuals):
    """Minus the true second derivative, which is negative for an outlier."""
    nu, noise = likelihood.deg_free.double(), likelihood.noise.double()
    return (nu + 1) * (nu * noise - residuals**2) / (nu * noise + residuals**2) ** 2


class DenseStudent(DenseLaplace):
    """The same for Student-t noise: plain EM from the prior mean, then Newton's method."""

    def _step(self, f):
        curvature = student_curvature(self._model.likelihood, self._y - f)
        slope = terms(self._model.likelihood, self._y, f)[1]
        system = torch.eye(len(f)) + curvature[:, None] * self._matrix
        return torch.linalg.solve(system, curvature * (f - self._mean) + slope)

    def _search(self):
        nu, noise = self._model.likelihood.deg_free, self._model.likelihood.noise
        f = self._mean
        for step in range(500):
            variances = (nu * (noise + 0.5**step) + (self._y - f) ** 2) / (nu + 1)
            lower = torch.linalg.cholesky(self._matrix + variances.diag())
            weights = torch.cholesky_solve((self._y - self._mean)[:, None], lower)[:, 0]
            f, last = self._mean + self._matrix @ weights, f
            if step > 15 and (f - last).abs().max() < 1e-3 * noise.sqrt():
                return self._step(self._mean + self._matrix @ self._step(f))
        raise AssertionError("The reference did not converge.")

    def leave_one_out(self):
        """Of the latent values: the posterior without each row's own normal term."""
        posterior = self.predict(self._x)
        variance = 1 / (1 / posterior.variance - self._root**2)
        return Prediction(posterior.mean - variance * self._weights, variance)
