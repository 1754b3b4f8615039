"""`fit` and `SampletRegressor` on several outputs with gaps, in units that differ by up to 1e6."""

import torch
from gpytorch.kernels import AdditiveKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ConstantMean

from sampletgp_torch.sklearn import SampletRegressor

from .dense import Gaussian, Prior
from .draws import log_uniform
from .hosts import _Outputs
from .routes import _STEP, _anywhere, _moment_errors, _value_error, route


@route("hosts", share=0.1, needs_gaussian=True)
def table_fit(trial, rng):
    """The default estimator: its likelihood and its predictions, where a short fit has led."""
    outputs = _Outputs(trial.problem, rng)
    if trial.problem.seed % 2 == 0:  # few enough rows to skip the subsample, which takes longest
        outputs.x, outputs.y = (each[: 900 // outputs.count] for each in (outputs.x, outputs.y))
    y = outputs.y * torch.tensor(log_uniform(rng, 1e-3, 1e3, outputs.count))
    test = _anywhere(trial.problem, rng, 12)[:, : trial.problem.dimension]
    regressor = SampletRegressor(nu=1.5, compression=outputs.options, max_iterations=3)

    def work(unfitted):
        unfitted.fit(outputs.x.numpy(), y.numpy())
        return unfitted.predict(test.numpy(), return_std=True, include_noise=False)

    mean, deviation = trial.run(
        work, lambda kernel: None if kernel else regressor, choleskys=_STEP, repeats=30
    )
    # The reference works in units of each output's deviation, where its bounds on rounding hold.
    table = regressor.kernel_.task_covar_module.requires_grad_(False)
    units = table._eval_covar_matrix().diagonal().sqrt()
    outputs.data = [AdditiveKernel(regressor.kernel_.data_covar_module)]
    outputs.tasks = [type(table)(*table.covar_factor.shape).double()]
    outputs.tasks[0].initialize(
        covar_factor=table.covar_factor / units[:, None], var=table.var / units**2
    )
    levels = regressor.model_.mean_module(test)[0].detach()
    residuals = ((y - levels) / units).flatten()
    is_known = ~residuals.isnan()
    rows = outputs.stacked(outputs.x)[is_known]
    numbers = rows[:, -1].long()
    likelihood = FixedNoiseGaussianLikelihood(torch.ones(len(rows)))
    likelihood.noise_covar.noise = (torch.tensor(regressor.noise_level_) / units**2)[numbers]
    prior = Prior(outputs._stacked_kernel(), ConstantMean().double(), rows)
    dense = Gaussian(prior, likelihood, lambda lower: residuals[is_known])
    value = regressor.log_marginal_likelihood_value_ / len(rows) + units[numbers].log().mean()
    moments = (torch.tensor(mean) - levels) / units, (torch.tensor(deviation) / units) ** 2
    exact = dense.predict(outputs.stacked(test))
    return _value_error(value.item(), dense) | _moment_errors(*map(torch.flatten, moments), exact)
