"""Lagged values held in memory, for the networks that bridge gaps or work on ranks."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.limits import check_lags, require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.series import segment_starts
from glarp_dask.models.core.messages import warn_of_stand_ins, warn_of_unfitted

_FEWEST_ROWS = 10


class Record(NamedTuple):
    values: Array  # (series, time), all NaN for a series that cannot be fitted
    has_history: Array  # (time)
    trouble: Array  # (series): why it cannot be fitted, or ""

    @property
    def usable(self) -> Array:
        return self.trouble == ""


def load_values(data: xr.DataArray) -> Array:
    """A (series, time) copy."""
    require_memory(
        200 * data.size, "Working on these series", "Use fewer series, or longer blocks ('every')."
    )
    values = np.array(data.values.T, dtype=float, order="C")
    if (endless := np.isinf(values).any(axis=1)).any():
        names = name_some(data["series"].values[endless])
        raise InputError(f"The series {names} have infinite values. Make those NaN if they are missing.")
    return values


def rows_with_history(data: xr.DataArray, lags: int) -> Array:
    """(time) whether the `lags` rows before are in the same segment."""
    return ages(data) >= lags


def survey(data: xr.DataArray, lags: int) -> Record:
    """Load the data, refuse them if they are too short, and set aside the series that cannot be fitted."""
    check_lags(data.sizes["series"], lags)
    values, has_history = load_values(data), rows_with_history(data, lags)
    if has_history.sum() < _FEWEST_ROWS:
        raise InputError(
            f"A fit needs {_FEWEST_ROWS} rows, but after the {lags:,} lags {has_history.sum()} are "
            "available. Use fewer lags or shorter blocks ('every')."
        )
    used = values[:, has_history]
    counts = np.isfinite(used).sum(axis=1)
    flat = np.fmax.reduce(used, axis=1) == np.fmin.reduce(used, axis=1)
    reasons = {"missing": counts == 0, "constant": flat, "too few values": counts < _FEWEST_ROWS}
    trouble = np.select(list(reasons.values()), list(reasons), "").astype(object)
    if (trouble != "").all():
        raise InputError(
            f"No series has {_FEWEST_ROWS} values that are not all equal, so nothing can be fitted."
        )
    warn_of_unfitted(data.indexes["series"], trouble, "they have no edges and no forecasts")
    values[trouble != ""] = np.nan
    return Record(values, has_history, trouble)


def lagged(values: Array, rows: Array, columns: Array) -> Array:
    """(column, row) from (series, time). Column k · n + j is series j, k + 1 steps before each of `rows`."""
    lag, source = np.divmod(columns, len(values))
    return values[source[:, None], rows - 1 - lag[:, None]]


def allowed_columns(allowed: Any, targets: slice, usable: Array, lags: int) -> Array:
    """Booleans (target, lag · series), from a sparse (series, series) table or None."""
    pairs = usable[targets, None] & usable
    return np.tile(pairs if allowed is None else pairs & allowed[targets].toarray(), lags)


def time_folds(n_rows: int, folds: int = 3) -> list[tuple[slice, slice]]:
    """Rows to train on and rows to test on. The last 60% are tested, each by the rows before its fold."""
    ends = np.round(np.linspace(0.4, 1, folds + 1) * n_rows).astype(int)
    return [(slice(0, ends[fold]), slice(ends[fold], ends[fold + 1])) for fold in range(folds)]


def last_rows(values: Array, data: xr.DataArray, most: int) -> Array:
    """Up to `most` columns from the end of `values` (series, time), all of the last segment of `data`."""
    return values[:, np.flatnonzero(segment_starts(data))[-1] :][:, -most:]


def values_before(stored: xr.Dataset, history: xr.DataArray | None, lags: int, spare: int = 0) -> Array:
    """(series, time): the last `lags` values of `history` or of the training data, and up to `spare` more."""
    if history is None:
        recent = stored["recent"].values.T
    else:
        recent = last_rows(load_values(history), history, lags + spare)
    if recent.shape[1] < lags:
        raise InputError(
            f"The model looks {lags} rows back, but has {recent.shape[1]} to go on. Give a longer `history`."
        )
    return recent


def bridged(recent: Array, typical: Array, stored: xr.Dataset) -> Array:
    """The last values (series, lag) as one vector z, with `typical` ones where they are missing."""
    acting = np.isin(np.arange(len(recent)), stored["edge_source"].values)
    warn_of_stand_ins(stored["series"].values[np.isnan(recent).any(axis=1) & acting])
    return np.nan_to_num(np.where(np.isnan(recent), typical[:, None], recent))[:, ::-1].T.ravel()


def least_squares(design: Array, response: Array) -> tuple[Array, float, Array]:
    """Weights, intercept and errors from `design` (column, row), on the rows without NaN.

    The errors are scaled up to the size of those on new rows, and are NaN on the others.
    """
    used = np.isfinite(response) & np.isfinite(design).all(axis=0)
    if (n := used.sum()) < len(design) + 3:
        return np.zeros(len(design)), *least_squares(design[:0], response)[1:]
    centres, level = design[:, used].mean(axis=1), response[used].mean()
    centred = design - centres[:, None]
    units = np.maximum(centred[:, used].std(axis=1), 1e-300)
    weights = np.linalg.lstsq(centred[:, used].T / units, response[used] - level, rcond=1e-8)[0] / units
    count = len(design) + 1
    return (
        weights,
        level - weights @ centres,
        (response - level - weights @ centred) * np.sqrt((n + count) / (n - count)),
    )
