"""What a model has to beat: the last value, and the value one season ago."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.evaluate.folds import Fold
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional
from glarp_dask.models.glarp.covariates import PERIOD_SECONDS


def usual_season(data: xr.DataArray, n_trained: int) -> int | None:
    """In steps, the shortest of day, week and year that has several steps and was seen twice."""
    step = step_seconds(data) or np.inf
    periods = (round(seconds / step) for seconds in PERIOD_SECONDS.values())
    return next((period for period in periods if 2 <= period <= n_trained / 2), None)


def repeated(data: xr.DataArray, fold: Fold, horizon: int, period: int) -> Conditional:
    """x̂_t = the last known value a whole number of periods back, for the rows (origin · horizon, series).

    The band is Gaussian, with the root mean square of the same errors within the segments of training.
    """
    values, age = np.asarray(data, dtype=float), ages(data)[fold.training]
    known = pd.DataFrame(values).groupby(np.arange(len(values)) % period).ffill().to_numpy()
    steps = np.arange(horizon)
    distances = period * (steps // period + 1)
    rows = fold.origins[:, None] + steps - distances
    mean = np.where(rows[..., None] >= 0, known[np.maximum(rows, 0)], np.nan)
    training = pd.DataFrame(values[fold.training])
    spreads = {
        distance: np.sqrt((training.diff(distance)[age >= distance] ** 2).mean())
        for distance in set(distances.tolist())
    }
    spread = np.tile([spreads[distance] for distance in distances.tolist()], (len(rows), 1))
    return Conditional(FAMILIES["gaussian"], mean.reshape(spread.shape), np.maximum(spread, 1e-12))
