"""Columns of weeks, days of the year, two-digit years and other parts, read as times."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.readers.tables.times import Times, part_named
from glarp_dask.data.series import as_series

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask._core.errors.DataWarning")


def numbered(starts):
    """Years and weeks by the definition: a week belongs to the year of its fourth day."""
    middle = starts + pd.Timedelta(days=3)
    return list(zip(middle.year, (middle.day_of_year - 1) // 7 + 1, strict=True))


def weekly(start, count):
    return pd.date_range(start, periods=count, freq="7D")


CDC, ISO = weekly("2014-09-28", 71), weekly("2014-09-29", 71)


@pytest.fixture
def load(tmp_path):
    """Reads a table with these time columns and one series. They are named unless `time` is None."""

    def write_and_read(header, cells, **options):
        rows = [f"{cell},{row * 7 % 11 + 0.5}" for row, cell in enumerate(cells)]
        (tmp_path / "table.csv").write_text("\n".join([f"{header},cases", *rows]), encoding="utf-8")
        return read(tmp_path / "table.csv", **{"time": header.split(",")} | options)

    return write_and_read


def check(data, times, said=""):
    assert list(data.indexes["time"]) == list(times)
    assert data.shape == (len(times), 1) and not data.isnull().any()
    assert said in data.attrs["reading"]


@pytest.mark.parametrize("starts", [CDC, ISO], ids=["cdc", "iso"])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("YEAR,WEEK", "{},{}"),
        ("year,week", "{},W{:02}"),
        ("time", "{}{:02}"),
        ("date", "{}-W{:02}"),
        ("date", "{}w{}"),
        ("date", "{}-{:02}"),
        ("date", "{}/{:02}"),
        ("date", "Week {1} {0}"),
        ("week", "{}.{:02}"),
    ],
)
def test_week_53_shows_the_numbering(load, header, form, starts):
    cells = [form.format(*week) for week in numbered(starts)]
    said = "CDC weeks from Sunday, since 2014 has" if starts is CDC else "ISO weeks from Monday, since 2015"
    check(load(header, cells), starts, said)
    if header != "week":
        check(load(header, cells, time=None), starts, said)


@pytest.mark.parametrize(
    ("header", "form", "start", "options", "said"),
    [
        ("epiweek", "{}{:02}", "2017-12-31", {}, "CDC weeks from Sunday, assumed from the name"),
        ("epiweek", "{}{:02}", "2018-01-01", {"weeks": "iso"}, "ISO weeks from Monday, as given"),
        ("MMWR Year,MMWR Week", "{},{}", "2017-12-31", {}, "CDC weeks from Sunday, by the name"),
        ("Jahr,KW", "{},KW {}", "2018-01-01", {}, "ISO weeks from Monday, by the name"),
        ("year,week", "{},{}", "2018-01-01", {}, "assumed; otherwise give weeks='cdc'"),
        ("year,week", "{},{}", "2017-12-31", {"weeks": "cdc"}, "as given"),
        ("year,week", "{},{}", "2015-03-01", {}, "CDC weeks from Sunday, since 2015 has no week 53"),
        ("epiweek", "{}{:02}", "2013-03-04", {}, "ISO weeks from Monday, since 2014 has no week 53"),
    ],
)
def test_the_numbering_without_a_week_53(load, header, form, start, options, said):
    starts = weekly(start, 104)
    check(load(header, [form.format(*week) for week in numbered(starts)], **options), starts, said)


def test_an_absent_week_53_shows_nothing_among_many_gaps(load):
    weeks = [(2015, 40), (2015, 44), (2015, 45), (2015, 52), (2016, 1), (2016, 2), (2016, 6)]
    data = load("year,week", [f"{year},{week}" for year, week in weeks])
    assert data.indexes["time"][0].date() == datetime.date.fromisocalendar(2015, 40, 1)


def test_weeks_that_do_not_exist_are_refused(load):
    with pytest.raises(InputError, match=r"table.csv.*week 53 of 2014.*weeks='cdc'"):
        load("year,week", ["2014,52", "2014,53", "2015,1"], weeks="iso")
    with pytest.raises(InputError, match=r"week 53 of 2018.*Neither ISO nor CDC"):
        load("year,week", ["2018,52", "2018,53", "2019,1"])
    with pytest.raises(InputError, match=r"line 3.*'2018-W60' is not a week"):
        load("week", ["2018-W50", "2018-W60", "2018-W51"])


@pytest.mark.parametrize("form", ["{}{:02}", "{}-{:02}"])
def test_later_chunks_tell_weeks_from_months(form):
    cells = [form.format(*week) for week in numbered(weekly("2014-01-05", 60))]
    chunks = [Chunk([pa.array(cells[row : row + 5])], np.arange(5)) for row in range(0, 60, 5)]
    table = Table("table.csv", ["time"], lambda: iter(chunks), ReadOptions(), ",")
    times = Times(table, [0])
    assert list(times.joined([times.as_written(c) for c in table.chunks()])) == list(weekly("2014-01-05", 60))


@pytest.mark.parametrize("form", ["{}{:02}", "{}-W{:02}", "{}-{:02}", "cases_{}w{}"])
def test_weeks_in_a_header(tmp_path, form):
    names = [form.format(*week) for week in numbered(CDC)]
    frame = pd.DataFrame(np.random.default_rng(0).random((3, 71)), pd.Index([*"abc"], name="place"), names)
    frame.to_csv(tmp_path / "turned.csv")
    data = read(tmp_path / "turned.csv")
    assert list(data.indexes["time"]) == list(CDC)
    np.testing.assert_allclose(data.T, frame)
    assert "CDC weeks" in data.attrs["reading"]


def test_weeks_as_the_index_of_a_frame():
    frame = pd.DataFrame({"a": range(71)}, [f"{year}-W{week:02}" for year, week in numbered(CDC)])
    assert list(as_series(frame).indexes["time"]) == list(CDC)


@pytest.mark.parametrize(("first", "last"), [(1961, 1978), (1950, 2020), (1995, 2005), (2008, 2012)])
@pytest.mark.parametrize(("header", "form"), [("year,month,day", "%y,%m,%d"), ("date", "%d.%m.%y")])
def test_two_digit_years_do_not_tear_a_record(load, header, form, first, last):
    months = pd.date_range(f"{first}-01-01", f"{last}-12-01", freq="MS")
    check(
        load(header, months.strftime(form)), months, f"{first} to {last}" * (header != "date" or first < 1969)
    )


HOURS = pd.date_range("2020-02-28 01:00", periods=72, freq="h")
MINUTES = pd.date_range("2020-02-28", periods=300, freq="10min")
DAYS = pd.date_range("2020-11-20", periods=90)
MONTHS = pd.date_range("2019-01-01", periods=30, freq="MS")


@pytest.mark.parametrize(
    ("header", "form", "times"),
    [
        ("date", "%Y%j", DAYS),
        ("date", "%Y-%j", DAYS),
        ("date", "%y%m%d", DAYS),
        ("year,jday", "%Y,%j", DAYS),
        ("year,month,doy", "%Y,%m,%j", DAYS),
        ("día,mes,año", "%d,%m,%Y", DAYS),
        ("yyyymm,day", "%Y%m,%d", DAYS),
        ("time", "%Y%m", MONTHS),
        ("time", "%Y-%m", MONTHS),
        ("time", "%YM%m", MONTHS),
        ("time", "%Y-M%m", MONTHS),
        ("time", "%Y %b", MONTHS),
        ("year,period", "%Y,M%m", MONTHS),
        ("Year,Mnth", "%Y,%b", MONTHS),
        ("stamp", "%Y%m%d%H", HOURS),
        ("date,hour", "%Y%m%d,%H", HOURS),
        ("stamp", "%Y%m%d%H:%M", MINUTES),
        ("stamp", "%Y%m%dT%H%M", MINUTES),
        ("date,time", "%Y-%m-%d,%H%M", MINUTES),
        ("date,time", "%Y%m%d,%H:%M", MINUTES),
        ("year,doy,hour", "%Y,%j,%H%M", MINUTES),
        ("year,month,day,time", "%Y,%m,%d,%H:%M", MINUTES),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", MINUTES),
    ],
)
def test_spellings_of_times(load, header, form, times):
    check(load(header, times.strftime(form)), times)


@pytest.mark.parametrize(("header", "form"), [("date,hour", "%Y-%m-%d"), ("yr,mo,dy,hr", "%Y,%m,%d")])
def test_hours_from_1_to_24(load, header, form):
    cells = [f"{time:{form}},{time.hour + 1}" for time in HOURS - pd.Timedelta(hours=1)]
    check(load(header, cells), HOURS, "hour 24")


def test_quarters_and_pairs_of_years(load):
    quarters = pd.date_range("2019-01-01", periods=9, freq="QS")
    check(load("year,period", [f"{day.year},Q{day.quarter}" for day in quarters]), quarters)
    check(load("time", [f"{day.year} Q{day.quarter}" for day in quarters]), quarters)
    seasons = [f"{year}-{year % 100 + 1:02}" for year in range(2008, 2020)]
    check(load("season", seasons), pd.date_range("2008-01-01", periods=12, freq="YS"), "pairs of years")


def test_yearly_totals_as_month_13_are_not_weeks(load):
    with pytest.raises(InputError, match=r"13.* is not a"):
        load("time", [f"{year}{month:02}" for year in (2019, 2020) for month in range(1, 14)])


def test_names_of_parts():
    names = {
        "year": "#YY Jahr année año MMWR_Year iso_year",
        "month": "Mnth MO MM mois mes",
        "week": "Woche KW epiweek iso_week MMWRweek",
        "day": "DY jour dia julian jday yday",
        "hour": "Stunde HHMM",
        "minute": "min",
        None: "kW monthly weekday",
    }
    for part, spellings in names.items():
        assert {part_named(name) for name in spellings.split()} == {part}
    assert [part_named("mm", "hh"), part_named("mn", "hr"), part_named("min", "max")] == ["minute"] * 2 + [
        None
    ]
