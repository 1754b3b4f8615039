"""Every route through GPyTorch and BoTorch stays compressed and right, or says that it does not.

The models are small, so the sizes below which going dense is silent are lowered with them.
"""

import contextlib
import warnings
from functools import partial

import botorch
import gpytorch
import pytest
import torch
from botorch.models.transforms import Log, Normalize, Warp
from gp.helpers import COMPRESSED, PlainGP, assert_compressed, data, host_settings, matern
from gpytorch import kernels, likelihoods, mlls, settings
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.utils.warnings import PerformanceWarning
from reference import DenseGP, Prediction, assert_prediction_promise, flat_gradient

from sampletgp_torch import SampletGP, SampletKernel, SampletMarginalLogLikelihood
from sampletgp_torch._gp.operators import samplet
from sampletgp_torch.bo import SampletSingleTaskGP

SIZE = 150
X, Y = data(SIZE, dim=1)
TEST = data(7, dim=1, seed=1)[0]
GAPS = Y.index_fill(0, torch.arange(0, SIZE, 5), torch.nan)
PAIRS = torch.stack([Y, Y.square()], dim=-1)
NOISE = 0.01 + 0.02 * X[:, 0]

OUR_LOSS = "use SampletMarginalLogLikelihood"
WRAP_ALL = r"SampletKernel\(k1 \+ k2\)"
WRAP_OUTPUTS = r"SampletKernel\(MultitaskKernel"
UNCHANGED = "result from `forward` unchanged"


def wrapped(kernel=None):
    return SampletKernel(kernel or matern(), COMPRESSED)


def own(kernel=None, likelihood=None, targets=Y):
    return PlainGP(X, targets, kernel or wrapped(), likelihood)


def ready(targets=Y):
    model = SampletGP(X, targets, covar_module=wrapped())
    return model.initialize(**{"likelihood.noise": 0.02})


class Jittered(PlainGP):
    def forward(self, x):
        return super().forward(x).add_jitter(1e-9)


def several_outputs(kernel):
    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.covar_module(x))

    model = Model(X, PAIRS, likelihoods.MultitaskGaussianLikelihood(2))
    model.covar_module = kernel
    return model.double()


def dense_twin(model):
    kept = ~model.train_targets.isnan()
    noise = model.likelihood.noise.expand(SIZE)[kept]
    return DenseGP(model, X[kept], model.train_targets[kept], noise), kept.double().mean()


def train(build, loss=mlls.ExactMarginalLogLikelihood):
    model = build()
    value = loss(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    dense, share = dense_twin(model)
    expected = dense.log_likelihood() * share
    assert abs(value - expected) <= 1e-4
    gradient, exact = flat_gradient(value, model), flat_gradient(expected, model)
    assert (gradient - exact).norm() <= 0.01 * exact.norm()
    assert_compressed(model)


def train_ours(build):
    train(build, SampletMarginalLogLikelihood)


def predict(build):
    model = build().eval()
    posterior = model(TEST)
    assert_prediction_promise(
        posterior.mean, posterior.variance, dense_twin(model)[0].predict(TEST)
    )
    assert_compressed(model)


def held_out(loss):
    model = ready().eval()
    points = data(SIZE, dim=1, seed=2)[0]
    kept = ~GAPS.isnan()
    targets = torch.sin(6 * points[:, 0]).where(kept, torch.nan)
    value = loss(model.likelihood, model)(model(points), targets)
    dense = DenseGP(model)
    covariance = dense.covariance(points[kept]) + model.likelihood.noise * torch.eye(kept.sum())
    expected = torch.distributions.MultivariateNormal(dense.predict(points[kept]).mean, covariance)
    assert abs(value - expected.log_prob(targets[kept]) / SIZE) <= 1e-4


def like_unwrapped(build):
    """For models that the reference lacks; `build` takes what to put around each kernel."""
    ours, stock = build(wrapped).eval(), build(lambda kernel: kernel).eval()
    actual = ours(TEST)
    assert_compressed(ours)
    with host_settings(botorch=True):
        stock(TEST)  # creates the buffers that some kernels make at their first call
        stock.load_state_dict(ours.state_dict())
        expected = stock(TEST)
    assert_prediction_promise(actual.mean, actual.variance, expected)


def heteroskedastic(wrap):
    noise = likelihoods.HeteroskedasticNoise(own(wrap(matern()), targets=0.1 * Y - 3))
    return own(wrap(matern()), likelihoods._GaussianLikelihoodBase(noise))


def dirichlet(wrap):
    likelihood = likelihoods.DirichletClassificationLikelihood((Y > 0).long(), dtype=Y.dtype)
    kernel = wrap(matern(batch_shape=torch.Size([2])))
    model = own(kernel, likelihood, likelihood.transformed_targets)
    model.mean_module = gpytorch.means.ZeroMean(batch_shape=torch.Size([2]))
    return model


def train_in_list():
    models = gpytorch.models.IndependentModelList(ready(), own(targets=Y.square()))
    loss = mlls.SumMarginalLogLikelihood(models.likelihood, models, SampletMarginalLogLikelihood)
    value = loss(models(*models.train_inputs), models.train_targets)
    assert abs(value - sum(DenseGP(m).log_likelihood() for m in models.models) / 2) <= 1e-4
    for model in models.models:
        assert_compressed(model)


def single_task(ours, targets=PAIRS[:, :1], stock_class=False, **options):
    """BoTorch's model, on our kernel if `ours`; one seed gives both the same parameters."""
    kernel = matern(batch_shape=targets.shape[1:] if targets.size(1) > 1 else torch.Size())
    kind = SampletSingleTaskGP if ours and not stock_class else botorch.models.SingleTaskGP
    options = {name: make() for name, make in options.items()}
    return kind(X, targets, covar_module=wrapped(kernel) if ours else kernel, **options)


def in_list(kind):
    return lambda ours: kind(single_task(ours), single_task(ours, PAIRS[:, 1:]))


def multi_task(ours):
    inputs = torch.cat([X, (torch.arange(SIZE) % 2)[:, None]], dim=1)
    kernel = wrapped() if ours else matern()
    return botorch.models.MultiTaskGP(inputs, Y[:, None], task_feature=1, covar_module=kernel)


def kronecker_multi_task(ours):
    kernel = wrapped() if ours else matern()
    return botorch.models.KroneckerMultiTaskGP(X, PAIRS, data_covar_module=kernel)


def conditioned(build):
    def model(ours):
        first = build(ours)
        first.posterior(TEST)
        return first.condition_on_observations(TEST[:2] / 2, PAIRS[:2, :1])

    return model


def posterior_of(build):
    model = build(True)
    actual = model.posterior(TEST)
    with host_settings(botorch=True):
        expected = build(False).posterior(TEST)
        expected = Prediction(expected.mean, expected.variance)
    assert_prediction_promise(actual.mean, actual.variance, expected)
    wrappers = [part for part in model.modules() if isinstance(part, SampletKernel)]
    assert {part.diagnostics.method for part in wrappers} == {"samplet"}


def route(name, run, *arguments, says=None, with_botorch=None, under=contextlib.nullcontext):
    """`says` is what the warning or error must contain; `with_botorch`, under its settings."""
    return pytest.param(partial(run, *arguments), under, says, with_botorch or says, id=name)


def model_routes(name, build, **options):
    """A user's model that stays compressed, except with GPyTorch's loss after importing BoTorch."""
    return [
        route(f"{name}, stock loss", train, build, with_botorch=OUR_LOSS, **options),
        route(f"{name}, our loss", train_ours, build, **options),
        route(f"{name}, prediction", predict, build, **options),
    ]


def refused_routes(name, build, says):
    runs = {"stock loss": train, "our loss": train_ours, "prediction": predict}
    return [route(f"{name}, {step}", run, build, says=says) for step, run in runs.items()]


def every_switch():
    """All of GPyTorch's switches that bear on exact models and should make no difference."""
    stack = contextlib.ExitStack()
    for switch in (
        settings.ciq_samples(True),
        settings.debug(False),
        settings.detach_test_caches(False),
        settings.deterministic_probes(True),
        settings.fast_pred_samples(True),
        settings.fast_pred_var(True),
        settings.max_cg_iterations(1),
        settings.max_cholesky_size(0),
        settings.max_eager_kernel_size(0),
        settings.max_root_decomposition_size(1),
        settings.memory_efficient(True),
        settings.skip_logdet_forward(True),
        settings.trace_mode(True),
    ):
        stack.enter_context(switch)
    return stack


MASK = partial(settings.observation_nan_policy, "mask")
FILL = partial(settings.observation_nan_policy, "fill")
EAGER = partial(settings.lazily_evaluate_kernels, False)
CHOLESKY = partial(settings.max_cholesky_size, 10**6)
CHECKPOINT = partial(gpytorch.beta_features.checkpoint_kernel, 50)


def scale_outside(targets=Y):
    return own(kernels.ScaleKernel(wrapped(matern().base_kernel)), targets=targets)


def fixed_noise(**options):
    return own(likelihood=likelihoods.FixedNoiseGaussianLikelihood(NOISE, **options))


ROUTES = [
    *model_routes("defaults", own),
    *model_routes("switches", own, under=every_switch),
    *model_routes("max_cholesky_size", own, under=CHOLESKY),
    *model_routes("checkpoint_kernel", own, under=CHECKPOINT),
    route("checkpoint, scale outside", predict, scale_outside, under=CHECKPOINT, says="checkpoint"),
    *model_routes("mask, no gaps", own, under=MASK),
    *model_routes("mask", partial(own, targets=GAPS), under=MASK),
    *model_routes("mask, scale outside", partial(scale_outside, GAPS), under=MASK),
    *model_routes("mask, SampletGP", partial(ready, GAPS), under=MASK),
    route("fill, stock loss", train, partial(ready, GAPS), under=FILL, says="not supported"),
    route("fill, our loss", train_ours, partial(ready, GAPS), under=FILL),
    route("fill, prediction", predict, partial(own, targets=GAPS), under=FILL),
    route("eager, stock loss", train, own, under=EAGER, with_botorch=OUR_LOSS),
    route("eager, prediction", predict, own, under=EAGER, says=UNCHANGED),
    route("eager, SampletGP", predict, ready, under=EAGER),
    route("jitter, our loss", train_ours, lambda: Jittered(X, Y, wrapped())),
    route("jitter, prediction", predict, lambda: Jittered(X, Y, wrapped()), says=UNCHANGED),
    route("SampletGP, stock loss", train, ready),
    route("leave one out", train, ready, mlls.LeaveOneOutPseudoLikelihood, says="LeaveOneOut"),
    route("list of models", train_in_list),
    route("held out, stock loss", held_out, mlls.ExactMarginalLogLikelihood, under=MASK),
    route("held out, our loss", held_out, SampletMarginalLogLikelihood, under=MASK),
    route("held out, no policy", held_out, SampletMarginalLogLikelihood, says="row 0 has NaN"),
    route("HeteroskedasticNoise", like_unwrapped, heteroskedastic),
    route("DirichletClassificationLikelihood", like_unwrapped, dirichlet),
    route("RFFKernel", like_unwrapped, lambda wrap: own(wrap(kernels.RFFKernel(20)))),
    route(
        "MultitaskGaussianLikelihood",
        lambda: SampletGP(X, PAIRS.mT, likelihoods.MultitaskGaussianLikelihood(2)),
        says="a column for each output",
    ),
    route(
        "GridInterpolationKernel",
        predict,
        lambda: own(wrapped(kernels.GridInterpolationKernel(matern(), 20, num_dims=1))),
        says="Wrap its base kernel",
    ),
    route(
        "InducingPointKernel",
        predict,
        lambda: own(wrapped(kernels.InducingPointKernel(matern(), X[:9], likelihood=None))),
        says="Wrap its base kernel",
    ),
    *model_routes("fixed noise", fixed_noise),
    *model_routes("fixed and learned noise", partial(fixed_noise, learn_additional_noise=True)),
    *model_routes("scale outside", scale_outside),
    *model_routes("sum inside", lambda: own(wrapped(matern() + kernels.LinearKernel()))),
    *model_routes("product inside", lambda: own(wrapped(matern() * kernels.RQKernel()))),
    *refused_routes("sum outside", lambda: own(wrapped() + kernels.RQKernel()), WRAP_ALL),
    *refused_routes("second in a sum", lambda: own(kernels.LinearKernel() + wrapped()), WRAP_ALL),
    *refused_routes("sum of wrappers", lambda: own(wrapped() + wrapped()), WRAP_ALL),
    *refused_routes("product outside", lambda: own(wrapped() * kernels.RQKernel()), WRAP_ALL),
    *refused_routes("product of wrappers", lambda: own(wrapped() * wrapped()), WRAP_ALL),
    *refused_routes(
        "MultitaskKernel outside",
        lambda: several_outputs(kernels.MultitaskKernel(wrapped(), 2)),
        WRAP_OUTPUTS,
    ),
    *refused_routes(
        "LCMKernel outside",
        lambda: several_outputs(kernels.LCMKernel([wrapped(), wrapped()], 2)),
        WRAP_OUTPUTS,
    ),
    route("SingleTaskGP", posterior_of, partial(single_task, stock_class=True)),
    route("SampletSingleTaskGP", posterior_of, single_task),
    route("two outputs", posterior_of, partial(single_task, targets=PAIRS)),
    route("two stock outputs", posterior_of, partial(single_task, targets=PAIRS, stock_class=True)),
    route("train_Yvar", posterior_of, partial(single_task, train_Yvar=lambda: NOISE[:, None])),
    route("Normalize", posterior_of, partial(single_task, input_transform=lambda: Normalize(1))),
    route("Warp", posterior_of, partial(single_task, input_transform=lambda: Warp(1, [0]))),
    route("Log", posterior_of, partial(single_task, targets=X + 1, outcome_transform=Log)),
    route("ModelListGP", posterior_of, in_list(botorch.models.ModelListGP)),
    route("ModelList", posterior_of, in_list(botorch.models.ModelList)),
    route("conditioned", posterior_of, conditioned(single_task)),
    route("conditioned stock", posterior_of, conditioned(partial(single_task, stock_class=True))),
    route("MultiTaskGP", posterior_of, multi_task, says="SampletMultiTaskGP"),
    route("KroneckerMultiTaskGP", posterior_of, kronecker_multi_task, says="SampletKronecker"),
]


@pytest.mark.parametrize("botorch_settings", [False, True], ids=["alone", "with botorch"])
@pytest.mark.parametrize(("run", "under", "says", "with_botorch"), ROUTES)
def test_no_silent_bypass(run, under, says, with_botorch, botorch_settings, monkeypatch):
    monkeypatch.setattr(samplet, "_SMALL", SIZE // 3)
    message = with_botorch if botorch_settings else says
    told = (PerformanceWarning, RuntimeError, TypeError, ValueError)
    with (
        warnings.catch_warnings(action="error", category=PerformanceWarning),
        host_settings(botorch=botorch_settings),
        settings.max_cholesky_size(4096 if botorch_settings else SIZE // 3),
        under(),
        pytest.raises(told, match=message) if message else contextlib.nullcontext(),
    ):
        run()
