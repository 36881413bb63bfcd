"""A backtest's task: fit one model or baseline to one fold's past, and score each cell that it forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.engine.checkpoints import State
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.folds import BacktestOptions, Fold
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional, Predictive
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.glarp.covariates import PERIOD_SECONDS

MEASURES = ("squared_error", "log_score", "crps", "quantile_loss", "coverage")
RECALLS = np.linspace(0.02, 1, 50)


class Trial(NamedTuple):
    model: Model | int
    """A model, or the period of a baseline."""
    fold: Fold


@dataclass(frozen=True)
class Setting:
    data: xr.DataArray
    options: BacktestOptions
    graph: Array | None


def run_trial(trial: Trial, setting: Setting) -> State:
    """`cells` (measure, origin, horizon, series) and any graph scores, or the `failure` of the model."""
    model, fold = trial
    options = setting.options
    data = setting.data[: fold.origins[-1] + options.horizon].compute(scheduler="synchronous")
    observed = np.asarray(data.values[fold.origins[:, None] + np.arange(options.horizon)], dtype=float)
    if isinstance(model, int):
        forecast = seasonal_naive(data, fold, options.horizon, model)
        cells = _measure(forecast, observed.reshape(-1, data.shape[1]), options)
        if not np.nansum(observed % 1):  # a density would look far better than a count model's probability
            cells[MEASURES.index("log_score")] = np.nan
        return {"cells": cells.reshape(-1, *observed.shape), "warnings": np.array([], str)}
    with collect_warnings(quiet=True) as notes:
        try:
            fit = model.fit(data[fold.training])
            result = {"cells": _forecast_cells(fit, data, observed, fold, options)}
            if setting.graph is not None and isinstance(fit, NetworkFit):
                result |= _graph_scores(fit.scores(), setting.graph, data)
        except InputError as error:
            return {"failure": str(error)}
    return result | {"warnings": np.array(notes, str)}


def _forecast_cells(
    fit: Fit, data: xr.DataArray, observed: Array, fold: Fold, options: BacktestOptions
) -> Array:
    cells = np.full((len(MEASURES), *observed.shape), np.nan)
    columns, begin = fit._forecast_columns, fold.training.start
    if options.horizon == 1:
        forecast = fit._predictive(data[begin:])[0].last(len(observed))
        cells[:, :, 0, columns] = _measure(forecast, observed[:, 0, columns], options)
        return cells
    for index, origin in enumerate(fold.origins):
        wanted = ForecastOptions(horizon=options.horizon, seed=options.seed + int(origin))
        forecast = fit._predictive_ahead(wanted, data[begin:origin])[0]
        cells[:, index][..., columns] = _measure(forecast, observed[index][:, columns], options)
    return cells


def _measure(forecast: Predictive, observed: Array, options: BacktestOptions) -> Array:
    """(measure, time, series), in the order of `MEASURES`."""
    with np.errstate(over="ignore"):
        return np.array(
            [
                scores.rmse(forecast, observed, axis=()) ** 2,
                scores.log_score(forecast, observed, axis=()),
                scores.crps(forecast, observed, axis=()),
                scores.quantile_loss(forecast, observed, options.quantile, axis=()),
                scores.coverage(forecast, observed, options.band, axis=()),
            ]
        )


def _graph_scores(found: xr.DataArray, graph: Array, data: xr.DataArray) -> State:
    truth = graph[data.indexes["series"].get_indexer(found["target"].values)]
    curve = scores.precision_recall(found, truth)
    return {
        "edge_auc": scores.edge_auc(found, truth),
        "average_precision": curve.average_precision,
        "precision": curve.precision[np.searchsorted(curve.recall, RECALLS - 1e-12)],
    }


def usual_season(data: xr.DataArray, n_trained: int) -> int | None:
    """In steps, the shortest of day, week and year that has several steps and was seen twice."""
    step = step_seconds(data) or np.inf
    periods = (round(seconds / step) for seconds in PERIOD_SECONDS.values())
    return next((period for period in periods if 2 <= period <= n_trained / 2), None)


def seasonal_naive(data: xr.DataArray, fold: Fold, horizon: int, period: int) -> Conditional:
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
