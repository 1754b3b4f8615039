"""One training step, value and gradient, by each of the methods that `steps` compares."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import scipy.linalg
import torch
from gpytorch import kernels

from sampletgp_torch import Compression, SampletKernel, leave_one_out

from ..data.dataset import Floats
from ..data.heaton import heaton_data
from ..data.synthetic import rastrigin_data
from ..methods.gpytorch_peers import random_points
from ..methods.interface import require
from ..methods.kiss import grid_kernel, grid_settings, nodes_per_axis
from ..methods.thesis_step import ThesisStep
from ..runner.isolate import Outcome, peak_memory_gb

_DRIFT = 1.01  # of every hyperparameter from one step to the next
_WARM_UP_SIZE = 300


@dataclass(frozen=True)
class Problem:
    """Standardised targets, zero mean and a Matérn kernel of unit variance.

    Attributes:
        heaton_dir: Take the Heaton satellite data from here, in place of the Rastrigin function.
        gradient: Whether a step includes it.
        repeats: Steps after the first; their median time is reported.
    """

    size: int = 100_000
    dimension: int = 2
    nu: float = 2.5
    lengthscale: float = 1.0
    noise: float = 0.005
    heaton_dir: Path | None = None
    gradient: bool = True
    repeats: int = 3

    def data(self) -> tuple[Floats, Floats]:
        if self.heaton_dir is None:
            data = rastrigin_data(self.size, self.dimension)
        else:
            data = heaton_data("satellite", self.heaton_dir).subsample(self.size, seed=0)
        return data.train_x, (data.train_y - data.train_y.mean()) / data.train_y.std()

    def settings(self) -> list[tuple[float, float, float]]:
        """Lengthscale, outputscale and noise of each step; the last are the problem's own."""
        factors = _DRIFT ** np.arange(self.repeats, -1, -1)
        return [(self.lengthscale * f, f, self.noise * f) for f in factors.tolist()]


def _timed(problem: Problem, step: Callable[[float, float, float], dict[str, Any]]) -> Outcome:
    """What the last step returns, with the first step's time and the median of the others."""
    seconds, values = [], {}
    for setting in problem.settings():
        start = time.perf_counter()
        values = step(*setting)
        seconds.append(time.perf_counter() - start)
    times = {"first": seconds[0], "seconds": statistics.median(seconds[1:] or seconds)}
    return Outcome(values | times | {"memory_gb": peak_memory_gb()})


class UserModel(gpytorch.models.ExactGP):
    """A user's own model, in which `wrap` is all that differs between the methods."""

    def __init__(self, x: Floats, y: Floats, nu: float, wrap: Callable[..., kernels.Kernel]):
        inputs, likelihood = torch.from_numpy(x), gpytorch.likelihoods.GaussianLikelihood()
        super().__init__(inputs, torch.from_numpy(y), likelihood)
        self.matern = kernels.MaternKernel(nu)
        self.scaled = kernels.ScaleKernel(self.matern)
        self.covar_module = wrap(self.scaled, inputs, likelihood)
        self.double()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.covar_module(x))

    def set_hyperparameters(self, lengthscale: float, outputscale: float, noise: float) -> None:
        self.matern.lengthscale, self.scaled.outputscale = lengthscale, outputscale
        self.likelihood.noise = noise

    def step(
        self, lengthscale: float, outputscale: float, noise: float, *, gradient: bool = True
    ) -> dict[str, Any]:
        self.set_hyperparameters(lengthscale, outputscale, noise)
        self.zero_grad()
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        value = mll(self(*self.train_inputs), self.train_targets)
        if not gradient:
            return {"value": value.item()}
        value.backward()
        raw = self.matern.raw_lengthscale, self.scaled.raw_outputscale, self.likelihood.raw_noise
        return {"value": value.item(), "gradient": [parameter.grad.item() for parameter in raw]}


def samplet_model(problem: Problem, x: Floats, y: Floats, **options: Any) -> UserModel:
    compression = Compression(**options)
    return UserModel(x, y, problem.nu, lambda kernel, *_: SampletKernel(kernel, compression))


def samplets(problem: Problem, **options: Any) -> Outcome:
    def model_of(x: Floats, y: Floats, **more: Any) -> UserModel:
        return samplet_model(problem, x, y, **options | more)

    x, y = problem.data()
    for solver in ("supernodal", "multilevel"):  # loads the code
        model_of(x[:_WARM_UP_SIZE], y[:_WARM_UP_SIZE], dense_below=0, solver=solver).step(1, 1, 1)
    model, history = model_of(x, y), []

    def step(*setting: float) -> dict[str, Any]:
        values = model.step(*setting, gradient=problem.gradient)
        history.append(model.covar_module.diagnostics)
        return values

    outcome = _timed(problem, step)
    outcome.values |= {"first_phases": dict(history[0].seconds), "diagnostics": history[-1]}
    return outcome


def left_out(problem: Problem) -> Outcome:
    """`leave_one_out` after a step, which counts as the first."""
    x, y = problem.data()
    warm_up = {"dense_below": 0, "solver": "multilevel"}
    for size, options in ((_WARM_UP_SIZE, warm_up), (problem.size, {})):
        model = samplet_model(problem, x[:size], y[:size], **options)
        start = time.perf_counter()
        value = model.step(*problem.settings()[-1])
        stepped = time.perf_counter()
        leave_one_out(model)
    times = {"first": stepped - start, "seconds": time.perf_counter() - stepped}
    return Outcome(value | times | {"memory_gb": peak_memory_gb()})


def cholesky(problem: Problem) -> Outcome:
    with gpytorch.settings.max_cholesky_size(problem.size):
        return _timed(problem, UserModel(*problem.data(), problem.nu, lambda k, *_: k).step)


def sgpr(problem: Problem, inducing: int = 1000) -> Outcome:
    def wrap(kernel: kernels.Kernel, x: torch.Tensor, likelihood: Any) -> kernels.Kernel:
        torch.manual_seed(0)
        return kernels.InducingPointKernel(kernel, random_points(x, inducing), likelihood)

    return _timed(problem, UserModel(*problem.data(), problem.nu, wrap).step)


def kiss(problem: Problem) -> Outcome:
    """On the grid that GPyTorch recommends, with about as many nodes as points."""
    inputs, targets = problem.data()
    size = nodes_per_axis(torch.from_numpy(inputs))

    def wrap(kernel: kernels.ScaleKernel, x: torch.Tensor, likelihood: Any) -> kernels.Kernel:
        kernel.base_kernel = grid_kernel(kernel.base_kernel, torch.stack(x.aminmax(dim=0)), size)
        return kernel

    torch.manual_seed(0)
    with grid_settings(size):
        return _timed(problem, UserModel(inputs, targets, problem.nu, wrap).step)


def thesis(problem: Problem) -> Outcome:
    """Model 1 by FMCA and CHOLMOD. Its tree is built beforehand, and nothing else is reused."""
    pipeline = ThesisStep(*problem.data())
    return _timed(problem, lambda *setting: {"value": pipeline(*setting)[0] / problem.size})


def vecchia(problem: Problem, neighbors: int = 20, gp_approx: str = "vecchia") -> Outcome:
    """GPBoost offers no gradient by itself, so this times iterations of its gradient descent.

    The difference of a longer and a shorter run leaves out the start. The steps are too short to
    be halved, so each iteration is one value and one gradient. `"full_scale_vecchia"` adds 200
    inducing points; GPBoost's default for it is 30 neighbours.
    """
    x, y = problem.data()
    parameters = np.array([problem.noise, 1.0, problem.lengthscale])
    start = time.perf_counter()
    model = require("gpboost", "gpboost").GPModel(
        gp_coords=x,
        cov_function="matern",
        cov_fct_shape=problem.nu,
        gp_approx=gp_approx,
        num_neighbors=neighbors,
    )
    value = -model.neg_log_likelihood(parameters, y) / problem.size  # with the neighbour search
    first = time.perf_counter() - start

    def run(iterations: int) -> float:
        start = time.perf_counter()
        descent = {"optimizer_cov": "gradient_descent", "use_nesterov_acc": False, "lr_cov": 1e-8}
        stopping = {"maxit": iterations, "delta_rel_conv": 1e-300}
        model.fit(y=y, params=descent | stopping | {"init_cov_pars": parameters})
        return time.perf_counter() - start

    short, long = run(1), run(2 + problem.repeats)
    times = {"first": first, "seconds": (long - short) / (model._get_num_optim_iter() - 1)}
    return Outcome(times | {"value": value, "memory_gb": peak_memory_gb()})


def dgemm(size: int = 3000) -> Outcome:
    """The best flop rate of SciPy's `dgemm` on all cores."""
    matrix, seconds = np.asfortranarray(np.random.default_rng(0).random((size, size))), []
    for _ in range(6):
        start = time.perf_counter()
        scipy.linalg.blas.dgemm(1.0, matrix, matrix)
        seconds.append(time.perf_counter() - start)
    return Outcome({"rate": 2 * size**3 / min(seconds)})
