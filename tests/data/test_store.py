import errno
import json
import pickle
import shutil
import subprocess
import sys
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from glarp_dask._core.errors import DataWarning, InputError, RunError
from glarp_dask._core.files import atomic_file
from glarp_dask.data.series import as_series, fingerprint
from glarp_dask.data.store import arrays as store_arrays
from glarp_dask.data.store.datasets import open_data, open_store, store_groups, write_data, write_store


def counts(seed=0):
    return as_series(np.random.default_rng(seed).poisson(0.3, (40, 12)).astype(np.int8))


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed")


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(store_arrays, "CHUNK_CELLS", 80)


def awkward_dataset():
    zoned = pd.date_range("2021-10-30", periods=3, freq="D", tz="Europe/London")
    return xr.Dataset(
        {
            "lazy": (("time", "series"), da.zeros((3, 2), chunks=1, dtype=int), {"units": "days"}),
            "cube": (("a", "b", "c"), da.arange(24, chunks=5).reshape(2, 3, 4)),
            "empty": ("edge", np.empty(0, np.int32)),
            "no_words": ("edge", np.empty(0, str)),
            "status": ("series", np.array(["converged", "é"])),
            "flag": ("series", [True, False]),
            "number": np.nan,
            "word": "hello",
            "mixed": ("series", np.array(["a", None], object)),
            "wait": ("series", pd.to_timedelta([1, 2], "h")),
        },
        {
            "time": zoned,
            "segment_time": ("time", zoned),
            "series": ["007", "<b>"],
            "model_day": xr.date_range("2000-02-29", periods=2, calendar="360_day", use_cftime=True),
            "old": pd.DatetimeIndex(np.array(["1500-01-01", "NaT"], "M8[s]")),
        },
        {"options": {"bounds": [0, float("inf")], "lags": np.int64(2), "none": None}},
    )


def test_round_trip_of_awkward_variables(tmp_path):
    dataset = awkward_dataset()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        write_store(dataset, tmp_path / "a[1].zarr", kind="fit", groups={"more/still": dataset})
    for lazy in (False, True):
        found = open_store(tmp_path / "a[1].zarr", kind="fit", lazy=lazy)
        xr.testing.assert_identical(found, dataset.assign_attrs(format_version=2, kind="fit"))
        assert str(found.indexes["time"].tz) == "Europe/London"
        assert (found["cube"].chunks is not None) == lazy
    xr.testing.assert_identical(open_store(tmp_path / "a[1].zarr", group="more/still"), dataset)
    assert store_groups(tmp_path / "a[1].zarr") == ["more/still"]


def test_plain_xarray_opens_it(tmp_path):
    write_store(awkward_dataset().drop_vars("old"), tmp_path / "a.zarr", kind="fit")
    found = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).load()
    assert found.indexes["time"][0] == pd.Timestamp("2021-10-29 23:00")
    assert found["lazy"].sum() == 0 and "segment_time" in found.coords
    assert found["series"].values.tolist() == ["007", "<b>"]


def test_the_fingerprint_comes_from_the_store_but_not_for_a_changed_copy(tmp_path, small_chunks):
    data = counts()
    write_data(data, tmp_path / "a.zarr")
    stored = open_data(tmp_path / "a.zarr")
    assert stored.dtype == np.int8 and stored.data.chunksize == (40, 2)
    with dask.config.set(scheduler=refuse_to_compute):
        assert fingerprint(as_series(stored)) == fingerprint(data)
        assert fingerprint(stored.assign_coords(series=list("abcdefghijkl"))) != fingerprint(data)
    edited = stored.copy()
    edited[0, 0] = 99
    for changed in (stored[1:], stored * 2, stored.copy(data=stored.data[::-1]), edited):
        assert fingerprint(changed) == fingerprint(changed.compute()) != fingerprint(data)


def test_slabs_of_time_are_turned_on_disk(tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(store_arrays, "TURN_IN_MEMORY_BYTES", 0)
    write_data(counts().chunk(time=7), tmp_path / "a.zarr")
    xr.testing.assert_equal(open_data(tmp_path / "a.zarr"), counts())
    assert fingerprint(open_data(tmp_path / "a.zarr")) == fingerprint(counts())
    assert names_in(tmp_path) == ["a.zarr"]


@pytest.mark.parametrize("damage", ["remove", "flip", "cut", "empty"])
def test_a_damaged_chunk_never_gives_numbers(tmp_path, small_chunks, damage):
    write_data(counts(), tmp_path / "a.zarr")
    on_a_worker = pickle.loads(pickle.dumps(open_data(tmp_path / "a.zarr")))  # noqa: S301
    chunk = tmp_path / "a.zarr/data/c/0/3"
    content = bytearray(chunk.read_bytes())
    content[20] ^= 1
    chunk.write_bytes({"flip": content, "cut": content[:19]}.get(damage, b""))
    if damage == "remove":
        chunk.unlink()
    for load in (on_a_worker.compute, lambda: open_store(tmp_path / "a.zarr")):
        with pytest.raises(InputError, match=r"a\.zarr is damaged"):
            load()


@pytest.mark.parametrize("name", ["zarr.json", "time/zarr.json", "data/zarr.json"])
def test_truncated_metadata(tmp_path, name):
    write_data(counts(), tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / name).write_text('{"attri')
    with pytest.raises(InputError, match="damaged"):
        open_data(tmp_path / "a.zarr")


def test_wrong_kind_newer_format_and_no_store(tmp_path):
    write_data(counts(), tmp_path / "a.zarr")
    with pytest.raises(InputError, match="kind 'data'"):
        open_store(tmp_path / "a.zarr", kind="fit")
    root = json.loads((tmp_path / "a.zarr/zarr.json").read_text())
    root["attributes"]["format_version"] = 3
    (tmp_path / "a.zarr/zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="Upgrade"):
        open_store(tmp_path / "a.zarr")
    with pytest.raises(InputError, match="no store"):
        open_store(tmp_path / "b.zarr")


def test_only_our_stores_are_replaced(tmp_path):
    (tmp_path / "thesis.txt").write_text("precious")
    for path in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(InputError, match="left alone"):
            write_data(counts(), path)
    write_data(counts(), tmp_path / "a.zarr")
    with pytest.raises(InputError, match="holds data"):
        write_store(xr.Dataset(), tmp_path / "a.zarr", kind="fit")
    old = open_data(tmp_path / "a.zarr")
    write_data(old + 1, tmp_path / "a.zarr")
    xr.testing.assert_equal(open_data(tmp_path / "a.zarr"), counts() + 1)
    with pytest.raises(InputError, match="replaced"):
        old.compute()
    assert names_in(tmp_path) == ["a.zarr", "thesis.txt"]


def test_a_full_disk_keeps_the_old_store(tmp_path, monkeypatch):
    write_data(counts(), tmp_path / "a.zarr")

    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(zarr.Array, "__setitem__", full)
    with pytest.raises(RunError, match="No space left"):
        write_data(counts(1), tmp_path / "a.zarr")
    xr.testing.assert_equal(open_data(tmp_path / "a.zarr"), counts())
    assert names_in(tmp_path) == ["a.zarr"]


@pytest.mark.slow
def test_a_writer_killed_between_its_two_renames_loses_nothing(tmp_path):
    write_data(counts(), tmp_path / "a.zarr")
    script = (
        "import os, sys, numpy; from glarp_dask.data.store.datasets import write_data; rename = os.rename\n"
        "os.rename = lambda *paths: (rename(*paths), os._exit(9))\n"
        "write_data(numpy.ones((3, 2)), sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.zarr"], check=False).returncode == 9
    with pytest.warns(DataWarning, match="did not finish"):
        xr.testing.assert_equal(open_data(tmp_path / "a.zarr"), counts())
    write_data(counts(1), tmp_path / "a.zarr")
    xr.testing.assert_equal(open_data(tmp_path / "a.zarr"), counts(1))


@pytest.mark.slow
def test_s3(bucket):
    for seed in (0, 1):
        write_data(counts(seed).chunk(), "s3://bucket/a.zarr")
        xr.testing.assert_equal(open_data("s3://bucket/a.zarr"), counts(seed))
    assert bucket.ls("bucket") == ["bucket/a.zarr"]
    bucket.rm_file("bucket/a.zarr/data/c/0/0")
    with pytest.raises(InputError, match="missing"):
        open_data("s3://bucket/a.zarr")
    with pytest.raises(InputError, match="environment") as refusal:
        write_data(counts(), "s3://key:hush@bucket/b.zarr")
    assert "hush" not in str(refusal.value)


def test_atomic_file(tmp_path):
    with atomic_file(tmp_path / "new/a.csv.gz") as temporary:
        assert temporary.name.endswith(".csv.gz")
        temporary.write_text("first")
    with pytest.raises(RunError, match="No space"), atomic_file(tmp_path / "new/a.csv.gz") as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [path.read_text() for path in (tmp_path / "new").iterdir()] == ["first"]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_sound_chunk_in_the_wrong_place_is_detected(tmp_path, small_chunks, lazy):
    store = tmp_path / "a.zarr"
    edges = xr.Dataset({"source": ("edge", [0, 1]), "target": ("edge", [1, 1])})
    write_store(edges, store, kind="fit", groups={"more": edges})
    for group in ("", "more"):
        shutil.copy(store / group / "target/c/0", store / group / "source/c/0")
        with pytest.raises(InputError, match="source/c/0 is not the one that was written"):
            open_store(store, group=group, lazy=lazy).load()
    write_data(counts(), store := tmp_path / "b.zarr")
    shutil.copy(store / "data/c/0/1", store / "data/c/0/4")
    with pytest.raises(InputError, match="is damaged"):
        open_store(store, lazy=lazy).load()


def test_a_damaged_store_is_replaced_only_if_all_in_it_is_ours(tmp_path):
    ours, theirs = tmp_path / "ours.zarr", tmp_path / "theirs.zarr"
    write_data(counts(), ours)
    counts().to_dataset(name="data").to_zarr(theirs, consolidated=False)
    (ours / "notes.txt").write_text("precious")
    for store in (ours, theirs):
        (store / "zarr.json").write_text('{"attri')
        with pytest.raises(InputError, match="left alone"):
            write_data(counts(), store)
    (ours / "notes.txt").unlink()
    with pytest.raises(InputError, match="holds data"):
        write_store(xr.Dataset(), ours, kind="fit")
    write_data(counts(1), ours)
    xr.testing.assert_equal(open_data(ours), counts(1))
