"""The public data sets that benchmarks use, found through GLARP_TEST_DATA."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import glarp_dask as gd
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series

Log = tuple[xr.DataArray, pd.DataFrame]
"""Counts of the 100 busiest senders, and each message's `source` and `target`, which only scoring may use."""


def data_folder() -> Path:
    if not os.environ.get("GLARP_TEST_DATA"):
        raise SystemExit("Skipped: set GLARP_TEST_DATA to the folder of real data sets.")
    return Path(os.environ["GLARP_TEST_DATA"])


def uk_wind(folder: Path) -> xr.DataArray:
    return as_series(pd.read_csv(folder / "uk_wind_gnar/log_wind.csv"))


def air_quality(folder: Path) -> xr.DataArray:
    return as_series(pd.read_csv(folder / "air_quality_36/pm25.csv.gz"))


def college_messages(folder: Path, **reading: Any) -> Log:
    path = folder / "collegemsg_pypi/collegemsg.csv.gz"
    counts = gd.read(path, time="Timestamp", series="Source", top=100, **reading)
    return counts, pd.read_csv(path, dtype=str).rename(columns=str.lower)


def emails(folder: Path, **reading: Any) -> Log:
    """The 525 days before the log's long hole."""
    path = folder / "email_eu_core/email-Eu-core-temporal.txt.gz"
    messages = pd.read_csv(
        path, sep=" ", names=["source", "target", "seconds"], dtype={"source": str, "target": str}
    )
    counts = gd.read(path, time=2, series=0, **{"every": "15min", "top": 100} | reading)
    return counts.sel(time=slice(None, 526 * 86_400)), messages


def wrote_to(messages: pd.DataFrame, counts: xr.DataArray, least: int) -> Array:
    """(target, source): whether the source wrote to the target at least `least` times."""
    labels = counts.indexes["series"].astype(str)
    table = pd.crosstab(messages["target"], messages["source"])
    return table.reindex(index=labels, columns=labels, fill_value=0).to_numpy() >= least


def german_influenza(folder: Path) -> xr.DataArray:
    """Weekly cases in 16 states at three ages. A week without a row had no case."""
    rows = pd.read_csv(folder / "rki_influenza/IfSG_Influenzafaelle.tsv", sep="\t", encoding="utf-8-sig")
    rows = rows[~rows["Region"].isin(["Deutschland", "Unbekannt"])]
    rows = rows[rows["Altersgruppe"].isin(["00-14", "15-59", "60+"])]
    rows = rows.assign(
        time=pd.to_datetime(rows["Meldewoche"] + "-1", format="%G-W%V-%u"),
        series=rows["Region"] + " " + rows["Altersgruppe"],
    )
    return as_series(rows.pivot(index="time", columns="series", values="Fallzahl").asfreq("7D").fillna(0))


def us_admissions(folder: Path) -> xr.DataArray:
    rows = pd.read_csv(folder / "flusight_admissions/target-hospital-admissions.csv", parse_dates=["date"])
    table = rows[rows["location"] != "US"].pivot(index="date", columns="location_name", values="value")
    return as_series(table.round())


def measles(folder: Path) -> xr.DataArray:
    table = pd.read_csv(folder / "measles_weser_ems/counts.csv").drop(columns=["year", "week"])
    return _dated(table, "2001-01-01", "7D")


def chickenpox(folder: Path) -> xr.DataArray:
    table = pd.read_csv(folder / "hungary_chickenpox/hungary_chickenpox.csv", index_col=0)
    return _dated(table.drop(columns=["Date", "Total"]), "2005-01-03", "7D")


def burglaries(folder: Path) -> xr.DataArray:
    return _dated(pd.read_csv(folder / "chicago_burglary/crime.csv", index_col=0).T, "2010-01-01", "MS")


def hospital_patients(folder: Path) -> xr.DataArray:
    return _by_date(folder / "hospital_monthly/patients.csv")


def tweets(folder: Path) -> xr.DataArray:
    """The steps that all ten tickers have."""
    files = sorted(folder.glob("nab_tweets/*.csv"))
    columns = {file.stem.split("_")[-1]: pd.read_csv(file, index_col=0, parse_dates=True) for file in files}
    return as_series(pd.DataFrame({name: table["value"] for name, table in columns.items()}).dropna())


def german_wind(folder: Path) -> xr.DataArray:
    return _by_date(folder / "german_wind_max/wind.csv")


def french_wind(folder: Path) -> xr.DataArray:
    return _by_date(folder / "french_wind/wind.csv").drop_sel(series=["H2", "T2"])


def danube(folder: Path) -> xr.DataArray:
    return _by_date(folder / "danube/discharge_daily_9_stations.csv")


def _by_date(path: Path) -> xr.DataArray:
    return as_series(pd.read_csv(path, index_col=0, parse_dates=True))


def _dated(table: pd.DataFrame, start: str, step: str) -> xr.DataArray:
    return as_series(table.set_axis(pd.date_range(start, periods=len(table), freq=step)))
