"""Every entry point takes arrays and tables, and a missing value is NaN however it is spelled."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from bo.twins import BOUNDS, COMPRESSED, assert_compressed, data, points
from botorch.exceptions import InputDataError
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler

from sampletgp_torch.bo import SampletSingleTaskGP, ThompsonOptimizer, select_baseline

FORMS = {
    "masked array": lambda t: np.ma.masked_equal(t.nan_to_num(-9999).numpy(), -9999),
    "nullable frame": lambda t: pd.DataFrame(t.numpy()).astype("Float64"),
    "xarray": lambda t: xr.DataArray(t.numpy()),
}
X, Y = data(150)
NEW_X, NEW_Y = data(4, seed=2)
ARGUMENTS = {
    "train_X": X,
    "train_Y": Y,
    "train_Yvar": torch.full_like(Y, 0.3),
    "posterior X": points(4),
    "posterior noise": torch.full_like(NEW_Y, 0.1),
    "condition X": NEW_X,
    "condition Y": NEW_Y,
    "condition noise": torch.full_like(NEW_Y, 0.1),
    "fantasize X": points(4, seed=3),
    "fantasize noise": torch.full_like(NEW_Y, 0.2),
    "baseline X": points(20),
    "bounds": BOUNDS,
    "tell x": NEW_X,
    "tell y": NEW_Y,
}


def through_every_entry_point(given):
    torch.manual_seed(0)
    optimizer = ThompsonOptimizer(given["bounds"])
    proposals = optimizer.ask(3)
    optimizer.tell(given["tell x"], given["tell y"])
    model = SampletSingleTaskGP(
        given["train_X"],
        given["train_Y"],
        given["train_Yvar"],
        input_transform=Normalize(2, bounds=BOUNDS),
        compression=COMPRESSED,
    )
    model = model.condition_on_observations(
        given["condition X"], given["condition Y"], given["condition noise"]
    )
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    fantasy = model.fantasize(given["fantasize X"], sampler, given["fantasize noise"])
    posterior = fantasy.posterior(given["posterior X"], observation_noise=given["posterior noise"])
    baseline = select_baseline(model, given["baseline X"], 2)
    assert_compressed(model)
    return proposals, optimizer.x, optimizer.y, posterior.mean, posterior.variance, baseline


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_what_tensors_give(form):
    converted = {name: FORMS[form](values) for name, values in ARGUMENTS.items()}
    torch.testing.assert_close(
        through_every_entry_point(converted), through_every_entry_point(ARGUMENTS)
    )


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_missing_value_is_refused_as_nan_is(name):
    holed = ARGUMENTS[name].clone()
    holed[1, 0] = torch.nan
    messages = set()
    for convert in (torch.clone, *FORMS.values()):
        with pytest.raises((ValueError, InputDataError), match=r"(?i)nan") as caught:
            through_every_entry_point(ARGUMENTS | {name: convert(holed)})
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_a_masked_result_of_f_is_not_taken_for_a_value():
    optimizer = ThompsonOptimizer(BOUNDS, batch_size=3)
    with pytest.raises(ValueError, match="NaN or infinity at 1 of 3 points"):
        optimizer.run(lambda x: np.ma.masked_equal([1.0, -9999.0, 2.0], -9999), 4, progress=False)
    assert optimizer.y.tolist() == [1.0, 2.0]
