import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.data.readers.grids.layout import grid_of
from glarp_dask.data.readers.grids.write import on_grid, write_grid
from glarp_dask.data.readers.images.geometry import neighbour_pairs
from glarp_dask.data.series import as_series

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def field(times=None, seed=0):
    """Wind on 5 × 6 cells around the globe, of which the first two are land."""
    times = pd.date_range("2000-01-01", periods=40, unit="us") if times is None else times
    values = np.random.default_rng(seed).uniform(5, 30, (len(times), 5, 6))
    values[:, 0, :2] = values[:3, 2, 2] = np.nan
    coords = {"time": times, "latitude": np.arange(40.0, -41, -20), "longitude": np.arange(0.0, 360, 60)}
    return xr.DataArray(values, coords, name="wind", attrs={"units": "m s-1"})


def save(data, path, engine="h5netcdf", **encoding):
    encoding = {"wind": encoding} if encoding else None
    data.to_zarr(path, encoding=encoding) if path.suffix == ".zarr" else data.to_netcdf(
        path, engine=engine, encoding=encoding
    )
    return path


PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32767}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.nc", {}),
        ("a.nc", PACKED),
        ("a.nc", PACKED | {"engine": "scipy"}),
        ("a.zarr", {}),
        ("a.zarr", PACKED),
    ],
)
def test_a_grid_is_read_lazily_and_goes_back(tmp_path, name, settings):
    data = gd.read(save(field().transpose("latitude", "time", "longitude"), tmp_path / name, **settings))
    assert data.chunks and data.shape == (40, 28) and data.attrs["step"] == "D"
    assert (data["series"][0], data["lon"][0], data["lat"][-1]) == ("40N 120E", 120, -40)
    xr.testing.assert_allclose(on_grid(data, grid_of(data["series"], data.attrs)), field(), atol=1e-3)


@pytest.mark.parametrize("chunks", [(40, 1, 6), (1, 5, 6)])
def test_blocks_do_not_depend_on_how_the_file_is_cut(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr("glarp_dask.engine.blocks._BLOCK_CELLS", 160)
    monkeypatch.setattr("glarp_dask.data.readers.grids.read._BATCH_CELLS", 200)
    data = gd.read(save(field(), tmp_path / "a.nc", chunksizes=chunks, zlib=True))
    assert data.data.numblocks == (1, 7)
    xr.testing.assert_equal(on_grid(data, grid_of(data["series"], data.attrs)), field())


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_yearly_files_join_in_any_order_with_their_own_packing(tmp_path, calendar):
    whole = field(xr.date_range("2000", "2001-12-30", calendar=calendar))
    paths = [
        save(whole.sel(time=str(year)), tmp_path / f"{name}.nc", **PACKED | {"add_offset": year - 1990.0})
        for year, name in ((2001, "a"), (2000, "b"))
    ]
    data = gd.read(paths)
    assert "segment" not in data.coords
    xr.testing.assert_allclose(on_grid(data, grid_of(data["series"], data.attrs)), whole, atol=1e-3)
    monthly = gd.read(paths, every="MS", agg="max")
    write_grid(monthly.to_dataset(name="wind"), monthly.attrs, tmp_path / "out.nc")
    written = xr.load_dataarray(tmp_path / "out.nc")
    xr.testing.assert_allclose(written[1:23], whole.resample(time="MS").max()[1:23], atol=1e-3)


def test_months_since_and_values_outside_the_valid_range(tmp_path):
    grid = field(np.arange(40) + 0.5).assign_attrs(valid_max=25.0)
    grid["time"].attrs = {"units": "months since 1960-01-01", "calendar": "360"}
    data = gd.read(save(grid, tmp_path / "a.nc"))
    assert str(data["time"].values[13]).startswith("1961-02-01")
    np.testing.assert_array_equal(on_grid(data, grid_of(data["series"], data.attrs)), grid.where(grid <= 25))


def test_a_land_mask(tmp_path):
    sea = field()[0].copy(data=np.tile([0, 0.2, 1, 1, 0.9, 0], (5, 1))).rename("sea")
    data = gd.read(save(field(), tmp_path / "a.nc"), mask=save(sea.T, tmp_path / "mask.nc"))
    assert data.sizes["series"] == 15 and set(data["lon"].values) == {120, 180, 240}
    assert gd.read(tmp_path / "a.nc", mask=tmp_path / "mask.nc", invert_mask=True).sizes["series"] == 13
    with pytest.raises(gd.InputError, match=r"lat = -40\.0 in place of 40\.0"):
        gd.read(tmp_path / "a.nc", mask=save(sea[::-1], tmp_path / "flipped.nc"))


def test_a_projected_grid_keeps_its_places_and_projection(tmp_path):
    grid = field().rename(latitude="y", longitude="x").assign_attrs(grid_mapping="crs")
    grid = grid.assign_coords(lon=grid.x / 100 + grid.y / 50, lat=50 + grid.y / 10 + grid.x / 900)
    dataset = (
        grid.expand_dims(height=[10.0]).to_dataset().assign(crs=((), 0, {"grid_mapping_name": "mercator"}))
    )
    data = gd.read(save(dataset, tmp_path / "a.nc"))
    write_grid(data.mean("time").to_dataset(name="mean"), data.attrs, tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc")
    assert written[written["mean"].attrs["grid_mapping"]].attrs["grid_mapping_name"] == "mercator"
    np.testing.assert_allclose(written["lon"][1:], grid["lon"].T[1:])
    np.testing.assert_allclose(written["mean"], grid.mean("time"))


def stations(lon, lat):
    times = pd.date_range("2020-03-28", periods=4, tz="Europe/Paris")
    frame = pd.DataFrame(
        np.arange(4.0 * len(lon)).reshape(4, -1), times, [f"../é{n}" for n in range(len(lon))]
    )
    return as_series(frame).assign_coords(lon=("series", lon), lat=("series", lat))


def test_stations_make_a_station_file_that_reads_back(tmp_path):
    data = stations([1.3, 2.9, 7.7], [50.0, 48.2, 44.1])
    dataset = data.to_dataset(name="wind").assign(
        status=("series", ["converged", "iteration cap", "converged"])
    )
    write_grid(dataset, data.attrs, tmp_path / "a.nc")
    status = xr.load_dataset(tmp_path / "a.nc")["status"]
    assert (status.values.tolist(), status.attrs["flag_meanings"]) == ([0, 1, 0], "converged iteration_cap")
    again = gd.read(tmp_path / "a.nc")
    assert again["series"].values.tolist() == data["series"].values.tolist()
    np.testing.assert_array_equal([*again.values, again["lon"]], [*data.values, data["lon"]])
    assert grid_of(data["series"], data.attrs) is None


def test_a_table_whose_places_form_a_lattice_is_a_grid():
    data = stations([2.0, 0, 4, 0, 2], [10.0, 10, 10, 12, 12])
    np.testing.assert_array_equal(
        on_grid(data[0], grid_of(data["series"], data.attrs)), [[1, 0, 2], [3, 4, np.nan]]
    )


def test_neighbours_wrap_around_the_globe_only(tmp_path):
    for grid, count in ((field(), 4 * 6 + 5 * 6 - 5), (field()[..., 2:], 4 * 4 + 5 * 3)):
        data = gd.read(save(grid, tmp_path / "a.nc"))
        assert len(neighbour_pairs(data["series"], data.attrs)) == count


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_truncated_and_empty_files_are_named(tmp_path, engine):
    path = save(field(), tmp_path / "a.nc", engine)
    whole = path.read_bytes()
    for size in (0, 50, len(whole) // 2, len(whole) - 8):
        path.write_bytes(whole[:size])
        with pytest.raises(gd.InputError, match=r"a\.nc.*(empty|cut short)"):
            gd.read(path)


def test_lost_and_damaged_chunks_are_reported(tmp_path):
    path = save(field(), tmp_path / "a.zarr", chunks=(10, 5, 6))
    shutil.rmtree(path / "wind/c/2")
    with pytest.warns(gd.DataWarning, match="1 of the 4 chunks"):
        gd.read(path)
    (path / "wind/c/1/0/0").write_bytes(b"short")
    with pytest.raises(gd.InputError, match="damaged"):
        gd.read(path).compute()


def test_zeros_of_an_old_zarr_store_stay_zeros(tmp_path):
    counts = (field().fillna(0) // 10).astype("int32")
    counts.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"wind": {"_FillValue": 0}})
    with pytest.warns(gd.DataWarning, match="Zeros are read as zeros"):
        np.testing.assert_array_equal(gd.read(tmp_path / "a.zarr"), counts.values.reshape(40, -1))


def test_what_cannot_be_read_says_why(tmp_path):
    one, later = save(field(), tmp_path / "a.nc"), field(pd.date_range("2000-02-10", periods=9))
    two = save(xr.Dataset({"wind": field(), "gust": field(seed=1)}), tmp_path / "two.nc")
    faults = {
        "Choose one as 'value': 'wind', 'gust'": two,
        "Remove the overlap": [one, save(field(), tmp_path / "copy.nc")],
        "not on the grid": [one, save(later[:, 1:], tmp_path / "small.nc")],
        "knots": [one, save(later.assign_attrs(units="knots"), tmp_path / "knots.nc")],
        "no time coordinate": save(field()[0].drop_vars("time"), tmp_path / "still.nc"),
        "Every value": save(field() * np.nan, tmp_path / "blank.nc"),
    }
    for message, paths in faults.items():
        with pytest.raises(gd.InputError, match=message):
            gd.read(paths)
    assert gd.read(two, value="gust")[5, 0] == field(seed=1)[5, 0, 2]
    assert len(set(gd.read([one, tmp_path / "copy.nc"], stack="segments")["segment"].values)) == 2


def test_real_sea_surface_temperatures(real_data):
    path = real_data / "sst_eofs/sst_ndjfm_anom.nc"
    data = gd.read(path)
    assert (data.shape, data.attrs["step"]) == ((50, 450), "YS")
    np.testing.assert_array_equal(
        on_grid(data, grid_of(data["series"], data.attrs)), xr.load_dataset(path)["sst"]
    )


def test_an_undeclared_code_for_missing_can_be_named(tmp_path):
    values = np.arange(12.0).reshape(3, 2, 2)
    values[1, 0, 1] = -9999
    coords = {"time": pd.date_range("2020", periods=3), "lat": [50.0, 51], "lon": [5.0, 6]}
    xr.DataArray(values, coords, name="wind").to_netcdf(tmp_path / "wind.nc")
    data = gd.read(tmp_path / "wind.nc", missing=-9999)
    np.testing.assert_array_equal(
        on_grid(data, grid_of(data["series"], data.attrs)), np.where(values < 0, np.nan, values)
    )
