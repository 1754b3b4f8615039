"""GPyTorch's own methods, set up as in its tutorials and in section 6.4 of the thesis."""

import math
import sys
import time
from contextlib import ExitStack
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch import settings, variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import InducingPointKernel, Kernel, ScaleKernel

from ..config.methods import Exact, Kiss, Sgpr, Svgp
from ..data.dataset import Floats
from .interface import Hyperparameters, Options, Regressor, single_term
from .kiss import grid_kernel, grid_settings, nodes_per_axis
from .modules import SMOOTHNESS, Modules, build_modules
from .optimize import deadline_of, minimize, repeat

_TEST_BATCH = 2048  # GPyTorch may form a test-by-test matrix
_NATURAL_RATE = 0.1


class _ExactModel(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, modules: Modules, kernel: Kernel) -> None:
        super().__init__(x, y, modules.likelihood)
        self.mean_module = modules.mean
        self.covar_module = kernel

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class _VariationalModel(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor, modules: Modules) -> None:
        distribution = variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, distribution))
        self.mean_module = modules.mean
        self.covar_module = modules.kernel
        self.likelihood = modules.likelihood

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class _Peer(Regressor[Options]):
    def fit(self, x: Floats, y: Floats) -> int:
        torch.manual_seed(self.seed)
        self.modules = build_modules(self.spec, x, y)
        self.dimension = x.shape[1]
        with self._settings():
            return self._train(torch.from_numpy(x), torch.from_numpy(y))

    def predict(self, x: Floats, variances: bool) -> tuple[Floats, Floats | None]:
        self.model.eval()
        means, spreads = [], []
        with torch.no_grad(), self._settings(), settings.skip_posterior_variances(not variances):
            for batch in torch.from_numpy(x).split(_TEST_BATCH):
                posterior = self.model(batch)
                means.append(posterior.mean.numpy())
                if variances:
                    spreads.append(self.modules.likelihood(posterior).variance.numpy())
        return np.concatenate(means), np.concatenate(spreads) if variances else None

    def hyperparameters(self) -> Hyperparameters:
        return self.modules.values(self.dimension)

    def _train(self, x: torch.Tensor, y: torch.Tensor) -> int:
        self.model: Any = _ExactModel(x, y, self.modules, self._kernel(x)).double()
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.modules.likelihood, self.model)
        return minimize(
            lambda: -mll(self.model(x), y),
            self.model.parameters(),
            self.training,
            deterministic=not self._is_iterative(),
        )

    def _kernel(self, x: torch.Tensor) -> Kernel:
        return self.modules.kernel

    def _is_iterative(self) -> bool:
        return False

    def _settings(self) -> ExitStack:
        """Conjugate gradients with LOVE variances, or else Cholesky at every size."""
        iterative = self._is_iterative()
        stack = ExitStack()
        stack.enter_context(settings.max_cholesky_size(0 if iterative else sys.maxsize))
        stack.enter_context(settings.fast_pred_var(iterative))
        return stack


class ExactRegressor(_Peer[Exact]):
    def _is_iterative(self) -> bool:
        return self.options.type == "cg"


class KissRegressor(_Peer[Kiss]):
    def fit(self, x: Floats, y: Floats) -> int:
        self.nodes = nodes_per_axis(torch.from_numpy(x), self.options.grid_size)
        return super().fit(x, y)

    def _is_iterative(self) -> bool:
        return True

    def _kernel(self, x: torch.Tensor) -> Kernel:
        single_term(self.spec, "KISS-GP", (*SMOOTHNESS, "rbf"), ard=True)
        box = torch.stack(x.aminmax(dim=0)) if self.box is None else torch.from_numpy(self.box)
        scaled: ScaleKernel = self.modules.terms[0]
        grid = grid_kernel(scaled.base_kernel, box, self.nodes)
        outer = ScaleKernel(grid, outputscale_constraint=scaled.raw_outputscale_constraint)
        outer.raw_outputscale = scaled.raw_outputscale
        return outer

    def _settings(self) -> ExitStack:
        stack = super()._settings()
        stack.enter_context(grid_settings(self.nodes, self.options.preconditioner_size))
        return stack


class SgprRegressor(_Peer[Sgpr]):
    def _kernel(self, x: torch.Tensor) -> Kernel:
        inducing = random_points(x, self.options.inducing)
        return InducingPointKernel(self.modules.kernel, inducing, self.modules.likelihood)

    def _settings(self) -> ExitStack:
        return ExitStack()  # its low-rank operator has exact solves of its own


class SvgpRegressor(_Peer[Svgp]):
    """Natural gradients for the variational distribution and Adam for the rest.

    A step is one pass over the data, in mini-batches.
    """

    def _train(self, x: torch.Tensor, y: torch.Tensor) -> int:
        inducing = random_points(x, self.options.inducing or math.isqrt(len(x)))
        model = self.model = _VariationalModel(inducing, self.modules).double()
        elbo = gpytorch.mlls.VariationalELBO(self.modules.likelihood, model, num_data=len(y))
        batches = math.ceil(len(y) / self.options.batch_size)
        rate = max(_NATURAL_RATE, 1 / batches)  # so that one pass suffices on small data too
        optimizers = [gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=rate)]
        if self.training.protocol != "fixed":
            adam_rate = max(self.training.learning_rate / batches, 0.01)
            optimizers.append(torch.optim.Adam(model.hyperparameters(), lr=adam_rate))
        deadline = deadline_of(self.training)

        def epoch() -> float:
            losses = []
            for batch in torch.randperm(len(y)).tensor_split(batches):
                model.zero_grad()
                loss = -elbo(model(x[batch]), y[batch])
                loss.backward()
                for optimizer in optimizers:
                    optimizer.step()
                losses.append(loss.item())
                if time.perf_counter() > deadline:
                    break
            return float(np.mean(losses))

        return repeat(epoch, self.training)


def random_points(x: torch.Tensor, count: int) -> torch.Tensor:
    return x[torch.randperm(len(x))[:count]].clone()
