"""Writing tables, in which names from the user's data stay text."""

import re
from os import PathLike, fspath
from typing import IO, Any

import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import TABLE_ENDINGS, atomic_file
from glarp_dask.models.core.fit import Fit
from glarp_dask.report.layouts import LayoutOptions, hubverse_table, statsforecast_table

_FORMULA = re.compile(r"\s*(?![-+]?[\d.]+$)[-=+@]|[\t\r]")


def write_table(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write CSV, TSV, Parquet or JSON Lines, by the ending of `path`."""
    ending = fspath(path).rpartition(".")[2].lower()
    if f".{ending}" not in TABLE_ENDINGS:
        raise InputError(
            f"Cannot tell the format of {fspath(path)}. End it in .csv, .tsv, .parquet or .jsonl."
        )
    with atomic_file(path) as unfinished:
        if ending == "parquet":
            table.rename(columns=str).to_parquet(unfinished, index=False)
        elif ending == "jsonl":
            table.to_json(unfinished, orient="records", lines=True, date_format="iso", double_precision=15)
        else:
            with unfinished.open("w", encoding="utf-8", newline="") as file:
                write_csv(table, file, "\t" if ending == "tsv" else ",")


def write_csv(table: pd.DataFrame, file: IO[str], separator: str = ",") -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(include=["object", "string", "category"]):
        safe[name] = safe[name].map({value: _as_text(value) for value in safe[name].unique()})
    safe.to_csv(file, sep=separator, index=False, lineterminator="\n")


def results_by_series(fit: Fit) -> list[str]:
    """The stored variables over `series` that are results, and do not merely serve the forecasts."""
    return [
        str(name)
        for name, values in fit._dataset.data_vars.items()
        if "series" in values.dims and values.size
        if name in dir(type(fit)) or str(name).startswith(("return_level", "loadings", "patterns"))
    ]


def forecast_table(forecast: xr.Dataset, **options: Any) -> pd.DataFrame:
    """A row for each time and series: the mean, then columns such as `q0.05` and `above_30`.

    `layout="hubverse"`, with `target` and `reference_date`, gives the quantile format of forecast hubs.
    `layout="statsforecast"`, with `model_name`, gives `unique_id, ds, glarp, glarp-lo-90, glarp-hi-90`.
    """
    chosen = LayoutOptions(**options)
    if chosen.layout == "hubverse":
        return hubverse_table(forecast, chosen)
    if chosen.layout == "statsforecast":
        return statsforecast_table(forecast, chosen.model_name)
    columns = {"mean": forecast["predicted_mean"]}
    columns |= {f"q{part['quantile'].item():g}": part for part in forecast["quantiles"]}
    if "exceed_level" in forecast:
        chances = forecast["exceedance"]
        columns |= {"level": forecast["exceed_level"].broadcast_like(chances), "above_level": chances}
    else:
        columns |= {f"above_{part['level'].item():g}": part for part in forecast.get("exceedance", ())}
    rows = pd.MultiIndex.from_product([forecast.indexes["time"], forecast.indexes["series"]])
    return pd.DataFrame(
        {name: part.values.ravel() for name, part in columns.items()}, index=rows
    ).reset_index()


def table_to_write(forecast: xr.Dataset, options: LayoutOptions) -> pd.DataFrame:
    """`forecast_table`, or if the paths were kept a row for each `path, time, series`, with its `value`."""
    if "paths" not in forecast or options.layout != "wide":
        return forecast_table(
            forecast, **{name: getattr(options, name) for name in LayoutOptions.model_fields}
        )
    paths = forecast["paths"].reset_coords(drop=True)
    return paths.to_dataframe("value").reset_index()


def effect_table(effect: xr.Dataset) -> pd.DataFrame:
    """A row for each time and series of a what-if: the `effect`, its quantiles, `baseline` and `scenario`."""
    table = forecast_table(effect.rename(effect="predicted_mean")).rename(columns={"mean": "effect"})
    return table.assign(**{name: effect[name].values.ravel() for name in ("baseline", "scenario")})


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
