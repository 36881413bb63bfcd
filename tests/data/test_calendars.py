"""Regular patterns of days and hours are steps: in reading, blocks, seasons, forecasts and stores."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.data.store.datasets import open_data, write_data
from glarp_dask.data.time.clock import describe_step, future_times
from glarp_dask.evaluate.baselines import usual_season
from glarp_dask.models.core.inputs.alignment import aligned
from glarp_dask.models.glarp.covariates import seasons

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

DAYS = pd.date_range("2019-01-01", "2024-12-31")
COMMON_DAY = DAYS.day_of_year - (DAYS.is_leap_year & (DAYS.month > 2))


def on(weekdays, n_days=280):
    return DAYS[:n_days][DAYS[:n_days].day_of_week.isin(weekdays)]


def at(days, hours):
    return pd.DatetimeIndex(np.add.outer(days.values, pd.to_timedelta(hours, "h").values).ravel())


MON_TO_SAT = on(range(6))
TRADING = at(on(range(5), 100), np.arange(9.5, 16.5, 0.5))
SHOP = at(on(range(5), 100), range(9, 18)).union(at(on([5], 100), range(9, 13)))
DEKADS = DAYS[DAYS.day.isin([1, 11, 21])]

CALENDARS = {
    "Mon-Sat": (MON_TO_SAT, "1 day (Monday to Saturday)", 6),
    "Sun-Thu": (on([6, 0, 1, 2, 3]), "1 day (Sunday to Thursday)", 5),
    "Mon-Thu": (on(range(4)), "1 day (Monday to Thursday)", 4),
    "Mon,Wed,Fri": (at(on([0, 2, 4]), [8]), "1 day (Monday, Wednesday and Friday)", 3),
    "Mon,Thu": (on([0, 3]), "1 day (Monday and Thursday)", 2),
    "B": (on(range(5)), "1 business day", 5),
    "Mon-Fri 09:30-16:00/30min": (
        TRADING.tz_localize("America/New_York"),
        "30min (Monday to Friday, 09:30 to 16:00)",
        14,
    ),
    "Mon-Fri 00:00-23:00/1h": (at(on(range(5), 60), range(24)), "1h (Monday to Friday, 00:00 to 23:00)", 24),
    "Mon-Fri 09:00-17:00/1h; Sat 09:00-12:00/1h": (
        SHOP,
        "1h (Monday to Friday, 09:00 to 17:00; Saturday, 09:00 to 12:00)",
        49,
    ),
    "Mon-Sun 07:00,14:00,21:00": (
        at(DAYS[:60], [7, 14, 21]),
        "part of a day (daily, 07:00, 14:00 and 21:00)",
        3,
    ),
    "month days 1,16": (DAYS[DAYS.day.isin([1, 16])], "half a month (days 1 and 16)", 24),
    "month days 15,last": (DAYS[(DAYS.day == 15) | DAYS.is_month_end], "half a month (days 15 and last)", 24),
    "month days 1,11,21": (DEKADS, "a third of a month (days 1, 11 and 21)", 36),
    "month days 1,6,11,16,21,26": (
        DAYS[(DAYS.day % 5 == 1) & (DAYS.day < 31)],
        "a sixth of a month (days 1, 6, 11, 16, 21 and 26)",
        72,
    ),
    "common year days 1-361/5": (DAYS[COMMON_DAY % 5 == 1], "5 days (73 in each year, from day 1)", 73),
    "year days 1-361/8": (DAYS[DAYS.day_of_year % 8 == 1], "8 days (46 in each year, from day 1)", 46),
    "year days 9-361/16": (DAYS[DAYS.day_of_year % 16 == 9], "16 days (23 in each year, from day 9)", 23),
}
each_calendar = pytest.mark.parametrize("step", CALENDARS)


def frame(times, period=None):
    """Two series of noise, with the same jagged season on top if there is a `period`."""
    random = np.random.default_rng(0)
    values = random.normal(size=(len(times), 2))
    if period:
        values = 0.1 * values + 3 * random.normal(size=period)[np.arange(len(times)) % period, None]
    return pd.DataFrame(values + 20, times.rename("time"), ["a", "b"])


@pytest.fixture
def load(tmp_path):
    def write_and_read(table, **options):
        table.to_csv(tmp_path / "table.csv")
        return gd.read(tmp_path / "table.csv", **options)

    return write_and_read


@each_calendar
def test_a_calendar_is_regular_steps_with_holidays_as_gaps(step):
    times, words, period = CALENDARS[step]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = as_series(frame(times))
        for part in (whole, whole[3:9], whole[:1]):
            xr.testing.assert_identical(as_series(part), part)
    assert (whole.attrs["step"], describe_step(step), len(whole)) == (step, words, len(times))
    assert usual_season(whole, len(whole)) == period
    with pytest.warns(gd.DataWarning, match="^3 of"):
        holed = as_series(frame(times.delete([4, 5, 20])))
    assert holed.indexes["time"].equals(whole.indexes["time"])
    assert np.flatnonzero(holed.isnull().all("series")).tolist() == [4, 5, 20]
    assert list(future_times(times[9], step, len(times) - 10)) == list(times[10:])


@settings(max_examples=60)
@given(
    days=st.one_of(
        st.sets(st.integers(0, 6), min_size=2).map(lambda days: on(days, 180)),
        st.sets(st.integers(1, 27), min_size=2, max_size=8).map(lambda days: DAYS[DAYS.day.isin(days)]),
        st.integers(4, 32).map(lambda length: DAYS[DAYS.day_of_year % length == 1][: 1200 // length]),
    ),
    hours=st.sets(st.integers(0, 47), min_size=1, max_size=8),
    zone=st.sampled_from([None, "UTC", "Asia/Kolkata"]),
    seed=st.integers(0, 1000),
)
def test_any_calendar_is_found_and_continued(days, hours, zone, seed):
    hours = sorted(hours) if days[-1] < DAYS[180] else [min(hours)]
    times = at(days, np.array(hours) / 2).tz_localize(zone)
    random = np.random.default_rng(seed)
    start, stop = random.integers(7), len(times) - 8
    holidays = random.choice(np.arange(start + 1, stop - 1), len(times) // 40, replace=False)
    table = frame(times)
    table.iloc[holidays] = np.nan
    data = as_series(table[start:stop].dropna())
    assert list(data.indexes["time"]) == list(times[start:stop])
    np.testing.assert_array_equal(data, table[start:stop])
    assert list(future_times(times[stop - 1], data.attrs["step"], 8)) == list(times[stop:])


@pytest.mark.parametrize(
    ("step", "n_steps", "n_missing"), [("D", 15, 2), ("D", 30, 4), ("B", 20, 3), ("1h", 96, 9)]
)
def test_rows_missing_at_random_make_no_pattern(step, n_steps, n_missing):
    times, random = pd.date_range("2021-03-01", periods=n_steps, freq=step), np.random.default_rng(0)
    for _ in range(60):
        missing = random.choice(np.arange(1, n_steps - 1), n_missing, replace=False)
        assert as_series(frame(times.delete(missing))).attrs["step"] in (step, "B" * (n_steps == 15))


def test_one_outage_or_one_open_sunday_is_no_pattern():
    hours = pd.date_range("2021-03-01", periods=24 * 12, freq="h")
    assert as_series(frame(hours[hours.day_of_week < 5])).attrs["step"] == "1h"
    assert as_series(frame(DAYS[:19][DAYS[:19].day_of_week < 6])).attrs["step"] == "D"
    assert as_series(frame(MON_TO_SAT.union([pd.Timestamp("2019-03-03")]))).attrs["step"] == "D"


@pytest.mark.parametrize("step", ["Mon-Sat", "Mon-Sun 07:00,14:00,21:00", "month days 1,11,21"])
def test_wide_and_long_tables(load, step):
    times, words, _ = CALENDARS[step]
    table = frame(times)
    for layout in (table, table.melt(var_name="station", ignore_index=False)):
        data = load(layout)
        assert data.attrs["step"] == step and f"steps of {words}" in data.attrs["reading"]
        np.testing.assert_allclose(data, table)


@pytest.mark.parametrize(("step", "length"), [("month days 1,11,21", 36), ("common year days 1-361/5", 73)])
def test_numbered_dekads_and_pentads(load, step, length):
    times = CALENDARS[step][0]
    name = "dekad" if length == 36 else "pentad"
    table = frame(times).set_index(
        pd.MultiIndex.from_arrays([times.year, np.arange(len(times)) % length + 1])
    )
    data = load(table.rename_axis(["year", name]), time=["year", name])
    assert list(data.indexes["time"]) == list(times)


def test_blocks_are_covered_by_the_open_steps(load):
    ones = frame(MON_TO_SAT[5:].delete(8)) * 0 + 1
    weeks = load(ones, every="W", agg="sum")
    np.testing.assert_array_equal(weeks[:3, 0], [6, np.nan, 6])
    assert load(ones, every="D", agg="mean").attrs["step"] == "D"
    days = load(frame(TRADING) * 0 + 1, every="D", agg="sum")
    assert days.attrs["step"] == "B" and (days == 14).all()
    assert load(frame(TRADING), every="h").attrs["step"] == "Mon-Fri 09:00-16:00/1h"
    assert (load(frame(DEKADS) * 0 + 1, every="month", agg="sum") == 3).all()


def test_days_into_dekads(load):
    data = load(frame(DAYS[:95]) * 0 + 1, every="dekad", agg="sum")
    assert data[:, 0].values.tolist() == [10, 10, 11, 10, 10, 8, 10, 10, 11]
    assert list(data.indexes["time"]) == list(DEKADS[:9]) and data.attrs["step"] == "month days 1,11,21"


def test_files_and_segments_share_a_calendar(tmp_path):
    table = frame(MON_TO_SAT)
    runs = as_series([as_series(table[:100]), as_series(table[110:120])])
    assert runs.attrs["step"] == "Mon-Sat" and runs.shape == (110, 2)
    table[["a"]].to_csv(tmp_path / "one.csv")
    for other in (DAYS[:280], on([6, 0, 1, 2, 3])):
        frame(other)[["b"]].to_csv(tmp_path / "two.csv")
        both = gd.read([tmp_path / "one.csv", tmp_path / "two.csv"])
        assert both.attrs["step"] == "D" and both.count("time").values.tolist() == [len(table), len(other)]
    frame(at(DAYS[:9], range(24)))[["b"]].to_csv(tmp_path / "two.csv")
    with pytest.raises(gd.InputError, match="do not keep the same time steps"):
        gd.read([tmp_path / "one.csv", tmp_path / "two.csv"])


@pytest.mark.parametrize(
    ("step", "period"),
    [
        ("Mon-Sat", "week"),
        ("Mon-Sat", 6),
        ("Mon-Fri 09:30-16:00/30min", "day"),
        ("year days 1-361/8", "year"),
    ],
)
def test_calendar_terms_repeat_with_the_steps(step, period):
    times, _, length = CALENDARS[step]
    waves = np.array(list(seasons((period,), 30, times, as_series(frame(times))).values()))
    np.testing.assert_allclose(waves[:, length:], waves[:, :-length], atol=1e-6)
    assert len(waves) == np.linalg.matrix_rank(waves, 1e-4) == length - 1


def test_a_period_of_five_business_days_is_questioned():
    data = as_series(frame(on(range(5))))
    with pytest.warns(gd.DataWarning, match="counts calendar days.*'week'"):
        seasons((5,), 1, data.indexes["time"], data)


def test_the_waves_of_day_and_week_are_distinct():
    data = as_series(frame(at(on([0, 2, 4]), [8, 12, 18])))
    waves = np.array(list(seasons(("day", "week"), 4, data.indexes["time"], data).values()))
    assert len(waves) == np.linalg.matrix_rank(waves, 1e-4) == 8


def test_inputs_are_aligned_by_time():
    times = on([0, 1])
    data = as_series(frame(times))

    def values_of(rows):
        return aligned(
            xr.DataArray(rows.day.values[:, None] * 1.0, {"row": rows}, ("row", "column")), times, data
        )[0]

    np.testing.assert_array_equal(values_of(DAYS), times.day)
    np.testing.assert_array_equal(values_of(times.delete(3)), np.where(times == times[3], np.nan, times.day))
    dekads = as_series(frame(DEKADS))
    daily = xr.DataArray(DAYS.day.values[:, None] * 1.0, {"row": DAYS}, ("row", "column"))
    assert aligned(daily, DEKADS, dekads)[0, :6].tolist() == [5.5, 15.5, 26, 5.5, 15.5, 24.5]


@pytest.mark.slow
def test_a_fit_keeps_its_calendar(tmp_path):
    table = frame(MON_TO_SAT, 6)
    gd.GLARP(lags=6, family="gaussian", seasonal=("week",), harmonics=3).fit(table[:200]).save(
        tmp_path / "fit"
    )
    fit = gd.load(tmp_path / "fit")
    for history, start in ((None, 200), (table[200:208], 208)):
        forecast = fit.forecast(8, history=history)["predicted_mean"]
        assert list(forecast.indexes["time"]) == list(MON_TO_SAT[start : start + 8])
        np.testing.assert_allclose(forecast, table[start : start + 8], atol=0.5)
    assert fit.update(table[:-1]).forecast(1).indexes["time"][0] == MON_TO_SAT[-1]
    table.iloc[220, 0] += 5
    alarm = fit.alarms(table[200:]).iloc[0]
    assert (alarm["time"], alarm["series"]) == (MON_TO_SAT[220], "a")


def test_a_fit_of_days_with_gaps_is_updated_as_such():
    table = frame(MON_TO_SAT)
    fit = gd.GLARP(lags=1, family="gaussian").fit(table[:100].asfreq("D"))
    assert fit.update(table).forecast(7).indexes["time"].day_name().nunique() == 7


@pytest.mark.slow
@pytest.mark.parametrize("step", ["Mon-Sat", "B", "Mon,Wed,Fri", "Mon-Sun 07:00,14:00,21:00"])
def test_auto_finds_the_season(step):
    times, _, period = CALENDARS[step]
    table = frame(times, period)
    forecast = gd.Auto().fit(table[:-7]).forecast(7)["predicted_mean"]
    assert list(forecast.indexes["time"]) == list(times[-7:])
    np.testing.assert_allclose(forecast, table[-7:], atol=0.5)


def test_a_store_with_a_pattern_is_closed_to_earlier_releases(tmp_path):
    for times, version in ((DEKADS, 2), (DAYS, 1)):
        write_data(frame(times), tmp_path / "data")
        assert (
            json.loads((tmp_path / "data/zarr.json").read_text())["attributes"]["format_version"] == version
        )
        xr.testing.assert_equal(found := as_series(open_data(tmp_path / "data")), as_series(frame(times)))
        assert found.attrs["step"] == as_series(frame(times)).attrs["step"]


def test_from_the_command_line_to_a_hub(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame(MON_TO_SAT[:-1]).to_csv("sales.csv")  # up to a Saturday
    assert glarp("fit", "glarp", "sales.csv", "--family", "gaussian", "--lags", "6", "-o", "fit.zarr")[0] == 0
    hub = ["--layout", "hubverse", "--target", "sales", "--reference-date", f"{MON_TO_SAT[-2]:%F}"]
    status, _, error = glarp("forecast", "fit.zarr", "--horizon", "2", *hub, "-o", "hub.csv")
    assert status == 0, error
    rows = pd.read_csv("hub.csv")[["horizon", "target_end_date"]].drop_duplicates()
    assert rows.values.tolist() == [[1, "2019-10-07"], [2, "2019-10-08"]]
