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
    counts = gd.read(path, time=2, series=0, top=100, **{"every": "15min"} | reading)
    return counts.sel(time=slice(None, 526 * 86_400)), messages


def wrote_to(messages: pd.DataFrame, counts: xr.DataArray, least: int) -> Array:
    """(target, source): whether the source wrote to the target at least `least` times."""
    labels = counts.indexes["series"].astype(str)
    table = pd.crosstab(messages["target"], messages["source"])
    return table.reindex(index=labels, columns=labels, fill_value=0).to_numpy() >= least
