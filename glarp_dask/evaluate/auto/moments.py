"""Any model's forecast as a mean and a variance, which is the form in which forecasts are averaged."""

from typing import NamedTuple

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.blurred import Blurred
from glarp_dask.families.predictive import Conditional, Predictive, Simulated

_KEPT_PATHS = 0.98


class Moments(NamedTuple):
    """Two arrays of one shape, which ends in the series. Both are NaN where there is no forecast."""

    mean: Array
    variance: Array


def moments_of(forecast: Predictive) -> Moments:
    """Where a forecast has no formula for its variance, its central band stands in."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean, variance = _moments(forecast)
        sound = np.isfinite(mean + variance)
    return Moments(np.where(sound, mean, np.nan), np.where(sound, variance, np.nan))


def _moments(forecast: Predictive) -> tuple[Array, Array]:
    if isinstance(forecast, Conditional):
        return forecast.mean(), forecast.family.variance(forecast.eta, forecast.dispersion)
    if isinstance(forecast, Blurred):
        family, eta = forecast.family, np.minimum(forecast.eta, forecast.ceiling)
        slope = family.mean(eta + 0.5, forecast.dispersion) - family.mean(eta - 0.5, forecast.dispersion)
        return forecast.mean(), family.variance(eta, forecast.dispersion) + (slope * forecast.spread) ** 2
    if isinstance(forecast, Simulated) and isinstance(forecast.given_path, Conditional) and forecast.discrete:
        means, variances = map(_tamed, _moments(forecast.given_path))
        return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
    if isinstance(forecast, Simulated):
        paths = _tamed(forecast.paths)
        exact = isinstance(forecast.given_path, Conditional)
        return forecast.mean() if exact else paths.mean(axis=0), paths.var(axis=0)
    low, high = forecast.quantiles(special.ndtr([-1, 1]).tolist())
    return forecast.mean(), ((high - low) / 2) ** 2


def _tamed(paths: Array) -> Array:
    """With the outermost paths drawn in, since one that ran away would swamp the average."""
    return np.clip(paths, *np.quantile(paths, [1 - _KEPT_PATHS, _KEPT_PATHS], axis=0))
