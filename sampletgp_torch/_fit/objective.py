"""What `fit` asks of a model, and the answer for any `ExactGP` with a Gaussian likelihood."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor, nn

from .._gp.layout import Layout
from .._gp.likelihood import log_density
from .._gp.model import require_exact_gp
from .._gp.operators.samplet import as_samplet_operator
from .._gp.tensors import working
from .._system import Cache
from .outputs import OutputColumn
from .problem import Problem
from .structure import ModelStructure
from .subsample import weighted_rows

# The method by which a model that is not Gaussian brings its own `FitObjective`.
_HOOK = "_fit_objective"
_DENSE_BELOW = 1536  # so that the first subsample is dense, and its loss smooth


class FitObjective(Protocol):
    """A loss to minimise. A model brings its own by a method `_fit_objective()`.

    `fit` calls that once, in train mode, and keeps a deep copy of the result for standard errors.

    Attributes:
        size: Points in the largest matrix, which the cost grows with.
        count: What the loss was divided by: times this, it is in nats.
    """

    size: int
    count: int

    def __call__(self) -> Tensor:
        """The differentiable scalar loss at the model's current parameters, priors included."""

    def subsample(self, size: int, structure: ModelStructure | None = None) -> "FitObjective":
        """An estimate of the same loss from about that many points; see `weighted_rows`."""

    def problem(self) -> Problem:
        """The current prior, differentiably, with targets on its scale, not yet factored.

        Starting values, units and a guess of the mean's curvature come from it, so rough
        stand-ins for the targets and the noise will do.
        """

    def precision(self, outputs: OutputColumn) -> Tensor:
        """`(*batch,)` typical diagonal of `A⁻¹`, or `(*batch, T)` for several outputs.

        It is asked only if a noise is learned.
        """


class Subsample(NamedTuple):
    """Some rows of the data, and the weight of their log density in an estimate of the whole."""

    rows: Tensor
    weight: float
    cache: Cache

    def of(self, problem: Problem) -> Problem:
        """The problem on these rows, with a basis and a pattern of its own."""
        mean, covariance, targets = problem.subset(self.rows)
        options = covariance.workspace.compression
        options = replace(options, dense_below=max(options.dense_below, _DENSE_BELOW))
        workspace = replace(covariance.workspace, compression=options, cache=self.cache)
        return Problem(mean, covariance._in_workspace(workspace), targets)


class Objective:
    """The Gaussian `FitObjective`: minus the log marginal likelihood and log priors, per point.

    Args:
        size: Estimate it from about that many points.
    """

    def __init__(
        self, model: ExactGP, size: int | None = None, structure: ModelStructure | None = None
    ) -> None:
        self._model = model
        self._mll = ExactMarginalLogLikelihood(model.likelihood, model)
        with torch.no_grad():
            problem = self.problem()
            self.count = problem.residuals().numel()
        self.size = problem.targets.size(-1)
        self._parts: list[Subsample] = []
        if size is not None and size < self.size:
            samples = weighted_rows(problem.covariance, problem.targets, size, structure)
            self._parts = [Subsample(rows, weight, Cache()) for rows, weight in samples]
            self.size = len(self._parts[-1].rows)

    def __call__(self) -> Tensor:
        problem = self.problem()
        terms = [part.weight * log_density(*part.of(problem)) for part in self._parts]
        density = terms[0] + terms[1] if terms else log_density(*problem)
        density = self._mll._add_other_terms(
            density.to(problem.covariance.device), self._model.train_inputs
        )
        return -density.mean() / problem.targets.size(-1)

    def subsample(self, size: int, structure: ModelStructure | None = None) -> "Objective":
        return Objective(self._model, size, structure)

    def problem(self) -> Problem:
        model = self._model
        marginal = model.likelihood(model(*model.train_inputs), *model.train_inputs)
        layout = Layout.of(marginal)
        targets = layout.targets("train_targets", model.train_targets, marginal)
        marginal = layout.on_rows(marginal)
        covariance = as_samplet_operator(marginal.lazy_covariance_matrix)
        problem = Problem(working(marginal.loc), covariance, working(targets.detach()))
        observed = layout.observed("train_targets", targets)
        if observed is None:
            return problem
        return problem.subset(observed.reshape(-1, observed.size(-1)).any(dim=0).nonzero()[:, 0])

    def precision(self, outputs: OutputColumn) -> Tensor:
        """The mean of `(A⁻¹ r)²`, which near the maximum is that of the diagonal."""
        with torch.no_grad():
            problem = self._parts[-1].of(self.problem()) if self._parts else self.problem()
        mean = problem.mean.expand_as(problem.residuals()).clone().requires_grad_()
        density = log_density(mean, problem.covariance.detach(), problem.targets)
        (weights,) = torch.autograd.grad(density.sum(), mean)
        return outputs.average(problem, weights.square()).squeeze(-1)


def objective_of(model: nn.Module) -> FitObjective:
    """The loss on all the data of a model in train mode."""
    own = getattr(model, _HOOK, None)
    return Objective(model) if own is None else own()


def check_model(model: nn.Module) -> None:
    """Raise unless `objective_of` can serve the model."""
    if not hasattr(model, _HOOK):
        require_exact_gp("fit", model)
