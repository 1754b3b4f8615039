"""GPBoost's Vecchia approximations, with its own optimiser."""

from typing import Any

import numpy as np

from ..config.methods import Vecchia
from ..config.model import Model, Training
from ..data.dataset import Floats
from .interface import Hyperparameters, Regressor, require, single_term
from .modules import SMOOTHNESS, build_modules

# GPBoost's defaults. They are spelt out so that they can be cut to the size of small data.
_NEIGHBORS = {"vecchia": 20, "full_scale_vecchia": 30}
_INDUCING = 200
_MOST_ITERATIONS = 1000


class VecchiaRegressor(Regressor[Vecchia]):
    """GPBoost has no bounds, time budget or Adam: `steps` counts its L-BFGS iterations."""

    def __init__(self, options: Vecchia, model: Model, training: Training, seed: int) -> None:
        super().__init__(options, model, training, seed)
        self.gpboost = require("gpboost", "gpboost")
        self.term = single_term(model, "GPBoost", tuple(SMOOTHNESS), ard=True)

    def fit(self, x: Floats, y: Floats) -> int:
        options = self.options
        self.model = self.gpboost.GPModel(
            gp_coords=x,
            cov_function="matern_ard" if self.term.ard else "matern",
            cov_fct_shape=SMOOTHNESS[self.term.kernel],
            gp_approx=options.gp_approx,
            num_neighbors=min(options.neighbors or _NEIGHBORS[options.gp_approx], len(y) - 1),
            num_ind_points=options.num_ind_points or min(_INDUCING, len(y) // 2),
            seed=self.seed,
        )
        self.model.set_prediction_data(
            vecchia_pred_type=options.vecchia_pred_type,
            num_neighbors_pred=options.num_neighbors_pred,
        )
        start = self.borrowed or build_modules(self.spec, x, y).values(x.shape[1])
        self.covariance = np.r_[start.noise, start.outputscales, start.lengthscales[0]]
        self.trend = np.r_[start.intercept, start.slopes]
        self.residual = y - self._mean(x)
        if self.training.protocol == "fixed":
            return 0
        design = self._design(x)
        if design is None:
            self.model.fit(y=self.residual, params=self._parameters())
        else:
            self.model.fit(y=y, X=design, params=self._parameters())
            self.trend[: design.shape[1]] = np.ravel(self.model.get_coef())[: design.shape[1]]
        self.covariance = np.ravel(self.model.get_cov_pars())[: len(self.covariance)]
        return int(self.model._get_num_optim_iter())

    def predict(self, x: Floats, variances: bool) -> tuple[Floats, Floats | None]:
        fixed, design = self.training.protocol == "fixed", self._design(x)
        if fixed or design is None:
            given = {"y": self.residual, "cov_pars": self.covariance} if fixed else {}
            offset = self._mean(x)
        else:
            given, offset = {"X_pred": design}, np.zeros(len(x))
        result = self.model.predict(gp_coords_pred=x, predict_var=variances, **given)
        return result["mu"] + offset, result["var"] if variances else None

    def hyperparameters(self) -> Hyperparameters:
        noise, outputscale, *lengthscales = self.covariance.tolist()
        intercept, *slopes = self.trend.tolist()
        return Hyperparameters([lengthscales], [outputscale], noise, intercept, slopes)

    def converged(self, steps: int, seconds: float) -> bool:
        return steps < (self.training.steps or _MOST_ITERATIONS)

    def _mean(self, x: Floats) -> Floats:
        return self.trend[0] + x @ self.trend[1:]

    def _design(self, x: Floats) -> Floats | None:
        ones = np.ones((len(x), 1))
        if self.spec.mean == "linear":
            return np.c_[ones, x]
        return ones if self.spec.mean == "constant" else None

    def _parameters(self) -> dict[str, Any]:
        parameters: dict[str, Any] = {}
        if self.spec.noise or self.term.lengthscale or self.term.outputscale:
            parameters["init_cov_pars"] = self.covariance
        if not self.spec.learn_noise:
            parameters["estimate_cov_par_index"] = [0] + [1] * (len(self.covariance) - 1)
        if self.training.steps:
            parameters["maxit"] = self.training.steps
        return parameters
