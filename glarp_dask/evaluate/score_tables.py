"""A backtest's tables of scores, by horizon, fold and series, from the measures of single cells."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.evaluate.baselines import LAST_VALUE, changes
from glarp_dask.evaluate.folds import Fold
from glarp_dask.evaluate.scores import ratio
from glarp_dask.evaluate.trials import MEASURES

Totals = dict[str, Array]
"""For each term, its sum over the origins and how many went into that: (2, horizon, series)."""


def score_tables(
    cells: Mapping[str, Sequence[Array]],
    data: xr.DataArray,
    folds: Sequence[Fold],
    season: int,
    first: int = 0,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """By horizon, by fold and horizon, and by series, from each model's `cells` of each fold's trial.

    The cells of the series of `data` begin at the column `first`.
    """
    cells = {
        name: [part[..., first : first + data.shape[1]] for part in each] for name, each in cells.items()
    }
    horizon = cells[LAST_VALUE][0].shape[2]
    level = pd.DataFrame(data[folds[0].training].values).mean().to_numpy(float)
    overall: dict[str, Totals] = {name: {} for name in cells}
    periods, by_fold = [], {}
    for index, fold in enumerate(folds):
        periods.append(np.asarray(data.data[fold.origins[0] : fold.origins[-1] + horizon], float))
        observed = periods[-1][fold.rows(horizon) - fold.origins[0]]
        for each in cells.values():
            observed[np.isnan(each[index][MEASURES.index("mean")])] = np.nan
        naive_error = changes(data[fold.training], season).abs().mean().to_numpy()
        totals = {
            name: _totals(_terms(each[index], observed, level, naive_error), ~np.isnan(observed))
            for name, each in cells.items()
        }
        by_fold[index + 1] = _table(totals, periods[-1], pd.RangeIndex(1, horizon + 1, name="horizon"))
        for name, sums in totals.items():
            overall[name] = {term: overall[name].get(term, 0) + sums[term] for term in sums}
    period = np.concatenate(periods)
    return (
        _table(overall, period, pd.RangeIndex(1, horizon + 1, name="horizon")),
        pd.concat(by_fold, names=["fold"]).reset_index("fold").reset_index(drop=True),
        _table(overall, period, data.indexes["series"]),
    )


def group_tables(
    cells: Mapping[str, Sequence[Array]], totals: xr.DataArray, first: int, folds: Sequence[Fold], season: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By group and horizon, and by group alone as a table by series is."""
    found = {
        name: score_tables(cells, totals[:, [number]], folds, season, first + number)
        for number, name in enumerate(totals["series"].values)
    }
    by_horizon = pd.concat({name: tables[0] for name, tables in found.items()}, names=["group"])
    return by_horizon.reset_index("group").reset_index(drop=True), pd.concat(
        tables[2] for tables in found.values()
    )


def _terms(cells: Array, observed: Array, level: Array, naive_error: Array) -> Iterator[tuple[str, Array]]:
    """All that the scores average, each (origin, horizon, series), one at a time to spare memory."""
    measures = dict(zip(MEASURES, cells, strict=True))
    mean = measures.pop("mean")
    yield "scaled_error", ratio(measures.pop("absolute_error"), naive_error)
    yield from measures.items()
    yield "squared_error", (mean - observed) ** 2
    yield "size", np.abs(observed)
    # Without their levels, or else knowing which series is the larger would pass for skill.
    forecast, outcome = mean - level, observed - level
    yield "forecast", forecast
    yield "outcome", outcome
    yield "forecast_squared", forecast**2
    yield "outcome_squared", outcome**2
    yield "product", forecast * outcome


def _totals(terms: Iterator[tuple[str, Array]], common: Array) -> Totals:
    totals = {}
    with np.errstate(over="ignore", invalid="ignore"):  # a forecast that ran away scores infinity
        for name, values in terms:
            used = common & ~np.isnan(values)
            totals[name] = np.array([values.sum(axis=0, where=used), used.sum(axis=0)])
    return totals


def _table(totals: Mapping[str, Totals], period: Array, labels: pd.Index) -> pd.DataFrame:
    """A row for each model and label. The labels are horizons or series, and `period` is (time, series)."""
    variance = pd.DataFrame(period).var(ddof=0).to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        tables = {
            name: pd.DataFrame(_scores(sums, variance, -1 if labels.name == "horizon" else -2), labels)
            for name, sums in totals.items()
        }
    baseline = tables[LAST_VALUE].where(tables[LAST_VALUE]["rmse"] > 0)
    for table in tables.values():
        for measure in ("rmse", "crps"):
            table[f"relative_{measure}"] = table[measure] / baseline[measure]
    return pd.concat(tables, names=["model"]).reset_index()


def _scores(totals: Totals, variance: Array, axis: int) -> dict[str, Array]:
    """The columns of one model, averaged over `axis` of the totals."""
    mean = {term: ratio(*sums.sum(axis=axis)) for term, sums in totals.items()}
    squares, counts = totals["squared_error"]
    normalised = np.where(variance > 0, [ratio(squares, variance), counts], 0)
    rmse = np.sqrt(mean["squared_error"])
    return {
        "rmse": rmse,
        "normalised_rmse": np.sqrt(ratio(*normalised.sum(axis=axis))),
        **{name: mean[name] for name in ("log_score", "crps", "quantile_loss", "coverage")},
        "cells": counts.sum(axis=axis).astype(int),
        "mase": mean["scaled_error"],
        "weighted_quantile_loss": ratio(mean["decile_loss"], mean["size"]),
        "rmse_over_mean": ratio(rmse, mean["size"]),
        "correlation": _correlation(mean),
    }


def _correlation(mean: Mapping[str, Array]) -> Array:
    """Pearson's, from the means of the terms. It is NaN if either side varies by no more than rounding."""
    spreads = []
    for side in ("forecast", "outcome"):
        variance = mean[f"{side}_squared"] - mean[side] ** 2
        spreads.append(np.sqrt(np.where(variance > 1e-12 * mean[f"{side}_squared"], variance, np.nan)))
    return (mean["product"] - mean["forecast"] * mean["outcome"]) / (spreads[0] * spreads[1])
