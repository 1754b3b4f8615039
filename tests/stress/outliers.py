"""Problems with Student-t noise, and their dense reference.

The targets are normal but for gross outliers, and the degrees of freedom at least five. So no
target is on the verge of being ignored, and only one mode is plausible. The reference finds it from
knowing the outliers, which the package has to do without.
"""

import time

import torch
from gpytorch.likelihoods import StudentTLikelihood
from laplace_reference import student_curvature, terms

from .dense import Laplace
from .draws import log_uniform


def likelihood(rng):
    student = StudentTLikelihood().double()
    student.deg_free = torch.tensor(log_uniform(rng, 5, 30))
    student.noise = torch.tensor(log_uniform(rng, 1e-3 if rng.random() < 0.6 else 1e-6, 1))
    return student


class Student(Laplace):
    @torch.no_grad()
    def __init__(self, prior, likelihood, rng):
        start, size = time.process_time(), len(prior.x)
        self.prior, self.likelihood = prior, likelihood
        nu, noise = likelihood.deg_free, likelihood.noise
        clean = prior.factor(noise.expand(size)) @ torch.tensor(rng.normal(size=size))
        is_wild = rng.random(size) < log_uniform(rng, 1e-3, 5e-2)
        wild = is_wild * rng.choice([-1, 1], size) * log_uniform(rng, 20, 1e4, size)
        residuals = torch.tensor(wild) * (prior.largest + noise).sqrt()
        self.y = prior.location + clean + residuals
        # Newton's method converges only from near the mode, so it may need more steps of EM.
        for steps in (4, 20, 80):
            for _ in range(steps):
                self._factor((nu * noise + residuals**2) / (nu + 1))
                self.alpha = self._solve(self.y - prior.location)
                residuals = self.y - self._height(self.alpha)[1]
            if self._newton():
                break
        else:
            raise AssertionError("The reference did not converge.")
        height, self.mode = self._height(self.alpha)
        self._factor(1 / terms(likelihood, self.y, self.mode)[2])
        half_logdet = (self.lower.diagonal().log() - self.noise.log() / 2).sum()
        self.value = (height - half_logdet).item() / size
        self.seconds = time.process_time() - start

    def _newton(self):
        for _ in range(30):
            self.mode = self._height(self.alpha)[1]
            change = self._respond(terms(self.likelihood, self.y, self.mode)[1] - self.alpha)
            self.alpha = self.alpha + change
            if (self.prior.matrix @ change).abs().max() < 1e-3 * self.likelihood.noise.sqrt():
                return True
        return False

    def _respond(self, pull):
        """`(I + H K)⁻¹ pull`, for the true curvature `H`."""
        curvature = student_curvature(self.likelihood, self.y - self.mode).detach()
        system = curvature[:, None] * self.prior.matrix
        system.diagonal().add_(1)
        return torch.linalg.solve(system, pull)

    def leave_one_out(self):
        """Of two equal formulas, each row takes the one that does not cancel."""
        latent, total = self.predict(self.prior.x), 1 / self.inverse.diagonal()
        is_followed = total > 2 * self.noise
        cavity = 1 / (1 / latent.variance - 1 / self.noise)
        variance = torch.where(is_followed, total - self.noise, cavity)
        spread = latent.blur / self.prior.rounding**0.5
        spread = torch.where(is_followed, self.inverse.norm(dim=1) * total, spread)
        nu, noise = self.likelihood.deg_free.detach(), self.likelihood.noise.detach()
        mean = self.mode - variance * self.alpha
        return self._posterior(mean, variance + noise * nu / (nu - 2), spread)
