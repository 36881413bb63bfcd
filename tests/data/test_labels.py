"""Runs carry their labels from file names and catalogs, through stores, to the option `subjects`."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.data.series import as_series, segment_starts
from glarp_dask.data.store.datasets import write_data
from glarp_dask.models.core.subjects import subjects_of

RUNS = [(subject, run) for subject in ("01", "02") for run in ("1", "2")]


def of_runs(data, name):
    return list(data[name].values[segment_starts(data)])


def table(path, n_rows=12):
    values = np.random.default_rng(list(path.name.encode())).normal(size=(n_rows, 3))
    pd.DataFrame(values, columns=list("abc")).to_csv(path, index=False)


@pytest.fixture
def tree(tmp_path):
    for number, (subject, run) in enumerate(RUNS):
        path = tmp_path / f"bids/sub-{subject}/func/sub-{subject}_task-rest_run-{run}_space-MNI_bold.nii"
        path.parent.mkdir(parents=True, exist_ok=True)
        values = 100 + np.random.default_rng(number).normal(size=(3, 3, 3, 20 + number))
        nibabel.Nifti1Image(values.astype(np.float32), np.eye(4)).to_filename(path)
    return tmp_path / "bids"


def test_bids_names_label_the_runs(tree):
    data = gd.read(tree, tr=2, detrend=True)
    assert list(zip(of_runs(data, "subject"), of_runs(data, "run"), strict=True)) == RUNS
    assert of_runs(data, "task") == ["rest"] * 4
    assert "space" not in data.coords
    numbers, names = subjects_of(data, "subject")
    assert (list(numbers), names) == ([0, 0, 1, 1], ["01", "02"])


def test_labels_survive_stores_of_one_run(tree, tmp_path):
    for number, path in enumerate(sorted(tree.rglob("*.nii"))):
        write_data(gd.read(path, tr=2), tmp_path / f"{number}.zarr")
    data = gd.read(tmp_path / "*.zarr")
    assert of_runs(data, "subject") == ["01", "01", "02", "02"]
    assert data["subject"].nbytes == 8 * len(data)


def test_a_catalog_labels_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ann_1", "ann_2", "bo_1"):
        table(tmp_path / f"{name}.csv")
    (tmp_path / "data_catalog.yaml").write_text(
        "format_version: 1\ndatasets:\n  study: {path: '{person}_{visit}.csv'}\n"
    )
    assert subjects_of(gd.read("study"), "person")[1] == ["ann", "bo"]
    assert of_runs(gd.read("study:person=ann"), "visit") == ["1", "2"]
    side_by_side = gd.read("study:person=ann", stack="series")
    assert of_runs(side_by_side, "person") == ["ann"]
    assert "visit" not in side_by_side.coords


def test_trials_take_the_labels_of_their_file(tmp_path):
    for subject in "12":
        frame = pd.DataFrame(
            {"trial": np.repeat([1, 2], 5), "a": np.arange(10.0) % 4, "b": np.arange(10.0) % 3}
        )
        frame.to_csv(tmp_path / f"sub-{subject}_beh.csv", index=False)
    assert of_runs(gd.read(tmp_path, segment="trial"), "subject") == ["1", "1", "2", "2"]


def test_labels_that_cannot_name_subjects_are_refused(tmp_path):
    for name in ("sub-1_task-a", "pilot"):
        table(tmp_path / f"{name}.csv")
    data = gd.read(tmp_path)
    with pytest.raises(gd.InputError, match=r"'person', which the data lack.*'subject', 'task'"):
        subjects_of(data, "person")
    with pytest.raises(gd.InputError, match="have no 'subject'"):
        subjects_of(data, "subject")
    own = xr.DataArray(np.ones((4, 2)), {"subject": ("time", [7, 7, 8, 8])}, ("time", "series"))
    with pytest.raises(gd.InputError, match="changes within a run, at row 3"):
        subjects_of(as_series(own), "subject")
    assert subjects_of(as_series(own.assign_coords(segment=own["subject"])), "subject")[1] == ["7", "8"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
def test_the_command_line_takes_a_label(tree, tmp_path, glarp):
    fit = tmp_path / "fit.zarr"
    options = "--tr 2 --n-states 2 --penalty 1 --ridge 0 --smoothness 0 --subjects subject"
    assert glarp("fit", "lds", str(tree), *options.split(), "-o", str(fit))[0] == 0
    assert list(gd.load(fit).transition["subject"].values) == ["01", "02"]
    assert gd.load(fit).predict(gd.read(tree, tr=2)).sizes["time"] == 86
    assert glarp("export", str(fit), "-o", str(tmp_path / "files"))[0] == 0
