"""Which column is what, in the layouts of health agencies, weather services and archives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask._core import text
from glarp_dask._core.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

DAYS = pd.date_range("2022-01-01", periods=60)


def numbers(size, seed=0):
    return np.random.default_rng(seed).integers(20, 300, size)


def crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


def names(data):
    return data["series"].values.tolist()


def strata(count="Fallzahl"):
    weeks = [f"2021-W{week:02}" for week in range(1, 17)]
    rows = crossed(Meldewoche=weeks, Region=["Nord", "Sued"], Altersgruppe=["00-14", "15-59", "60+"])
    rows.insert(2, "Region_Id", rows["Region"].map({"Nord": "01", "Sued": "02"}))
    return rows.assign(**{count: numbers(96), "Inzidenz": (numbers(96) / 31).round(2)})


def test_counts_by_strata_are_a_series_for_each_stratum(load):
    rows = strata()
    data = load(rows.to_csv(sep="\t", index=False))
    assert names(data)[:2] == ["Nord / 00-14", "Nord / 15-59"]
    np.testing.assert_array_equal(data, rows["Fallzahl"].to_numpy().reshape(16, 6))
    assert dict(data.attrs["columns"]) == {
        "Meldewoche": "time",
        "Region": "name of the series",
        "Region_Id": "identifier, left out",
        "Altersgruppe": "name of the series",
        "Fallzahl": "value",
        "Inzidenz": "number, left out",
    }
    assert names(load(rows, drop=["Sued", "60+"])) == ["Nord / 00-14", "Nord / 15-59"]


def test_every_value_that_a_question_offers_can_be_read(load, ways):
    rows = strata("Erkrankte")
    count, rate, both = (load(rows, **way) for way in ways(lambda: load(rows)))
    np.testing.assert_array_equal(count.values.ravel(), rows["Erkrankte"])
    np.testing.assert_array_equal(rate.values.ravel(), rows["Inzidenz"])
    np.testing.assert_array_equal(both.sel(series="Sued / 60+ / Inzidenz"), rate.sel(series="Sued / 60+"))


def test_naming_too_few_columns_does_not_count_the_rows(load, ways):
    rows = strata("Erkrankte")
    apart, summed = (
        load(rows, **{"series": "Region"} | way) for way in ways(lambda: load(rows, series="Region"))
    )
    assert apart.shape == (16, 6) and summed.shape == (16, 2)
    assert apart.sum() == summed.sum() == rows["Erkrankte"].sum()


def test_absent_rows_may_be_zeros_while_empty_cells_stay_missing(load):
    rows = crossed(date=DAYS[:20], site=["a", "b"]).assign(cases=numbers(40).astype(float))
    rows.loc[0, "cases"] = np.nan
    sparse = rows.drop([3, 10, 11])
    assert "absent='zero'" in load(sparse).attrs["notes"][0]
    rows.loc[[3, 10, 11], "cases"] = 0
    np.testing.assert_array_equal(load(sparse, absent="zero").values.ravel(), rows["cases"])


def test_a_sparse_table_of_counts_is_no_log_of_events(load):
    rows = crossed(
        week=pd.date_range("2020-01-06", periods=80, freq="7D"), place=list("abcdefgh"), age=["x", "y"]
    )
    rows = rows.assign(ill=numbers(len(rows))).sample(frac=0.2, random_state=0)
    assert load(rows).sum() == rows["ill"].sum()


def test_codes_alone_can_name_the_series(load):
    rows = crossed(date=DAYS, Kreis=[1001, 1002, 9162], Klasse=[1, 2]).assign(Menge=numbers(360))
    data = load(rows)
    assert names(data)[-1] == "9162 / 2"
    np.testing.assert_array_equal(data.values.ravel(), rows["Menge"])


def test_a_name_that_changes_only_far_down_is_found(load, monkeypatch):
    rows = crossed(sex=["f", "m"], date=DAYS, site=["a", "b"]).assign(value=numbers(240))
    expected = load(rows)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 900)
    xr.testing.assert_equal(load(rows), expected)
    assert expected.shape == (60, 4)


def test_rows_with_two_names_and_a_place(load):
    sides = {"Province/State": ["", "East", "West"], "Country/Region": ["Aland", "Corland", "Corland"]}
    sides |= {"Lat": [37.7, 16.1, 21.2], "Long": [32.2, 56.4, 58.9]}
    counts = pd.DataFrame(numbers((3, 20)), columns=DAYS[:20].strftime("%m/%d/%y"))
    data = load(pd.concat([pd.DataFrame(sides), counts], axis=1))
    assert names(data) == ["Aland", "East / Corland", "West / Corland"]
    assert data["lon"].values.tolist() == sides["Long"]
    np.testing.assert_array_equal(data.T, counts)


def test_a_long_table_places_its_stations(load):
    rows = crossed(DATE=DAYS, STATION=["US1", "US2"]).assign(PRCP=numbers(120), PRCP_ATTRIBUTES=",,N")
    data = load(
        rows.assign(LATITUDE=[40.5, 41.5] * 60, LONGITUDE=[-70.5, -71.0] * 60, ELEVATION=[3, 90] * 60)
    )
    assert names(data) == ["US1", "US2"] and data["lat"].values.tolist() == [40.5, 41.5]


def station(number, days=DAYS, **values):
    rows = pd.DataFrame({"STAID": number, "SOUID": 100 + number, "DATE": days.strftime("%Y%m%d")})
    rows = rows.assign(RR=numbers(len(days), number), Q_RR=0, **values)
    rows.loc[5, ["RR", "Q_RR"]] = -9999, 9
    return "Made-up rain, 0.1 mm (missing = -9999)\n\n" + rows.to_csv(index=False).replace(",", ",  ")


def test_a_file_for_each_station(tmp_path):
    paths = [tmp_path / f"station_{number}.txt" for number in (1, 2)]
    for number, path in enumerate(paths, 1):
        path.write_text(station(number))
    data = gd.read(paths)
    assert names(data) == ["station_1", "station_2"] and data.indexes["time"].equals(DAYS)
    assert data.count("time").values.tolist() == [59, 59] and data[0, 1] == numbers(60, 2)[0]
    paths[0].write_text(station(1, TG=numbers(60)))
    paths[1].write_text(station(2, DAYS + pd.Timedelta(days=60), TG=numbers(60)))
    assert names(gd.read(paths)) == ["station_1/RR", "station_1/TG", "station_2/RR", "station_2/TG"]


def test_files_over_the_same_dates_are_not_joined_end_to_end_in_silence(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in "ab"]
    for path in paths:
        pd.DataFrame({"date": DAYS, "rain": numbers(60), "wind": numbers(60, 1)}).to_csv(path, index=False)
    assert "stack='series'" in gd.read(paths).attrs["notes"][0]
    assert gd.read(paths, stack="series").shape == (60, 4)
    assert not any("stack=" in note for note in gd.read(paths, stack="segments").attrs["notes"])


def test_stations_that_follow_one_another_are_asked_about(load, ways):
    rows = pd.DataFrame({"date": DAYS, "station": np.repeat([7, 8], 30), "rain": numbers(60)})
    assert [load(rows, **way).shape for way in ways(lambda: load(rows))] == [(60, 2), (60, 1)]


def test_a_stamp_is_the_time_whatever_it_is_called(load):
    times = pd.date_range("2023-06-09", periods=60, freq="10min")
    rows = pd.DataFrame({"STATIONS_ID": 4321, "MESS_DATUM": times.strftime("%Y%m%d%H%M"), "  QN": 3})
    rows = rows.assign(TT_10=numbers(60) / 10, RF_10=numbers(60, 1) / 10, eor="eor")
    for name in ("MESS_DATUM", "Zeile"):
        data = load(rows.rename(columns={"MESS_DATUM": name}).to_csv(sep=";", index=False))
        assert names(data) == ["TT_10", "RF_10"] and data.indexes["time"].equals(times)
    assert names(load(rows, value=["  QN", "TT_10"])) == ["QN", "TT_10"]


@pytest.mark.parametrize("parts", [["Year", "Mnth", "Day"], ["Rok", "Miesiac", "Dzien"], None])
def test_parts_of_dates_are_found_by_name_or_by_value(load, parts):
    rows = pd.DataFrame(dict(zip(parts or "abc", [DAYS.year, DAYS.month, DAYS.day], strict=True)))
    data = load(rows.assign(prcp=numbers(60) / 10).to_csv(sep=" ", index=False, header=bool(parts)))
    assert data.indexes["time"].equals(DAYS) and data.shape == (60, 1)


def test_parts_that_repeat_the_date_are_left_out(load):
    rows = pd.DataFrame({"date": DAYS, "yr": DAYS.year, "m": DAYS.month, "weekday": DAYS.day_of_week})
    rows = rows.assign(week=DAYS.isocalendar().week.to_numpy(), decimal=2022 + np.arange(60) / 365)
    assert names(load(rows.assign(rides=numbers(60)))) == ["rides"]


def test_measurements_with_the_names_of_bookkeeping_are_kept(load):
    measured = ["ID", "MO", "NO", "mm", "min", "hr", "Q", "quality", "station", "elevation"]
    rows = pd.DataFrame(numbers((60, len(measured))), columns=measured).assign(silent=0, date=DAYS)
    assert names(load(rows)) == [*measured, "silent"]


def test_twelve_rows_a_year_are_never_averaged_on_our_advice(load, ways):
    rows = crossed(year=range(2000, 2004), p=range(1, 13)).assign(level=numbers(48) / 7)
    months, places = (load(rows, **way) for way in ways(lambda: load(rows)))
    assert (months.shape, months.attrs["step"], places.shape) == ((48, 1), "MS", (4, 12))
    with pytest.raises(InputError, match="time taken from 'year'") as refusal:
        load(rows.drop(columns="p"))
    assert "agg" not in str(refusal.value)


def test_parts_of_a_date_without_its_year_name_no_series(load, ways):
    rows = crossed(Month=[1, 2, 3], Day=range(1, 29), Hour=range(24)).assign(power=numbers(2016) / 3)
    assert load(rows, **ways(lambda: load(rows))[0]).shape == (2016, 1)


def test_a_date_that_all_rows_share_is_not_the_time(load):
    rows = crossed(week_end=DAYS[::7], state=["a", "b"]).assign(deaths=numbers(18))
    rows.insert(0, "Data As Of", "2023-01-05")
    assert load(rows).shape == (9, 2)


def test_a_refusal_says_which_columns_were_the_time(load):
    with pytest.raises(InputError, match=r"not evenly spaced.*taken from 'time'"):
        load("time,a\n0,1\n0.3,1\n1,1\n2.5,1\n")


def events(size=300):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2021-04-01") + pd.to_timedelta(random.integers(0, 86_400, size), "s")
    return pd.DataFrame(
        {"time": times, "a": random.choice(list("pqrs"), size), "b": random.choice(list("pqr"), size)}
    )


def test_the_time_of_a_log_is_found_among_many_columns(load):
    rows = pd.DataFrame(numbers((300, 50))).add_prefix("f")
    rows.insert(14, "created_at", events()["time"])
    rows.insert(15, "author_id", 9000 + numbers(300) % 4)
    data = load(rows, every="1h")
    assert names(data) == ["9000", "9001", "9002", "9003"] and data.sum() == 300


def test_contacts_count_for_both(load, ways):
    log = events()
    data = load(log, every="1h", **ways(lambda: load(log))[-1])
    assert data.sum("time").values.tolist() == [
        ((log["a"] == name) | (log["b"] == name)).sum() for name in "pqrs"
    ]


def test_trials_are_not_summed_unasked(load, ways):
    random = np.random.default_rng(0)
    spikes = pd.DataFrame(
        {"trial": numbers(400) % 5, "unit": numbers(400, 1) % 3, "time": random.random(400)}
    )
    apart, summed = (load(spikes, every=0.1, **way) for way in ways(lambda: load(spikes)))
    assert (len(apart), len(summed), apart.sum(), summed.sum()) == (50, 10, 400, 400)


def test_one_event_centuries_away_is_refused(load):
    log = events()[["time", "a"]]
    log.loc[7, "time"] = pd.Timestamp("2204-04-01")
    for options in ({}, {"every": "1h"}):
        with pytest.raises(InputError, match="event at 2204-04-01, far from the others"):
            load(log, **options)
    assert load(log, every="year").sum() == 300


def test_a_data_frame_is_read_as_a_file_would_be(load):
    rows = crossed(ds=DAYS, unique_id=["a", "b"]).assign(temp=numbers(120) / 10, wind=numbers(120, 1))
    for options in ({"value": "temp"}, {"time": "ds", "series": "unique_id", "value": ["temp", "wind"]}):
        xr.testing.assert_equal(gd.read(rows, **options), load(rows, **options))
    assert names(gd.read(rows, value=["temp", "wind"])) == ["a / temp", "a / wind", "b / temp", "b / wind"]
    wide = rows.pivot(index="ds", columns="unique_id", values="temp")
    np.testing.assert_array_equal(gd.read(wide.to_period()), wide)
    assert gd.ARIMA(order=(1, 0, 0)).fit(gd.read(wide)).forecast(2).sizes["series"] == 2


def test_outside_inputs_keep_their_flags_and_parts_of_dates(tmp_path):
    inputs = pd.DataFrame({"date": DAYS, "promo_flag": numbers(60) % 2, "weekday": DAYS.day_of_week})
    inputs.to_csv(tmp_path / "inputs.csv", index=False)
    data = pd.DataFrame({"sales": numbers(60, 1) / 10}, DAYS)
    from_file, from_frame = (
        gd.GLARP(family="gaussian", penalty=0.01, inputs=given).fit(data).predict(data)
        for given in (tmp_path / "inputs.csv", inputs.set_index("date"))
    )
    xr.testing.assert_allclose(from_file, from_frame)


@pytest.mark.parametrize(
    ("folder", "options", "shape", "largest"),
    [
        ("rki_influenza", ["--absent", "zero"], (338, 84), 57_482),
        ("flusight_admissions", [], (230, 53), None),
    ],
)
def test_published_panels_go_from_the_file_to_a_fit(
    real_data, glarp, tmp_path, folder, options, shape, largest
):
    (path,) = (real_data / folder).glob("*.?sv")
    data = gd.read(path)
    assert data.shape == shape and largest in (None, data.max())
    assert " ".join(options) in " ".join(data.attrs["notes"])
    status, _, error = glarp("fit", "rate", path, *options, "-o", tmp_path / "fit.zarr")
    assert status == 0, error


def test_a_stamp_that_a_spreadsheet_has_rounded_is_no_series(load):
    with pytest.raises(InputError, match=r"'MESS_DATUM'.*'2.02306E\+11', which is not a time"):
        load(pd.DataFrame({"MESS_DATUM": "2.02306E+11", "TT_10": numbers(60)}))


def test_overlapping_seasons_are_months(load):
    seasons = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]
    rows = crossed(YR=[1950, 1951, 1952], SEAS=seasons).assign(ANOM=numbers(36) / 100)
    data = load(rows[["SEAS", "YR", "ANOM"]])
    assert data.indexes["time"].equals(pd.date_range("1950", periods=36, freq="MS"))
    np.testing.assert_array_equal(data[:, 0], rows["ANOM"])


def test_years_above_quarters_above_months_are_not_mixed(load, ways):
    months = pd.date_range("2020", periods=24, freq="MS").strftime("%Y %b").str.upper()
    periods = ["2020", "2021", *(f"{year} Q{part}" for year in (2020, 2021) for part in "1234"), *months]
    rows = "".join(f'"{period}","{level}"\n' for period, level in zip(periods, numbers(34), strict=True))
    content = '"Title","An index"\n"Release date","22-04-2022"\n"Notes",\n' + rows
    np.testing.assert_array_equal(load(content, **ways(lambda: load(content))[0])[:, 0], numbers(34)[10:])


def test_counts_of_readings_and_rows_of_bits_are_flags(load):
    rows = pd.DataFrame({"DATE": DAYS, "SLP": numbers(60), "SLP_ATTRIBUTES": numbers(60, 1) % 25})
    assert names(load(rows.assign(FRSHTT=["010000", "100000", "000000"] * 20))) == ["SLP"]


@pytest.mark.parametrize("name", ["air_quality", "estimated_cases", "Q", "status", "index"])
def test_the_only_numbers_of_a_long_table_are_its_values(load, name):
    values = numbers(120) % 3 + 0.5 * (name == "index")
    data = load(crossed(date=DAYS, region=["a", "b"]).assign(**{name: values}))
    np.testing.assert_array_equal(data.values.ravel(), values)


def test_small_counts_with_names_like_flags_or_codes_are_kept(load):
    measured = ["ON", "QC", "QA", "BC", "Q fever", "status_404", "red_flag_days", "Boise ID", "time"]
    rows = pd.DataFrame(np.random.default_rng(0).poisson(3, (60, len(measured))), columns=measured)
    rows.insert(0, "date", DAYS)
    assert names(load(rows.assign(beds=1200))) == [*measured, "beds"]


def test_further_stamps_and_a_code_before_the_time_are_left_out(load):
    rows = pd.DataFrame({"Indicativo": 433, "date": DAYS, "unix": DAYS.as_unit("s").asi8, "water_year": 2022})
    assert names(load(rows.assign(period=DAYS.strftime("%Y%m"), flow=numbers(60)))) == ["flow"]


def test_consecutive_files_of_one_record_stay_one_record(tmp_path):
    for part in (0, 1):
        rows = pd.DataFrame({"date": DAYS[30 * part :][:30], "source": f"report {part}", "batch_id": part})
        rows.assign(a=numbers(30), b=numbers(30, 1)).to_csv(tmp_path / f"part{part}.csv", index=False)
    assert gd.read(tmp_path / "part*.csv").shape == (60, 2)


def test_a_date_may_end_in_its_year_where_a_level_near_2000_is_none(load):
    rows = pd.DataFrame({"d": DAYS.day, "m": DAYS.month, "y": DAYS.year, "rain": numbers(60) / 10})
    assert load(rows.to_csv(index=False, header=False)).indexes["time"].equals(DAYS)
    signal = 1800 + (np.random.default_rng(0).normal(size=(150, 4)).cumsum(axis=0) / 2).astype(int)
    np.testing.assert_array_equal(load(pd.DataFrame(signal).to_csv(index=False, header=False)), signal)


def test_a_table_that_was_pasted_in_twice_is_no_log_of_events(load):
    rows = crossed(date=DAYS, region=["a", "b"]).assign(admissions=numbers(120))
    with pytest.raises(InputError, match="occurs more than once for 'a'"):
        load(pd.concat([rows, rows]))


def test_agg_alone_combines_the_strata(load):
    rows = crossed(date=DAYS, region=["a", "b"], sex=["f", "m"]).assign(sales=numbers(240))
    np.testing.assert_array_equal(
        load(rows, value="sales", agg="sum"), numbers(240).reshape(60, 2, 2).sum(axis=2)
    )


def test_minus_one_and_a_flag_without_a_name_are_kept_with_a_warning(load):
    spread = np.where(np.arange(60) < 20, -1, numbers(60))
    rows = pd.DataFrame({"date": DAYS, "level": numbers(60) / 10, "spread": spread, "flag": numbers(60) % 2})
    data = load(rows.to_csv(index=False, header=False))
    assert data.shape == (60, 3)
    assert "'1' often hold -1" in data.attrs["notes"][0] and "'2' look like flags" in data.attrs["notes"][1]
