"""The forecasts that a backtest keeps: which ones, as labelled arrays, and as a tidy table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.evaluate.folds import Fold
from glarp_dask.evaluate.trials import PARTS

_CELLS = ("model", "origin", "horizon", "series")
_BYTES_PER_ROW = 200


def kept_columns(n_series: int, n_per_series: int, most: int) -> Array:
    """All series, or as many evenly spaced ones as have at most `most` forecasts between them."""
    count = min(n_series, most // n_per_series)
    if most and count < n_series:
        warn(
            f"The forecasts of {count:,} of the {n_series:,} series are kept, though all are scored. To keep "
            f"every one, set `keep` to {n_series * n_per_series}."
        )
    return np.arange(count) * n_series // max(count, 1)


def label_forecasts(
    forecasts: Mapping[str, Sequence[Array]], data: xr.DataArray, folds: Sequence[Fold], kept: Array
) -> xr.Dataset:
    """Join each model's (part, origin, horizon, series) of each fold, beside the values that were observed.

    `origin` is the position in `time` of the last step that a forecast saw.
    """
    if not len(kept):
        return xr.Dataset()
    parts = {
        part: (
            _CELLS,
            [np.concatenate([fold[index] for fold in each], axis=0) for each in forecasts.values()],
        )
        for index, part in enumerate(PARTS)
    }
    horizon = next(iter(forecasts.values()))[0].shape[2]
    origins = np.concatenate([fold.origins for fold in folds]) - 1
    period = data[origins[0] : origins[-1] + horizon + 1, kept]
    numbers = np.repeat(np.arange(len(folds)) + 1, [len(fold.origins) for fold in folds])
    return xr.Dataset(
        {"observed": (period.dims, np.asarray(period, dtype=float)), **parts},
        {name: period[name].variable for name in ("time", "segment", "series") if name in period.coords}
        | {"model": list(forecasts), "origin": origins - origins[0], "horizon": np.arange(horizon) + 1}
        | {"fold": ("origin", numbers)},
    )


def tidy_forecasts(arrays: xr.Dataset) -> pd.DataFrame:
    """A row for each cell of `label_forecasts`, and none if there are no forecasts."""
    if "mean" not in arrays:
        return pd.DataFrame(
            columns=["model", "fold", "origin", "time", "horizon", "series", "observed", *PARTS]
        )
    require_memory(_BYTES_PER_ROW * arrays["mean"].size, "The table of forecasts", "Use `forecast_arrays`.")
    model, origin, step, series = np.indices(arrays["mean"].shape).reshape(len(_CELLS), -1)
    times, seen = arrays.indexes["time"], arrays["origin"].values[origin]
    row = seen + step + 1
    columns = {
        "model": arrays.indexes["model"].astype(str)[model],
        "fold": arrays["fold"].values[origin],
        **({"segment": arrays["segment"].values[row]} if "segment" in arrays.coords else {}),
        "origin": times[seen],
        "time": times[row],
        "horizon": step + 1,
        "series": pd.Index(arrays.indexes["series"].tolist())[series],
        "observed": arrays["observed"].values[row, series],
    }
    return pd.DataFrame(columns | {part: arrays[part].values.ravel() for part in PARTS})
