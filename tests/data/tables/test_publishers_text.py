"""What stands around and between the cells: notes, footers, formats, fixed widths and bounds."""

import numpy as np
import pandas as pd
import pytest

from glarp_dask._core import limits
from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

MONTHS = pd.date_range("2001-01-01", periods=48, freq="MS")
DAYS = pd.date_range("2001-01-01", periods=90)
LEVELS = np.random.default_rng(0).integers(2000, 2999, 90) / 100


def is_series(data, times, values):
    np.testing.assert_array_equal(data.values.ravel(), values)
    return data.indexes["time"].equals(times)


def test_names_in_comments_stand_over_their_columns(load):
    head = (
        "#  (made up;  no data at all)\n#\n"
        "#            decimal       monthly   #days\n#             date         average  of mon\n"
    )
    rows = (
        f"{time.year:5}{time.month:5}{time.year + (time.month - 0.5) / 12:12.4f}{level:12.2f}{21:7}\n"
        for time, level in zip(MONTHS, LEVELS, strict=False)
    )
    data = load(head + "".join(rows))
    assert data["series"].values.tolist() == ["monthly average", "#days of mon"]
    assert is_series(data[:, 0], MONTHS, LEVELS[:48])


def test_a_row_of_formats_is_not_the_header(load):
    head = "# made up\n#\nagency_cd\tsite_no\tdatetime\t01_00060\t01_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
    rows = (f"USGS\t09999999\t{day:%F}\t{level}\tA\n" for day, level in zip(DAYS, LEVELS, strict=True))
    data = load(head + "".join(rows))
    assert data["series"].values.tolist() == ["01_00060"] and is_series(data, DAYS, LEVELS)


def test_a_climate_index_with_its_code_for_missing_in_the_footer(load):
    values = np.r_[LEVELS[:45], [-99.99] * 3].reshape(4, 12)
    rows = (f" {2001 + year}" + "".join(f"{value:7.2f}" for value in row) for year, row in enumerate(values))
    content = "\n".join(["       2001    2004", *rows, "  -99.99", "  An index of 3.4", " units=degC", ""])
    assert is_series(load(content, "index.data"), MONTHS, np.r_[LEVELS[:45], [np.nan] * 3])
    assert load(content, "index.data", time=0).shape == (4, 12)


def test_numbers_that_touch_and_a_year_that_is_not_over(load):
    values = np.r_[-LEVELS[:43], [np.nan] * 5].reshape(4, 12)
    head = "YEAR" + "".join(f"{month:%b}".rjust(6) for month in MONTHS[:12])
    rows = [f"{2001 + year}" + "".join(f"{value:6.2f}" for value in row) for year, row in enumerate(values)]
    full = "\n".join([head, *rows[:3], ""])
    assert is_series(load(full), MONTHS[:36], values[:3].ravel())
    spaced = "\n".join([head, *rows, ""]).replace("-", " ").replace("   nan", "")
    assert is_series(load(spaced), MONTHS, -values.ravel())


def test_fixed_widths_with_blank_cells_and_names_with_spaces(load):
    rows = [(place, day) for place in ("De Bilt", "Eelde") for day in DAYS[:20]]
    cells = ["" if number % 7 == 3 else f"{LEVELS[number]:.2f}" for number in range(40)]
    lines = [f"{place:<10}{day:%F}{cell:>8}{1:>6}\n" for (place, day), cell in zip(rows, cells, strict=True)]
    data = load("station   date          rain  flag\n" + "".join(lines))
    assert data["series"].values.tolist() == ["De Bilt", "Eelde"]
    np.testing.assert_array_equal(data.T.values.ravel(), [float(cell or "nan") for cell in cells])


def test_units_marks_and_remarks_in_a_station_file(load):
    head = "Somewhere\nEstimates have a *.\n   yyyy  mm   tmax    rain\n              degC      mm\n"
    rows = [
        f"   {time.year}{time.month:4}{level:7.2f}{' *'[time.month == 3]}"
        + f"{'---' if time.month == 5 else 1.5:>7}"
        + "  Provisional" * (time.year == 2004 and time.month > 9)
        for time, level in zip(MONTHS, LEVELS, strict=False)
    ]
    data = load(head + "\n".join(rows) + "\n")
    assert data["series"].values.tolist() == ["tmax", "rain"] and is_series(data[:, 0], MONTHS, LEVELS[:48])
    assert data[:, 1].count() == 44


@pytest.mark.parametrize(
    "footer",
    [
        "\nSource: a survey, 2021\nAll figures are provisional.\n",
        "Source: a survey,\n,\n1) See the notes,\n",
        "Max,29.9\nMin,20.1\n",
        "\n".join(f"Note {letter}: this; that; and the other" for letter in "abcdefghijklmnopqrstuvwxyz"),
    ],
)
def test_footers(load, footer):
    data = load(pd.DataFrame({"date": DAYS[:12], "level": LEVELS[:12]}).to_csv(index=False) + footer)
    assert is_series(data, DAYS[:12], LEVELS[:12]) and "below the table" in data.attrs["notes"][0]


def test_a_header_that_comes_again_is_passed_over(load):
    rows = pd.DataFrame({"date": DAYS, "level": LEVELS})
    assert is_series(load(rows[:40].to_csv(index=False) + rows[40:].to_csv(index=False)), DAYS, LEVELS)


def test_bounded_values_are_small_values_with_a_note(load):
    content = "Category: All\n\nMonth,thing\n2001-01,<1\n2001-02,3\n2001-03,>100\n2001-04,0\n2001-05,7\n"
    data = load(content)
    assert is_series(data, MONTHS[:5], [0.5, 3, 100, 0, 7]) and "'<1'" in data.attrs["notes"][0]
    assert np.isnan(load(content, missing="<1")[0, 0])


def test_bounds_that_name_age_groups_stay_names(load):
    rows = pd.DataFrame({"date": DAYS[:20].repeat(2), "age": ["<65", ">65"] * 20, "ill": range(40)})
    assert load(rows)["series"].values.tolist() == ["<65", ">65"]


def test_days_or_hours_across(load):
    cells = pd.DataFrame({"Year": DAYS.year, "Month": DAYS.month, "day": DAYS.day, "level": LEVELS})
    by_month = cells.pivot(index=["Year", "Month"], columns="day", values="level").reset_index()
    assert is_series(load(by_month), DAYS, LEVELS)
    by_day = pd.DataFrame(LEVELS[:72].reshape(3, 24), columns=[f"H{hour:02}" for hour in range(1, 25)])
    by_day.insert(0, "date", DAYS[:3])
    assert is_series(load(by_day), pd.date_range(DAYS[0], periods=72, freq="h"), LEVELS[:72])
    assert load(by_day, transpose=False).shape == (3, 24)


def dly(station, tenths):
    lines = []
    for month in (1, 2, 3):
        for element, factor in (("TMAX", 1), ("PRCP", 2)):
            cells = [f"{factor * value:5}  6" for value in tenths[DAYS.month == month]]
            lines.append(
                f"{station}2001{month:02}{element}" + "".join(cells) + "-9999   " * (31 - len(cells))
            )
    return "\n".join(lines) + "\n"


def test_ghcn_daily(load, tmp_path):
    tenths = np.arange(90) - 20
    data = load(dly("XXC00000001", tenths).replace("   -5  6", "   -5 I6"), "one.dly")
    assert is_series(data.sel(series="PRCP"), DAYS, 2 * tenths)
    assert is_series(data.sel(series="TMAX"), DAYS, np.where(tenths == -5, np.nan, tenths))
    (tmp_path / "two.dly").write_text(dly("XXC00000002", tenths))
    assert read(tmp_path / "*.dly")["series"].values.tolist() == [
        "one/PRCP",
        "one/TMAX",
        "two/PRCP",
        "two/TMAX",
    ]
    with pytest.raises(InputError, match="line 6 is not a month"):
        load(dly("XXC00000001", tenths)[:-60], "cut.dly")


@pytest.mark.parametrize(
    ("frequency", "rule"), [("weekly", "7D"), ("monthly", "MS"), ("10_minutes", "10min")]
)
def test_monash_archive(load, frequency, rule):
    head = "# made up\n@relation demo\n@attribute series_name string\n@attribute start date\n"
    head += f"@frequency {frequency}\n"
    values = np.resize(LEVELS, (25, 20))
    rows = (f"T{row + 1}:2010-07-01 00-00-00:{','.join(map(str, own))}\n" for row, own in enumerate(values))
    data = load(head + "@data\n" + "".join(rows).replace(f":{LEVELS[20]},", ":?,", 1), "demo.tsf")
    values[1, 0] = np.nan
    assert is_series(data, pd.date_range("2010-07-01", periods=20, freq=rule), values.T.ravel())
    assert data["series"].values[-1] == "T25"


def test_a_million_columns_are_refused_by_a_stated_limit(load):
    with pytest.raises(InputError, match=f"1,000,000 columns; the limit .* {limits.MAX_COLUMNS:,}"):
        load((",".join(["1"] * 1_000_000) + "\n") * 10)


def test_a_header_need_not_be_aligned_with_aligned_rows(load):
    rows = "".join(f"{day:%F}{level:9.2f}{level / 2:9.2f}\n" for day, level in zip(DAYS, LEVELS, strict=True))
    assert load("date  rain  temp\n" + rows)["series"].values.tolist() == ["rain", "temp"]


@pytest.mark.parametrize(
    ("parts", "rule"), [("Q1 Q2 Q3 Q4", "QS"), ("Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez", "MS")]
)
def test_quarters_or_months_of_another_language_across(load, parts, rule):
    table = pd.DataFrame(LEVELS[:48].reshape(-1, len(parts.split())), columns=parts.split())
    table.insert(0, "Jahr", 2001 + np.arange(len(table)))
    assert is_series(load(table), pd.date_range("2001", periods=48, freq=rule), LEVELS[:48])
