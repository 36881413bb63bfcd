"""What the networks of extremes share: screened series held in memory, and regressions on their lags."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import check_lags
from glarp_dask._core.types import Array
from glarp_dask.models.core.lags import fill_last_values, rows_with_history
from glarp_dask.models.core.screening import SeriesSummary, load_values, unfitted_status, warn_of_unfitted

_FEWEST_ROWS = 10


class ScreenedSeries(NamedTuple):
    values: Array  # (series, time), all NaN for a series that cannot be fitted
    has_history: Array  # (time)
    unfitted: Array  # (series): why it cannot be fitted, or ""

    @property
    def usable(self) -> Array:
        return self.unfitted == ""


def screen_series(data: xr.DataArray, lags: int) -> ScreenedSeries:
    """Load the data, refuse them if they are too short, and set aside the series that cannot be fitted."""
    check_lags(data.sizes["series"], lags)
    values, has_history = load_values(data), rows_with_history(data, lags)
    if has_history.sum() < _FEWEST_ROWS:
        raise InputError(
            f"A fit needs {_FEWEST_ROWS} rows, but after the {lags:,} lags {has_history.sum()} are "
            "available. Use fewer lags or shorter blocks ('every')."
        )
    summary = SeriesSummary.of(values.T[has_history])
    unfitted = unfitted_status(summary.n_observed, summary.varies, fewest=_FEWEST_ROWS)
    if (unfitted != "").all():
        raise InputError(
            f"No series has {_FEWEST_ROWS} values that are not all equal, so nothing can be fitted."
        )
    warn_of_unfitted(data.indexes["series"], unfitted, "they have no edges and no forecasts")
    values[unfitted != ""] = np.nan
    return ScreenedSeries(values, has_history, unfitted)


def last_lags(recent: Array, typical: Array, stored: xr.Dataset) -> Array:
    """The last values (series, lag) as one vector (lag · series), with `typical` ones in the gaps."""
    acting = np.isin(np.arange(len(recent)), stored["edge_source"].values)
    return np.nan_to_num(fill_last_values(recent.T, typical, acting, stored.indexes["series"]))[::-1].ravel()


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
