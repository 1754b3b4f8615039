"""The `FitObjective` of the Laplace approximation."""

import math
from typing import Protocol

import torch
from torch import Tensor

from .._fit.objective import Subsample
from .._fit.outputs import OutputColumn
from .._fit.problem import Problem
from .._fit.structure import ModelStructure
from .._fit.subsample import weighted_rows
from .._gp.operators.samplet import SampletLinearOperator
from .._system import TRAINING, Cache
from .density import Density
from .evidence import Latent
from .mode import Memory

# Rows of a subsample that differ from the commonest target. With far fewer of them, its
# maximum is often at a variance of zero, from where no gradient leads back.
_LEAST_RARE_ROWS = 100


class _LatentModel(Protocol):
    """What the objective reads of a `SampletLaplaceGP`."""

    _memory: Memory

    def _prior(self) -> tuple[Tensor, SampletLinearOperator]: ...

    def _density(self) -> Density: ...

    def _log_priors(self) -> Tensor: ...


class LaplaceObjective:
    """Minus the approximate log marginal likelihood and the log priors, per point.

    Args:
        whole, size: Estimate that objective from about this many points.
    """

    def __init__(
        self,
        model: _LatentModel,
        whole: "LaplaceObjective | None" = None,
        size: int = 0,
        structure: ModelStructure | None = None,
    ) -> None:
        self._model = model
        self._density: Density = model._density() if whole is None else whole._density
        self.size = self.count = len(self._density.targets)
        self._parts: list[tuple[Subsample, Memory]] = []
        if whole is not None:
            with torch.no_grad():
                _, covariance, targets = self.problem()
            samples = weighted_rows(covariance, targets, size, structure)
            self._parts = [(Subsample(rows, weight, Cache()), Memory()) for rows, weight in samples]
            self.size = len(samples[-1][0])

    def __call__(self) -> Tensor:
        terms = [weight * latent.log_evidence(memory) for weight, latent, memory in self._terms()]
        return -(torch.stack(terms).sum() + self._model._log_priors()) / self.count

    def subsample(self, size: int, structure: ModelStructure | None = None) -> "LaplaceObjective":
        commonest = int(self._density.targets.unique(return_counts=True)[1].max())
        size = max(size, math.ceil(_LEAST_RARE_ROWS * self.count / max(self.count - commonest, 1)))
        return self if size >= self.count else LaplaceObjective(self._model, self, size, structure)

    def problem(self) -> Problem:
        """With the pseudo-noise of the latest mode, or a noise of one before the first."""
        mean, covariance = self._model._prior()
        mode = self._model._memory.mode
        noise = torch.ones(1) if mode is None else torch.from_numpy(mode.noise)
        return Problem(mean, covariance.add_diagonal(noise), self._density.stand_ins)

    def precision(self, outputs: OutputColumn) -> Tensor:
        _, latent, memory = self._terms()[-1]
        slopes = torch.from_numpy(latent.newton(TRAINING).mode(memory).slope)
        return slopes.square().mean().expand(outputs.size).squeeze(-1)

    def _terms(self) -> list[tuple[float, Latent, Memory]]:
        problem = Problem(*self._model._prior(), self._density.targets)
        if not self._parts:
            return [(1.0, Latent(*problem[:2], self._density), self._model._memory)]
        return [
            (part.weight, Latent(*part.of(problem)[:2], self._density.subset(part.rows)), memory)
            for part, memory in self._parts
        ]
