"""How much freedom the field of variances gets, by cross-validation.

Neighbours' leave-one-out residuals are correlated, as each holds the other's target. Smoothing
them and scoring on them would favour rough fields even on stationary data. So a fold's field is
fitted to the residuals of a model that has not seen the fold.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from numpy.typing import NDArray
from scipy.special import erf, ndtri

from .. import SampletGP, leave_one_out
from .._extension import Residuals, VarianceRegression
from ._data import Floats

Rows = NDArray[np.int64]

# The constants were set on subsets of the data of `experiments.nonstationary`, and on other months.
_FOLDS = 5
_HELD_OUT = 12_000  # rows, after which no further fold is used
_SCALES = 0.025 * 2.0 ** np.arange(9)  # of the prior, from a stiff field to a free one
_PATIENCE = 2  # scales that may fail to improve, before the rest are skipped
_ALWAYS_TRIED = 6  # scales; on few rows, the stiffest gain less than their folds' levels differ
# The stiffest field with this share of the best gain is taken. The scores do not see that a rough
# amplitude also harms the means.
_ENOUGH = 0.95
# Each field's variance keeps this share of that of the stiffer one before it. Where the targets
# have been constant, as on dry days, it would otherwise sink until the next shower lay far outside.
_CARRIED = 0.3
# A variance that is slightly off costs the log score four times as much as the logarithm of the
# CRPS. With this weight, the two count alike.
_CRPS_WEIGHT = 4.0
# The variances get the factor with the best log score, among those whose 95% intervals cover so
# much. With heavy tails, a few outliers would otherwise widen them all.
_COVERAGE = (0.95, 0.96)
_LEAST_SHARE = 1e-6  # of a residual's variance, that rounding may leave beside the known noise


class Choice(NamedTuple):
    """The field's coefficients, and by how much it differs at some rows if it has not seen them."""

    values: Floats
    rows: Rows
    changes: Floats


def choose_field(
    model: SampletGP, regression: VarianceRegression, values: Floats, known: Floats
) -> Choice | None:
    """A field in place of the model's present `values`; `None` if a constant scores best.

    Args:
        known: `(N,)` noise variances, which no field changes.
    """

    def residuals(rows: Rows) -> Residuals:
        found = _residuals(_on_rows(model, rows), known[rows])
        return found._replace(rows=rows, rest=found.rest / np.exp(2 * regression.at(values, rows)))

    whole = residuals(np.arange(len(known)))
    if not whole.squares.any():
        return None
    labels = np.random.default_rng(0).permutation(len(known)) % _FOLDS
    folds = range(min(_FOLDS, math.ceil(_FOLDS * _HELD_OUT / len(known))))
    tests = [np.flatnonzero(labels == fold) for fold in folds]
    held_out = whole.select(np.concatenate(tests))
    paths = [_path(regression, residuals(np.flatnonzero(labels != fold))) for fold in folds]

    fields = [np.zeros(len(held_out.rows))]
    scores = [_score(held_out, fields[0])]
    for fitted in zip(*paths, strict=True):
        fields.append(np.concatenate([*map(regression.at, fitted, tests)]))
        scores.append(_score(held_out, fields[-1]))
        if len(scores) - 1 - max(int(np.argmin(scores)), _ALWAYS_TRIED - _PATIENCE) >= _PATIENCE:
            break
    gains = scores[0] - np.array(scores)
    if not (steps := int(np.argmax(gains >= _ENOUGH * gains.max()))):
        return None
    *_, values = itertools.islice(_path(regression, whole), steps)
    return Choice(values, held_out.rows, fields[steps] - regression.at(values, held_out.rows))


def widening(model: SampletGP, choice: Choice, known: Floats) -> float:
    """What to add to the fields of the fitted model, as new data suit them less than its own."""
    data = _residuals(model, known).select(choice.rows)
    return math.log(_calibration(data.squares / data.variances(choice.changes))) / 2


def _residuals(model: SampletGP, known: Floats) -> Residuals:
    mean, variance = (each.numpy() for each in leave_one_out(model))
    squares = np.square(model.train_targets.numpy() - mean)
    rest = np.maximum(variance - known, _LEAST_SHARE * variance)
    return Residuals(np.arange(len(mean)), squares, known, rest)


def _path(regression: VarianceRegression, data: Residuals) -> Iterator[Floats]:
    """The coefficients under ever weaker priors, each with equal variance at all wavelengths."""
    mode, variances = None, None
    for scale in _SCALES:
        mode = regression.fit(data, scale, 0.0, mode)
        own = np.exp(2 * mode)
        variances = own if variances is None else (1 - _CARRIED) * own + _CARRIED * variances
        yield np.log(variances) / 2


def _calibration(ratios: Floats) -> float:
    """The factor on the variances, for these squared z-scores. It never narrows."""
    return max(np.clip(ratios.mean(), *np.quantile(ratios, _COVERAGE) / ndtri(0.975) ** 2), 1.0)


def _score(data: Residuals, field: Floats) -> float:
    """Log score and CRPS in one, after calibration."""
    variances = data.variances(field)
    ratios = data.squares / variances
    factor = _calibration(ratios)
    deviations, z = np.sqrt(factor * variances), np.sqrt(ratios / factor)
    crps = z * erf(z / math.sqrt(2)) + (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi)
    score = np.mean(np.log(deviations) + z**2 / 2) + _CRPS_WEIGHT * np.log(deviations @ crps)
    return float(score)


def _on_rows(model: SampletGP, rows: Rows) -> SampletGP:
    if len(rows) == len(model.train_targets):
        return model
    twin, index = copy.deepcopy(model), torch.from_numpy(rows)
    twin.set_train_data(model.train_inputs[0][index], model.train_targets[index], strict=False)
    if isinstance(twin.likelihood, FixedNoiseGaussianLikelihood):
        twin.likelihood.noise_covar.noise = model.likelihood.noise_covar.noise[index]
    return twin
