import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.data.readers.grids.write import write_grid

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

SINCE = {"units": "days since 2000-01-01"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
PLACES = {"lat": [50.0, 51], "lon": [5.0, 6]}


def save(dataset, path, **settings):
    dataset.to_zarr(path) if path.suffix == ".zarr" else dataset.to_netcdf(path, **settings)
    return path


def monthly(calendar="standard", stamp=1.0, dims=("lat", "lon")):
    """Two years of months, each holding its own number. `stamp` runs from 0 (their starts) to 1."""
    starts = xr.date_range("2000", periods=25, freq="MS", calendar=calendar)
    edges = np.array([(start - starts[0]).days for start in starts], float)
    about = SINCE | {"calendar": calendar, "bounds": "edges"}
    values = np.multiply.outer(np.arange(24.0), np.ones((2,) * len(dims)))
    return xr.Dataset(
        {"tas": (("time", *dims), values), "edges": (("time", "side"), np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", edges[:-1] + stamp * np.diff(edges), about)} | {dim: PLACES[dim] for dim in dims},
    )


def days(data):
    return [str(time)[:10] for time in data.indexes["time"]]


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(("name", "dims"), [("a.nc", ("lat", "lon")), ("a.zarr", ("lat",))])
def test_means_stamped_at_the_end_belong_to_their_interval(tmp_path, calendar, name, dims):
    path = save(monthly(calendar, dims=dims), tmp_path / name)
    assert days(gd.read(path))[:2] == ["2000-01-01", "2000-02-01"]
    assert gd.read(path, every="year", agg="mean").values[:, 0].tolist() == [5.5, 17.5]


def test_stamps_within_their_intervals_and_of_instants_stay(tmp_path):
    assert days(gd.read(save(monthly(stamp=0.5), tmp_path / "a.nc")))[0] == "2000-01-16"
    instants = monthly()
    instants["tas"].attrs["cell_methods"] = "time: point"
    assert days(gd.read(save(instants, tmp_path / "b.nc")))[0] == "2000-02-01"


def test_a_file_for_each_month_of_a_run_that_starts_before_midnight(tmp_path):
    run = monthly("noleap")
    run["edges"][0, 0] = -1 / 48
    paths = [save(run.isel(time=[month]), tmp_path / f"{month}.nc") for month in range(3)]
    assert days(gd.read(paths)) == ["2000-01-01", "2000-02-01", "2000-03-01"]


def test_intervals_from_one_start_keep_their_stamps(tmp_path):
    totals = monthly()
    totals["edges"][:, 0] = 0
    with pytest.warns(gd.DataWarning, match="running totals"):
        assert days(gd.read(save(totals, tmp_path / "a.nc")))[0] == "2000-02-01"


def daily(values, dims=("lat", "lon"), **attrs):
    coords = {"time": ("time", np.arange(len(values), dtype=float), SINCE)}
    return xr.Dataset(
        {"v": (("time", *dims), values, attrs)}, coords | {d: PLACES[d] for d in dims if d in PLACES}
    )


@pytest.mark.parametrize(
    ("dtype", "fill", "engine", "is_missing"),
    [
        ("i2", -32767, "scipy", True),
        ("i2", -32767, "h5netcdf", True),
        ("i4", -2147483647, "scipy", True),
        ("u2", 65535, "h5netcdf", True),
        ("u1", 255, "h5netcdf", False),
    ],
)
def test_unwritten_cells_hold_the_default_fill_of_their_type(tmp_path, dtype, fill, engine, is_missing):
    raw = np.full((3, 2, 2), 100, dtype)
    raw[1, 0, 1] = fill
    packed = daily(raw, scale_factor=0.01, add_offset=280.0)
    data = gd.read(save(packed, tmp_path / "a.nc", engine=engine))
    np.testing.assert_allclose(data[:, 1], [281, np.nan if is_missing else 280 + fill / 100, 281])


def test_a_declared_fill_value_replaces_the_default(tmp_path):
    raw = np.array([-32767, -1, 5], "i2").reshape(3, 1)
    data = gd.read(save(daily(raw, ("site",), _FillValue=np.int16(-1)), tmp_path / "a.nc"))
    np.testing.assert_array_equal(data[:, 0], [-32767, np.nan, 5])


def test_the_coordinates_attribute_chooses_among_staggered_grids(tmp_path):
    ocean = daily(np.ones((3, 2, 2)), ("j", "i"), coordinates="TLON TLAT")
    ocean["u"] = ocean["v"].assign_attrs(coordinates="ULON ULAT")
    ocean["unsaid"] = ocean["v"].drop_attrs(deep=False)
    for letter, shift in (("T", 0), ("U", 0.5)):
        ocean[f"{letter}LON"] = ("j", "i"), np.array([[1.0, 2], [1, 2]]) + shift, EAST
        ocean[f"{letter}LAT"] = ("j", "i"), np.array([[7.0, 7], [8, 8]]) + shift, NORTH
    path = save(ocean, tmp_path / "a.nc")
    for name, place in (("v", (1, 7)), ("u", (1.5, 7.5))):
        data = gd.read(path, value=name)
        assert (data["lon"][0], data["lat"][0]) == place
    with pytest.warns(gd.DataWarning, match="does not say which of 'TL"):
        gd.read(path, value="unsaid")


@pytest.mark.parametrize(
    ("dim", "about"), [("level", {}), ("p", {"units": "hPa"}), ("k", {"positive": "down"})]
)
def test_levels_are_a_coordinate(tmp_path, dim, about):
    values = np.array([850.0, 500])[:, None, None] + np.random.default_rng(0).normal(size=(5, 2, 2, 2))
    air = daily(values, (dim, "lat", "lon")).assign_coords({dim: (dim, [850, 500], about)})
    data = gd.read(save(air, tmp_path / "a.nc"))
    assert data["level"].values.tolist() == [850] * 4 + [500] * 4
    np.testing.assert_allclose(data.mean("time"), data["level"], atol=3)


def test_levels_of_the_air_and_levels_to_exceed_go_together(tmp_path):
    values = np.random.default_rng(0).gumbel(size=(40, 2, 2, 2))
    data = gd.read(
        save(daily(values, ("level", "lat", "lon")).assign_coords(level=[850, 500]), tmp_path / "a.nc")
    )
    fit = gd.GEV().fit(data)
    write_grid(fit.forecast(2, exceed=[1, 2, 3]), data.attrs, tmp_path / "forecast.nc")
    assert xr.load_dataset(tmp_path / "forecast.nc")["exceedance"].shape == (3, 2, 2, 2, 2)
    assert np.isfinite(fit.return_level(10)).all()


STATION, DAY = np.array([0, 0, 0, 1, 1, 2, 2]), np.array([0.0, 1, 2, 1, 3, 2, 3])
BY_STATION = [[0, 1, 2, np.nan], [np.nan, 11, np.nan, 13], [np.nan, np.nan, 22, 23]]


def stations(layout, day=DAY):
    dataset = xr.Dataset(
        {
            "time": ("obs", day, SINCE),
            "rain": ("obs", 10 * STATION + DAY, {"coordinates": "time lat lon name"}),
            "name": ("station", np.array(["Ely", "Rye", "Wye"], object), {"cf_role": "timeseries_id"}),
            "lon": ("station", [1.0, 2.5, 7], EAST),
            "lat": ("station", [50.0, 53, 51], NORTH),
        },
        attrs={"featureType": "timeSeries"},
    )
    if layout == "contiguous":
        return dataset.assign(row_size=("station", np.bincount(STATION), {"sample_dimension": "obs"}))
    if layout == "indexed":
        indexed = dataset.assign(index=("obs", STATION, {"instance_dimension": "station"}))
        return indexed.isel(obs=np.argsort(DAY))
    slots = np.array([[0, 1, 2], [3, 4, -1], [5, 6, -1]])
    padded = {
        name: (
            ("station", "slot"),
            np.where(slots < 0, np.nan, dataset[name].values[slots]),
            dataset[name].attrs,
        )
        for name in ("time", "rain")
    }
    return dataset.assign(padded)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_stations_with_times_of_their_own(tmp_path, layout, name):
    data = gd.read(save(stations(layout), tmp_path / name))
    np.testing.assert_array_equal(data.T, BY_STATION)
    assert data["series"].values.tolist() == ["Ely", "Rye", "Wye"] and data["lon"][1] == 2.5
    assert data.indexes["time"].equals(pd.date_range("2000", periods=4))


def test_stations_that_report_at_odd_times_can_be_binned(tmp_path):
    odd = DAY + np.array([0.1, 0.37, 0.2, 0.71, 0.05, 0.93, 0.5])
    path = save(stations("contiguous", odd), tmp_path / "a.nc")
    with pytest.raises(gd.InputError, match="'every'"):
        gd.read(path)
    with pytest.warns(gd.DataWarning, match="count as missing"):
        np.testing.assert_array_equal(gd.read(path, every="D", agg="mean").T, BY_STATION)


def test_faulty_ragged_arrays_are_refused(tmp_path):
    counted, indexed = stations("contiguous"), stations("indexed")
    faults = {
        "more than once for the station 'Rye'": stations("contiguous", np.array([0.0, 1, 2, 1, 1, 2, 3])),
        "claim 9 samples": counted.assign(row_size=counted["row_size"].copy(data=[3, 3, 3])),
        "numbers them from 0": indexed.assign(index=indexed["index"].copy(data=indexed["index"].values + 1)),
        "have no time": stations("indexed", np.r_[np.nan, DAY[1:]]),
    }
    for message, dataset in faults.items():
        with pytest.raises(gd.InputError, match=message):
            gd.read(save(dataset, tmp_path / "a.nc"))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"valid_range": [0, 100]}, [np.nan, 5, np.nan]),
        ({"valid_min": 0}, [np.nan, 5, 999]),
        ({"valid_max": 100, "scale_factor": 0.5}, [-3.5, 2.5, np.nan]),
    ],
)
def test_values_outside_the_valid_range_of_a_table(tmp_path, name, limits, expected):
    raw = np.array([[-7, 1], [5, 2], [999, 3]], "i2")
    np.testing.assert_array_equal(
        gd.read(save(daily(raw, ("site",), **limits), tmp_path / name))[:, 0], expected
    )
