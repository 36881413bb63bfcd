"""Tables, logs and NWB files that were recorded in trials."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd

LOG = "trial,unit,time\n1,a,0.05\n1,b,0.31\n2,a,0.12\n2,a,0.15\n2,b,0.2\n10,b,0.01\n10,a,0.3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return gd.read(tmp_path / "a.csv", **options)

    return read


def test_every_trial_of_a_log_gets_the_same_bins(read):
    data = read(LOG, segment="trial", every="100ms")
    assert data["segment"].values.tolist() == [1] * 4 + [2] * 4 + [10] * 4
    np.testing.assert_allclose(data["segment_time"], [0, 0.1, 0.2, 0.3] * 3)
    assert data.values.T.tolist() == [
        [1, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 1],
        [0, 0, 0, 1, 0, 0, 1, 0, 1, 0, 0, 0],
    ]
    assert data.attrs["events"] and "3 segments" in data.attrs["reading"]
    assert data.attrs["source"]["options"] == {"segment": "trial", "every": "100ms"}


def test_times_that_start_again_are_asked_about(read):
    with pytest.raises(gd.InputError, match="segment='trial'"):
        read(LOG, every=0.1)
    assert read(LOG, every=0.1, drop="trial").values.sum(axis=1).tolist() == [2, 2, 1, 2]


@pytest.mark.parametrize("every", [None, "auto"])
def test_bins_are_chosen_from_all_trials(read, every):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"trial": rng.integers(20, size=900), "unit": rng.integers(3, size=900)})
    data = read(log.assign(time=rng.random(900).round(4)).to_csv(index=False), segment="trial", every=every)
    assert 0.005 <= data.attrs["step"] <= 0.05
    np.testing.assert_array_equal(data.groupby("segment").sum(), pd.crosstab(log.trial, log.unit))


def test_one_clock_through_all_trials_is_kept(read):
    log = "run,unit,time\nx,a,0.5\nx,b,2.5\n,a,5\ny,a,10.5\ny,b,11.5\n"
    assert len(read(log, every=1)) == 12
    with pytest.warns(gd.DataWarning, match="1 rows belong to no segment"):
        data = read(log, segment="run", every=1)
    assert data["time"].values.tolist() == [0, 1, 2, 10, 11] and "".join(data["segment"].values) == "xxxyy"


def test_a_short_trial_is_not_filled_with_silence(read):
    rows = [f"{trial},a,{time}" for trial, stop in enumerate([60, 20, 59]) for time in range(stop)]
    with pytest.warns(gd.DataWarning, match="end at their last event"):
        data = read("\n".join(["trial,unit,time", *rows]), segment="trial", every=1)
    assert np.bincount(data["segment"]).tolist() == [60, 20, 60]


def test_wide_and_long_tables_agree(read):
    wide = pd.DataFrame({"trial": list("ppqqq"), "time": [0, 1, 0, 1, 2], "a": np.arange(5) / 2, "b": 7.5})
    data = read(wide.to_csv(index=False), segment="trial")
    assert data["segment_time"].values.tolist() == [0, 1, 0, 1, 2] and data[:, 0].values.tolist() == list(
        wide.a
    )
    long = wide.melt(["trial", "time"], var_name="channel", value_name="volts")
    xr.testing.assert_equal(read(long.to_csv(index=False), segment="trial"), data)
    xr.testing.assert_equal(read(wide.drop(columns="time").to_csv(index=False), segment="trial"), data)


def test_dated_logs_and_several_files(read, tmp_path):
    log = "day,user,time\nA,x,2021-01-01 09:00\nA,y,2021-01-01 10:10\n"
    log += "B,x,2021-01-05 09:00\nB,x,2021-01-05 11:00\n"
    assert "".join(read(log, segment="day", every="1h")["segment"].values) == "AABBB"
    for name in "bc":
        (tmp_path / f"{name}.csv").write_text(LOG)
    data = gd.read([tmp_path / "b.csv", tmp_path / "c.csv"], segment="trial", every=0.1)
    assert data.shape == (24, 2) and data["segment"].values[-1] == "c.csv/10"


def test_nwb_trials(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["units/id"], file["units/spike_times_index"] = [1, 2], [4, 5]
        file["units/spike_times"] = [0.1, 1.3, 3.35, 10.2, 2.6]
        file["intervals/trials/start_time"] = [1.25, 6.0, 10.0]
        file["intervals/trials/stop_time"] = [3.5, 7.0, 12.0]
    data = gd.read(tmp_path / "a.nwb", segment="trials", every="1s")
    assert data.values.T.tolist() == [[1, 0, 0, 1, 0], [0, 1, 0, 0, 0]]
    assert data["time"].values.tolist() == [1.25, 2.25, 6, 10, 11]
    assert data["segment_time"].values.tolist() == [0, 1, 0, 0, 1]
    assert "segment='trials'" in gd.read(tmp_path / "a.nwb", every="1s").attrs["reading"]
    with pytest.raises(gd.InputError, match="It has 'trials'"):
        gd.read(tmp_path / "a.nwb", segment="epochs")


def test_other_formats_and_columns_are_refused(read, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((5, 2)))
    with pytest.raises(gd.InputError, match="tables and NWB"):
        gd.read(tmp_path / "a.npy", segment="trial")
    with pytest.raises(gd.InputError, match="no column 'trail'"):
        read(LOG, segment="trail")
