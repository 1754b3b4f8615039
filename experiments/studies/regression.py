"""Fit, predict and score."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.model import Model, Training
from ..config.schema import RegressionStudy
from ..data.dataset import Dataset, Floats
from ..data.sources import Source, open_source
from ..errors import InputError
from ..methods.dense import dense_posterior
from ..methods.interface import Hyperparameters
from ..methods.registry import build
from ..runner.isolate import Outcome, peak_memory_gb
from ..scores import geometry, point_scores, probabilistic_scores
from .base import Study, chosen_values, digest

_DENSE_TEST_POINTS = 1000
_COLOURS = 256


class Regression(Study[RegressionStudy]):
    def _open(self, data_dir: Path) -> Source:
        source = open_source(self.config.data, data_dir)
        sample = source.draw(source.available or 8, 0)
        if self.config.maps and sample.train_x.shape[1] != 2:
            raise InputError("maps = true needs data with exactly two inputs.")
        self._data_digest = source.available and digest(sample.train_x, sample.train_y)
        if not self.quick:
            return source
        self.config = _cut_training_short(self.config)
        most = self.config.quick.test_size
        return source._replace(draw=lambda n, seed: source.draw(n, seed).subsample_test(most, seed))

    def settings(self, name: str) -> Any:
        config = self.config
        parts = (config.data, config.methods[name], *_protocol(config, name))
        switches = [config.dense_up_to, config.variances, config.geometry, config.maps]
        extras = [name in config.choose_among, self.quick and config.quick.test_size]
        return [*map(chosen_values, parts), self._data_digest, switches, extras]

    def grows_with_size(self, name: str) -> bool:
        training = _protocol(self.config, name)[1]
        return training.protocol == "adam" and training.seconds is None

    @staticmethod
    def measure(
        config: RegressionStudy,
        name: str,
        problem: Dataset,
        seed: int,
        lent: dict[str, Any] | None = None,
    ) -> Outcome:
        model, training = _protocol(config, name)
        x_shift, x_scale = _input_scaling(problem.train_x, model)
        y_shift, y_scale = _target_scaling(problem.train_y, model)
        x, test_x = (problem.train_x - x_shift) / x_scale, (problem.test_x - x_shift) / x_scale
        y = (problem.train_y - y_shift) / y_scale
        regressor = build(config.methods[name], model, training, seed)
        regressor.box = np.quantile(np.r_[x, test_x], [0, 1], axis=0)
        regressor.borrowed = Hyperparameters(**lent["hyperparameters"]) if lent else None
        regressor.warm_up(x, y)

        start, cpu_start = time.perf_counter(), time.process_time()
        steps = regressor.fit(x, y)
        fitted = time.perf_counter()
        mean, variance = regressor.predict(test_x, config.variances)
        end = time.perf_counter()
        values: dict[str, Any] = {
            "seconds": end - start,
            "fit_seconds": fitted - start,
            "predict_seconds": end - fitted,
            "cpu_seconds": time.process_time() - cpu_start,
            "memory_gb": peak_memory_gb(),
            "steps": steps,
            "hyperparameters": asdict(regressor.hyperparameters()),
            **regressor.details(),
        }
        if training.protocol == "converge":
            values["converged"] = regressor.converged(steps, fitted - start)
        if lent:
            values |= _with_borrowed_fit(values, lent)
        if not np.isfinite(mean).all() or (variance is not None and not (variance > 0).all()):
            raise FloatingPointError("a mean is not finite or a variance is not positive")

        arrays = {"mean": y_shift + y_scale * mean}
        values |= point_scores(problem, arrays["mean"])
        if variance is not None:
            arrays["sd"] = y_scale * np.sqrt(variance)
            values |= probabilistic_scores(problem.test_y, arrays["mean"], arrays["sd"])
        if len(y) <= config.dense_up_to:
            learnt = regressor.hyperparameters()
            values |= _distance_from_dense(model, learnt, x, y, test_x, mean, variance)
        if config.geometry:
            values |= geometry(problem)
        if name in config.choose_among:
            values["log_likelihood"] = regressor.log_likelihood() - float(np.log(y_scale))
        return Outcome(values, {k: _for_a_map(v) for k, v in arrays.items() if config.maps})


def _with_borrowed_fit(own: dict[str, Any], lent: dict[str, Any]) -> dict[str, Any]:
    """What one process would report that fitted as the lender and then predicted as this row."""
    fit = {key: lent[key] for key in ("fit_seconds", "steps", "converged") if key in lent}
    return fit | {
        "seconds": lent["fit_seconds"] + own["predict_seconds"],
        "memory_gb": max(lent["memory_gb"], own["memory_gb"]),
    }


def _for_a_map(values: Floats) -> NDArray[np.float32]:
    """Rounded below what a colour scale shows, so that its file is small enough to publish."""
    step = 2.0 ** np.floor(np.log2((np.ptp(values) or 1.0) / _COLOURS))
    return (np.round(values / step) * step).astype(np.float32)


def _protocol(config: RegressionStudy, name: str) -> tuple[Model, Training]:
    method = config.methods[name]
    training = Training(protocol="fixed") if getattr(method, "fit_from", None) else method.training
    return method.model or config.model, training or config.training


def _cut_training_short(config: RegressionStudy) -> RegressionStudy:
    methods = {}
    for name, method in config.methods.items():
        training, most = _protocol(config, name)[1], config.quick.steps
        short = training.model_copy(update={"steps": min(training.steps or most, most)})
        methods[name] = method.model_copy(update={"training": short})
    return config.model_copy(update={"methods": methods})


def _input_scaling(x: Floats, model: Model) -> tuple[Floats, Floats]:
    """Inputs are always centred: kernels do not notice, and a linear mean trains better."""
    spread = x.std(axis=0) if model.standardize_inputs else np.ones(x.shape[1])
    return x.mean(axis=0), np.where(spread > 0, spread, 1.0)


def _target_scaling(y: Floats, model: Model) -> tuple[float, float]:
    return (float(y.mean()), float(y.std()) or 1.0) if model.standardize_targets else (0.0, 1.0)


def _distance_from_dense(
    model: Model,
    learnt: Hyperparameters,
    x: Floats,
    y: Floats,
    test_x: Floats,
    mean: Floats,
    variance: Floats | None,
) -> dict[str, float]:
    """The worst gaps to the dense posterior that has the method's own hyperparameters."""
    some = slice(None, None, -(-len(test_x) // _DENSE_TEST_POINTS))
    try:
        exact_mean, exact_variance = dense_posterior(model, learnt, x, y, test_x[some])
    except np.linalg.LinAlgError:
        return {}  # at these hyperparameters there is no dense posterior in float64
    exact_variance = np.maximum(exact_variance, np.finfo(float).eps * sum(learnt.outputscales))
    gaps = {"dense_mean_gap": np.abs(mean[some] - exact_mean) / np.sqrt(exact_variance)}
    if variance is not None:
        gaps["dense_variance_gap"] = np.abs((variance[some] - learnt.noise) / exact_variance - 1)
    return {name: float(gap.max()) for name, gap in gaps.items()}
