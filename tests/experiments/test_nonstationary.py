"""The baseline and the regional check of `experiments.nonstationary`."""

import numpy as np

from experiments.data.dataset import Dataset
from experiments.nonstationary import local_factors, regional_coverage
from sampletgp_torch.sklearn import SampletRegressor


def test_the_baseline_and_the_regions_notice_a_noisy_half():
    rng = np.random.default_rng(0)
    x = rng.random((3400, 2))
    sd = np.where(x[:, 0] > 0.5, 1.0, 0.2)
    data = Dataset.observed(x, sd * rng.normal(size=3400), np.arange(200), np.arange(200, 3400))
    factors = local_factors(SampletRegressor(nu=0.5).fit(data.train_x, data.train_y), data)
    assert np.median(factors[sd[200:] == 1]) > 5 * np.median(factors[sd[200:] < 1])
    assert regional_coverage(data, 0.0, sd[200:]).endswith("| 0")
    assert regional_coverage(data, 0.0, 0.2).endswith("| 8")
