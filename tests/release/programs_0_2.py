"""A user's code for release 0.2.0, shared by its fixtures' script and the tests that read them."""

import importlib
import operator
from functools import partial

import gpytorch
import torch
from gpytorch.kernels import (
    IndexKernel,
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    RQKernel,
    ScaleKernel,
)
from gpytorch.priors import GammaPrior
from release import programs
from release.programs import COMPRESSED

from sampletgp_torch import Compression, SampletGP, SampletLaplaceGP, likelihoods
from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel, SphereKernel

STORED = programs.STORED.with_name("stored_0_2")
MULTILEVEL = Compression(dense_below=0, solver="multilevel")
MODULES = ("bo", "distributed", "kernels", "likelihoods", "plot", "sklearn")

# Each takes the points, whose first column sets the trials or the exposure.
LIKELIHOODS = {
    "probit": lambda x: gpytorch.likelihoods.BernoulliLikelihood(),
    "logit": lambda x: likelihoods.LogitLikelihood(),
    "binomial": lambda x: likelihoods.BinomialLikelihood(trials(x)),
    "poisson": lambda x: likelihoods.PoissonLikelihood(trials(x)),
    "negative_binomial": lambda x: likelihoods.NegativeBinomialLikelihood(
        trials(x), dispersion_prior=GammaPrior(2.0, 4.0)
    ),
}


def trials(x):
    return (2 + 6 * x[:, 0]).floor()


def laplace_gp(name, x, y):
    return SampletLaplaceGP(x, y, LIKELIHOODS[name](x), compression=COMPRESSED)


def low_rank_kernel():
    """On two coordinates, a covariate and one of three groups."""
    return (
        ScaleKernel(MaternKernel(nu=1.5, active_dims=[0, 1]))
        + ScaleKernel(PeriodicKernel(active_dims=[0]))
        + LinearKernel(active_dims=[2])
        + IndexKernel(3, rank=1, active_dims=[3])
    )


KERNELS = {
    "general_matern": lambda: ScaleKernel(GeneralMaternKernel(1.2, nu_prior=GammaPrior(3.0, 2.0))),
    "sphere": lambda: ScaleKernel(SphereKernel(MaternKernel(nu=1.5))),
    "rotated": lambda: ScaleKernel(RotatedKernel(MaternKernel(nu=1.5, ard_num_dims=2))),
    "product": lambda: MaternKernel(1.5, active_dims=[0]) * MaternKernel(2.5, active_dims=[1]),
    "rq": lambda: ScaleKernel(RQKernel()),
    "low_rank": low_rank_kernel,
}


def kernel_gp(name, x, y):
    return SampletGP(x, y, covar_module=KERNELS[name](), compression=COMPRESSED)


def multilevel_gp(x, y):
    return SampletGP(x, y, compression=MULTILEVEL)


def checkpointed_gp(x, y):
    return SampletGP(x, y, covar_module=ScaleKernel(MaternKernel(nu=1.5)))


MODELS = {
    **programs.MODELS,
    **{name: partial(laplace_gp, name) for name in LIKELIHOODS},
    **{name: partial(kernel_gp, name) for name in KERNELS},
    "distributed": multilevel_gp,
}


def public_object(name):
    """By its name as it is spelled after `sampletgp_torch.`."""
    module, _, rest = name.partition(".")
    if module in MODULES:
        return operator.attrgetter(rest)(importlib.import_module(f"sampletgp_torch.{module}"))
    return operator.attrgetter(name)(importlib.import_module("sampletgp_torch"))


def load(name):
    return torch.load(STORED / f"{name}.pt", weights_only=False)
