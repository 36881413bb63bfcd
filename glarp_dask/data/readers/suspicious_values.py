"""Checks of freshly read numbers: codes for missing, infinities and tables that may be transposed."""

import re
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.options import TableOptions, listed
from glarp_dask.data.series import with_room_for_nan
from glarp_dask.engine.runs import changed_runs, runs_digest

_SENTINELS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768]
_SENTINELS += [-7777, -8888, 999, 999.99, 9999.99, 99999.9]
_SENTINELS += [999.9, 9999, 9999.9, 99999, 999999, 1e20, -1e20, 1e30, -1e30]
_SENTINELS += [9.969209968386869e36, -9.96921e36]  # NetCDF's
PLAIN_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"


def warn_if_transposed(shape: tuple[int, ...], name: str) -> None:
    if shape[0] < 100 and shape[1] >= max(1.5 * shape[0], 10):
        warn(
            f"{name} has only {shape[0]:,} rows for {shape[1]:,} columns, so it may be transposed. Rows were "
            "read as time steps; if they are series, give 'transpose'."
        )


def without_codes(data: xr.DataArray, options: TableOptions) -> xr.DataArray:
    """NaN in place of the numbers that `missing` names."""
    if not (codes := missing_codes(options)):
        return data
    data = with_room_for_nan(data)
    if runs_digest(data.data):
        changes = [partial(_blank, np.array(codes, data.dtype))] * data.data.numblocks[0]
        return data.copy(deep=False, data=changed_runs(data.data, changes, f"missing {codes}"))
    return data.where(~data.isin(np.array(codes, data.dtype)))


def _blank(codes: Array, values: Array) -> Array:
    for code in codes:
        values[values == code] = np.nan
    return values


def checked_values(data: xr.DataArray, options: TableOptions, name: str) -> xr.DataArray:
    """Blank out `missing` and infinities, and warn of likely codes for missing. Lazy data are not scanned."""
    data = without_codes(data, options)
    if data.chunks or data.attrs.get("events") or data.dtype.kind == "b":
        return data
    values, labels = data.data, data.indexes["series"]
    ends = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    if (endless := np.isinf(ends).any(axis=0)).any():
        warn(f"{name}: infinite values count as missing, in {name_some(labels[endless])}.")
        return checked_values(data.where(np.isfinite(data)), options, name)
    if (empty := np.isnan(ends[0])).any() and "segment" not in data.coords:
        warn(f"{name}: these series have no values at all: {name_some(labels[empty])}.")
    for code, names in series_by_code(likely_codes(values, ends), labels).items():
        warn(
            f"{name}: {code} lies far from the other values of {name_some(names)}. If it stands for no "
            f"value, give missing={code}."
        )
    return data


def likely_codes(values: Array, ends: Array) -> Array:
    """Those of the `ends`, each series' lowest and highest value, that may stand for no value; else NaN.

    Such a value is a usual code, and lies far from the series' other `values` (time, series).
    """
    codes = np.full(ends.shape, np.nan)
    is_code = np.isclose(ends[..., None].astype(float), _SENTINELS, rtol=1e-6, atol=0).any(axis=2)
    for side, column in zip(*np.nonzero(is_code), strict=True):
        code = ends[side, column]
        rest = values[:, column][(values[:, column] != code) & ~np.isnan(values[:, column])].astype(float)
        if not len(rest) or np.abs(rest - code).min() > 0.2 * np.ptp(rest):
            codes[side, column] = float(str(code))  # the shortest digits that give this value in its own type
    return codes


def series_by_code(codes: Array, labels: pd.Index) -> dict[str, list[object]]:
    """Each of the `likely_codes` as `missing` should spell it, with the series that have it."""
    found: dict[str, list[object]] = {}
    for column, side in zip(*np.nonzero(~np.isnan(codes.T)), strict=True):
        if side == 0 or codes[0, column] != codes[1, column]:
            found.setdefault(str(codes[side, column]).removesuffix(".0"), []).append(labels[column])
    return found


def missing_codes(options: TableOptions) -> list[float]:
    """The numbers among the user's spellings of missing."""
    words = [str(word).strip().lower().replace(",", ".") for word in listed(options.missing)]
    return [float(word) for word in words if re.match(PLAIN_NUMBER, word, re.ASCII)]
