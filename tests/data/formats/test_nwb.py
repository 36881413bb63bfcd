import h5py
import numpy as np
import pytest

import glarp_dask as gd

nan = np.nan
SPIKES = [[0.5, 1.5, 4.5, 5.5], [0.2, 2.2, 3.2]]
OBSERVED = [[[4, 6], [0, 1.2], [1.2, 2.5]], [[0, 4]]]
COUNTS = [[1, 1, nan, nan, 1, 1], [1, 0, 1, 1, nan, nan]]


def nwb(path, spikes=SPIKES, observed=OBSERVED, first_id=0, **tables):
    with h5py.File(path, "w") as file:
        file["units/id"] = first_id + np.arange(len(spikes))
        for name, lists in (("spike_times", spikes), ("obs_intervals", observed)):
            if lists:
                file[f"units/{name}"] = np.array([entry for own in lists for entry in own], float)
                file[f"units/{name}_index"] = np.cumsum([len(own) for own in lists])
        for name, intervals in tables.items():
            file[f"intervals/{name}/start_time"], file[f"intervals/{name}/stop_time"] = np.transpose(
                intervals
            )
    return path


@pytest.mark.parametrize("lazy", [False, True])
def test_bins_that_were_not_observed_throughout_are_missing(tmp_path, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr("glarp_dask.data.readers.events.binning._MOST_DENSE_CELLS", 0)
        monkeypatch.setattr("glarp_dask.engine.blocks._BLOCK_CELLS", 6)
    data = gd.read(nwb(tmp_path / "a.nwb"), every="1s")
    assert bool(data.chunks) == lazy and "33.3% of the counts are missing" in data.attrs["reading"]
    np.testing.assert_array_equal(data.T, COUNTS)


def test_coverage_and_bins_that_are_too_wide(tmp_path):
    path = nwb(tmp_path / "a.nwb")
    np.testing.assert_array_equal(gd.read(path, every="1s", min_coverage=0.5)[:, 0], [1, 1, 0, nan, 1, 1])
    with pytest.raises(gd.InputError, match="shorter 'every'"):
        gd.read(path, every="5s")


def test_units_that_were_observed_all_along_keep_every_bin(tmp_path):
    data = gd.read(nwb(tmp_path / "a.nwb", observed=[[[0.1, 5.6]], []]), every="1s")
    assert data.dtype.kind == "i" and data.sum() == 7


def test_invalid_times_and_stray_spikes(tmp_path):
    data = gd.read(nwb(tmp_path / "a.nwb", observed=None, invalid_times=[[1.0, 2.1]]), every="1s")
    np.testing.assert_array_equal(data.T, [[1, nan, nan, 0, 1, 1], [1, nan, nan, 1, 0, 0]])
    with pytest.warns(gd.DataWarning, match="2 of 7 spikes lie outside"):
        gd.read(nwb(tmp_path / "b.nwb", observed=[[[0, 4]], [[0, 4]]]), every="1s")


def test_trials_and_several_files(tmp_path):
    trials = [[1.0, 3.0], [4.0, 6.0]]
    one = nwb(tmp_path / "a.nwb", trials=trials)
    swapped = nwb(tmp_path / "b.nwb", SPIKES[::-1], OBSERVED[::-1], trials=trials)
    both = np.hstack([COUNTS, COUNTS[::-1]])
    np.testing.assert_array_equal(gd.read([one, swapped], every="1s").T, both)
    in_trials = gd.read([one, swapped], every="1s", segment="trials")
    np.testing.assert_array_equal(in_trials.T, both[:, [1, 2, 4, 5, 7, 8, 10, 11]])
    other_probe = nwb(tmp_path / "c.nwb", first_id=2)
    np.testing.assert_array_equal(gd.read([one, other_probe], every="1s").T, COUNTS * 2)


@pytest.mark.filterwarnings("error:The log is silent")
def test_a_long_pause_is_not_called_silence(tmp_path):
    spikes = np.r_[np.arange(30), 500 + np.arange(30)] + 0.5
    data = gd.read(nwb(tmp_path / "a.nwb", [spikes], [[[0, 30], [500, 530]]]), every="1s")
    assert data.count() == 60


def test_pauses_in_the_recording_make_no_edges(tmp_path):
    random, starts = np.random.default_rng(0), 6.0 * np.arange(60)
    spikes = [np.sort(random.choice(starts, 1800) + random.uniform(0, 3, 1800)) for _ in range(6)]
    data = gd.read(nwb(tmp_path / "a.nwb", spikes, [np.c_[starts, starts + 3]] * 6), every="100ms")
    assert data.isnull().mean() == pytest.approx(0.5, abs=0.01)
    edges = gd.GLARP(family="poisson").fit(data).edges(fdr=0.05)
    assert not (edges["source"] != edges["target"]).any()
