"""The methods of a page tell all that was done, with the true counts."""

from dataclasses import replace

import nibabel
import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.data.provenance import data_name
from glarp_dask.report.methods import fit_methods

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")]


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def told(opened):
    """Checks that the page's methods hold the phrases, in their order."""

    def check(fit, *phrases):
        whole = rest = opened(fit).locator("#methods").inner_text()
        for phrase in phrases:
            assert phrase in rest, whole
            rest = rest.partition(phrase)[2]
        return whole

    return check


def write_log():
    senders = np.repeat(["ann", "bob", "<b>cy</b>", "dee"], [400, 300, 200, 100])
    minutes = np.random.default_rng(0).integers(0, 6000, len(senders))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min")
    pd.DataFrame({"time": times, "sender": senders}).to_csv("log.csv", index=False)
    return gd.read("log.csv", time="time", series="sender", every="1h", top=2, drop="<b>cy</b>")


def test_only_the_events_that_were_fitted_are_counted(told):
    data = write_log()
    assert data.sum() == 700
    assert "; 700 events counted" in data.attrs["reading"]
    text = told(
        gd.EventRate().fit(data),
        "read from log.csv",
        "left out, as asked: '<b>cy</b>'",
        "Of 3 series, the 2 with the largest totals",
        "700 events were counted in bins of 1h; the other 300 events were not used",
        "The fit was given 2 series and 100 steps",
        "The model was EventRate",
    )
    assert "1,000" not in text


def test_a_fit_of_an_earlier_release_tells_its_options_and_no_wrong_count(told):
    fit = gd.EventRate().fit(write_log())
    attrs = {name: value for name, value in fit._dataset.attrs["data"].items() if name != "provenance"}
    attrs["reading"] = attrs["reading"].replace("700 events", "1,000 events")
    earlier = replace(fit, _dataset=fit._dataset.assign_attrs(data=attrs))
    assert "1,000" not in told(earlier, "Read log.csv", "events counted in bins of 1h", "top = 2")
    assert data_name(attrs) == "log.csv"


def test_the_cleaning_of_a_scan_is_told_even_through_a_store(told, glarp):
    rng = np.random.default_rng(0)
    for name, values in (("bold", rng.normal(100, 5, (4, 4, 4, 80))), ("mask", np.indices((4, 4, 4))[0] < 3)):
        nibabel.Nifti1Image(values.astype("f4"), np.diag([3, 3, 3, 1])).to_filename(f"{name}.nii")
    confounds = pd.DataFrame(rng.normal(size=(80, 3)), columns=["trans_x", "trans_y", "csf"])
    confounds["framewise_displacement"] = np.where(np.isin(np.arange(80), [20, 30, 40]), 0.9, 0.1)
    confounds.to_csv("confounds.tsv", sep="\t", index=False)
    flags = (
        "--mask mask.nii --tr 2 --smoothing-fwhm 5 --confounds confounds.tsv --confound-columns trans_* "
        "--detrend --high-pass 0.01 --standardize --dummy-scans 2 --max-displacement 0.5"
    )
    assert glarp("ingest", "bold.nii", *flags.split(), "-o", "data.zarr")[0] == 0
    gd.LDS(n_states=2, penalty=0, ridge=0, smoothness=0).fit(gd.read("data.zarr")).save("fit.zarr")
    told(
        "fit.zarr",
        "read from bold.nii",
        "The mask mask.nii kept 48 of 64 voxels",
        "Gaussian of 5 mm",
        "5 of 80 frames were censored",
        "the first 2 of each run",
        "displacement above 0.5 mm",
        "detrended",
        "slower than 0.01 Hz",
        "2 confounds from confounds.tsv were regressed out of each run: 'trans_x', 'trans_y'.",
        "standardised",
        "read again from data.zarr",
        "Of the 3,840 values, 240 (6.25%) were missing",
        "The model was LDS",
    )


def test_totals_blocks_preparation_gaps_inputs_and_tuning_are_told(told):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=240)
    table = pd.DataFrame(rng.poisson(20, (240, 3)).cumsum(axis=0), days, ["north", "south", "spare"])
    table.iloc[100, 0] = -99
    table.to_csv("totals.csv", index_label="date")
    data = gd.read("totals.csv", cumulative=True, every="2D", drop="spare", missing=-99)
    inputs = pd.DataFrame({"rain": rng.normal(size=len(data))})
    told(
        gd.GLARP(family="gaussian", prepare="log1p,trend", inputs=inputs, folds=2).fit(data),
        "not used: 'spare'",
        "'-99' were taken as missing",
        "running totals",
        "the sum of every 2 days",
        "the logarithm was taken of one plus each value; then a linear trend was subtracted",
        "were missing",
        "filled from the past",
        "inputs were 'rain'",
        "gaussian, 1 lag",
        "cross-validation in time order, with 2 folds",
    )


def test_data_that_changed_after_reading_are_not_passed_off_as_read():
    text = " ".join(fit_methods(gd.EventRate().fit(write_log()[:60])))
    assert "changed after reading, and the fit was given 2 series and 60 steps" in text


def test_names_of_data(tmp_path):
    (tmp_path / "runs").mkdir()
    for name in "ab":
        (tmp_path / f"runs/{name}.csv").write_text("x,y\n1,5\n4,2\n3,7\n")
    (tmp_path / "data_catalog.yaml").write_text("format_version: 1\ndatasets: {study: {path: runs}}")
    for asked, name in (
        ("runs/a.csv", "a.csv"),
        ("runs", "runs"),
        (["runs/a.csv", "runs/b.csv"], "runs"),
        (tmp_path / "runs/*.csv", "runs/*.csv"),
        ("study", "study"),
        (pd.read_csv("runs/a.csv"), ""),
    ):
        assert data_name(gd.read(asked).attrs) == name
