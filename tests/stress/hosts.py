"""Several outputs through GPyTorch's and BoTorch's classes, on a problem's points and kernel.

The reference is the same model on stacked rows, built from the same parameters.
"""

import copy

import gpytorch
import torch
from gpytorch import likelihoods, means
from gpytorch.constraints import Positive
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import AdditiveKernel, IndexKernel, LCMKernel, ScaleKernel

from sampletgp_torch import Compression, SampletGP, SampletKernel, SampletMarginalLogLikelihood
from sampletgp_torch.bo import SampletKroneckerMultiTaskGP

from . import kernels
from .dense import Gaussian, Prior
from .draws import log_uniform
from .routes import _STEP, _anywhere, _covariance_error, _moment_errors, _value_error, route

_RECIPES = ["Kronecker", "LCM", "ready", "Hadamard", "independent", "BoTorch"]
_DENSE_BELOW = 200  # an independent output has only its own rows


class _Recipe(gpytorch.models.ExactGP):
    def __init__(self, inputs, y, likelihood, prior, **modules):
        super().__init__(inputs, y, likelihood)
        self._prior = prior
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, *inputs):
        return self._prior(self, *inputs)


def _kronecker(model, x):
    return MultitaskMultivariateNormal(model.mean_module(x), model.covar_module(x))


def _independent(model, x):
    batch = MultivariateNormal(model.mean_module(x).mT, model.covar_module(x))
    return MultitaskMultivariateNormal.from_batch_mvn(batch)


def _hadamard(model, i, x):
    mean = model.mean_module(x).gather(1, i)[:, 0]
    return MultivariateNormal(mean, model.covar_module(x).mul(model.tasks(i)))


def _between(rng, units):
    """Outputs of these deviations, with correlations of up to 0.999 and either sign."""
    own = log_uniform(rng, 1e-3, 0.9) * units**2
    shared = (units**2 - own).sqrt() * torch.tensor(rng.choice([-1.0, 1.0], len(units)))
    index = IndexKernel(len(units), rank=1).double()
    return index.initialize(covar_factor=shared[:, None], var=own)


class _Outputs:
    """A model of one recipe, and its `dense` reference."""

    def __init__(self, problem, rng):
        self.recipe, self.count = rng.choice(_RECIPES), int(rng.choice([2, 3, 6]))
        self.options = Compression(solver=problem.solver, dense_below=_DENSE_BELOW)
        share = rng.choice([1.0, 0.9, 0.5])
        self.x = problem.x[: int(len(problem.x) / self.count / share), : problem.dimension]
        kept = torch.tensor(rng.random((len(self.x), self.count)) < share)
        units = torch.tensor(log_uniform(rng, 0.1, 10, self.count))
        plain = kernels.plain(self.x.numpy(), problem.dimension)
        has_more_columns = problem.x.size(1) > problem.dimension
        data = [plain if has_more_columns else copy.deepcopy(problem.kernel)]
        data += [copy.deepcopy(plain)] if self.recipe == "LCM" else []
        self.data = [AdditiveKernel(each) for each in data]  # a sum heeds its terms' active_dims
        self.tasks = [_between(rng, units) for _ in data]
        if self.recipe == "independent":
            self.tasks = [IndexKernel(self.count, rank=0).double().initialize(var=units**2)]
        self.noise = units**2 * torch.tensor(log_uniform(rng, 1e-3, 1, self.count))
        self.levels = 10 * units * torch.tensor(rng.normal(size=self.count))

        rows = self.stacked(self.x)[kept.flatten()]
        outputs = rows[:, -1].long()
        likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones(len(rows)))
        likelihood.noise_covar.noise = self.noise[outputs]
        prior = Prior(self._stacked_kernel(), means.ConstantMean().double(), rows)
        white = torch.tensor(rng.normal(size=len(rows)))
        self.dense = Gaussian(prior, likelihood, lambda lower: lower @ white)
        gaps = torch.full(kept.shape, torch.nan, dtype=torch.float64)
        self.y = gaps.masked_scatter(kept, self.dense.y) + self.levels

    def stacked(self, x):
        outputs = torch.arange(self.count).repeat(len(x))[:, None]
        return torch.cat([x.repeat_interleave(self.count, dim=0), outputs], dim=1)

    def _stacked_kernel(self):
        width, terms = self.x.size(1), []
        for data, tasks in zip(self.data, self.tasks, strict=True):
            data, tasks = AdditiveKernel(data), AdditiveKernel(tasks)
            data.active_dims, tasks.active_dims = torch.arange(width), torch.tensor([width])
            terms.append(data * tasks)
        return AdditiveKernel(*terms)

    def model(self):
        mean = means.MultitaskMean(means.ConstantMean(), self.count).double()
        for each, level in zip(mean.base_means, self.levels, strict=True):
            each.constant = level
        if self.recipe == "Hadamard":
            points, outputs = (~self.y.isnan()).nonzero(as_tuple=True)
            likelihood = likelihoods.HadamardGaussianLikelihood(self.count, None, Positive())
            likelihood.double().noise = self.noise
            modules = {
                "covar_module": SampletKernel(self.data[0], self.options),
                "tasks": self.tasks[0],
            }
            inputs, y = (outputs[:, None], self.x[points]), self.y[points, outputs]
            return _Recipe(inputs, y, likelihood, _hadamard, mean_module=mean, **modules)
        likelihood = likelihoods.MultitaskGaussianLikelihood(
            self.count, noise_constraint=Positive(), has_global_noise=False
        )
        likelihood.double().task_noises = self.noise
        kernel = SampletKernel(self._kernel(), self.options)
        if self.recipe == "ready":
            return SampletGP(self.x, self.y, likelihood, mean_module=mean, covar_module=kernel)
        if self.recipe == "BoTorch":
            model = SampletKroneckerMultiTaskGP(self.x, self.y, likelihood)
            model.mean_module, model.covar_module = mean, kernel
            return model
        prior = _independent if self.recipe == "independent" else _kronecker
        return _Recipe(self.x, self.y, likelihood, prior, mean_module=mean, covar_module=kernel)

    def _kernel(self):
        if self.recipe == "independent":
            kernel = ScaleKernel(self.data[0], batch_shape=torch.Size([self.count])).double()
            kernel.raw_outputscale = self.tasks[0].raw_var
            return kernel
        whole = LCMKernel(self.data, self.count)
        for term, tasks in zip(whole.covar_module_list, self.tasks, strict=True):
            term.task_covar_module = tasks
        return whole if self.recipe == "LCM" else whole.covar_module_list[0]

    def arguments(self, x):
        rows = self.stacked(x)
        return (rows[:, -1:].long(), rows[:, :-1]) if self.recipe == "Hadamard" else (x,)


@route("hosts", share=0.5, needs_gaussian=True)
def multitask(trial, rng):
    """The likelihood, its gradient in the kernel, and the joint posterior of all outputs."""
    outputs = _Outputs(trial.problem, rng)
    dense, test = outputs.dense, _anywhere(trial.problem, rng, 12)[:, : trial.problem.dimension]
    named = dense.prior.kernel.named_parameters("covar_module.base_kernel")
    parameters = {name: parameter for name, parameter in named if name in dense.gradient}
    parameters = {name: parameter for name, parameter in parameters.items() if parameter.numel()}
    exact = torch.cat([dense.gradient[name].flatten() for name in parameters])

    def work(model):
        inputs, targets = model.train_inputs, model.train_targets
        with torch.enable_grad():
            mll = SampletMarginalLogLikelihood(model.likelihood, model)
            value = mll(model(*inputs), targets, *inputs) * targets.numel() / len(dense.y)
            gradient = torch.autograd.grad(value, list(parameters.values()))
        posterior = model.eval()(*outputs.arguments(test))
        mean = (posterior.mean.view(len(test), -1) - outputs.levels).flatten()
        moments = mean, posterior.variance.flatten(), posterior.covariance_matrix
        return value.item(), torch.cat([part.flatten() for part in gradient]), moments

    def make(kernel):
        return outputs.model() if kernel is None else None  # there is no plain twin to time

    value, gradient, (mean, variance, covariance) = trial.run(
        work, make, choleskys=_STEP, repeats=2
    )
    bound = max(0.01 * exact.norm().item(), 1e-4) + 100 * dense.value_rounding
    posterior = dense.predict(outputs.stacked(test), joint=True)
    errors = {"gradient": (gradient - exact).norm().item() / bound} | _value_error(value, dense)
    errors |= _moment_errors(mean, variance, posterior) | _covariance_error(covariance, posterior)
    return {f"{outputs.recipe} {name}": size for name, size in errors.items()}
