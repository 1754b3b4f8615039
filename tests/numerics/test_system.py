"""The pieces below GPyTorch: fused kernels, the adjoint, reuse and the limits."""

import math
import sys
from dataclasses import replace

import numpy as np
import pytest
from methods import factor_by
from point_sets import point_set
from radial_kernels import RadialSum

from sampletgp_torch._kernel import Noise
from sampletgp_torch._kernel.function import KernelFunction, Traits
from sampletgp_torch._system import Cache, Compression, Request, compressed_matrix
from sampletgp_torch._system.cholesky.basis.basis import SampletTree
from sampletgp_torch._system.cholesky.checks import Probe
from sampletgp_torch._system.cholesky.compression.matrix import (
    CompressedMatrix,
    assemble,
    assemble_adjoint,
)
from sampletgp_torch._system.cholesky.compression.planning import compress
from sampletgp_torch._system.cholesky.compression.truncation import Truncation
from sampletgp_torch._system.methods import METHODS

COMPRESSED = Compression(dense_below=0, solver="supernodal")
NOISE = Noise(np.array([0.01]))


def matern(dimension=2, nu=1.5, rate=3.0):
    return RadialSum((nu,), np.array([[1.0] + [rate] * dimension]))


def dense_matrix(points, rate=3.0):
    r = math.sqrt(3) * rate * np.linalg.norm(points[:, None] - points, axis=2)
    return (1 + r) * np.exp(-r) + NOISE.variances * np.eye(len(points))


def test_fused_exponential_is_accurate_to_rounding():
    distances = np.r_[0, np.logspace(-12, 3, 500)]
    values = matern(1, 0.5, 1.0).blocks(np.zeros((1, 1, 1)), distances[None, :, None])
    np.testing.assert_allclose(values[0, 0], np.exp(-distances), rtol=2e-14, atol=1e-43)


@pytest.mark.parametrize("point_noise", [False, True])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_adjoint_is_the_derivative_of_assembly(nu, point_noise):
    rng, points = np.random.default_rng(0), point_set("clustered", 1500, 2)
    kernel, noise = matern(nu=nu), rng.uniform(0.1, 1, len(points) if point_noise else 1)
    plan = compress(
        SampletTree.build(points, 3, np.ones(2)), kernel, Noise(noise), Truncation(1e-3)
    ).plan
    assert sum(map(len, plan.blocks.far)) and plan.blocks.resolved.any() != point_noise
    values, diagonal = np.zeros(plan.pattern.shape), rng.normal(size=len(points))
    plan.pattern.add_outer(*rng.normal(size=(2, len(plan.coupled), 2)), values)
    diagonal[plan.coupled] = values[plan.pattern.diagonal]
    cotangent = CompressedMatrix(plan, values, diagonal)
    moves = rng.normal(size=3), rng.normal(size=len(noise))

    def objective(step):
        moved = RadialSum((nu,), kernel.parameters + step * moves[0])
        matrix = assemble(plan, moved, Noise(noise + step * moves[1]))
        return (cotangent.to_scipy() * matrix.to_scipy()).sum()

    slope = sum(map(np.dot, assemble_adjoint(cotangent, kernel), moves))
    assert slope == pytest.approx((objective(1e-5) - objective(-1e-5)) / 2e-5, rel=1e-6)


def test_estimated_error_is_the_true_one():
    points = point_set("uniform", 1200, 2)
    exact, request = dense_matrix(points), Request(points, matern(), NOISE, COMPRESSED)
    matrix, basis = compressed_matrix(request)
    error = matrix.toarray() - basis.transform(basis.transform(exact).T).numpy()
    eigenvalue = np.mean(np.linalg.eigvalsh(exact) ** -2.0) ** -0.5
    true = np.linalg.norm(error) / math.sqrt(len(points)) / eigenvalue
    estimate = Cache().factor(request).diagnostics.estimated_error
    assert true / 2 < estimate < 2 * true


def test_a_breakdown_is_repaired_by_tightening(monkeypatch):
    points = point_set("uniform", 900, 2)
    monkeypatch.setattr(Probe, "small_eigenvalue", lambda *_: 300.0)  # far too hopeful
    system = Cache().factor(Request(points, matern(), NOISE, COMPRESSED))
    assert system.diagnostics.jitter == 0 and system.diagnostics.estimated_error < 2e-3
    assert system.logdet == pytest.approx(np.linalg.slogdet(dense_matrix(points))[1], abs=0.1)


def test_a_pattern_that_has_become_too_coarse_is_not_factored(monkeypatch):
    request = Request(point_set("uniform", 900, 2), matern(), Noise(np.array([1.0])), COMPRESSED)
    solver = (kept := factor_by(METHODS["supernodal"], request, None)[1]).state.analysis.solver
    monkeypatch.setattr(solver, "factorize", lambda _: pytest.fail("the old pattern was factored"))
    system = factor_by(METHODS["supernodal"], replace(request, noise=NOISE), kept)[0]
    assert not system.diagnostics.reused_pattern


def test_basis_follows_the_points():
    points, kept = point_set("uniform", 800, 2), None

    def factor(x):
        nonlocal kept
        system, kept = factor_by(
            METHODS["supernodal"], Request(x, matern(), NOISE, COMPRESSED), kept
        )
        assert system.logdet == pytest.approx(np.linalg.slogdet(dense_matrix(x))[1], abs=0.05)
        return system.diagnostics.reused_pattern, kept.probe.basis.inserted

    assert [factor(points[:780]), factor(points[:780])] == [(False, 0), (True, 0)]
    assert factor(points) == (False, 20)
    points[3] = 0.5
    assert factor(points) == (False, 0)


def test_too_many_inputs_are_refused_with_the_way_out():
    class Wide(KernelFunction):
        traits = Traits()
        axis_scales = np.ones(11)

    with pytest.raises(ValueError, match=r"11 inputs.*0\.2 GB.*active_dims.*SVGP"):
        Cache().factor(Request(point_set("uniform", 5000, 11), Wide(), NOISE, COMPRESSED))


@pytest.mark.parametrize("max_memory", [1e5, 6e6, 2e7])
def test_max_memory_is_refused_with_the_estimate(max_memory):
    options = Compression(dense_below=0, solver="supernodal", max_memory=max_memory)
    with pytest.raises(MemoryError, match=r"needs about .* GB.*max_memory.*tolerance"):
        Cache().factor(Request(point_set("uniform", 2000, 3), matern(3, 0.5), NOISE, options))


def test_max_memory_holds_when_appended_points_rebuild_the_basis():
    points, cache = point_set("uniform", 30_000, 2), Cache()
    options = Compression(dense_below=0, solver="supernodal", max_memory=2e7)
    cache.factor(Request(points[:200], matern(), NOISE, options))
    with pytest.raises(MemoryError, match="The samplet basis"):
        cache.factor(Request(points, matern(), NOISE, options))


UNDER_A_CAP = """
import resource, numpy as np, psutil
from sampletgp_torch._kernel import Noise, ProductSum
from sampletgp_torch._system import Cache, Compression, Request
OPTIONS = Compression(dense_below=0, solver="supernodal")
def factor(size):
    kernel = ProductSum.radial((0.5,), np.ones((1, 4)))
    points = np.random.default_rng(0).random((size, 3))
    return Cache().factor(Request(points, kernel, Noise(np.array([1e-3])), OPTIONS))
factor(500)
cap = psutil.Process().memory_info().vms + 600_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    factor(30_000)
except MemoryError as error:
    print(error)
print(factor(500).diagnostics.method)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_memory_cap_gives_a_refusal_and_leaves_the_process_usable(run_script):
    done = run_script(UNDER_A_CAP)
    assert done.returncode == 0, done.stderr
    output = done.stdout
    assert "needs about" in output and "GB is free" in output and output.endswith("samplet\n")


@pytest.mark.parametrize(
    "bad",
    [{"tolerance": -1}, {"tolerance": math.nan}, {"degree": 2.5}, {"eta": 0}, {"solver": "lu"}],
)
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Compression(**bad)
