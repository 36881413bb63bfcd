"""One known panel in random layouts: the reader returns the panel, or refuses and names the cause."""

import csv
import io
import os
import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")]

ROUNDS = int(os.environ.get("GLARP_FUZZ_ROUNDS", "150"))
N_STEPS = 40
CALENDARS = {
    "hours": pd.date_range("2021-02-27 18:00", periods=N_STEPS, freq="h"),
    "days": pd.date_range("2020-12-10", periods=N_STEPS),
    "Monday to Saturday": pd.bdate_range("2020-12-10", periods=N_STEPS, freq="C", weekmask="1111110"),
    "half months": pd.date_range("2019-03-01", periods=N_STEPS, freq="SMS-16"),
    "ISO weeks": pd.date_range("2020-08-03", periods=N_STEPS, freq="7D"),
    "CDC weeks": pd.date_range("2014-08-03", periods=N_STEPS, freq="7D"),
    "months": pd.date_range("2001-04-01", periods=N_STEPS, freq="MS"),
    "years": pd.date_range("1971-01-01", periods=N_STEPS, freq="YS"),
}
NAMES = [["Aach", "Bad Ems", "Celle", "Dorf"], ["AL", "ID", "MN", "NO"], ["s1", "s2", "s3", "s4"]]


def time_columns(calendar, rng):
    """The columns that spell the times, in one of the ways that suit the calendar."""
    times = CALENDARS[calendar]
    title = rng.choice(["date", "Datum", "time", "MESS_DATUM", "reported", "ds"])
    year, month, day, hour = rng.choice(
        [("year", "month", "day", "hour"), ("Jahr", "Monat", "Tag", "Stunde"), ("YR", "MO", "DY", "HR")]
    )
    if calendar == "hours":
        parts = {year: times.year, month: times.month, day: times.day, hour: times.hour}
        clock = {"date": times.strftime("%F"), "clock": times.strftime("%H:%M")}
        return rng.choice([parts, clock, *({title: times.strftime(form)} for form in ("%F %T", "%Y%m%d%H"))])
    ways = [{title: times.strftime(form)} for form in ("%F", "%d.%m.%Y", "%Y%m%d", "%d %b %Y")]
    if calendar.endswith("weeks"):
        # A CDC week has the year and the count of its Wednesday, and an ISO week those of its Thursday.
        middle = times + pd.Timedelta(days=3)
        years, weeks = middle.year, (middle.day_of_year - 1) // 7 + 1
        ways += [{year: years, "week": weeks}, {"yearweek": 100 * years + weeks}] * 2
    elif calendar == "months":
        ways += [{year: times.year, month: names} for names in (times.month, times.strftime("%b"))]
        ways += [{title: times.strftime(form)} for form in ("%Y-%m", "%Y%m")]
    elif calendar == "years":
        ways += [{year: times.year}] * 3
    else:
        ways += [{year: times.year, month: times.month, day: times.day}] * 2
        ways += [
            {year: times.year, "doy": times.day_of_year},
            ways[0] | {year: times.year, month: times.month},
        ]
    return rng.choice(ways)


def extras(rng, series):
    """Columns that measure nothing, for rows that belong to these series."""
    flags = [rng.choice([0, 0, 0, 1, 9]) for _ in series]
    offered = {
        rng.choice(["location_id", "STAID", "fips", "Kreis_Id", "site_no", "geoId"]): 1001 + 7 * series,
        rng.choice(["flag", "QC", "Q_RR", "quality_code", "QN_3"]): flags,
        "status": [rng.choice("AP") for _ in series],
        "lat": 50.25 + series,
        "lon": 7.5 - series,
        "licence": "open",
    }
    return {name: cells for name, cells in offered.items() if rng.random() < 0.4}


def laid_out(panel, calendar, rng):
    """The panel as a table, and the names of its series."""
    names, clock = rng.choice(NAMES), pd.DataFrame(time_columns(calendar, rng))
    shape = rng.choice(["wide", "long", "long", "turned"])
    if shape == "turned":
        sides = {rng.choice(["name", "Country", "Gebiet"]): names} | extras(rng, np.arange(4))
        values = pd.DataFrame(panel.T, columns=CALENDARS[calendar].astype(str))
        return pd.concat([pd.DataFrame(sides), values], axis=1), names
    if shape == "wide":
        table = clock.assign(**extras(rng, np.zeros(N_STEPS, int)), **dict(zip(names, panel.T, strict=True)))
    else:
        series = np.tile(np.arange(4), N_STEPS)
        keys = {rng.choice(["region", "Gebiet", "station", "entity"]): np.array(names)[series]}
        if rng.random() < 0.4:
            keys = {"place": np.array(names)[series // 2], "age": np.array(["<5", "5-14"])[series % 2]}
            names = [f"{place} / {age}" for place in names[:2] for age in ("<5", "5-14")]
        value = {rng.choice(["value", "cases", "Erkrankte", "flow", "RR"]): panel.ravel()}
        table = clock.loc[clock.index.repeat(4)].assign(**keys, **extras(rng, series), **value)
        table = rng.choice(
            [table, table.sort_values(list(keys), kind="stable"), table.sample(frac=1, random_state=0)]
        )
    if rng.random() < 0.5:
        order = rng.sample(list(table), table.shape[1])
        table = table[[*clock, *(name for name in order if name not in clock)] if len(clock.T) > 2 else order]
    return table[::-1] if rng.random() < 0.2 else table, names


def saved(table, rng):
    """The table as a publisher writes it, and perhaps as a spreadsheet then saves it again."""
    separator = rng.choice(",,;\t|")
    above = rng.choice(
        ["", "", "Weekly report\n\n", "# made up\n# in 2024, by nobody\n", "Title\nAs of: today\n"]
    )
    below = rng.choice(["", "", "\nSource: an office\n", "Notes\nFigures for 2021 may change.\nAsk us.\n"])
    decimal = rng.choice(".,") if separator == ";" else "."
    text = above + table.to_csv(sep=separator, index=False, decimal=decimal) + below
    if rng.random() < 0.6:
        return text.encode()
    rows, again = list(csv.reader(text.splitlines(), delimiter=separator)), io.StringIO()
    writer = csv.writer(again, delimiter=separator, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer.writerows(row + [""] * (table.shape[1] - len(row)) for row in [*rows, []])
    return again.getvalue().encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"]))


def test_the_panel_comes_back_or_the_cause_is_named(tmp_path):
    path, outcomes = tmp_path / "panel.csv", []

    @settings(max_examples=ROUNDS)
    @given(st.integers(0, 2**32), st.sampled_from(list(CALENDARS)))
    def check(seed, calendar):
        rng = random.Random(seed)
        panel = np.random.default_rng(seed).poisson(rng.choice([3, 40, 900]), (N_STEPS, 4)) / rng.choice(
            [1, 1, 4]
        )
        table, names = laid_out(panel if (panel % 1).any() else panel.astype(int), calendar, rng)
        path.write_bytes(saved(table, rng))
        try:
            data = read(path)
        except InputError as refusal:
            assert any(repr(str(name)) in str(refusal) for name in table), refusal
            outcomes.append(False)
            return
        found = {" / ".join(sorted(name.split(" / "))): name for name in data["series"].values}
        wanted = [" / ".join(sorted(name.split(" / "))) for name in names]
        assert sorted(found) == sorted(wanted), (data.attrs["reading"], table.head())
        assert list(data.indexes["time"]) == list(CALENDARS[calendar]), (data.attrs["reading"], table.head())
        np.testing.assert_array_equal(data.sel(series=[found[name] for name in wanted]), panel)
        outcomes.append(True)

    check()
    assert np.mean(outcomes) > 0.95
