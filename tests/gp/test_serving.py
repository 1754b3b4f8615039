"""`save_posterior` and `load_posterior`: answers without a factor, and refusals."""

import contextlib
import copy
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, LOSSLESS, PlainGP, data, matern, no_factor, samplet_gp
from gpytorch import settings
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ZeroMean
from laplace_reference import DenseLaplace
from linear_operator.utils.warnings import PerformanceWarning
from reference import DenseGP, Prediction, assert_prediction_promise

from sampletgp_torch import (
    Compression,
    SampletKernel,
    SampletLaplaceGP,
    aggregate,
    load_posterior,
    save_posterior,
)
from sampletgp_torch._gp.serving import archive, snapshot
from sampletgp_torch._posterior import kriging, stored
from sampletgp_torch._system import choice
from sampletgp_torch.kernels import RotatedKernel
from sampletgp_torch.likelihoods import LogitLikelihood, PoissonLikelihood

X, Y = data(600)
TEST = data(40, seed=1)[0]
NOISE = torch.linspace(0.01, 0.05, len(X), dtype=torch.float64)
GAPS = Y.index_fill(0, torch.arange(0, len(Y), 7), torch.nan)
MULTILEVEL = Compression(dense_below=0, solver="multilevel")


def rotated():
    kernel = ScaleKernel(RotatedKernel(MaternKernel(1.5, ard_num_dims=2))).double()
    kernel.base_kernel.base_kernel.lengthscale = torch.tensor([0.8, 0.1])
    kernel.base_kernel.angles = torch.tensor([0.7])
    return kernel


MODELS = {
    "multilevel": lambda: samplet_gp(X, Y, compression=MULTILEVEL),
    "supernodal": lambda: samplet_gp(
        X, Y, compression=Compression(dense_below=0, solver="supernodal")
    ),
    "fixed noise": lambda: samplet_gp(
        X, Y, likelihood=FixedNoiseGaussianLikelihood(NOISE), compression=MULTILEVEL
    ),
    "low rank": lambda: samplet_gp(
        X, Y, matern() + LinearKernel() + PeriodicKernel(active_dims=[0]), compression=MULTILEVEL
    ),
    "only low rank": lambda: samplet_gp(X, Y, LinearKernel()),
    "rotated": lambda: samplet_gp(X, Y, rotated()),
    "stock": lambda: PlainGP(X, Y, ScaleKernel(SampletKernel(MaternKernel(1.5), COMPRESSED))),
    "float32": lambda: samplet_gp(X.float(), Y.float()),
}


def reloaded(build, path, saved=None):
    """A new model with the state and the posterior of another."""
    saved = saved or build()
    save_posterior(saved, path)
    model = build()
    model.load_state_dict(saved.state_dict())
    with no_factor():
        load_posterior(model, path)
    return model


def assert_serves(model, dense, test=TEST, element=...):
    with no_factor(), torch.no_grad():
        posterior = model(test)
        mean, variance = posterior.mean[element], posterior.variance[element]
        assert_prediction_promise(mean, variance, dense.predict(test))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("serving") / "posterior.npz"
    save_posterior(MODELS["multilevel"](), path)
    return path


def edited(path, folder, change):
    arrays = archive.read(path)
    change(arrays)
    archive.write(folder / "edited", arrays)
    return folder / "edited"


@pytest.mark.parametrize("kind", MODELS)
def test_moments_and_their_gradients_need_no_factor(kind, tmp_path):
    model = reloaded(MODELS[kind], tmp_path / "posterior")
    dense, test = DenseGP(model), TEST.to(model.train_targets)
    with patch.object(kriging, "filled_store", side_effect=AssertionError("The cache is unused.")):
        assert_serves(model, dense, test)
    few = test[:5].clone().requires_grad_()
    with no_factor():
        posterior = model(few)
        found = posterior.mean, posterior.variance, posterior.covariance_matrix
        slopes = [torch.autograd.grad(v.sum(), few, retain_graph=True)[0] for v in found]
    expected = *dense.predict(few), dense.covariance(few)
    assert ((found[2] - expected[2]).abs() <= 0.02 * expected[1].outer(expected[1]).sqrt()).all()
    for slope, value in zip(slopes, expected, strict=True):
        (exact,) = torch.autograd.grad(value.sum(), few, retain_graph=True)
        assert (slope - exact).norm() <= 0.05 * exact.norm()


def test_a_new_process_answers_as_the_saved_model_did(tmp_path, run_script):
    model = MODELS["multilevel"]()
    save_posterior(model, tmp_path / "posterior")
    with torch.no_grad():
        posterior = model(TEST)
        torch.save(
            [X, Y, model.state_dict(), TEST, posterior.mean, posterior.variance], tmp_path / "all"
        )
    done = run_script(f"""
import torch, gpytorch.kernels as k, sampletgp_torch as s
x, y, state, test, *expected = torch.load({str(tmp_path / "all")!r})
kernel = k.ScaleKernel(k.MaternKernel(1.5))
model = s.SampletGP(x, y, covar_module=kernel, compression=s.Compression(dense_below=0))
model.load_state_dict(state)
s.load_posterior(model, {str(tmp_path / "posterior")!r})
torch.testing.assert_close([model(test).mean, model(test).variance], expected, rtol=1e-5, atol=0)
assert model.diagnostics is None
""")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("policy", ["mask", "fill"])
def test_batches_with_missing_targets(policy, tmp_path):
    targets = torch.stack([GAPS, -Y])
    with settings.observation_nan_policy(policy):
        model = reloaded(lambda: samplet_gp(X, targets), tmp_path / "posterior")
    for index, y in enumerate(targets):
        rows = ~(GAPS if policy == "mask" else y).isnan()
        assert_serves(model, DenseGP(samplet_gp(X[rows], y[rows])), element=index)
    other = settings.observation_nan_policy("fill" if policy == "mask" else "mask")
    with other, pytest.raises(ValueError, match="other missing targets"):
        load_posterior(model, tmp_path / "posterior")


def counts(exposure=1.0):
    likelihood = PoissonLikelihood(exposure=torch.tensor(exposure))
    return SampletLaplaceGP(
        X, Y.exp().round(), likelihood, covar_module=matern(), compression=COMPRESSED
    )


def test_a_laplace_model_needs_no_search_for_the_mode(tmp_path):
    path = tmp_path / "posterior"
    model = reloaded(counts, path)
    assert_serves(model, DenseLaplace(model))
    with no_factor():
        save_posterior(model, path)
    for other in (counts(2.0), samplet_gp(X, Y.exp().round())):
        with pytest.raises(ValueError, match="another likelihood"):
            load_posterior(other, path)


def test_a_laplace_model_with_missing_labels(tmp_path):
    def build(x, y):
        return SampletLaplaceGP(
            x, y, LogitLikelihood(), covar_module=matern(), compression=COMPRESSED
        )

    labels, rows = torch.where(GAPS.isnan(), GAPS, (Y > 0).double()), ~GAPS.isnan()
    with settings.observation_nan_policy("mask"):
        model = reloaded(lambda: build(X, labels), tmp_path / "posterior")
    assert_serves(model, DenseLaplace(build(X[rows], labels[rows])))


@pytest.mark.parametrize("options", [Compression(), LOSSLESS], ids=["dense", "lossless"])
def test_an_exact_model_factors_at_its_first_variance(options, tmp_path):
    model = reloaded(lambda: samplet_gp(X, Y, compression=options), tmp_path / "posterior")
    with no_factor():
        posterior = model(TEST)
    assert_prediction_promise(posterior.mean, posterior.variance, DenseGP(model).predict(TEST))
    assert model.diagnostics is not None


def test_a_dense_factor_that_took_over_is_served_too(tmp_path):
    def build():
        return samplet_gp(X, Y, compression=Compression(dense_below=100))

    with patch.object(choice, "candidates", return_value=[(choice.METHODS["lapack"], 0.0)]):
        first = build().eval()
        first(TEST)
    assert first.diagnostics.method == "dense"
    assert_serves(reloaded(build, tmp_path / "posterior", first), DenseGP(first))


def test_fantasies_are_saved_as_data_and_can_follow_a_load(tmp_path):
    first = samplet_gp(X[:-3], Y[:-3]).eval().get_fantasy_model(X[-3:], Y[-3:])
    model = reloaded(lambda: samplet_gp(X, Y), tmp_path / "posterior", first)
    assert_serves(model, DenseGP(model))
    x, y = data(2, seed=2)
    with no_factor():
        fantasy = model.get_fantasy_model(x, y)
    assert_serves(fantasy, DenseGP(model, torch.cat([X, x]), torch.cat([Y, y])))


@pytest.mark.parametrize("build", [MODELS["multilevel"], counts], ids=["regression", "Laplace"])
def test_a_parameter_changed_in_eval_mode_is_saved_with_its_own_posterior(build, tmp_path):
    first = build().eval()
    first(TEST)
    first.mean_module.constant = 3.0
    model = reloaded(build, tmp_path / "posterior", first)
    assert_serves(model, (DenseLaplace if build is counts else DenseGP)(model))


def test_what_needs_the_factor_gets_it_and_says_so(saved, monkeypatch):
    model = MODELS["multilevel"]()
    load_posterior(model, saved)
    monkeypatch.setattr(snapshot, "NOTICEABLE", 0.0)
    with settings.detach_test_caches(False), pytest.warns(PerformanceWarning, match="factored now"):
        mean = model(TEST).mean
    assert model.diagnostics.solver == "multilevel"
    found, expected = (
        torch.autograd.grad(each.sum(), model.covar_module.raw_outputscale)[0]
        for each in (mean, DenseGP(model).predict(TEST).mean)
    )
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0)


def test_an_average_is_right_after_loading(saved):
    model = MODELS["multilevel"]()
    load_posterior(model, saved)
    found, dense = aggregate(model, TEST), DenseGP(model)
    expected = Prediction(dense.predict(TEST).mean.mean(), dense.covariance(TEST).mean())
    assert_prediction_promise(found.mean, found.variance, expected)


def test_several_threads_may_make_the_first_query(saved):
    model = MODELS["multilevel"]()
    load_posterior(model, saved)
    dense = DenseGP(model)
    with no_factor(), ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: (model(x).mean, model(x).variance), TEST.split(10)))
    assert_prediction_promise(*map(torch.cat, zip(*found, strict=True)), dense.predict(TEST))


def without_cache(arrays):
    for name in [name for name in arrays if "/cache/" in name]:
        del arrays[name]


def with_foreign(part):
    def change(arrays):
        arrays[f"matrices/0/cache/{part}"] = np.array("of another release or machine")
        arrays["matrices/0/cache/store/values"] *= -1

    return change


@pytest.mark.parametrize("change", [without_cache, with_foreign("key"), with_foreign("skeletons")])
def test_a_missing_or_foreign_cache_is_built_again(change, saved, tmp_path, monkeypatch):
    model = MODELS["multilevel"]()
    monkeypatch.setattr(stored, "NOTICEABLE", 0.0)
    with no_factor(), pytest.warns(PerformanceWarning, match="built again"):
        load_posterior(model, edited(saved, tmp_path, change))
    assert_serves(model, DenseGP(model))


def test_low_rank_terms_in_another_basis_are_factored_again(tmp_path):
    def change(arrays):
        for name in ("features", "root"):
            arrays[f"matrices/0/low_rank/{name}"] = arrays[f"matrices/0/low_rank/{name}"][::-1]

    model = MODELS["low rank"]()
    save_posterior(model, tmp_path / "posterior")
    load_posterior(model, edited(tmp_path / "posterior", tmp_path, change))
    posterior = model(TEST)
    assert_prediction_promise(posterior.mean, posterior.variance, DenseGP(model).predict(TEST))


def test_rounding_as_on_another_machine_is_accepted(saved):
    model = samplet_gp(X.nextafter(X + 1), Y.nextafter(Y - 1), matern(lengthscale=0.3 + 1e-16))
    load_posterior(model, saved)
    assert_serves(model, DenseGP(model))


def nudged(values):
    return values.index_add(0, torch.tensor([17]), torch.full_like(values[:1], 1e-7))


def with_mean(model):
    model.mean_module = ZeroMean()
    model.mean_module.forward = lambda x: x[..., 0]
    return model


OTHERS = {
    r"other training inputs \(first at index \[17, 0\]": lambda: samplet_gp(nudged(X), Y),
    r"other training inputs \(of shape": lambda: samplet_gp(X[1:], Y[1:]),
    r"other training inputs \(float64, not float32": MODELS["float32"],
    r"other training targets \(first at index \[17\]": lambda: samplet_gp(X, nudged(Y)),
    "other hyperparameters.*raw_noise": lambda: samplet_gp(X, Y, noise=0.0201),
    "other hyperparameters.*raw_lengthscale": lambda: samplet_gp(X, Y, matern(lengthscale=0.31)),
    "other noise": MODELS["fixed noise"],
    "another prior mean": lambda: with_mean(samplet_gp(X, Y)),
    "another kernel": lambda: samplet_gp(X, Y, matern(nu=2.5)),
    r"options \(tolerance": lambda: samplet_gp(
        X, Y, compression=Compression(dense_below=0, tolerance=1e-4)
    ),
    r"options \(dense_below": lambda: samplet_gp(X, Y, compression=Compression()),
}


@pytest.mark.parametrize("message", OTHERS)
def test_another_model_is_refused_by_name_and_left_as_it_was(message, saved):
    model = OTHERS[message]()
    model.likelihood.eval()
    with (
        no_factor(),
        pytest.raises(ValueError, match=f"posterior.npz is of a model with .*{message}"),
    ):
        load_posterior(model, saved)
    assert model.training and not model.likelihood.training and model.prediction_strategy is None


def test_a_refusal_keeps_the_posterior_that_the_model_had(saved, tmp_path):
    model = MODELS["multilevel"]()
    load_posterior(model, saved)
    newer = edited(saved, tmp_path, lambda arrays: arrays.update(format=np.array(2)))
    with pytest.raises(ValueError, match=r"has format 2.*Upgrade"):
        load_posterior(model, newer)
    other = edited(saved, tmp_path, lambda arrays: arrays.update(mean=np.ones(1)))
    with pytest.raises(ValueError, match="another prior mean"):
        load_posterior(model, other)
    assert_serves(model, DenseGP(model))


def test_damage_is_refused_or_harmless(saved, tmp_path):
    """Some bytes of an archive, such as its dates, carry no meaning."""
    whole, path, expected = saved.read_bytes(), tmp_path / "damaged", archive.read(saved)
    places = [*range(0, 400, 9), *range(400, len(whole), len(whole) // 30), *range(-600, 0, 13)]
    refused = 0
    for place in places:
        damaged = bytearray(whole)
        damaged[place] ^= 1
        path.write_bytes(damaged)
        refused += 1
        with contextlib.suppress(ValueError):
            np.testing.assert_equal(archive.read(path), expected)
            refused -= 1
    assert refused > len(places) / 2
    np.savez(tmp_path / "objects.npz", contents=np.array([{}]))
    for content in (
        b"",
        whole[:-1],
        whole[: len(whole) // 2],
        (tmp_path / "objects.npz").read_bytes(),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged is not a file of save_posterior"):
            load_posterior(MODELS["multilevel"](), path)


def test_a_failed_save_leaves_the_earlier_file(saved, tmp_path):
    model, path = MODELS["multilevel"](), tmp_path / "posterior"
    load_posterior(model, saved)
    path.write_bytes(b"earlier")
    with (
        patch("os.fsync", side_effect=OSError("No space left")),
        pytest.raises(OSError, match="No space"),
    ):
        save_posterior(model, path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"earlier"]


def test_bad_arguments_are_named(saved, tmp_path):
    with no_factor(), pytest.raises(ValueError, match="existing folder"):
        save_posterior(MODELS["multilevel"](), tmp_path / "absent" / "posterior")
    with pytest.raises(FileNotFoundError):
        load_posterior(MODELS["multilevel"](), tmp_path / "absent")
    for model in (PlainGP(X, Y, matern()), saved):
        with pytest.raises(TypeError, match="wrapped in a SampletKernel"):
            load_posterior(model, saved)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.train().eval(),
        lambda model: model.set_train_data(targets=-Y),
        lambda model: model.load_state_dict(copy.deepcopy(model.state_dict())),
    ],
)
def test_a_change_of_the_model_drops_the_posterior(change, saved):
    model = MODELS["multilevel"]()
    load_posterior(model, saved)
    assert model.prediction_strategy is not None
    change(model)
    assert model.prediction_strategy is None


@pytest.mark.parametrize("build", [MODELS["low rank"], counts], ids=["regression", "Laplace"])
def test_a_posterior_loaded_in_inference_mode_has_gradients(build, tmp_path):
    model, test = build(), TEST[:3].clone().requires_grad_()
    with torch.inference_mode():
        save_posterior(model, tmp_path / "posterior")
        load_posterior(model, tmp_path / "posterior")
    dense = (DenseLaplace if build is counts else DenseGP)(model)
    with no_factor():
        found, expected = (
            torch.autograd.grad((each.mean + each.variance).sum(), test)[0]
            for each in (model(test), dense.predict(test))
        )
    assert (found - expected).norm() <= 0.05 * expected.norm()
