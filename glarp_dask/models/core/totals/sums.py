"""Forecasts of sums, over series and over the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.groups import Groups
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.forecasts import ForecastOptions, label_forecast


@dataclass(frozen=True)
class Sampled(Predictive):
    """The distribution of `paths` (path, time, series), whose mean is known apart from them."""

    paths: Array
    known_mean: Array
    counts: bool

    @property
    def discrete(self) -> bool:
        return self.counts

    def mean(self) -> Array:
        return self.known_mean

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.quantile(self.paths, levels, axis=0, method="inverted_cdf").astype(float, copy=False)

    def cdf(self, x: Array) -> Array:
        return np.where(np.isnan(self.known_mean + x), np.nan, (self.paths <= x).mean(axis=0))

    def log_density(self, x: Array) -> Array:
        """A sample has none."""
        return np.full(self.known_mean.shape, np.nan)

    def running(self) -> "Sampled":
        """The sums from the first step up to each."""
        return Sampled(self.paths.cumsum(axis=1, dtype=float), self.known_mean.cumsum(axis=0), self.counts)

    def summed(self, weights: Any) -> "Sampled":
        """With the sparse `weights` (group, series). A group without members has no forecast."""
        empty = np.where(weights.count_nonzero(axis=1), 0, np.nan)
        paths = (weights @ self.paths.reshape(-1, weights.shape[1]).T).T.reshape(*self.paths.shape[:2], -1)
        return Sampled(paths + empty, (weights @ self.known_mean.T).T + empty, self.counts)


def known_members(groups: Groups, labels: Array, known: Array) -> Any:
    """The groups' sparse weights, without the series that have no forecast at all."""
    if len(lacking := labels[~known & (groups.sizes.sum(axis=0) > 0)]):
        warn(f"These series have no forecast, so the totals leave them out: {name_some(lacking)}.")
    weights = groups.sizes.multiply(known).tocsr()
    weights.eliminate_zeros()
    return weights


def labelled_with_paths(
    predictive: Predictive, times: pd.Index, series: Any, wanted: ForecastOptions
) -> xr.Dataset:
    forecast = label_forecast(predictive, {"time": times}, series, wanted)
    if wanted.keep_paths and isinstance(predictive, Sampled):
        forecast["paths"] = ("path", "time", "series"), predictive.paths
    return forecast


def with_totals(forecast: xr.Dataset, totals: xr.Dataset) -> xr.Dataset:
    """The totals as further series. `is_total` marks them, and other coordinates are missing for them."""
    labels = np.array([*forecast["series"].values.tolist(), *totals["series"].values.tolist()], object)
    longer = forecast.drop_vars("series").pad(series=(0, totals.sizes["series"])).assign_coords(series=labels)
    for name, values in totals.data_vars.items():
        longer[name][..., forecast.sizes["series"] :] = values.values
    return longer.assign_coords(is_total=("series", np.arange(len(labels)) >= forecast.sizes["series"]))
