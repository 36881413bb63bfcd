import functools
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "error::glarp_dask.DataWarning")

COORDS = {"time": pd.date_range("2020", periods=6), "lat": [50.0, 51], "lon": [5.0, 6]}
WIND = xr.DataArray(np.random.default_rng(0).normal(size=(6, 2, 2)), COORDS, name="wind")


class Plain(http.server.SimpleHTTPRequestHandler):
    """Sends whole files only, and lists no folder."""

    refusal = 404

    def list_directory(self, path):
        self.send_error(self.refusal)

    def log_message(self, *words):
        pass


@pytest.fixture
def url(tmp_path):
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Plain, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_netcdf_file(tmp_path, url, engine, monkeypatch):
    WIND.to_netcdf(tmp_path / "a.nc", engine=engine)
    xr.testing.assert_equal(gd.read(f"{url}/a.nc"), gd.read(tmp_path / "a.nc"))
    monkeypatch.setattr("glarp_dask.data.readers.grids.read._BATCH_CELLS", 8)
    xr.testing.assert_equal(gd.read(f"{url}/a.nc"), gd.read(tmp_path / "a.nc"))
    with pytest.raises(gd.InputError, match=r"b\.nc: it was not found"):
        gd.read(f"{url}/b.nc")


@pytest.mark.parametrize(("zarr_format", "refusal"), [(2, 404), (3, 404), (3, 403)])
@pytest.mark.parametrize("wind", [WIND, WIND[:, 0]], ids=["grid", "table"])
def test_a_consolidated_store_needs_no_listing(tmp_path, url, monkeypatch, zarr_format, refusal, wind):
    monkeypatch.setattr(Plain, "refusal", refusal)
    wind.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format, consolidated=True)
    xr.testing.assert_equal(gd.read(f"{url}/a.zarr"), gd.read(tmp_path / "a.zarr"))


def test_a_store_that_cannot_be_listed_says_so(tmp_path, url):
    WIND.to_zarr(tmp_path / "a.zarr", consolidated=False)
    with pytest.raises(gd.InputError, match="no consolidated metadata"):
        gd.read(f"{url}/a.zarr")


def test_a_format_that_is_read_from_its_end(tmp_path, url):
    WIND[:, 0].to_pandas().rename(columns=str).to_parquet(tmp_path / "a.parquet")
    np.testing.assert_array_equal(gd.read(f"{url}/a.parquet"), WIND[:, 0])
