"""Cohorts are read by runs. The thresholds are lowered, so that six small runs make one."""

import os
import tracemalloc
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed.protocol.pickle import dumps, loads

import glarp_dask as gd
from glarp_dask._core.errors import DataWarning, InputError, collect_warnings
from glarp_dask.data import cohorts, fingerprints
from glarp_dask.data.fingerprints import by_content, fingerprint
from glarp_dask.data.readers.images import cohort
from glarp_dask.data.readers.images.nifti import NiftiScan
from glarp_dask.data.series import segment_slices
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine import blocks, runs, turning
from glarp_dask.engine.runs import run_blocks, run_readers, runs_digest
from tests.data.images.files import SIDE, brain_axis, dtseries, func_gii, nifti, noise, sheets

LENGTHS = (30, 30, 24, 30, 41, 30)


@pytest.fixture(autouse=True)
def small_cohorts(monkeypatch, tmp_path):
    monkeypatch.setattr(runs, "_FEWEST_FRAMES", 100)
    monkeypatch.setattr(runs, "_FEWEST_CELLS", 1000)
    monkeypatch.setattr(cohorts, "_FEWEST_CELLS_IN_RUN", 100)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def reads(monkeypatch):
    """The name of each run as it is read."""
    names, read = [], cohort._Run.__call__
    monkeypatch.setattr(cohort._Run, "__call__", lambda run: names.append(run.versions[0].path) or read(run))
    return names


def scans(kind="nifti"):
    """The files, and the options that clean them."""
    files, options = [], {"confounds": [], "censor": [], "high_pass": 0.02, "standardize": True, "tr": 2}
    for number, length in enumerate(LENGTHS):
        name = f"sub-{number}_task-rest"
        if kind == "nifti":
            files += [nifti(f"{name}_bold.nii.gz", 100 + noise(6, 6, 6, length, seed=number))]
        elif kind == "cifti":
            files += [dtseries(f"{name}_bold.dtseries.nii", noise(length, len(brain_axis()), seed=number))]
        else:
            both = noise(2, length, SIDE**2, seed=number)
            files += [
                func_gii(f"{name}_hemi-{side}.func.gii", own) for side, own in zip("LR", both, strict=True)
            ]
        np.savetxt(f"motion{number}.txt", noise(length, 2, seed=10 + number))
        np.savetxt(f"keep{number}.txt", np.arange(length) != number, "%d")
        options["confounds"].append(f"motion{number}.txt")
        options["censor"].append(f"keep{number}.txt")
    if kind != "nifti":
        options["surface"] = sheets(Path())
    return files, options | {"smoothing_fwhm": 4}


def by_runs(data):
    assert runs_digest(data.data)
    parts = loads(dumps(run_blocks(data.data, segment_slices(data))))
    return np.concatenate([part.load(np.float32) for part in parts])


def cut_short(path, share):
    os.truncate(path, int(Path(path).stat().st_size * share))


@pytest.mark.parametrize("kind", ["nifti", "cifti", "gifti"])
def test_runs_hold_what_the_reading_by_series_gives(kind):
    files, options = scans(kind)
    options |= {"drop": [3], "missing": -9999}
    data = gd.read(files, **options)
    with by_content():
        expected = gd.read(files, **options)
    assert expected.chunks is None
    assert data.data.chunks[0] == LENGTHS
    np.testing.assert_allclose(by_runs(data), expected, atol=1e-3)
    assert data.coords.to_dataset().identical(expected.coords.to_dataset())


def test_each_run_keeps_its_own_mask():
    files, masks = scans()[0], np.ones((6, 6, 6, 6), np.int16)
    masks[2, 0] = masks[:, 5] = 0
    with pytest.warns(DataWarning, match="masks differ: 36 of 180"):
        data = gd.read(files, mask=[nifti(f"mask{n}.nii", mask) for n, mask in enumerate(masks)])
    expected = np.zeros(data.shape, bool)
    expected[60:84, :36] = True
    np.testing.assert_array_equal(np.isnan(by_runs(data)), expected)


def test_opening_and_fingerprinting_read_ten_frames_of_each_run(monkeypatch, reads):
    (files, options), seen, scaled = scans(), [], NiftiScan._scaled
    monkeypatch.setattr(NiftiScan, "_scaled", lambda scan, raw: seen.append(len(raw)) or scaled(scan, raw))
    first = fingerprint(gd.read(files, **options))
    assert (seen, reads) == ([10] * 6, [])
    assert fingerprint(gd.read(files, **options)) == first
    known = {first, fingerprint(gd.read(files, **options | {"high_pass": 0.03}))}
    for path in (files[2], "motion1.txt"):
        data = gd.read(files, **options)
        os.utime(path, ns=(0, 0))
        known.add(fingerprint(gd.read(files, **options)))
        with pytest.raises(InputError, match=f"{path} has changed"):
            by_runs(data)
    assert len(known) == 4


def test_a_run_is_cleaned_without_a_second_copy(monkeypatch):
    monkeypatch.setattr("glarp_dask.data.readers.images.nifti._BATCH_CELLS", 2**15)
    monkeypatch.setattr("glarp_dask.data.readers.images.smoothing._BATCH_CELLS", 2**15)
    monkeypatch.setattr("glarp_dask.data.readers.images.clean._CELLS_IN_CACHE", 2**15)
    files = [nifti(f"{n}.nii", noise(16, 16, 16, 300 if n == 0 else 20, seed=n)) for n in range(5)]
    read = run_readers(gd.read(files, detrend=True, smoothing_fwhm=4).data)[0]
    tracemalloc.start()
    size, peak = read().nbytes, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * size


@pytest.mark.parametrize("room", [True, False])
def test_blocks_of_series_read_each_run_once_if_there_is_room(room, monkeypatch, reads, tmp_path):
    data = gd.read(scans()[0], detrend=True)
    expected = by_runs(data)
    reads.clear()
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 8000)
    if not room:
        monkeypatch.setattr(turning.Turned, "write", lambda *_: False)
    with (
        dask.config.set(temporary_directory=str(tmp_path / "scratch")),
        collect_warnings(quiet=True) as notes,
    ):
        for width in (None, 50):
            found = [block.load() for block in blocks.series_blocks(data.data, width)]
            np.testing.assert_array_equal(np.hstack(found), expected)
    assert (len(reads) == 6) == room == (not notes)
    del data
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.slow
def test_a_model_of_single_series_fits_a_cohort_in_one_pass(monkeypatch, reads):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 8000)
    data, model = gd.read(scans()[0]), gd.EventRate()
    data = abs(data).round()
    fit = model.fit(data)
    assert len(reads) == 6
    np.testing.assert_allclose(
        fit.forecast(1)["predicted_mean"], model.fit(data.compute()).forecast(1)["predicted_mean"]
    )


@pytest.mark.slow
def test_fits_find_their_data_again_by_files_or_by_content(monkeypatch):
    files, options = scans()
    model = gd.LDS(n_states=2, max_iter=2)
    with collect_warnings(quiet=True):
        model.fit(gd.read(files, **options)).save("files.zarr")
        model.fit(gd.read(files, **options).compute()).save("loaded.zarr")
        with by_content():
            model.fit(gd.read(files, **options)).save("released.zarr")
    for name in ("files", "loaded", "released"):
        assert gd.load(f"{name}.zarr")._original_data().shape == (sum(LENGTHS), 216)
    nifti(files[0], 100 + noise(6, 6, 6, 30, seed=9))
    for name in ("files", "released"):
        with pytest.raises(InputError, match="differs from what was fitted"):
            gd.load(f"{name}.zarr")._original_data()


def test_a_store_of_a_cohort_is_read_by_runs_and_keeps_its_content_fingerprint(monkeypatch, reads):
    data = gd.read(scans()[0])
    write_data(data, "all.zarr")
    assert len(reads) == 6
    stored, expected = gd.read("all.zarr"), data.compute()
    np.testing.assert_array_equal(by_runs(stored), expected)
    known = fingerprint(expected)
    monkeypatch.delattr(fingerprints, "sum_digests")
    assert fingerprint(stored) == known


def test_stores_of_subjects_join_to_a_cohort():
    files = scans()[0]
    for number in range(3):
        write_data(gd.read(files[2 * number : 2 * number + 2]), f"{number}.zarr")
    joined = gd.read("*.zarr")
    np.testing.assert_array_equal(by_runs(joined), gd.read(files))
    assert fingerprint(joined) == fingerprint(gd.read("*.zarr"))
    write_data(gd.read(files[4:], detrend=True), "2.zarr")
    assert fingerprint(joined) != fingerprint(gd.read("*.zarr"))


@pytest.mark.parametrize(("kind", "share"), [("nifti", 0), ("nifti", 0.1), ("cifti", 0.9), ("gifti", 0.5)])
def test_an_unreadable_run_stops_the_reading_or_is_left_out_with_its_side_files(kind, share):
    files, options = scans(kind)
    expected = gd.read(files, **options).compute()
    bad = files[3 if kind == "gifti" else 1]
    cut_short(bad, share)
    with pytest.raises(InputError, match=f"{bad}.*--unreadable skip"):
        gd.read(files, **options)
    with pytest.warns(DataWarning, match=f"left out: .*{bad}"):
        data = gd.read(files, unreadable="skip", **options)
    np.testing.assert_allclose(data, np.delete(expected.values, np.s_[30:60], axis=0), atol=1e-3)
    assert "1" not in data["subject"].values
    assert bad in data.attrs["reading"]
    assert len(data.attrs["source"]["paths"]) == len(files)


@pytest.mark.parametrize("count", [3, 6])
def test_damage_that_is_found_late_stops_the_work_or_makes_the_run_missing(count):
    files = scans()[0][:count]
    cut_short(files[1], 0.9)
    with pytest.raises(InputError, match=f"{files[1]} is cut short.*--unreadable skip"):
        gd.read(files).compute()
    with pytest.warns(DataWarning, match=f"counts as missing: .*{files[1]}"):
        values = gd.read(files, unreadable="skip", detrend=True).values
    assert np.isnan(values[30:60]).all()
    assert np.isnan(values).sum() == values[30:60].size


@pytest.mark.slow
def test_a_fit_and_a_transform_go_on_without_a_run_that_breaks_late():
    files, model = scans()[0], gd.LDS(n_states=2, penalty=1.0, max_iter=3, subjects="subject")
    cut_short(files[1], 0.9)
    with collect_warnings(quiet=True):
        data = gd.read(files, unreadable="skip")
        fit = model.fit(data)
        again, without = fit.transform(data), fit.transform(data[60:])
    assert any(files[1] in note for note in fit.warnings)
    assert np.isfinite(fit.loadings).all()
    np.testing.assert_allclose(again.transition[2:], without.transition, atol=1e-6)


def test_skipping_is_for_images_and_needs_a_run_that_is_left():
    files = scans()[0][:2]
    for file in files:
        cut_short(file, 0)
    with pytest.raises(InputError, match="No run can be read"):
        gd.read(files, unreadable="skip")
    with pytest.raises(InputError, match="is for NIfTI"):
        gd.read("motion0.txt", unreadable="skip")
