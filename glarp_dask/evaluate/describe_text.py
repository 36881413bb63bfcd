"""A description in words, and the command that follows from it."""

import shlex
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import name_some
from glarp_dask._core.options import as_flag
from glarp_dask._core.types import Array
from glarp_dask.data.names import tidy
from glarp_dask.data.series import segment_starts
from glarp_dask.data.time.clock import describe_step, describe_time
from glarp_dask.evaluate.kinds import COUNTED, IDLE, Seasons, data_kind, name_seasons

_LEVEL = 0.05
_OVERDISPERSED = 2.0
_LAGS_SHOWN = 8
_ROWS_SHOWN, _COLUMNS_SHOWN, _LONGEST_NAME, _TABLE_WIDTH = 5, 12, 28, 84
_FILES_SHOWN = 5
_REPEATED = ("drop", "missing")  # their values are easier to read with a flag each
_LONGEST_SEASONAL_ARIMA = 24


def as_read(data: xr.DataArray) -> dict[str, str]:
    """The role of each column of a table, and the first rows of the result."""
    by_role: dict[str, list[str]] = {}
    for name, role in data.attrs.get("columns", ()):
        by_role.setdefault(role, []).append(name)
    roles = "\n".join(f"{name_some(names, _COLUMNS_SHOWN)}: {role}" for role, names in by_role.items())
    return ({"columns": roles} if roles else {}) | {"first rows": _first_rows(data)}


def _first_rows(data: xr.DataArray) -> str:
    corner = data[:_ROWS_SHOWN, :_COLUMNS_SHOWN]
    columns = [["time", *map(describe_time, corner.indexes["time"])]]
    for label, values in zip(corner.indexes["series"], corner.to_numpy().T.astype(float), strict=True):
        name = tidy(str(label))
        name = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"
        columns.append([name, *(f"{value:.{12 if value.is_integer() else 6}g}" for value in values)])
    widths = [max(map(len, column)) for column in columns]
    shown = max(2, int(np.searchsorted(np.cumsum(np.add(widths, 2)), _TABLE_WIDTH)))
    rows = ["  ".join(map(str.rjust, row[:shown], widths)) for row in zip(*columns, strict=True)]
    if (more := data.sizes["series"] + 1 - shown) > 0:
        rows[0] += f"  and {more:,} more"
    return "\n".join(rows)


def findings(
    data: xr.DataArray, table: pd.DataFrame, correlogram: xr.Dataset, empty_rows: Array, seasons: Seasons
) -> dict[str, str]:
    """The lines of the summary."""
    times, n_segments, live = data.indexes["time"], segment_starts(data).sum(), _live(table)
    size = f"{len(table):,} series × {len(times):,} steps"
    lines = {
        "size": size + (f" in {n_segments:,} segments" if n_segments > 1 else ""),
        "time": f"{describe_time(times[0])} to {describe_time(times[-1])}, in steps of "
        + describe_step(data.attrs["step"], data.attrs.get("time_unit")),
        "gaps": _gaps(times, empty_rows),
        "missing": _missing(table, data.size),
        "values": ", ".join(
            f"{kind} in {count:,} series" for kind, count in table["kind"].value_counts().items()
        ),
    }
    if table["count"].any():
        lines["values"] += f"; from {table['min'].min():.6g} to {table['max'].max():.6g}"
    odd = {kind: table["kind"] == kind for kind in ("constant", "empty")} | {
        "infinite": table["infinite"] > 0
    }
    lines |= {name: name_some(table["series"][marked]) for name, marked in odd.items() if marked.any()}
    if len(copies := table.dropna(subset="duplicate_of")):
        pairs = [
            f"{str(copy)!r} of {str(first)!r}"
            for copy, first in copies[["series", "duplicate_of"]].values[:3]
        ]
        lines["duplicates"] = f"{len(copies):,}, up to scale: {', '.join(pairs)}{', ...' * (len(copies) > 3)}"
    if len(counts := table[table["kind"] == "counts"]):
        lines["dispersion"] = (
            f"the variance is {counts['dispersion'].median():.3g} times the mean (median; Poisson has 1); "
            f"{counts['zeros'].mean():.0%} zeros"
        )
    return lines | (_dependence(live, correlogram.isel(series=live.index), seasons) if len(live) else {})


def next_commands(
    data: xr.DataArray, table: pd.DataFrame, seasons: Seasons, prepare: Sequence[str], inputs: Sequence[str]
) -> dict[str, str]:
    """The `glarp fit` lines for the single model that suits the data, and for `auto`.

    They read the data as they were read, from `inputs` if given.
    """
    if not len(live := _live(table)):
        return {"next": "nothing to fit: no series varies"}
    source = data.attrs.get("source", {})
    files = list(inputs) or source.get("paths", [])
    files = [f"./{file}" if file.startswith("-") else file for file in files]
    output = "result.zarr" if any(PurePath(file).name == "fit.zarr" for file in files) else "fit.zarr"

    def command(model: str, options: dict[str, Any]) -> str:
        words = ["glarp", "fit", model, *(files if 0 < len(files) <= _FILES_SHOWN or inputs else ["INPUT"])]
        for name, value in (source.get("options", {}) | options).items():
            words += flag(name.replace("_", "-"), value)
        return shlex.join([*words, "-o", output])

    return {
        "one model": command(*_single_model(data, live, seasons, list(prepare))),
        "next": command("auto", {"prepare": list(prepare)}),
    }


def _live(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table["kind"].isin(IDLE)]


def _gaps(times: pd.Index, empty_rows: Array) -> str:
    starts, stops = np.flatnonzero(np.diff(empty_rows, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return "none"
    longest = np.argmax(stops - starts)
    return (
        f"{len(starts):,}, with {empty_rows.sum():,} steps in all; the longest has "
        f"{stops[longest] - starts[longest]:,}, from {describe_time(times[starts[longest]])}"
    )


def _missing(table: pd.DataFrame, n_cells: int) -> str:
    if not len(lacking := table[table["missing"] > 0]):
        return "none"
    total, worst = lacking["missing"].sum(), name_some(lacking.nlargest(1, "missing")["series"])
    return f"{total:,} values ({100 * total / n_cells:.3g}%) in {len(lacking):,} series; most in {worst}"


def _dependence(live: pd.DataFrame, correlogram: xr.Dataset, seasons: Seasons) -> dict[str, str]:
    def share(marked: pd.Series) -> str:
        return f"{marked.sum():,} of {len(live):,} series"

    lines = {}
    for name in ("acf", "pacf"):
        middle = correlogram[[name, f"{name}_band"]].isel(lag=slice(_LAGS_SHOWN)).median("series")
        cells = (
            f"{value:5.2f}{'*' if abs(value) > band else ' '}" for value, band in middle.to_array().values.T
        )
        lines[name.upper()] = (
            " ".join(cells) + (" (medians; " if len(live) > 1 else " (") + "* beyond the 95% band)"
        )
    lines["Ljung-Box"] = (
        f"rejects white noise in {share(live['ljung_box_p'] < _LEVEL)} "
        f"(5% level, {correlogram.sizes['lag']} lags)"
    )
    lines["stationarity"] = (
        f"ADF rejects a unit root in {share(live['adf_p'] < _LEVEL)}; "
        f"KPSS rejects a steady level in {(live['kpss_p'] < _LEVEL).sum():,}"
    )
    periods = live["period"].value_counts().head(3)
    found = [f"{period} steps in {share(live['period'] == period)}" for period in periods.index]
    if seasons and len(live) > 1:
        found.insert(0, f"{name_seasons(seasons)} in the panel as a whole")
    return lines | {"season": "; ".join(found) or name_seasons(seasons) or "none found"}


def _single_model(
    data: xr.DataArray, live: pd.DataFrame, seasons: Seasons, prepare: list[str]
) -> tuple[str, dict[str, Any]]:
    kind, period = data_kind(data, live["kind"].to_numpy()), round(min(seasons.values(), default=0))
    without_season = [*prepare, f"seasonal:{period}"] if period else prepare
    drifting = live["kpss_p"] < _LEVEL
    if len(live) == 1 and data.attrs.get("events"):
        return "rate", {"prepare": prepare}
    if len(live) == 1:
        growing = ["log"] * (
            not prepare and drifting.item() and 0 < 3 * live["min"].item() < live["max"].item()
        )
        if 0 < period <= _LONGEST_SEASONAL_ARIMA:
            return "arima", {"prepare": growing + prepare, "seasonal_order": [0, 1, 1, period]}
        return "arima", {"prepare": growing + without_season}
    if kind == "scan":
        return "lds", {"prepare": prepare}
    if kind == "extremes":
        return "sparse-gev", {"prepare": prepare}
    if kind in COUNTED:
        family = "negative_binomial" if live["dispersion"].median() > _OVERDISPERSED else "poisson"
        family = "bernoulli" if (live["kind"] == "binary").all() else family
        return "glarp", {"family": family, "prepare": prepare, "seasonal": list(seasons)}
    if kind == "field":
        return "field", {"prepare": without_season}
    wandering = (drifting & (live["adf_p"] > _LEVEL)).mean() > 0.5
    return "glarp", {"family": "gaussian", "prepare": without_season + ["diff"] * bool(wandering)}


def flag(name: str, value: Any) -> list[str]:
    """The words that give an option this value on the command line."""
    if name in _REPEATED and isinstance(value, list):
        return [word for item in value for word in as_flag(name, [item])]
    return as_flag(name, value)
