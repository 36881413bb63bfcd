import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.data.readers.image_options import ImageOptions
from glarp_dask.data.readers.images.clean import clean
from glarp_dask.data.readers.images.confounds import read_confounds
from glarp_dask.data.series import as_series, fingerprint
from glarp_dask.data.store.datasets import write_data
from tests.data.images.files import OBLIQUE, SIDE, brain_axis, dtseries, nifti, noise, sheets

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def cleaned(values, **options):
    return clean(as_series(values), ImageOptions(**options))


def residuals(values, *signals):
    design = np.column_stack([np.ones(len(values)), *signals])
    out = np.full(values.shape, np.nan)
    for column, series in enumerate(values.T):
        seen = ~np.isnan(series)
        out[seen, column] = series[seen] - design[seen] @ np.linalg.lstsq(design[seen], series[seen])[0]
    return out


def fmriprep(path, n_frames):
    names = [*MOTION, "csf", "white_matter", "global_signal", "trans_x_derivative1"]
    table = pd.DataFrame(noise(n_frames, len(names), seed=5).astype(float), columns=names)
    table["framewise_displacement"] = np.where(np.arange(n_frames) == 20, 0.9, 0.1)
    table.loc[0, ["framewise_displacement", "trans_x_derivative1"]] = np.nan
    table["non_steady_state_outlier00"], table["motion_outlier00"] = np.eye(n_frames, dtype=int)[[0, 33]]
    table.to_csv(path, sep="\t", na_rep="n/a", index=False)
    return table


def test_equals_nilearn(tmp_path):
    signal = pytest.importorskip("nilearn.signal")
    values, motion = 1000 + noise(90, 7).cumsum(0), noise(90, 6, seed=1).astype(float)
    np.savetxt(tmp_path / "motion.txt", motion)
    ours = cleaned(
        values, tr=2, detrend=True, high_pass=0.01, standardize=True, confounds=tmp_path / "motion.txt"
    )
    theirs = signal.clean(
        values.astype(float),
        t_r=2,
        high_pass=0.01,
        filter="cosine",
        confounds=motion,
        standardize="zscore_sample",
    )
    assert ours.dtype == np.float32 and ours["time"][1] == 2
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@given(st.integers(1, 40), st.integers(1, 6), st.permutations(range(6)))
def test_each_run_and_series_is_cleaned_alone_whatever_the_chunks(height, width, order):
    runs = [noise(n, 6, seed=n).astype(float) + n for n in (25, 15)]
    runs[0][[3, 9], 1] = runs[1][0, 2] = np.nan
    data = as_series(runs).isel(series=list(order)).chunk(time=height, series=width)
    result = clean(data, ImageOptions(detrend=True))
    expected = np.concatenate([residuals(run, np.arange(len(run))) for run in runs])
    assert result.chunks is not None
    np.testing.assert_allclose(result, expected[:, list(order)], atol=1e-10)


def test_series_with_nothing_in_them_stay_empty():
    values = np.c_[np.full(30, 0.1), 7.3 * np.arange(30), np.full(30, np.nan), noise(30)].astype("f4")
    before = values.copy()
    result = cleaned(values, detrend=True, standardize=True).values
    assert (result[:, :2] == 0).all() and np.isnan(result[:, 2]).all()
    assert result[:, 3].std(ddof=1) == pytest.approx(1)
    np.testing.assert_array_equal(values, before)


def test_censored_frames_are_missing_and_do_not_touch_the_rest(tmp_path):
    table, values = fmriprep(tmp_path / "c.tsv", 60), noise(60, 3).astype(float)
    values[[0, 20, 40]] = 1e6
    np.savetxt(tmp_path / "censor.1D", np.arange(60) != 40, "%d")
    result = cleaned(
        values, confounds=tmp_path / "c.tsv", max_displacement=0.5, censor=tmp_path / "censor.1D"
    )
    values[[0, 20, 40]] = np.nan
    np.testing.assert_allclose(result, residuals(values, table[[*MOTION, "csf", "white_matter"]]), atol=1e-9)


def test_columns_are_chosen_by_pattern_and_outlier_marks_censor(tmp_path):
    table = fmriprep(tmp_path / "c.tsv", 60)
    options = ImageOptions(confound_columns=["trans_x*", "motion_outlier*"])
    signals, censored = read_confounds(tmp_path / "c.tsv", 60, options)
    assert list(signals) == ["trans_x", "trans_x_derivative1"] and np.flatnonzero(censored).tolist() == [
        0,
        33,
    ]
    assert signals.iloc[0, 1] == pytest.approx(table.loc[1, "trans_x_derivative1"])


def test_the_case_of_a_header_does_not_matter(tmp_path):
    fmriprep(tmp_path / "c.tsv", 60).rename(columns=str.upper).to_csv(
        tmp_path / "c.csv", sep=";", decimal=","
    )
    plain, other = (cleaned(noise(60, 2), confounds=tmp_path / name) for name in ("c.tsv", "c.csv"))
    xr.testing.assert_allclose(plain, other)


def test_dummy_scans_are_censored_or_cut_from_the_table(tmp_path):
    motion, values = noise(33, 2, seed=1).astype(float), noise(30, 2).astype(float)
    np.savetxt(tmp_path / "m.txt", motion)
    with pytest.raises(gd.InputError, match=r"33 rows.*30 frames.*dummy_scans=3"):
        cleaned(values, confounds=tmp_path / "m.txt")
    result = cleaned(values, confounds=tmp_path / "m.txt", dummy_scans=3)
    np.testing.assert_allclose(result, residuals(values, motion[3:]), atol=1e-9)
    np.testing.assert_array_equal(cleaned(values, dummy_scans=3), np.r_[np.full((3, 2), np.nan), values[3:]])


def test_cleaning_a_store_changes_its_fingerprint(tmp_path):
    write_data(noise(30, 4), tmp_path / "a.zarr")
    assert fingerprint(gd.read(tmp_path / "a.zarr", detrend=True)) != fingerprint(
        gd.read(tmp_path / "a.zarr")
    )


def test_what_cannot_be_done_says_why(tmp_path):
    path = tmp_path / "c.tsv"
    fmriprep(path, 40)
    faults = {
        "Give 'tr'": {"high_pass": 0.01},
        "period of 128 s": {"high_pass": 128, "tr": 2},
        "too short": {"high_pass": 0.249, "tr": 2},
        "a file for each run": {"confounds": [path, path]},
        "matches 'cfs'": {"confounds": path, "confound_columns": ["cfs"]},
        "as 'confounds'": {"max_displacement": 0.5},
        "one column": {"censor": path},
        "needs voxels": {"smoothing_fwhm": 6},
        "'atlas' applies": {"atlas": path},
        "'surface' is for": {"surface": path},
    }
    for message, options in faults.items():
        with pytest.raises(gd.InputError, match=message):
            cleaned(noise(40, 2), **options)


def test_volume_smoothing_equals_nilearn_away_from_the_edge(tmp_path):
    image = pytest.importorskip("nilearn.image")
    path = nifti(tmp_path / "a.nii", noise(14, 13, 12, 4), OBLIQUE)
    ours = gd.read(path, smoothing_fwhm=5).values.T.reshape(14, 13, 12, 4)
    inside = (slice(4, -4),) * 3
    np.testing.assert_allclose(
        ours[inside], image.smooth_img(nib.load(path), 5).get_fdata()[inside], atol=1e-5
    )


def test_smoothing_is_the_same_streamed_lazy_or_in_memory_and_ignores_holes(tmp_path, make_large):
    values = 50 + 0.01 * noise(9, 8, 7, 12)
    values[4, 4, 4, 3] = np.nan
    mask = nifti(tmp_path / "mask.nii", ((noise(9, 8, 7) > -1) | np.isnan(values[..., 3])).astype("u1"))
    path = nifti(tmp_path / "a.nii", values)
    expected = gd.read(path, mask=mask, smoothing_fwhm=3)
    assert expected.isnull().sum() == 1 and abs(expected - 50).max() < 0.03
    data = gd.read(path, mask=mask)
    make_large()
    for source in (data, data.chunk(time=5, series=40)):
        xr.testing.assert_allclose(clean(source, ImageOptions(smoothing_fwhm=3)), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("large", [False, True])
def test_surface_smoothing_is_gaussian_and_stays_in_its_structure(tmp_path, make_large, large):
    values = noise(30, len(brain_axis()))
    path = dtseries(tmp_path / "a.dtseries.nii", values)
    with pytest.raises(gd.InputError, match="--surface"):
        gd.read(path, smoothing_fwhm=4)
    if large:
        make_large()
    data = gd.read(path, smoothing_fwhm=4, surface=sheets(tmp_path)[::-1])
    assert (data["x"][0], data["y"][SIDE - 1]) == (2, 2 * (SIDE - 1))
    places, structure = np.c_[data["x"], data["y"], data["z"]], data["structure"].values
    squares = ((places[:, None] - places) ** 2).sum(-1) / (4 / 2.35482) ** 2
    weights = np.exp(-squares / 2) * (squares <= 9) * (structure[:, None] == structure)
    np.testing.assert_allclose(data, values @ weights / weights.sum(0), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "n_frames", "n_signals", "n_censored"),
    [
        ("confounds_nilearn/test-v21_desc-confounds_timeseries.tsv", 30, 8, 3),
        ("confounds_nilearn/test_desc-confounds_regressors.tsv", 30, 8, 1),
        ("confounds_ciftify/sub-50005_task-rest_bold_confounds.tsv", 152, 7, 0),
        ("haxby2001/BOLD/task001_run001/bold_moest.txt", 121, 6, 0),
        ("surface_brainspace/sub-010188_ses-02_task-rest_acq-AP_run-01_confounds.txt", 652, 29, 0),
    ],
)
def test_real_confounds(real_data, name, n_frames, n_signals, n_censored):
    signals, censored = read_confounds(real_data / name, n_frames, ImageOptions())
    assert (signals.shape, censored.sum()) == ((n_frames, n_signals), n_censored)
