"""What the networks of extremes share: screened series held on the workers, and regressions on their lags."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import check_lags
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, series_blocks, width_by_work
from glarp_dask.engine.tasks import hold, map_blocks, require_task_memory
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.gaps import ROWS_BEFORE_A_GAP, draw_last_values, gap_variables, stored_gap_model
from glarp_dask.models.core.lags import fill_last_values, last_rows, rows_with_history
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import (
    SeriesSummary,
    room_for,
    unfitted_status,
    warn_of_unfitted,
)

_FEWEST_ROWS = 10
_BLOCK_CELLS = 2_000_000


class ScreenedSeries(NamedTuple):
    blocks: list[Any]
    has_history: Array  # (time)
    unfitted: Array  # (series): why it cannot be fitted, or ""

    @property
    def usable(self) -> Array:
        return self.unfitted == ""

    def values(self) -> Any:
        """A handle on all the `usable_values`."""
        return hold(_all_values, self.blocks, self.usable)


def screen_series(data: xr.DataArray, lags: int, seconds: float = 0) -> ScreenedSeries:
    """Refuse data that are too short, and set aside the series that cannot be fitted.

    The blocks are cut for `seconds` of work on all series.
    """
    check_lags(data.sizes["series"], lags)
    require_task_memory(*room_for(data))
    has_history = rows_with_history(data, lags)
    if has_history.sum() < _FEWEST_ROWS:
        raise InputError(
            f"A fit needs {_FEWEST_ROWS} rows, but after the {lags:,} lags {has_history.sum()} are "
            "available. Use fewer lags or shorter blocks ('every')."
        )
    width = width_by_work(data.shape[1], seconds, most=max(1, _BLOCK_CELLS // len(data)))
    blocks = series_blocks(data.data, width, keep=True)
    summary = join_blocks(map_blocks(_summary, blocks, has_history))
    unfitted = unfitted_status(summary.n_observed, summary.varies, fewest=_FEWEST_ROWS)
    if (unfitted != "").all():
        raise InputError(
            f"No series has {_FEWEST_ROWS} values that are not all equal, so nothing can be fitted."
        )
    warn_of_unfitted(data.indexes["series"], unfitted, "they have no edges and no forecasts")
    return ScreenedSeries(blocks, has_history, unfitted)


def usable_values(block: SeriesBlock, usable: Array) -> Array:
    """(series, time), all NaN for a series that cannot be fitted."""
    values = np.array(block.load().T, dtype=float, order="C")
    values[~usable[block.columns]] = np.nan
    return values


def _summary(block: SeriesBlock, has_history: Array) -> SeriesSummary:
    return SeriesSummary.of(block.load(float)[has_history])


def _all_values(blocks: list[SeriesBlock], usable: Array) -> Array:
    return np.concatenate([usable_values(block, usable) for block in blocks])


def never_overlap(values: Array, rows: Array, lags: int) -> Array:
    """(target, lag · series): whether the lagged value was too rarely observed along with the target.

    Such a column is all guesswork, so its weight could be anything once the source is observed.
    """
    seen = (~np.isnan(values)).astype(np.float32)
    if seen.all():
        return np.zeros((len(values), lags * len(values)), bool)
    together = [seen[:, rows] @ seen[:, rows - lag].T for lag in range(1, lags + 1)]
    return np.hstack(together) < _FEWEST_ROWS


def gap_rows(data: xr.DataArray, lags: int) -> slice:
    return last_rows(data, lags + ROWS_BEFORE_A_GAP)


def gap_storage(values: Array, filled: Filled, rows: slice) -> dict[str, Any]:
    """The variables from which `last_lags` works: the gap model, and the `gap_rows` of `values`."""
    assert filled.model is not None
    return {"recent": (("recent_time", "series"), values[:, rows].T.copy()), **gap_variables(filled.model)}


def last_lags(
    recent: Array, typical: Array, stored: xr.Dataset, paths: int, rng: np.random.Generator
) -> Array:
    """(lag · series, path or 1): the last values of `recent` (series, time), with gaps drawn for each path.

    A fit from before gaps were filled has no gap model, and takes `typical` values for them.
    """
    lags, gap_model = stored.sizes["lag"], stored_gap_model(stored)
    acting = np.isin(np.arange(len(recent)), stored["edge_source"].values)
    if gap_model is not None and np.isnan(recent[acting, -lags:]).any():
        last = draw_last_values(gap_model, recent.T, lags, max(paths, 2), rng)
    else:
        last = fill_last_values(recent.T[-lags:], typical, acting, stored.indexes["series"])[..., None]
    return np.nan_to_num(last)[::-1].reshape(lags * len(recent), -1)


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
