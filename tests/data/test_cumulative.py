"""Reading running totals as the amount that each step adds."""

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.data.store.datasets import write_data

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def saved(path, **columns):
    frame = pd.DataFrame(columns)
    frame.set_axis(pd.date_range("2024-01-01", periods=len(frame), name="date")).to_csv(path)
    return path


def test_first_steps_and_gaps_are_missing_in_every_segment(tmp_path):
    files = [saved(tmp_path / f"{run}.csv", a=[5, 7, NAN, 20, 20], b=[1, 2, 4, 7, 11]) for run in "xy"]
    data = gd.read(files, cumulative=True, stack="segments")
    np.testing.assert_array_equal(data.T, [[NAN, 2, NAN, NAN, 0] * 2, [NAN, 1, 2, 3, 4] * 2])
    np.testing.assert_array_equal(gd.read(files, **data.attrs["source"]["options"]), data)


@pytest.mark.parametrize("lazy", [False, True])
def test_corrections_and_slips_are_missing_with_a_warning(tmp_path, lazy):
    totals = np.array([[90, 100, 98, 108, 110], [90, 100, 0, 105, 110]], np.uint8).T
    path = tmp_path / ("a.zarr" if lazy else "a.npy")
    write_data(totals, path) if lazy else np.save(path, totals)
    with pytest.warns(gd.DataWarning, match="'0', '1' fall in 2 steps"):
        data = gd.read(path, cumulative=True)
    assert (data.chunks is not None) == lazy
    np.testing.assert_array_equal(data.T, [[NAN, 10, NAN, 10, 2], [NAN, 10, NAN, NAN, 5]])


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_differences_come_before_bins_and_top(tmp_path, layout):
    path = saved(tmp_path / "a.csv", old=1000 + np.arange(21), busy=2.5 * np.arange(21))
    if layout == "long":
        pd.read_csv(path).melt("date", var_name="name").to_csv(path, index=False)
    data = gd.read(path, cumulative=True, every="W", top=1)
    assert data["series"].values.tolist() == ["busy"]
    np.testing.assert_array_equal(data[:, 0], [NAN, 17.5, 17.5])


def test_a_meter_read_at_uneven_times(tmp_path):
    seconds = np.sort(np.random.default_rng(0).choice(5 * 86_400, 60, replace=False))
    meter = pd.Series(np.arange(60.0) ** 2, pd.to_datetime(seconds, unit="s").rename("time"), name="kwh")
    meter.to_csv(tmp_path / "a.csv")
    data = gd.read(tmp_path / "a.csv", cumulative=True, every="D")
    np.testing.assert_array_equal(data[:, 0], meter.resample("D").last().diff())


def test_events_are_no_totals(tmp_path):
    times = pd.to_datetime(np.random.default_rng(0).integers(0, 10**6, 200), unit="s")
    pd.DataFrame({"time": times, "user": ["a", "b"] * 100}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(gd.InputError, match="read as events"):
        gd.read(tmp_path / "a.csv", cumulative=True)
