"""Tiles of kernel values with their derivatives in the column's point."""

import numpy as np
import pytest
import torch
from gp.helpers import data, matern
from gp.spatial import FUSED, general
from gpytorch import kernels
from reference import kernel_diagonal, kernel_matrix

from sampletgp_torch._gp.kernels.lowrank.form import split_low_rank
from sampletgp_torch._kernel.tiled import derivative_tiles

# The number of columns, the class that must evaluate the kernel, and the kernel.
KERNELS = {
    "rough": (1, "ProductSum", lambda: matern(0.5)),
    "radial sum": (3, "ProductSum", lambda: matern(2.5, ard_num_dims=3) + kernels.RBFKernel()),
    "unused columns": (5, "ProductSum", lambda: matern(1.5, active_dims=[3, 1])),
    "learned smoothness": (2, "ProductSum", lambda: general(2.2, 0.3, 0.5)),
    "rotated products": (3, "ProductSum", FUSED["plane times time"][1]),
    "seasons": (2, "ProductSum", lambda: kernels.PeriodicKernel() * matern(2.5)),
    "cosine": (1, "ProductSum", lambda: kernels.CosineKernel() * matern(2.5)),
    "torch": (2, "TorchKernel", lambda: kernels.RQKernel(ard_num_dims=2) * matern(2.5)),
    "polynomial": (2, "TorchKernel", lambda: kernels.PolynomialKernel(2)),
    "linear": (2, "LowRankSum", kernels.LinearKernel),
    "low rank": (2, "LowRankSum", lambda: kernels.PeriodicKernel() + matern(2.5, active_dims=[1])),
}
# Nine tiles are more than one run of the compiled loop.
ROWS, COLUMNS = np.array([0, 0, 1, 2, 3, 3, 1, 2, 0]), np.array([1, 2, 3, 0, 1, 2, 0, 3, 3])


def example(name):
    inputs, kind, make = KERNELS[name]
    kernel = kernels.AdditiveKernel(make()).double()
    for parameter in kernel.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    form, theta = split_low_rank(kernel, inputs)
    function = form.bind(theta)
    assert type(function).__name__ == kind
    x = data(32, inputs)[0].reshape(4, 8, inputs)
    return kernel, function, x, x.mT.contiguous().numpy()


def reference(kernel, left, right):
    """`(n, 1 + d, k)` values and gradients of `(n, d)` against `(k, d)` points, by autograd."""
    right = right.clone().requires_grad_()
    rows = kernel_matrix(kernel, left, right)
    slopes = [torch.autograd.grad(row.sum(), right, retain_graph=True)[0].T for row in rows]
    return torch.cat([rows.detach()[:, None], torch.stack(slopes)], dim=1)


@pytest.mark.parametrize("name", KERNELS)
def test_all_orders_match_the_formulas(name):
    kernel, function, x, points = example(name)
    inputs = x.size(-1)
    values, first, second = (derivative_tiles(function, points, ROWS, COLUMNS, k) for k in range(3))
    assert second.shape == (9, 1 + inputs + inputs**2, 8, 8)
    np.testing.assert_array_equal(values, first[:, :1])
    np.testing.assert_array_equal(first, second[:, : 1 + inputs])
    for tile, row, column in zip(first, ROWS, COLUMNS, strict=True):
        expected = reference(kernel, x[row], x[column]).transpose(0, 1)
        np.testing.assert_allclose(tile, expected, rtol=1e-10, atol=1e-11)
    # The reference's Bessel function has only one derivative, so the second is a difference.
    left, right = x[ROWS[-1]], x[COLUMNS[-1]]
    steps = 1e-6 * torch.eye(inputs, dtype=torch.float64)
    changes = [
        reference(kernel, left, right + h) - reference(kernel, left, right - h) for h in steps
    ]
    expected = torch.cat([change[:, 1:] for change in changes], dim=1).transpose(0, 1) / 2e-6
    np.testing.assert_allclose(second[-1, 1 + inputs :], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["radial sum", "learned smoothness", "torch"])
def test_coincident_points_have_the_limits_of_close_ones(name):
    kernel, function, x, points = example(name)
    inputs, own = x.size(-1), np.zeros(1, dtype=int)
    with torch.inference_mode():
        found = derivative_tiles(function, points, own, own, 2)[0].diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(found[0], kernel_diagonal(kernel, x[0]).detach())
    np.testing.assert_allclose(found[1 : 1 + inputs], 0, atol=1e-12)
    close = x[0, :1] + 1e-6 * torch.eye(inputs, dtype=torch.float64)
    expected = reference(kernel, x[0, :1], close)[0, 1:].flatten() / 1e-6
    np.testing.assert_allclose(found[1 + inputs :, 0], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["unused columns", "torch"])
def test_the_start_of_a_buffer_is_filled(name):
    _, function, _, points = example(name)
    expected = derivative_tiles(function, points, ROWS, COLUMNS, 1)
    buffer = np.full(expected.size + 64, np.nan)
    assert not derivative_tiles(function, points, ROWS[:0], COLUMNS[:0], 2, buffer).size
    derivative_tiles(function, points, ROWS, COLUMNS, 1, buffer)
    np.testing.assert_array_equal(buffer[:-64], expected.ravel())
    assert np.isnan(buffer[-64:]).all()
    with pytest.raises(ValueError, match="order 0, 1 and 2"):
        derivative_tiles(function, points, ROWS, COLUMNS, 3)
