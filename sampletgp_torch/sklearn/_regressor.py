"""The estimator."""

import copy
import math
import time
import warnings
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
import torch
from gpytorch.kernels import Kernel
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import Compression, SampletGP, fit
from .._extension import SampletMultivariateNormal
from ._data import (
    Floats,
    as_first_fitted,
    has_several_columns,
    known_noise,
    one_target,
    plain,
    table_of_targets,
)
from ._fields import fit_fields, noise_factors
from ._model import learned_noise, make_kernel, make_likelihood, shape_of
from ._nested import with_kernel_value, with_option
from ._refusal import refuse_fields, refuse_many_features
from ._storage import restore_posterior, stored_posterior

_MOST_FOR_COVARIANCE = 8192  # rows, as for any posterior
_POSTERIOR = "_stored_posterior"  # its key in a pickle


class SampletRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Gaussian process regression on many rows and few features, for scikit-learn.

    By default it is `GaussianProcessRegressor` with `ConstantKernel() * Matern() + WhiteKernel()`,
    a lengthscale for each feature, and a learned mean and smoothness. Nothing needs scaling, and
    dates and durations count in days. A pickle of a large fit holds its posterior, about 1 kB a
    row, and predicts without factoring.

    Several columns in `y` are cokriged: they share the kernel, times a learned covariance between
    them, and each has its own mean, noise and units. NaN marks a gap.

    Args:
        kernel: A GPyTorch kernel on the columns of `X`, in place of the default. It is copied.
        nu: Smoothness of the default kernel: `"auto"` learns it, and `np.inf` gives the RBF kernel.
        alpha: Known noise variance of `y`: one number, or one for each row, column or entry.
        learn_noise: Whether to learn a further noise variance, which all rows share.
        stationary: With `False`, the variance, the noise and the range may differ by region, as
            far as cross-validation bears that out. It needs one column in `y`.
        compression: Accuracy and resource options; `Compression()` by default.
        max_iterations: Of the optimiser on the full data.
        max_seconds: Stop by then with the best parameters so far, if need be within an evaluation.
        progress: Show a progress bar on standard error while fitting.

    Attributes:
        model_: The fitted `SampletGP`, in the units of `X` and `y`.
        report_: Its `FitReport`; print it for estimates and standard errors.
        kernel_: The fitted GPyTorch kernel.
        nu_: The smoothness; `None` with your own `kernel`.
        length_scale_: `(n_features,)`, in each feature's units; `None` with your own `kernel`.
        noise_level_: The learned noise variance, without `alpha`; `(T,)` for several outputs.
            With `stationary=False`, it and `length_scale_` hold where the fields are zero.
        log_marginal_likelihood_value_: In nats, priors included; NaN if `max_seconds` ran out
            before the full data were reached.
        n_features_in_: The number of columns of `X`.
        feature_names_in_: Their names, if `X` had any.
    """

    nu_: float | None
    length_scale_: Floats | None
    _counts_days = False  # in every container; earlier releases stored estimators without it
    stationary = True  # for the same reason

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        nu: float | str = "auto",
        alpha: Any = 0.0,
        learn_noise: bool = True,
        stationary: bool = True,
        compression: Compression | None = None,
        max_iterations: int = 100,
        max_seconds: float | None = None,
        progress: bool = False,
    ) -> None:
        self.kernel = kernel
        self.nu = nu
        self.alpha = alpha
        self.learn_noise = learn_noise
        self.stationary = stationary
        self.compression = compression
        self.max_iterations = max_iterations
        self.max_seconds = max_seconds
        self.progress = progress

    def set_params(self, **params: Any) -> Self:
        """Set arguments, also nested ones: `kernel__base_kernel__nu`, `compression__tolerance`."""
        setters = {"kernel": with_kernel_value, "compression": with_option}
        for key in [key for key in params if "__" in key]:
            name, _, path = key.partition("__")
            if name in setters:
                whole = params.get(name, getattr(self, name))
                params[name] = setters[name](whole, path, params.pop(key))
        return super().set_params(**params)

    @torch.inference_mode(False)
    def fit(self, X: Any, y: Any, alpha: Any = None) -> Self:
        """Maximise the marginal likelihood.

        Args:
            X: `(N, n_features)`.
            y: `(N,)`, or `(N, T)` with NaN in the gaps.
            alpha: `(N,)` or `(N, T)` known noise variances, in place of the constructor's. Searches
                and cross-validation split these with the rows.
        """
        started = time.perf_counter()
        for name in ("learn_noise", "stationary", "progress"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        # float32 is kept, so that the model can warn if it has merged neighbouring rows.
        checks: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_min_samples": 2}
        X, y = plain("X", X), plain("y", y)
        if has_several_columns(y):
            X = validate_data(self, X, **checks)
            y = table_of_targets(y, len(X), least=2)
        else:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **checks)
            y = one_target(y)
        known = known_noise(self.alpha if alpha is None else alpha, y)
        kernel = make_kernel(self.kernel, self.nu, X.shape[1], y)
        likelihood = make_likelihood(y, known, self.learn_noise)
        model = SampletGP(X, y, likelihood, covar_module=kernel, compression=self.compression)
        if self.kernel is None:
            refuse_many_features(X, y, model.covar_module.compression)
        if not self.stationary:
            refuse_fields(y, kernel)
        options: dict[str, Any] = {"max_iterations": self.max_iterations, "progress": self.progress}
        report = fit(model, max_seconds=self.max_seconds, **options)
        value = math.nan if report.loss is None else -report.loss * np.count_nonzero(~np.isnan(y))
        self.kernel_ = model.covar_module.base_kernel if y.ndim > 1 else kernel
        if not self.stationary:
            options["deadline"] = started + (self.max_seconds or math.inf)
            model, report, value = fit_fields(model, report, known, self.kernel is None, **options)
            self.kernel_ = model.covar_module.base_kernel
            kernel = self.kernel_.base_kernel
        self._counts_days = True
        self.model_ = model
        self.report_ = report
        self.nu_, self.length_scale_ = shape_of(kernel) if self.kernel is None else (None, None)
        self.noise_level_ = learned_noise(model, known)
        self.log_marginal_likelihood_value_ = value
        if not report.converged:
            warnings.warn(f"The fit {report.message}.", ConvergenceWarning, stacklevel=2)
        return self

    @torch.no_grad()
    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = True,
    ) -> Floats | tuple[Floats, Floats]:
        """The `(M,)` posterior mean at the rows of `X`; `(M, T)` for several outputs.

        Args:
            X: `(M, n_features)`.
            return_std: Also return the standard deviations, shaped like the mean.
            return_cov: Also return the `(M, M)` covariance, for at most 8,192 rows. For several
                outputs it is `(M, M, T)`, that within each, as in scikit-learn.
            include_noise: Add `noise_level_` to the variances, as scikit-learn adds a
                `WhiteKernel`'s. Without it they are those of the underlying function.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        posterior = self._posterior(X, include_noise)
        mean = posterior.mean.view(-1, *self._outputs).numpy()
        if return_std:
            return mean, posterior.stddev.reshape(mean.shape).numpy()
        if not return_cov:
            return mean
        if len(mean) > _MOST_FOR_COVARIANCE:
            raise ValueError(
                f"return_cov takes at most {_MOST_FOR_COVARIANCE:,} rows, as the covariance of "
                f"these {len(mean):,} would need {8e-9 * len(mean) ** 2:.2g} GB. Use return_std "
                "or sample_y, which never form it."
            )
        if not self._outputs:
            return mean, posterior.covariance_matrix.numpy()
        matrix, (count,) = posterior.lazy_covariance_matrix, self._outputs
        blocks = [matrix[first::count, first::count].to_dense() for first in range(count)]
        return mean, torch.stack(blocks, dim=-1).numpy()

    @torch.no_grad()
    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True
    ) -> Floats:
        """`(M, n_samples)` joint draws from the posterior at the rows of `X`.

        For several outputs they are `(M, T, n_samples)`, and joint across the outputs too.

        Args:
            X: `(M, n_features)`.
            n_samples: The number of draws.
            random_state: A seed, a `numpy.random.RandomState`, or `None` for NumPy's global one.
            include_noise: As in `predict`.
        """
        if not isinstance(n_samples, Integral) or n_samples < 1:
            raise ValueError(f"n_samples must be a whole number, 1 or more, not {n_samples!r}.")
        posterior = self._posterior(X, include_noise)
        seed = int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
        # GPyTorch's jitter for a singular covariance is absolute, and made for unit variances.
        unit = 1.0 if self._outputs else self.model_.train_targets.std().item() or 1.0
        generator = torch.Generator().manual_seed(seed)
        draws = (posterior / unit).sample(torch.Size([int(n_samples)]), generator=generator)
        return unit * draws.numpy().T.reshape(-1, *self._outputs, n_samples)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of `predict(X)`. It reads `y` as `fit` does, so masked values are errors.

        For several outputs it is the mean of their R², each over the rows where it is known.
        """
        check_is_fitted(self)
        y, weights = plain("y", y), plain("sample_weight", sample_weight)
        if not self._outputs:
            return super().score(X, y, weights)
        mean = cast(Floats, self.predict(X))
        if np.shape(y)[1:] != self._outputs:
            raise ValueError(f"y must have shape {mean.shape}, as in fit, but has {np.shape(y)}.")
        check_consistent_length(mean, weights)
        weights = np.ones(len(mean)) if weights is None else np.asarray(weights)
        table = table_of_targets(y, len(mean), least=2)
        scores = [
            r2_score(own[rows], predicted[rows], sample_weight=weights[rows])
            for own, predicted, rows in zip(table.T, mean.T, ~np.isnan(table.T), strict=True)
        ]
        return float(np.mean(scores))

    @property
    def _outputs(self) -> tuple[int, ...]:
        """`(T,)`, or `()` for one output."""
        return tuple(self.model_.train_targets.shape[1:])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not np.array_equal(self.stationary, False)
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __getstate__(self) -> dict[str, Any]:
        """With the model's posterior, so that the stored estimator predicts without factoring."""
        arrays = stored_posterior(self.model_) if hasattr(self, "model_") else None
        return super().__getstate__() | ({_POSTERIOR: arrays} if arrays else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != _POSTERIOR})
        if _POSTERIOR in state:
            restore_posterior(self.model_, state[_POSTERIOR])

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy prepares no posterior."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def _posterior(self, X: Any, include_noise: bool) -> SampletMultivariateNormal:
        """Over `M` values, or `M T` with the outputs of a row together."""
        check_is_fitted(self)
        points = validate_data(self, plain("X", X), dtype=np.float64, reset=False)
        if not self._counts_days:
            points = as_first_fitted(X, points, self.model_.train_inputs[0].numpy())
        latent = self.model_.eval()(points)
        matrix = latent.lazy_covariance_matrix
        if include_noise and np.any(self.noise_level_):
            if self._outputs:
                matrix = matrix.add_diagonal(torch.tensor(self.noise_level_).repeat(len(points)))
            elif (factors := noise_factors(self.model_, points)) is not None:
                matrix = matrix.add_diagonal(self.noise_level_ * factors)
            else:
                matrix = matrix.add_jitter(self.noise_level_)
        return SampletMultivariateNormal(latent.loc, matrix)
