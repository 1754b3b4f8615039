"""The regressor behind each `type` of a config."""

from typing import Any

from ..config.methods import RegressionMethod
from ..config.model import Model, Training
from .celerite import CeleriteRegressor
from .gpytorch_peers import ExactRegressor, KissRegressor, SgprRegressor, SvgpRegressor
from .interface import Regressor
from .samplets import SampletRegressor
from .thesis_step import FmcaRegressor
from .vecchia import VecchiaRegressor

_REGRESSORS: dict[str, type[Regressor[Any]]] = {
    "samplets": SampletRegressor,
    "cholesky": ExactRegressor,
    "cg": ExactRegressor,
    "kiss": KissRegressor,
    "sgpr": SgprRegressor,
    "svgp": SvgpRegressor,
    "vecchia": VecchiaRegressor,
    "celerite": CeleriteRegressor,
    "fmca": FmcaRegressor,
}


def build(method: RegressionMethod, model: Model, training: Training, seed: int) -> Regressor[Any]:
    return _REGRESSORS[method.type](method, model, training, seed)
