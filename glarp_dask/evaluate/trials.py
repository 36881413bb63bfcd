"""A backtest's task: fit one model or baseline to one fold's past, and score each cell that it forecasts."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.groups import Groups
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import share, stream_blocks
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.baselines import Baseline, Repetition
from glarp_dask.evaluate.folds import BacktestOptions, Fold
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import ForecastOptions, in_pieces
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.totals.coupling import coupled_rows
from glarp_dask.models.core.totals.shocks import Shocks
from glarp_dask.models.core.totals.sums import Sampled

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
    """The columns, in order, of the series whose forecasts are kept. Totals count on from the last series."""
    groups: Groups | None = None


def run_trial(trial: Trial, setting: Setting) -> State:
    """The arrays of `_Sheet` and any graph scores, or the `failure` of the model."""
    model, fold = trial
    options = setting.options
    data = setting.data[: fold.origins[-1] + options.horizon].compute(scheduler="synchronous")
    parts = [data] if setting.groups is None else [data, setting.groups.totals(data)]
    rows = fold.rows(options.horizon)
    sheet = _Sheet(np.concatenate([part.values[rows] for part in parts], axis=-1, dtype=float), setting)
    graph_scores: State = {}
    with collect_warnings(quiet=True) as notes:
        try:
            if isinstance(model, Baseline):
                _enter_baseline(sheet, model, parts, fold, options.horizon)
            else:
                fit = model.fit(data[fold.training])
                _enter_fit(sheet, fit, data, fold, setting)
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


def _enter_baseline(
    sheet: _Sheet, model: Baseline, parts: list[xr.DataArray], fold: Fold, horizon: int
) -> None:
    """`parts` are the series, and any totals, which a baseline forecasts from their own past."""
    sheet.enter(model.forecast(parts[0], fold, horizon), np.arange(n_series := parts[0].shape[1]))
    for totals in parts[1:]:
        plain = model if isinstance(model, Repetition) else Repetition(1)
        sheet.enter(plain.forecast(totals, fold, horizon), n_series + np.arange(totals.shape[1]))
    if not np.nansum(sheet.observed % 1):  # a density would look far better than a count model's probability
        sheet.cells[MEASURES.index("log_score")] = np.nan


class _Totals(NamedTuple):
    """The sparse (group, forecast series) `weights`, and what the series shared in training."""

    weights: Any
    shocks: Shocks


def _enter_fit(sheet: _Sheet, fit: Fit, data: xr.DataArray, fold: Fold, setting: Setting) -> None:
    columns, begin, options, totals = fit._forecast_columns, fold.training.start, setting.options, None
    if setting.groups is not None:
        if setting.groups.sizes[:, columns].sum() < setting.groups.sizes.sum():
            raise InputError("The `groups` hold series that are not among the model's `targets`.")
        totals = _Totals(setting.groups.sizes[:, columns], fit._shocks())
    of_totals = np.arange(data.shape[1], sheet.observed.shape[-1])
    if options.horizon == 1:
        forecast = fit._predictive(data[begin:])[0].last(len(fold.origins))
        sheet.enter(forecast, columns)
        if totals:
            paths = ForecastOptions(horizon=len(fold.origins))._paths(len(columns))
            joint = coupled_rows(forecast, totals.shocks, paths, options.seed + int(fold.origins[0]))
            sheet.enter(Sampled(joint, forecast.mean(), forecast.discrete).summed(totals.weights), of_totals)
        return
    columns = np.r_[columns, of_totals]
    items = list(zip((fold.origins - begin).tolist(), sheet.observed[..., columns], strict=True))
    shared = share((replace(fit, _training=None), data[begin:], begin, options, totals))
    for index, measured in enumerate(stream_blocks(_from_origin, items, shared)):
        sheet.fill(measured, slice(index, index + 1), columns)


def _from_origin(
    item: tuple[int, Array], shared: tuple[Fit, xr.DataArray, int, BacktestOptions, _Totals | None]
) -> Array:
    """`data` start at row `begin` of the whole, and the forecast sees their first `n_seen` rows."""
    (n_seen, observed), (fit, data, begin, options, totals) = item, shared
    wanted = ForecastOptions(horizon=options.horizon, seed=options.seed + begin + n_seen)
    forecast, n_series = fit._predictive_ahead(wanted, data[:n_seen])[0], fit.status.size
    pieces = [(piece, observed[:, :n_series][:, part]) for part, piece in in_pieces(forecast)]
    if totals:
        joint = fit._joint(forecast, wanted, data[:n_seen], totals.shocks)
        pieces.append((joint.summed(totals.weights), observed[:, n_series:]))
    return np.concatenate([_measured(piece, options) for piece in pieces], axis=-1)


def _graph_scores(found: xr.DataArray, graph: Array, data: xr.DataArray) -> State:
    truth = graph[data.indexes["series"].get_indexer(found["target"].values)]
    curve = scores.precision_recall(found, truth)
    return {
        "edge_auc": scores.edge_auc(found, truth),
        "average_precision": curve.average_precision,
        "precision": curve.precision[np.searchsorted(curve.recall, RECALLS - 1e-12)],
    }
