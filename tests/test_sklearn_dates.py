"""The same instant is the same number in every container, and stored estimators keep theirs."""

import copy
from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sampletgp_torch import SampletGP
from sampletgp_torch.sklearn import SampletRegressor
from sampletgp_torch.sklearn._data import plain

SECONDS = 1_700_000_000 + 100_003 * np.arange(30)
TIMES = SECONDS.astype("M8[s]")
DAYS = SECONDS // 86400 + SECONDS % 86400 / 86400
OTHER = np.arange(30) % 4
Y = np.sin(DAYS / 3) + OTHER + 0.1 * np.cos(7.0 * np.arange(30) ** 2)
ZONE = "America/St_Johns"
ZONED = pd.DatetimeIndex(TIMES, tz="UTC").tz_convert(ZONE)


def rows(column):
    return [[when, int(other)] for when, other in zip(column, OTHER, strict=True)]


def frame(make, column):
    return make({"when": column, "other": OTHER.astype(float)})


CONTAINERS = {
    "list of seconds": rows(TIMES),
    "list of mixed units": rows([TIMES[0], *TIMES[1:].astype("M8[ns]")]),
    "list of durations": rows(SECONDS.astype("m8[s]")),
    "list of datetimes": rows(TIMES.tolist()),
    "list with a zone": rows(each.astimezone(ZoneInfo(ZONE)) for each in ZONED.to_pydatetime()),
    "list of timestamps": rows(ZONED.as_unit("ns")),
    "objects": np.array(rows(TIMES.astype("M8[ms]")), dtype=object),
    "pandas": frame(pd.DataFrame, ZONED),
    "pandas objects": frame(pd.DataFrame, ZONED.astype(object)),
    "pandas with NumPy's objects": frame(pd.DataFrame, pd.Series(list(TIMES), dtype=object)),
    "pandas categories": frame(pd.DataFrame, pd.Categorical(ZONED)),
    "pandas periods": frame(pd.DataFrame, pd.DatetimeIndex(TIMES).to_period("s")),
    "pandas on Arrow": frame(pa.table, ZONED).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": frame(pl.DataFrame, TIMES.astype("M8[ms]")),
    "polars with a zone": pl.from_arrow(frame(pa.table, ZONED.as_unit("ns"))),
    "polars durations": frame(pl.DataFrame, (10**6 * SECONDS).astype("m8[us]")),
    "Arrow with a zone": frame(pa.table, pa.array(SECONDS, pa.timestamp("s", ZONE))),
}


@pytest.fixture(scope="module")
def in_days():
    return SampletRegressor(nu=2.5).fit(np.c_[DAYS, OTHER], Y)


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("X", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_days(in_days, X):
    assert np.array_equal(in_days.predict(X), in_days.predict(np.c_[DAYS, OTHER]))


# What version 0.2 took for `SampletGP`, with the counts per second that it read.
FORMERLY_COUNTED = {
    "list of seconds": 1,
    "list of mixed units": np.r_[1, np.full(29, 1e9)],
    "objects": 1e3,
    "pandas with NumPy's objects": 1,
    "polars": 1e3,
    "polars with a zone": 1e9,
    "polars durations": 1e6,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_model_refuses_times_or_warns_and_reads_them_as_before(name):
    if name in FORMERLY_COUNTED:
        with pytest.warns(UserWarning, match="counts of the unit.*subtract a start"):
            (x,) = SampletGP(CONTAINERS[name], Y).train_inputs
        np.testing.assert_allclose(x, np.c_[SECONDS * FORMERLY_COUNTED[name], OTHER], rtol=1e-15)
    else:
        with pytest.raises(TypeError, match="subtract a start from the times"):
            SampletGP(CONTAINERS[name], Y)


@pytest.mark.parametrize("name", ["list of timestamps", "polars", "Arrow with a zone"])
def test_fit_counts_days_too(name):
    fitted = SampletRegressor(nu=2.5).fit(CONTAINERS[name], Y)
    assert np.array_equal(fitted.model_.train_inputs[0], np.c_[DAYS, OTHER])
    assert "list" in name or list(fitted.feature_names_in_) == ["when", "other"]


@pytest.mark.parametrize(
    ("values", "days"),
    [
        ([date(1969, 12, 31), None, pd.NaT, np.datetime64("NaT")], [-1, np.nan, np.nan, np.nan]),
        ([timedelta(hours=-6), pd.Timedelta(1, "ns")], [-0.25, 1 / 864e11]),
        ([np.array(["1970-02"], "M8[M]"), np.array([0], "M8[ns]")], [[31], [0]]),
        (np.ma.masked_array(np.array([1, 2], "m8[W]"), [False, True]), [7, np.nan]),
        (np.array([864 * 10**14], "M8[ps]"), [1]),
        (pl.Series([date(1970, 1, 3), None]), [2, np.nan]),
        (pa.array([date(1970, 1, 3), None]), [2, np.nan]),
    ],
)
def test_other_units_and_gaps(values, days):
    np.testing.assert_array_equal(plain("X", values), days)


def test_durations_in_months_are_refused():
    with pytest.raises(TypeError, match="no fixed length"):
        plain("X", [np.timedelta64(1, "M")])


def as_stored_earlier(fitted):
    fitted = copy.copy(fitted)
    del fitted._counts_days
    return fitted


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize(
    ("name", "per_second"),
    [("list of seconds", 1), ("pandas with NumPy's objects", 1), ("polars", 1000)],
)
def test_earlier_estimators_keep_their_unit(in_days, name, per_second):
    ticks = np.c_[per_second * SECONDS, OTHER]
    in_ticks = SampletRegressor(nu=2.5).fit(ticks, Y)
    with pytest.warns(UserWarning, match="earlier release"):
        found = as_stored_earlier(in_ticks).predict(CONTAINERS[name])
    assert np.array_equal(found, in_ticks.predict(ticks))
    found = as_stored_earlier(in_days).predict(CONTAINERS[name])
    assert np.array_equal(found, in_days.predict(np.c_[DAYS, OTHER]))
