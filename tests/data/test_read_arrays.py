import dask
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.io import savemat

from glarp_dask._core.errors import DataWarning, InputError
from glarp_dask.data.read import read
from glarp_dask.data.readers import arrays
from glarp_dask.data.series import as_series, fingerprint
from glarp_dask.data.store.datasets import write_data, write_store

VALUES = np.random.default_rng(0).poisson(1, (20, 3)).astype(np.int16)


def save_hdf5_mat(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_(values.dtype.name)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npy": lambda path: np.save(path, VALUES.astype(">i2")),
    "a.npz": lambda path: np.savez_compressed(path, ts=VALUES, graph=np.eye(3), n=3),
    "old.mat": lambda path: savemat(path, {"study": {"ts": VALUES, "name": "x"}, "graph": np.eye(3)}),
    "new.mat": lambda path: save_hdf5_mat(path, {"ts": VALUES, "graph": np.eye(3)}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_array_files_whole_and_cut_short(tmp_path, name):
    WRITERS[name](tmp_path / name)
    data = read(tmp_path / name)
    xr.testing.assert_equal(data, as_series(VALUES))
    assert data.dtype == np.int16
    np.testing.assert_array_equal(read(tmp_path / name, transpose=True), VALUES.T)
    content = (tmp_path / name).read_bytes()
    for length in (len(content) - 30, 5, 0):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(InputError, match=r"cut short|empty"):
            read(tmp_path / name)


def test_named_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", x=VALUES, y=VALUES + 1, t=np.arange(20) / 2, names=["a", "b", "c"])
    with pytest.raises(InputError, match=r"'value'.*x \(20, 3\)"):
        read(tmp_path / "a.npz")
    data = read(tmp_path / "a.npz", value="y", time="t", series="names", drop="b")
    np.testing.assert_array_equal(data, VALUES[:, [0, 2]] + 1)
    assert data.attrs["step"] == 0.5 and data["series"].values.tolist() == ["a", "c"]


def test_three_axes_are_segments(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.reshape(2, 10, 3))
    xr.testing.assert_equal(read(tmp_path / "a.npy"), as_series([VALUES[:10], VALUES[10:]]))


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}, None]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy")


def test_a_large_npy_file_is_lazy(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "LAZY_BYTES", 0)
    np.save(tmp_path / "a.npy", VALUES)
    assert read(tmp_path / "a.npy").chunks
    np.testing.assert_array_equal(read(tmp_path / "a.npy"), VALUES)


def test_nwb_spike_times(tmp_path):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["units/id"] = [7, 3, 12]
        file["units/spike_times"] = [0.1, 0.2, 2.5, 1.5]
        file["units/spike_times_index"] = np.array([3, 3, 4], np.uint8)
    data = read(tmp_path / "a.nwb", every="1s")
    assert data.to_pandas().to_dict("list") == {"3": [0, 0, 0], "7": [2, 0, 1], "12": [0, 1, 0]}


def test_our_store_is_read_without_touching_its_numbers(tmp_path):
    write_data(VALUES, tmp_path / "a.zarr")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        assert fingerprint(read(tmp_path / "a.zarr")) == fingerprint(as_series(VALUES))
        pairs = read(tmp_path / "a.zarr", every=2)
    np.testing.assert_array_equal(pairs, VALUES[::2] + VALUES[1::2])
    write_store(xr.Dataset(), tmp_path / "fit.zarr", kind="fit")
    with pytest.raises(InputError, match="a result"):
        read(tmp_path / "fit.zarr")
    (tmp_path / "empty.zarr").mkdir()
    (tmp_path / "a.zarr/zarr.json").write_text("{")
    for name in ("empty.zarr", "a.zarr"):
        with pytest.raises(InputError, match="damaged"):
            read(tmp_path / name)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_other_stores_keep_their_zeros(tmp_path, zarr_format):
    days = pd.date_range("2021-01-01", periods=20)
    dataset = xr.Dataset({"n": (("site", "day"), VALUES.T)}, {"day": days, "lon": ("site", [4, 5, 6])})
    encoding = {"n": {"chunks": (1, 20)} | ({"_FillValue": 0} if zarr_format == 2 else {})}
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format, consolidated=False, encoding=encoding)
    data = read(tmp_path / "a.zarr")
    assert data.chunks and data.attrs["step"] == "D" and data["lon"].values.tolist() == [4, 5, 6]
    np.testing.assert_array_equal(data, VALUES)
    chunk = tmp_path / "a.zarr/n" / ("1.0" if zarr_format == 2 else "c/1/0")
    chunk.write_bytes(chunk.read_bytes()[:9])
    with pytest.raises(InputError, match="changed since it was opened"):
        data.compute()
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.zarr").compute()
    chunk.unlink()
    with pytest.warns(DataWarning, match="1 of the 3 chunks"):
        read(tmp_path / "a.zarr")


def test_a_bare_zarr_array(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(5, 3))
    xr.testing.assert_equal(read(tmp_path / "a.zarr"), as_series(VALUES))
