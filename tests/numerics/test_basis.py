import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from point_sets import POINT_SETS, point_set

from sampletgp_torch._system.cholesky.basis import basis as basis_module
from sampletgp_torch._system.cholesky.basis.public import SampletBasis


def monomials(points, degree):
    unit = (points - points.mean(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    powers = itertools.product(range(degree + 1), repeat=points.shape[1])
    return np.stack([(unit**power).prod(axis=1) for power in powers if sum(power) <= degree], 1)


def assert_samplet_basis(basis, points):
    size, dimension = points.shape
    matrix = basis.transform(torch.eye(size, dtype=torch.float64)).numpy()
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(basis.inverse_transform(matrix), np.eye(size), atol=1e-12)
    samplets = matrix[math.comb(basis.degree + dimension, dimension) :]
    np.testing.assert_allclose(samplets @ monomials(points, basis.degree), 0, atol=1e-10)


@pytest.mark.parametrize("kind", POINT_SETS)
@pytest.mark.parametrize(("dimension", "degree"), [(1, 5), (2, 0), (2, 4), (3, 2)])
def test_orthonormal_with_vanishing_moments(kind, dimension, degree):
    points = point_set(kind, 401, dimension)
    assert_samplet_basis(SampletBasis(points, degree), points)


@pytest.mark.parametrize("size", [1, 2, 3, 9, 10, 11, 20, 21, 22, 42, 43, 85])
def test_any_size(size):
    points = point_set("uniform", size, 2)
    assert_samplet_basis(SampletBasis(points, 3), points)


def test_leaves_have_higher_vanishing_moments():
    points = point_set("uniform", 16 * 21, 2)
    quartics = SampletBasis(points, 3).transform(monomials(points, 4)).abs().amax(dim=1)
    by_leaf = quartics[16 * 10 :].reshape(16, 11)
    assert by_leaf[:, :5].min() > 1e-9 and by_leaf[:, 5:].max() < 1e-13


@pytest.mark.parametrize("kind", POINT_SETS)
def test_nodes_interpolate_polynomials_beyond_the_degree(kind):
    points = point_set(kind, 900, 2)
    basis = SampletBasis(points, 3)._basis
    values = monomials(points, 5)
    m, products = basis.num_scaling, basis.analysis @ values[basis.nodes]
    # A leaf's nodes are all its points, and a parent's products follow from its children's.
    expected = products.copy()
    for v in reversed(range(1, basis.tree.num_leaves)):
        left, right = expected[2 * v], expected[2 * v + 1]
        rotated = basis.rotation[v] @ np.vstack([left[:m], right[:m]])
        higher = basis.descent[v] @ np.vstack([rotated[m:], left[m:], right[m:]])
        expected[v] = np.vstack([rotated[:m], higher])
    np.testing.assert_allclose(products, expected, atol=1e-9)


def test_transforms_are_differentiable_and_keep_shape_and_dtype():
    basis = SampletBasis(point_set("uniform", 50, 1), 2)
    values = torch.rand(50, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(basis.transform, values)
    assert torch.autograd.gradgradcheck(basis.inverse_transform, values)
    out = basis.transform(torch.rand(50, 3, 2, dtype=torch.float32))
    assert out.shape == (50, 3, 2) and out.dtype == torch.float32


@pytest.mark.parametrize("kind", ["uniform", "clustered", "copies", "heavy-tailed"])
def test_insert_keeps_a_samplet_basis(kind):
    points = point_set(kind, 520, 2)[::-1].copy()
    basis = SampletBasis(points[:5], 3)
    for start, stop in itertools.pairwise([5, 30, 31, 200, 360, 400, 440, 520]):
        basis.insert(points[start:stop])
        assert_samplet_basis(basis, points[:stop])


def test_insert_recomputes_one_path_until_it_rebuilds(monkeypatch):
    points = point_set("uniform", 1503, 2)
    basis, recomputed = SampletBasis(points[:1500], 3), []
    original = basis_module.build_parents
    monkeypatch.setattr(
        basis_module, "build_parents", lambda *a: (recomputed.extend(a[0]), original(*a))
    )
    basis.insert(points[1500:1501], rebuild_after=3)
    assert len(recomputed) == basis._basis.tree.depth
    basis.insert(points[1501:], rebuild_after=3)
    values = torch.rand(1503, dtype=torch.float64)
    assert torch.equal(basis.transform(values), SampletBasis(points, 3).transform(values))


def test_pickle_keeps_an_updated_basis():
    points = point_set("uniform", 200, 2)
    basis = SampletBasis(points[:190], 3)
    basis.insert(points[190:])
    values = torch.rand(200, dtype=torch.float64)
    assert torch.equal(pickle.loads(pickle.dumps(basis)).transform(values), basis.transform(values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SampletBasis(np.array([[0.0], [np.nan]])), "row 1"),
        (lambda: SampletBasis(np.empty((0, 2))), "at least one row"),
        (lambda: SampletBasis(np.ones((3, 2)), -1), "degree"),
        (lambda: SampletBasis(np.ones((3, 2))).transform(torch.ones(4)), "each of the 3 points"),
        (lambda: SampletBasis(np.ones((3, 2))).insert(np.ones((1, 3))), r"needs \(n, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
