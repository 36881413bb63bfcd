"""Forecasts as forecast hubs and statsforecast lay them out."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import glarp_dask as gd

FLUSIGHT_LEVELS = """0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5
0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95 0.975 0.99"""
COLUMNS = "reference_date target horizon target_end_date location output_type output_type_id value"
HUB = {"layout": "hubverse", "target": "wk inc flu hosp"}


def counts(step="7D"):
    values = np.random.default_rng(0).poisson([5, 50, 500], (40, 3)).astype(float)
    return pd.DataFrame(values, pd.date_range(end="2025-01-04", periods=40, freq=step), ["01", "02", "10"])


@pytest.fixture(scope="module")
def fit():
    return gd.EventRate().fit(counts())


def test_the_file_meets_flusights_rules(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts().rename_axis(index="date", columns="location").stack().rename("value").to_csv("flu.csv")
    assert glarp("fit", "rate", "flu.csv", "--series", "location", "--value", "value", "-o", "f.zarr")[0] == 0
    for file in ("hub.csv", "hub.parquet"):
        flags = ("--horizon", 4, "--layout", "hubverse", "--target", "wk inc flu hosp", "-o", file)
        assert glarp("forecast", "f.zarr", *flags)[0] == 0
    table = pd.read_csv("hub.csv", dtype=str)
    assert list(table) == COLUMNS.split()
    assert set(table["reference_date"]) == {"2025-01-11"}
    assert set(table["location"]) == {"01", "02", "10"}
    assert set(table["output_type"]) == {"quantile"}
    assert table["value"].str.fullmatch(r"\d+").all()
    ends = pd.Timestamp("2025-01-11") + pd.to_timedelta(7 * table["horizon"].astype(int), "D")
    assert (table["target_end_date"] == ends.dt.strftime("%Y-%m-%d")).all()
    assert len(table) == 3 * 4 * 23
    for _, rows in table.groupby(["location", "horizon"]):
        assert rows["output_type_id"].tolist() == FLUSIGHT_LEVELS.split()
        assert rows["value"].astype(int).is_monotonic_increasing
    schema = pq.read_schema("hub.parquet")
    assert str(schema.field("target_end_date").type) == "date32[day]"
    assert "string" in str(schema.field("location").type)


@pytest.mark.parametrize(("reference", "first"), [("2025-01-04", 1), ("2025-01-18", -1), ("2025-02-08", -4)])
def test_horizons_count_from_the_reference_date(fit, reference, first):
    forecast = fit.forecast(3, [0.9, 0.1])
    table = gd.forecast_table(forecast, **HUB, reference_date=reference)
    assert table["horizon"].unique().tolist() == [first, first + 1, first + 2]
    for row in table.itertuples():
        cell = {"series": row.location, "time": str(row.target_end_date), "quantile": row.output_type_id}
        assert row.value == forecast["quantiles"].sel(cell)


def test_a_location_without_a_forecast_is_left_out(fit):
    forecast = fit.forecast(2, gd.HUB_QUANTILES)
    forecast["quantiles"][..., 1] = np.nan
    with pytest.warns(gd.DataWarning, match="left out: '02'"):
        assert set(gd.forecast_table(forecast, **HUB)["location"]) == {"01", "10"}


def test_the_table_of_statsforecast(fit):
    forecast = fit.forecast(2, [0.9, 0.025, 0.1, 0.975])
    table = gd.forecast_table(forecast, layout="statsforecast", model_name="m")
    assert list(table) == ["unique_id", "ds", "m", "m-lo-95", "m-lo-80", "m-hi-80", "m-hi-95"]
    assert table["unique_id"].tolist() == ["01", "01", "02", "02", "10", "10"]
    wide = gd.forecast_table(forecast).sort_values(["series", "time"])
    assert (
        table[["ds", "m", "m-lo-80", "m-hi-95"]].values == wide[["time", "mean", "q0.1", "q0.975"]].values
    ).all()


@pytest.mark.parametrize(
    ("asked", "options", "message"),
    [
        ({}, HUB, "HUB_QUANTILES"),
        ({}, {"layout": "hubverse"}, "needs the hub's 'target'"),
        ({}, {"target": "flu"}, "is for the layout 'hubverse'"),
        ({"quantiles": [0.5]}, HUB | {"reference_date": "2025-01-08"}, "Wednesday 2025-01-08 is no whole"),
        ({"quantiles": [0.5]}, HUB | {"reference_date": 20250111}, "should be a date"),
        ({"quantiles": [0.5], "exceed": [3]}, HUB, "no place for `exceed`"),
        ({"quantiles": [0.9]}, {"layout": "statsforecast"}, "0.9 needs 0.1"),
    ],
)
def test_what_a_layout_cannot_hold_is_refused(fit, asked, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.forecast_table(fit.forecast(2, **asked), **options)


@pytest.mark.parametrize(
    ("data", "message"), [(counts().values, "needs dates"), (counts("h"), "a day or more")]
)
def test_a_hub_needs_days(data, message):
    with pytest.raises(gd.InputError, match=message):
        gd.forecast_table(gd.EventRate().fit(data).forecast(2, [0.5]), **HUB)
