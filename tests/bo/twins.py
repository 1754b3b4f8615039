"""A stock `SingleTaskGP` and a compressed one, with the same data and hyperparameters."""

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel

from sampletgp_torch import Compression, SampletKernel
from sampletgp_torch.bo import SampletSingleTaskGP

COMPRESSED = Compression(dense_below=0)
BOUNDS = torch.tensor([[-1.0, 10.0], [2.0, 14.0]], dtype=torch.float64)


def points(*shape, seed=1):
    generator = torch.Generator().manual_seed(seed)
    unit = torch.rand(*shape, 2, generator=generator, dtype=torch.float64)
    return torch.lerp(BOUNDS[0], BOUNDS[1], unit)


def data(size=300, outputs=1, seed=0):
    x = points(size, seed=seed)
    generator = torch.Generator().manual_seed(seed + 100)
    noise = torch.randn(size, outputs, generator=generator, dtype=torch.float64)
    order = torch.arange(1, outputs + 1)
    waves = torch.sin(2 * x[:, :1] + order) + torch.cos(1.5 * x[:, 1:])
    return x, 20 + 3 * order * (waves + 0.2 * noise)


def build(kind, *, size=300, outputs=1, known_noise=False, kernel=None, seed=0, **options):
    x, y = data(size, outputs, seed)
    variances = 0.2 + (x[:, :1] + 1) / 3 * torch.arange(1, outputs + 1) if known_noise else None
    if kind is SampletSingleTaskGP:
        options["compression"] = COMPRESSED
    options.setdefault("input_transform", Normalize(2, bounds=BOUNDS))
    return kind(x, y, variances, covar_module=kernel and kernel(), **options)


def matern():
    return ScaleKernel(MaternKernel(nu=1.5, ard_num_dims=2))


def twins(**options):
    """Ours and the stock model, in eval mode."""
    ours, stock = build(SampletSingleTaskGP, **options), build(SingleTaskGP, **options)
    for module in stock.covar_module.modules():
        if getattr(module, "has_lengthscale", False):
            scales = module.lengthscale
            module.lengthscale = torch.linspace(0.2, 0.3, scales.numel()).to(scales).view_as(scales)
    if not options.get("known_noise"):
        stock.likelihood.noise = 0.04
    stock.mean_module.constant.data.fill_(0.3)
    ours.load_state_dict(stock.state_dict())
    return ours.eval(), stock.eval()


def value_and_gradient(acquisition, candidates):
    candidates = candidates.clone().requires_grad_()
    value = acquisition(candidates)
    return value.detach(), torch.autograd.grad(value.sum(), candidates)[0]


def assert_compressed(model):
    kernels = [part for part in model.modules() if isinstance(part, SampletKernel)]
    assert kernels
    assert all(kernel.diagnostics.method == "samplet" for kernel in kernels)


def assert_same_posterior(ours, stock):
    """The accuracy promise, with covariances measured against the two standard deviations."""
    assert ours.mean.shape == stock.mean.shape
    assert ((ours.mean - stock.mean).abs() / stock.variance.sqrt()).max() <= 0.1
    assert (ours.variance / stock.variance - 1).abs().max() <= 0.02
    if hasattr(stock, "distribution"):
        found, expected = (each.distribution.covariance_matrix for each in (ours, stock))
        deviation = expected.diagonal(dim1=-2, dim2=-1).sqrt()
        assert (
            (found - expected) / deviation[..., None] / deviation[..., None, :]
        ).abs().max() <= 0.02


def assert_sample_moments(samples, posterior):
    """`(S, n)` samples have the moments of a posterior at `n` values, within 5 standard errors."""
    mean, covariance = posterior.distribution.loc, posterior.distribution.covariance_matrix
    deviation, error = covariance.diagonal().sqrt(), len(samples) ** -0.5
    assert ((samples.mean(0) - mean) / deviation).abs().max() <= 5 * error
    difference = (samples.T.cov() - covariance) / deviation / deviation[:, None]
    assert difference.abs().max() <= 5 * 2**0.5 * error
