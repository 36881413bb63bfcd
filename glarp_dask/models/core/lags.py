"""The past of each row: which rows have one, the lagged values, and the last values before a forecast."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.series import segment_slices
from glarp_dask.models.core.screening import load_values


def rows_with_history(data: xr.DataArray, lags: int) -> Array:
    """(time): whether the `lags` rows before each row are in its own segment."""
    return ages(data) >= lags


def earlier_rows(data: xr.DataArray, lag: int) -> Array:
    """(time): the row `lag` steps earlier in the same segment, or −1."""
    return np.where(rows_with_history(data, lag), np.arange(len(data)) - lag, -1)


def lagged(values: Array, rows: Array, columns: Array) -> Array:
    """(column, row) from (series, time). Column k · n + j is series j, k + 1 steps before each of `rows`.

    The row solver has `Design` instead, which multiplies by the lags without ever copying them.
    """
    lag, source = np.divmod(columns, len(values))
    return values[source[:, None], rows - 1 - lag[:, None]]


def last_rows(data: xr.DataArray, most: int) -> slice:
    """Up to `most` rows from the end of the last segment."""
    return slice(max(segment_slices(data)[-1].start, len(data) - most), len(data))


def last_values(data: xr.DataArray, lags: int) -> Array:
    """(lags, series): the last values, oldest first. They are NaN before the start of the last segment."""
    values = np.asarray(data.data[last_rows(data, lags)], dtype=float)
    return np.pad(values, ((lags - len(values), 0), (0, 0)), constant_values=np.nan)


def values_before(stored: xr.Dataset, history: xr.DataArray | None, lags: int, spare: int = 0) -> Array:
    """(series, time): the last `lags` values of `history` or of the training data, and up to `spare` more."""
    if history is None:
        recent = stored["recent"].values.T
    else:
        recent = load_values(history)[:, last_rows(history, lags + spare)]
    require_history(recent.shape[1], lags)
    return recent


def require_history(n_rows: int, lags: int) -> None:
    if n_rows < lags:
        raise InputError(
            f"The model looks {lags} rows back, but has {n_rows} to go on. Give a longer `history`."
        )


def fill_last_values(recent: Array, typical: Array, needed: Array, labels: pd.Index) -> Array:
    """`recent` (lag, series) with `typical` values in its gaps. Gaps in `needed` series are warned of."""
    known = np.isfinite(recent)
    if (filled := needed & ~known.all(axis=0)).any():
        warn(f"The last values of {name_some(labels[filled])} are missing, so their averages stand in.")
    return np.where(known, recent, typical)
