import json
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from glarp_dask._core.errors import DataWarning, InputError
from glarp_dask.data.series import as_series, fingerprint, segment_starts
from glarp_dask.data.time.clock import decode_time, encode_time, future_times, step_seconds


def frame(times, columns="ab"):
    values = np.arange(len(times) * len(columns), dtype=np.int16).reshape(len(times), -1)
    return pd.DataFrame(values, times, list(columns))


def model_dates(freq, calendar):
    return xr.date_range("2001-01-01", periods=30, freq=freq, calendar=calendar, use_cftime=True)


CLOCKS = [
    (pd.date_range("2021-03-15", periods=30, freq="D", tz="Europe/London"), "D"),
    (pd.date_range("2021-10-30 12:00", periods=30, freq="h", tz="Europe/London"), "1h"),
    (pd.date_range("2021-03-15 23:30", periods=30, freq="24h", tz="Europe/London"), "24h"),
    (pd.date_range("2021-01-01", periods=30, freq="B"), "B"),
    (pd.date_range("2021-01-01", periods=30, freq="W"), "7D"),
    (pd.date_range("2021-01-01", periods=30, freq="28D"), "28D"),
    (pd.date_range("2021-01-01", periods=30, freq="MS") + pd.Timedelta(days=14), "MS"),
    (pd.date_range("2021-01-01", periods=30, freq="ME"), "ME"),
    (pd.date_range("2021-01-01", periods=30, freq="QE"), "3ME"),
    (pd.date_range("1971-01-01", periods=30, freq="YS"), "YS"),
    (pd.date_range("1971-01-01", periods=30, freq="YS-JUL"), "YS-JUL"),
    (pd.date_range("2021-01-01", periods=30, freq="250ms"), "250ms"),
    (model_dates("D", "360_day"), "D"),
    (model_dates("MS", "noleap"), "MS"),
    (model_dates("6h", "noleap"), "6h"),
    (pd.Index(np.arange(30) * 5 + 3), 5),
    (pd.Index(np.arange(30) * 0.72), 0.72),
]


@pytest.mark.parametrize(("times", "step"), CLOCKS)
def test_steps_gaps_and_future_times(times, step):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = as_series(frame(times))
        for part in (whole, whole[3:5], whole[:1]):
            xr.testing.assert_identical(as_series(part), part)
    assert whole.attrs["step"] == step and whole.dtype == np.int16
    with pytest.warns(DataWarning, match="3 of 30 time steps have no row"):
        holed = as_series(frame(times.delete([4, 5, 20])))
    assert np.flatnonzero(holed.isnull().all("series")).tolist() == [4, 5, 20]
    last = decode_time(json.loads(json.dumps(encode_time(times[9]))))
    for found, expected in ((holed.indexes["time"], times), (future_times(last, step, 20), times[10:])):
        assert list(found) == (pytest.approx(list(expected)) if step == 0.72 else list(expected))
        assert str(getattr(found, "tz", None)) == str(getattr(expected, "tz", None))


def test_irregular_index():
    january = pd.date_range("2021-01-01", "2021-01-31")
    rows = frame(january.delete(range(9, 14)))
    with pytest.warns(DataWarning, match="5 of 31.*between 2021-01-09 and 2021-01-15"):
        data = as_series(rows)
    assert data.sel(time=slice("2021-01-10", "2021-01-14")).isnull().all()
    with pytest.warns(DataWarning) as caught:
        xr.testing.assert_identical(as_series(rows[::-1]), data)
    assert "sorted" in str(caught[0].message)
    with pytest.raises(InputError, match="2021-01-20 occurs more than once"):
        as_series(pd.concat([rows, rows.loc[["2021-01-20"]]]))


def test_jitter_is_straightened_and_disorder_refused():
    grid = pd.date_range("2021-01-01", periods=200, freq="5min")
    jitter = pd.to_timedelta(np.r_[0, np.random.default_rng(0).integers(-20, 20, 199)], "s")
    with pytest.warns(DataWarning, match="slightly uneven"):
        assert list(as_series(frame(grid + jitter)).indexes["time"]) == list(grid)
    with pytest.raises(InputError, match=r"not evenly spaced.*every"):
        as_series(frame(np.random.default_rng(0).random(50).cumsum()))
    with pytest.raises(InputError, match="longest gap lies between"):
        as_series(frame(grid.append(pd.DatetimeIndex(["2201-01-01"]))))


def test_a_thinned_array_gets_its_new_step():
    data = as_series(frame(pd.date_range("2021-01-01", periods=20, freq="h")))
    assert step_seconds(as_series(data[::2])) == 7200
    assert step_seconds(as_series(np.ones(4))) is None
    assert step_seconds(as_series(frame(pd.to_timedelta([0, 2, 4], "s")))) == 2


def test_segments_are_aligned_by_label_and_count_on():
    with pytest.warns(DataWarning, match="Segment 0 has no series 'c'"):
        data = as_series([frame(range(3)), frame(range(2), "cba")])
    assert data["series"].values.tolist() == ["a", "b", "c"]
    assert data["time"].values.tolist() == [0, 1, 2, 3, 4]
    assert data["segment_time"].values.tolist() == [0, 1, 2, 0, 1]
    assert segment_starts(data).tolist() == [True, False, False, True, False]
    np.testing.assert_array_equal(data[2:4], [[4, 5, np.nan], [2, 1, 0]])
    for part in (data, data[2:], data[:, :1]):
        xr.testing.assert_identical(as_series(part), part)
    assert as_series([data, data])["segment"].values.tolist() == [0, 0, 0, 1, 1, 2, 2, 2, 3, 3]


def test_segments_that_follow_each_other_keep_their_dates():
    summers = [pd.date_range(f"{year}-06-01", periods=5, tz="Europe/Paris") for year in (2001, 2002)]
    data = as_series([frame(times) for times in summers])
    assert list(data.indexes["time"]) == [*summers[0], *summers[1]] and data.dtype == np.int16
    with pytest.warns(DataWarning, match="1 of 5"):
        assert as_series(data.drop_isel(time=7)).shape == (10, 2)


def test_lazy_data_stay_lazy():
    data = xr.DataArray(np.ones((3, 6), np.int8), {"t": [0, 1, 2, 4, 5, 6]}, ("place", "t")).T.chunk(2)
    with dask.config.set(scheduler=None), pytest.warns(DataWarning):
        joined = as_series([data, data])
    assert joined.chunks and joined.shape == (14, 3) and joined.dtype == np.float32


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (frame(range(3), "aa"), "repeated: 'a'"),
        (pd.DataFrame({"a": [1], "note": ["x"]}), "'note'"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((0, 2)), "empty"),
        ([], "empty"),
        (np.array(["a"]), "real numbers"),
        ("file.csv", "read"),
        (frame([0, np.nan]), "Row 2 has no time"),
        ([np.ones((4, 2)), np.ones((4, 3))], "from 2 to 3 columns"),
        ([frame([0, 1]), frame([0, 2])], "time step of 2"),
        ([frame([0, 1]), frame([0, 1], "cd")], "no series in common"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=message):
        as_series(data)


def test_attributes_become_plain_json():
    data = xr.DataArray([1.0, 2.0], dims="time", attrs={"affine": np.eye(2), "fill": np.float32("nan")})
    assert as_series(data).attrs == {"affine": [[1, 0], [0, 1]], "fill": None, "step": 1}
    assert "step" not in data.attrs


@given(st.integers(1, 30), st.integers(1, 7), st.sampled_from([0.05, 3]))
def test_the_fingerprint_ignores_chunks_layout_and_type(rows, columns, rate):
    data = as_series(np.random.default_rng(rows).poisson(rate, (30, 7)))
    for same in (
        data.chunk(time=rows, series=columns),
        data.astype("f4"),
        as_series(np.asfortranarray(data)),
    ):
        assert fingerprint(same) == fingerprint(data)


def test_the_fingerprint_notices_changes():
    data = as_series(frame(range(4)))
    others = [
        data.copy(data=data.values[::-1]),
        data.copy(data=data.values[:, ::-1]),
        data.where(data != 0),
        -data,
        data.assign_coords(time=data["time"] + 1),
        data.assign_coords(series=["a", "c"]),
        data.assign_coords(segment=("time", [0, 0, 1, 1])),
    ]
    assert len({fingerprint(each) for each in [data, *others]}) == len(others) + 1
