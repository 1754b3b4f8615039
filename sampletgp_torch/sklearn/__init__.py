"""A scikit-learn estimator. No other part of the package imports scikit-learn."""

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "sklearn":
        raise
    raise ModuleNotFoundError(
        "sampletgp_torch.sklearn needs scikit-learn. In a clone of sampletgp_torch, run: "
        'pip install ".[sklearn]"',
        name="sklearn",
    ) from error

from ._model import TableLikelihood
from ._regressor import SampletRegressor

__all__ = ["SampletRegressor"]

SampletRegressor.__module__ = __name__  # pickles must outlive the private layout
TableLikelihood.__module__ = __name__  # it is private, but pickled with its estimator
