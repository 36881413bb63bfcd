"""An input that changes while it is in use never gives a mix of old and new values."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import glarp_dask as gd
from glarp_dask.data import read as reading
from glarp_dask.data.readers import arrays
from glarp_dask.engine import blocks
from glarp_dask.models.lds.study.tree import write_run

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def write(path, seed):
    """The same shape each time. The files are dated by the seed, as disks keep coarse times."""
    values = np.random.default_rng(seed).normal(size=(40, 8)).astype(np.float32)
    axes = {"time": pd.date_range("2020", periods=40), "lat": [0.0, 1], "lon": [0.0, 1, 2, 3]}
    grid = xr.DataArray(values.reshape(40, 2, 4), axes, name="t")
    {
        "a.npy": lambda: np.save(path, values),
        "a.csv": lambda: pd.DataFrame(values, axes["time"], list("abcdefgh")).to_csv(path),
        "a.zarr": lambda: zarr.create_array(path, data=values, overwrite=True),
        "grid.zarr": lambda: grid.to_zarr(path, mode="w", consolidated=False),
        "a.nc": lambda: grid.to_netcdf(path, engine="h5netcdf"),
        "a.nii": lambda: write_run(values, path),
        "a.dtseries.nii": lambda: write_run(values, path),
    }[path.name]()
    for file in [path, *path.rglob("*")]:
        os.utime(file, (seed, seed))
    return path


def during_reading(monkeypatch, action):
    read_as = reading._read_as
    monkeypatch.setattr(reading, "_read_as", lambda *given: (read_as(*given), action())[0])


@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.zarr", "grid.zarr", "a.nc", "a.nii", "a.dtseries.nii"])
def test_a_file_that_changes_while_it_is_read(tmp_path, monkeypatch, name):
    path = write(tmp_path / name, 0)
    during_reading(monkeypatch, lambda: write(path, 1))
    with pytest.raises(gd.InputError, match=f"{name} has changed"):
        gd.read(path)


@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "grid.zarr", "a.nc", "a.dtseries.nii"])
def test_a_lazy_file_that_is_replaced_during_a_fit(tmp_path, monkeypatch, name):
    monkeypatch.setattr(arrays, "LAZY_BYTES", 0)
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 160)
    data = gd.read(path := write(tmp_path / name, 0))
    assert data.chunks and np.isfinite(data.compute()).all()
    write(path, 1)
    with pytest.raises(gd.InputError, match=f"{name} has changed"):
        gd.ARIMA(order=(1, 0, 0)).fit(data)


def test_a_folder_that_grows_and_a_side_file_that_changes(tmp_path, monkeypatch):
    (tmp_path / "runs").mkdir()
    path, mask = write(tmp_path / "runs/a.csv", 0), tmp_path / "mask.txt"
    mask.write_text("1\n" * 8)
    during_reading(monkeypatch, lambda: path.with_name("b.csv").write_bytes(path.read_bytes()))
    with pytest.raises(gd.InputError, match=r"b\.csv' appeared"):
        gd.read(path.parent)
    during_reading(monkeypatch, lambda: mask.write_text("1.0\n" * 8))
    with pytest.raises(gd.InputError, match=r"mask\.txt has changed"):
        gd.read(path, mask=mask)


def test_a_command_says_that_its_result_is_out_of_date(tmp_path, monkeypatch, glarp):
    path = write(tmp_path / "a.csv", 0)
    monkeypatch.setattr("glarp_dask.cli.ingest.write_data", lambda *_: write(path, 1))
    status, _, err = glarp("ingest", path, "-o", tmp_path / "a.zarr")
    assert status == 0 and "changed during this run" in err


def test_a_pipeline_keeps_no_result_under_the_checksum_of_another_file(tmp_path, monkeypatch, glarp):
    from glarp_dask.workflow import run

    path, carry_out = write(tmp_path / "a.csv", 0), run.carry_out
    (tmp_path / "p.yaml").write_text("format_version: 1\noutput: out\nsteps:\n  data: {read: a.csv}\n")
    monkeypatch.setattr(run, "carry_out", lambda *given: (write(path, 1), carry_out(*given))[1])
    status, _, err = glarp("run", tmp_path / "p.yaml")
    assert status == 1 and "has changed" in err
