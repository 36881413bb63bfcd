"""A backtest's task: fit one model or baseline to one fold's past, and score each cell that it forecasts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import share, stream_blocks
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.baselines import Baseline
from glarp_dask.evaluate.folds import BacktestOptions, Fold
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import ForecastOptions, in_pieces
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.network.fit import NetworkFit

MEASURES = ("mean", "absolute_error", "log_score", "crps", "quantile_loss", "coverage", "decile_loss")
PARTS = ("mean", "median", "lower", "upper")
RECALLS = np.linspace(0.02, 1, 50)
_SECONDS_A_COUNT, _SECONDS_A_MEASUREMENT = 2e-5, 1e-6  # of scoring one cell


class Trial(NamedTuple):
    model: Model | Baseline
    fold: Fold


@dataclass(frozen=True)
class Setting:
    data: xr.DataArray
    options: BacktestOptions
    graph: Array | None
    kept: Array
    """The columns, in order, of the series whose forecasts are kept."""


def run_trial(trial: Trial, setting: Setting) -> State:
    """The arrays of `_Sheet` and any graph scores, or the `failure` of the model."""
    model, fold = trial
    options = setting.options
    data = setting.data[: fold.origins[-1] + options.horizon].compute(scheduler="synchronous")
    sheet = _Sheet(np.asarray(data.values[fold.rows(options.horizon)], dtype=float), setting)
    graph_scores: State = {}
    with collect_warnings(quiet=True) as notes:
        try:
            if isinstance(model, Baseline):
                _enter_baseline(sheet, model.forecast(data, fold, options.horizon))
            else:
                fit = model.fit(data[fold.training])
                _enter_fit(sheet, fit, data, fold, options)
                if setting.graph is not None and isinstance(fit, NetworkFit):
                    graph_scores = _graph_scores(fit.scores(), setting.graph, data)
        except InputError as error:
            return {"failure": str(error)}
    return {
        "cells": sheet.cells,
        "forecasts": sheet.forecasts,
        "warnings": np.array(notes, str),
    } | graph_scores


class _Sheet:
    """A trial's `cells`, (measure, origin, horizon, series), and `forecasts`, (part, origin, horizon, kept).

    They are in the order of `MEASURES` and `PARTS`, and NaN until a forecast is entered.
    """

    def __init__(self, observed: Array, setting: Setting) -> None:
        self.observed, self._options, self._kept = observed, setting.options, setting.kept
        self.cells = np.full((len(MEASURES), *observed.shape), np.nan)
        self.forecasts = np.full((len(PARTS), *observed.shape[:2], len(setting.kept)), np.nan)

    def enter(self, forecast: Predictive, columns: Array) -> None:
        """Score a forecast whose rows are (origin · horizon), of the series at `columns`."""
        observed = self.observed[..., columns].reshape(-1, len(columns))
        pieces = in_pieces(forecast, _SECONDS_A_COUNT if forecast.discrete else _SECONDS_A_MEASUREMENT)
        items = [(piece, observed[:, part]) for part, piece in pieces]
        for (part, _), measured in zip(pieces, stream_blocks(_measured, items, self._options), strict=True):
            self.fill(measured, slice(None), columns[part])

    def fill(self, measured: Array, origins: slice, columns: Array) -> None:
        """Take in what `_measured` gives."""
        measured = measured.reshape(len(measured), *self.observed[origins].shape[:2], len(columns))
        self.cells[:, origins][..., columns] = measured[: len(MEASURES)]
        is_kept = np.isin(columns, self._kept)
        places = np.searchsorted(self._kept, columns[is_kept])
        self.forecasts[:, origins][..., places] = measured[[0, -3, -2, -1]][..., is_kept]


def _measured(item: tuple[Predictive, Array], options: BacktestOptions) -> Array:
    """(measure, row, series): the `MEASURES`, and then the median and the ends of the band."""
    forecast, observed = item
    with np.errstate(over="ignore"):
        quantiles = forecast.quantiles([0.5, (1 - options.band) / 2, (1 + options.band) / 2])
        measures = (
            forecast.mean(),
            np.abs(observed - quantiles[0]),
            scores.log_score(forecast, observed, axis=()),
            scores.crps(forecast, observed, axis=()),
            scores.quantile_loss(forecast, observed, options.quantile, axis=()),
            scores.coverage(forecast, observed, options.band, axis=()),
            scores.decile_loss(forecast, observed, axis=()),
        )
    return np.array([*measures, *quantiles])


def _enter_baseline(sheet: _Sheet, forecast: Predictive) -> None:
    sheet.enter(forecast, np.arange(sheet.observed.shape[-1]))
    if not np.nansum(sheet.observed % 1):  # a density would look far better than a count model's probability
        sheet.cells[MEASURES.index("log_score")] = np.nan


def _enter_fit(sheet: _Sheet, fit: Fit, data: xr.DataArray, fold: Fold, options: BacktestOptions) -> None:
    columns, begin = fit._forecast_columns, fold.training.start
    if options.horizon == 1:
        sheet.enter(fit._predictive(data[begin:])[0].last(len(fold.origins)), columns)
        return
    items = list(zip((fold.origins - begin).tolist(), sheet.observed[..., columns], strict=True))
    shared = share((replace(fit, _training=None), data[begin:], begin, options))
    for index, measured in enumerate(stream_blocks(_from_origin, items, shared)):
        sheet.fill(measured, slice(index, index + 1), columns)


def _from_origin(item: tuple[int, Array], shared: tuple[Fit, xr.DataArray, int, BacktestOptions]) -> Array:
    """`data` start at row `begin` of the whole, and the forecast sees their first `n_seen` rows."""
    (n_seen, observed), (fit, data, begin, options) = item, shared
    wanted = ForecastOptions(horizon=options.horizon, seed=options.seed + begin + n_seen)
    pieces = in_pieces(fit._predictive_ahead(wanted, data[:n_seen])[0])
    return np.concatenate([_measured((piece, observed[:, part]), options) for part, piece in pieces], axis=-1)


def _graph_scores(found: xr.DataArray, graph: Array, data: xr.DataArray) -> State:
    truth = graph[data.indexes["series"].get_indexer(found["target"].values)]
    curve = scores.precision_recall(found, truth)
    return {
        "edge_auc": scores.edge_auc(found, truth),
        "average_precision": curve.average_precision,
        "precision": curve.precision[np.searchsorted(curve.recall, RECALLS - 1e-12)],
    }
