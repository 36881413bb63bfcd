import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from glarp_dask._core import text
from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read
from glarp_dask.data.readers.events import log
from glarp_dask.data.readers.options import Reading, ReadOptions
from glarp_dask.data.readers.resampling import resample
from glarp_dask.data.series import as_series
from glarp_dask.data.time.clock import future_times, step_seconds

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask._core.errors.DataWarning")


def messages(n=600, days=90, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2021-02-03") + pd.to_timedelta(rng.integers(0, days * 86_400, n), "s"),
            "sender": rng.choice(["ann", "bo", "cy", "NA"], n, p=[0.4, 0.1, 0.3, 0.2]),
            "recipient": rng.choice(["ann", "bo"], n),
            "size": rng.integers(1, 99, n),
        }
    )


@pytest.fixture
def load(tmp_path):
    def write_and_read(frame, **options):
        frame.to_csv(tmp_path / "log.csv", index=False)
        return read(tmp_path / "log.csv", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("every", "rule"), [("10min", "10min"), ("7 hours", "7h"), ("1d", "D"), ("week", "W-MON"), ("M", "MS")]
)
def test_counts_agree_with_pandas(load, every, rule):
    events = messages()
    data = load(events, every=every)
    expected = (
        pd.get_dummies(events.set_index("time")["sender"]).resample(rule, closed="left", label="left").sum()
    )
    assert list(data.indexes["time"]) == list(expected.index)
    np.testing.assert_array_equal(data.sel(series=expected.columns.tolist()), expected)
    assert data.attrs["events"] and data.dtype == np.int8


@pytest.mark.parametrize("agg", ["sum", "mean", "max", "min"])
def test_amounts_agree_with_pandas(load, agg):
    events = messages()
    data = load(events, value="size", every="D", agg=agg)
    expected = events.pivot_table("size", events["time"].dt.floor("D"), "sender", agg).asfreq("D")
    np.testing.assert_allclose(
        data.sel(series=expected.columns.tolist()), expected.fillna(0) if agg == "sum" else expected
    )


def test_blocks_spilling_and_row_order_do_not_matter(load, monkeypatch):
    expected = load(messages(), every="year")
    assert expected.dtype == np.int16 and expected.sum() == 600
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 2000)
    monkeypatch.setattr(log, "ROWS_IN_MEMORY", 100)
    xr.testing.assert_identical(load(messages().sort_values("time"), every="year"), expected)


def test_top_drop_and_pairs(load):
    assert load(messages(), every="D", top=2)["series"].values.tolist() == ["ann", "cy"]
    assert load(messages(), every="D", top=2, drop="ann")["series"].values.tolist() == ["cy", "NA"]
    pairs = load(messages(), every="D", series=["sender", "recipient"])
    assert pairs.sel(series="cy → bo").sum() == len(messages().query("sender == 'cy' and recipient == 'bo'"))


@pytest.mark.parametrize(
    ("start", "end", "totals"),
    [("2021-03-27", "2021-03-30", [24, 23, 24]), ("2021-10-30", "2021-11-02", [24, 25, 24])],
)
def test_time_zones_and_daylight_saving(load, start, end, totals):
    hours = pd.date_range(start, end, freq="h", tz="Europe/London", inclusive="left")
    for times in (hours, hours.tz_localize(None), hours.as_unit("s").asi8):
        for table in ({"time": times, "user": "a"}, {"time": times, "a": 1}, {"time": times}):
            hourly = load(pd.DataFrame(table), every="1h", timezone="Europe/London")
            assert list(hourly.indexes["time"]) == list(hours) and (hourly == 1).all()
            daily = load(pd.DataFrame(table), every="1D", timezone="Europe/London")
            assert daily[:, 0].values.tolist() == totals
    assert future_times(daily.indexes["time"][0], daily.attrs["step"], 3)[-1] == pd.Timestamp(
        end, tz="Europe/London"
    )


def test_the_chosen_width_follows_the_log(load):
    assert step_seconds(load(messages(days=1))) == 120
    assert step_seconds(load(messages(days=90))) == 10_800
    assert load(messages().assign(time=lambda rows: rows["time"].dt.date), agg="count").attrs["step"] == "D"
    bursts = pd.concat(
        [messages(days=1), messages(days=1).assign(time=lambda rows: rows["time"] + pd.Timedelta(days=3650))]
    )
    data = load(bursts)
    assert len(data) <= 300_000 and "chosen" in data.attrs["reading"] and "silent" in data.attrs["notes"][0]


def test_times_on_the_edge_of_a_decimal_bin(load):
    data = load(pd.DataFrame({"time_s": [0.1, 0.3, 0.6, 0.7], "unit": 4}), every="100ms")
    assert data[:, 0].values.tolist() == [1, 0, 1, 0, 0, 1, 1] and step_seconds(data) == 0.1


def test_account_numbers_are_not_summed_in_silence(load):
    data = load(messages()[["time", "size"]].rename(columns={"size": "who"}), every="D")
    assert "If they are events, give 'series'" in data.attrs["notes"][0]


def test_too_many_bins_are_refused_at_once(load):
    with pytest.raises(InputError, match=r"31\d,\d{3},\d{3},\d{3} time steps.*longer 'every'"):
        load(messages(days=3650), every="1ms")


def test_robots_and_duplicate_accounts(load):
    people = messages()
    hourly = pd.date_range("2021-02-03", periods=300, freq="h") + pd.to_timedelta(np.arange(300) % 7, "s")
    robot = pd.DataFrame({"time": hourly, "sender": "bot"})
    copy = people.query("sender == 'cy'")[3:].assign(
        sender="cy2", time=lambda rows: rows["time"] + pd.Timedelta("2s")
    )
    everyone = pd.concat([people, robot, copy])
    assert "bot" not in load(everyone, every="D", drop_robots=True)["series"]
    cleaned = load(everyone, every="D", drop_robots=True, drop_duplicates=True)
    xr.testing.assert_equal(cleaned, load(people, every="D"))
    assert "'bot'" in cleaned.attrs["reading"] and "'cy2'" in cleaned.attrs["reading"]


def test_a_log_in_several_files(load, tmp_path):
    events = messages().sort_values("time")
    events[:250].to_csv(tmp_path / "part1.csv", index=False)
    events[250:].to_csv(tmp_path / "part2.csv", index=False)
    xr.testing.assert_equal(read(tmp_path / "part*.csv", every="D"), load(events, every="D"))
    apart = read(tmp_path / "part*.csv", every="D", stack="segments")
    assert apart.groupby("segment").sum(...).values.tolist() == [250, 350]


def test_incomplete_blocks(load):
    days = pd.date_range("2021-01-20", "2021-04-30", name="date")
    frame = pd.DataFrame({"a": 1.0, "b": np.arange(len(days)) % 9}, days).drop(
        pd.date_range("2021-03-02", periods=3)
    )
    for table in (frame.reset_index(), frame.melt(ignore_index=False).reset_index()):
        np.testing.assert_array_equal(load(table, every="month")[:, 0], [28, np.nan, 30])
        np.testing.assert_array_equal(load(table, every="month", min_coverage=0)[:, 0], [12, 28, 28, 30])
        np.testing.assert_array_equal(load(table, every="month", agg="max")[:, 1], [8, 8, 8])
    assert load(frame.reset_index(), every="YS-MAR", min_coverage=0)[:, 0].values.tolist() == [40, 58]
    with pytest.raises(InputError, match="min_coverage"):
        load(frame.reset_index(), every="year")


@given(st.integers(1, 200), st.sampled_from(["sum", "mean", "max", "min", "count"]))
def test_lazy_resampling_agrees_with_pandas(rows, agg):
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), pd.date_range("2021-01-20", periods=200)).mask(
        rng.random((200, 3)) < 0.2
    )
    reading = Reading(ReadOptions(every="month", agg=agg, min_coverage=0))
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = resample(as_series(frame).chunk(time=rows, series=2), reading)
    np.testing.assert_allclose(lazy, frame.resample("MS").agg(agg))


def test_blocks_follow_a_model_calendar_and_stay_inside_segments():
    days = xr.date_range("2001-01-01", periods=100, calendar="360_day", use_cftime=True)
    data = as_series(pd.DataFrame({"a": 1}, days))
    assert resample(data, Reading(ReadOptions(every="month")))[:, 0].values.tolist() == [30, 30, 30]
    runs = resample(as_series([np.ones(5), 2 * np.ones(4)]), Reading(ReadOptions(every=2)))
    assert runs[:, 0].values.tolist() == [2, 2, 4, 4] and runs["segment"].values.tolist() == [0, 0, 1, 1]
