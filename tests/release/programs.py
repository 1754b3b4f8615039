"""A user's code, shared by the script that wrote the fixtures and the tests that read them.

The pickles name `release.programs.UsersGP`, so neither this module nor that class may move.
"""

import inspect
from pathlib import Path

import gpytorch
import torch
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

import sampletgp_torch
from sampletgp_torch import Compression, SampletGP, SampletKernel, SampletMarginalLogLikelihood, bo

STORED = Path(__file__).with_name("stored")
COMPRESSED = Compression(dense_below=0)
FANTASIES = 5


class UsersGP(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, GaussianLikelihood())
        self.mean_module = gpytorch.means.LinearMean(2)
        self.covar_module = ScaleKernel(SampletKernel(RQKernel(), COMPRESSED))
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def samplet_gp(x, y):
    return SampletGP(
        x,
        y,
        covar_module=ScaleKernel(MaternKernel(nu=1.5, ard_num_dims=2)),
        compression=COMPRESSED,
        prediction_compression=Compression(dense_below=0, tolerance=5e-4),
    )


def fixed_noise_gp(x, y):
    likelihood = FixedNoiseGaussianLikelihood(0.02 + 0.02 * x[:, 0])
    return SampletGP(x, y, likelihood, compression=COMPRESSED)


def single_task_gp(x, y):
    scaling = Normalize(2, bounds=torch.tensor([[-1.0, -1.0], [2.0, 2.0]]).double())
    return bo.SampletSingleTaskGP(x, y[:, None], input_transform=scaling, compression=COMPRESSED)


MODELS = {
    "samplet_gp": samplet_gp,
    "fixed_noise_gp": fixed_noise_gp,
    "users_gp": UsersGP,
    "single_task_gp": single_task_gp,
}


def with_fantasies(model, x, y):
    if isinstance(model, bo.SampletSingleTaskGP):
        return model.condition_on_observations(x, y[:, None])
    return model.get_fantasy_model(x, y)


def objective(x):
    return torch.sin(6 * x).sum(-1)


@torch.no_grad()
def prediction(model, test):
    """The `(M,)` posterior mean and variance."""
    model.eval()
    posterior = model.posterior(test) if hasattr(model, "posterior") else model(test)
    return posterior.mean.flatten(), posterior.variance.flatten()


def log_likelihood(model):
    model.train()
    mll = SampletMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def diagnostics(model):
    return next(part for part in model.modules() if isinstance(part, SampletKernel)).diagnostics


def public_objects():
    """Each public name, as it is spelled after `sampletgp_torch.`."""
    names = {name: getattr(sampletgp_torch, name) for name in sampletgp_torch.__all__}
    return names | {f"bo.{name}": getattr(bo, name) for name in bo.__all__}


def parameters(function):
    """Name, kind and default of each parameter; the default is `None` if there is none."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _shown(value):
    is_plain = value is None or isinstance(value, int | float | str)
    return repr(value) if is_plain else type(value).__name__
