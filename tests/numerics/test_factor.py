import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

from sampletgp_torch._native.tiles import TilePattern
from sampletgp_torch._system.cholesky.factor import SOLVERS, supernodal


@pytest.fixture(autouse=True)
def two_threads(set_threads):
    set_threads(2)


def solver_for(name, pattern):
    if name == "cholmod":
        pytest.importorskip("sksparse.cholmod", reason="needs SuiteSparse and the cholmod extra")
    return SOLVERS[name](pattern)


def random_matrix(groups, reach, seed=0, width=6):
    """Tiles between groups that are close in the plane, with a dominant diagonal."""
    rng = np.random.default_rng(seed)
    sites, sizes = rng.random((groups, 2)), rng.integers(1, width + 1, groups)
    pairs = np.argwhere(np.tril(np.linalg.norm(sites[:, None] - sites, axis=2) < reach, -1))
    rows, columns = np.hstack([[np.arange(groups)] * 2, rng.permuted(pairs, axis=1).T])
    pattern = TilePattern(sizes, rows, columns, width)
    inside = np.arange(width) < sizes[:, None]
    values = rng.normal(size=pattern.shape) * inside[rows, :, None] * inside[columns, None, :]
    values[:groups] += values[:groups].mT
    values[pattern.diagonal] += 0.1 - np.linalg.eigvalsh(pattern.to_scipy(values).toarray())[0]
    return pattern, values, pattern.to_scipy(values).toarray()


@pytest.mark.parametrize(
    ("name", "with_metis"), [("supernodal", True), ("supernodal", False), ("cholmod", True)]
)
@pytest.mark.parametrize(("groups", "reach"), [(1, 0), (20, 0), (300, 0.05), (400, 0.2), (250, 2)])
def test_matches_dense(name, with_metis, groups, reach, monkeypatch):
    if not with_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    pattern, values, dense = random_matrix(groups, reach)
    factor, inverse = solver_for(name, pattern).factorize(values), np.linalg.inv(dense)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    for columns in (1, 11):
        rhs = np.random.default_rng(1).normal(size=(len(dense), columns))
        white = factor.whiten(rhs)
        np.testing.assert_allclose(factor.whiten_transposed(white), inverse @ rhs, atol=1e-9)
        np.testing.assert_allclose(factor.color(white), rhs, atol=1e-9)
    selected = pattern.to_scipy(factor.selected_inverse()).toarray()
    np.testing.assert_allclose(selected, inverse * (dense != 0), atol=1e-9)


def test_the_order_without_metis_is_about_as_good(monkeypatch):
    pytest.importorskip("pymetis")
    sites = np.random.default_rng(0).random((1500, 2))
    pairs = KDTree(sites).query_pairs(0.05, output_type="ndarray")
    rows, columns = np.hstack([[np.arange(1500)] * 2, pairs.T])
    pattern = TilePattern(np.full(1500, 8), rows, columns, 8)
    with_metis = solver_for("supernodal", pattern).structure
    monkeypatch.setitem(sys.modules, "pymetis", None)
    without = solver_for("supernodal", pattern).structure
    assert not np.array_equal(without.order, with_metis.order)
    assert without.flops < 1.5 * with_metis.flops


def test_solves_cut_into_runs_give_the_same(monkeypatch):
    pattern, values, dense = random_matrix(300, 0.1)
    factor = solver_for("supernodal", pattern).factorize(values)
    rhs = np.random.default_rng(1).normal(size=(len(dense), 3))
    routines = factor.whiten, factor.whiten_transposed, factor.color
    whole = [routine(rhs) for routine in routines]
    monkeypatch.setattr(supernodal, "_UNBROKEN_FLOPS", 1e5)
    assert len(factor._runs(rhs)) > 5
    np.testing.assert_array_equal([routine(rhs) for routine in routines], whole)


def test_solvers_agree_and_reuse_their_analysis():
    pattern, values, _ = random_matrix(300, 0.15)
    solvers = [solver_for(name, pattern) for name in ("supernodal", "cholmod")]
    for scale in (1.0, 3.0):
        ours, theirs = (solver.factorize(scale * values) for solver in solvers)
        assert ours.logdet == pytest.approx(theirs.logdet, rel=1e-12)
        np.testing.assert_allclose(ours.selected_inverse(), theirs.selected_inverse(), atol=1e-10)


@pytest.mark.parametrize("name", ["supernodal", "cholmod"])
def test_indefinite_matrix_raises(name):
    pattern, values, _ = random_matrix(300, 0.15)
    values[pattern.diagonal] -= 0.2
    with pytest.raises(np.linalg.LinAlgError):
        solver_for(name, pattern).factorize(values)


def test_tile_products_match_dense():
    pattern, values, dense = random_matrix(60, 0.3)
    left, right = np.random.default_rng(2).normal(size=(2, len(dense), 3))
    np.testing.assert_allclose(pattern.multiply(values, left[:, 0].copy()), dense @ left[:, 0])
    outer = np.zeros(pattern.shape)
    pattern.add_outer(left, right, outer)
    expected = (left @ right.T + right @ left.T) / 2 * (dense != 0)
    np.testing.assert_allclose(pattern.to_scipy(outer).toarray(), expected, atol=1e-12)
    assert pattern.num_entries == np.count_nonzero(np.tril(dense))


def test_missing_cholmod_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    with pytest.raises(ImportError, match=r"pip install .*\[cholmod\]"):
        SOLVERS["cholmod"](random_matrix(3, 0)[0])


def test_a_later_scikit_sparse_gives_the_version_to_install(monkeypatch):
    later = SimpleNamespace(cholmod=SimpleNamespace(cho_factor=None))
    monkeypatch.setitem(sys.modules, "sksparse", later)
    with pytest.raises(ImportError, match=r"pip install .scikit-sparse>=0\.4\.16,<0\.5"):
        SOLVERS["cholmod"](random_matrix(3, 0)[0])
