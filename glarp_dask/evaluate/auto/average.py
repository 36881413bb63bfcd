"""The weighted average of several forecasts, and the signs of how far to trust its spread."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.evaluate.auto.moments import Moments
from glarp_dask.families import FAMILIES
from glarp_dask.solvers.stats.exponential_smoothing import smoothed

_LEAST_COUNT = 1e-6
_EXCESS_LIMITS = (1e-4, 20.0)
_PANEL_DECAYS, _SERIES_DECAYS = (0.5, 0.9), (0.7, 0.97)
_LARGEST_SURPRISE = 6.0
N_SURPRISES = len(_PANEL_DECAYS) + len(_SERIES_DECAYS)


class Average(NamedTuple):
    """Three arrays of one shape, which ends in the series."""

    mean: Array
    excess: Array
    """The variance; for counts, 1/size of a negative binomial."""
    disagreement: Array
    """The variance of the members' means."""

    def variance(self, counts: bool) -> Array:
        return self.mean + self.excess * self.mean**2 if counts else self.excess

    def telling(self, counts: bool) -> Array:
        """The share of the variance that the excess governs. A small count says little about it."""
        return 1 - self.mean / self.variance(counts) if counts else 1 + 0 * self.mean


def average(forecasts: Moments, weights: Array, counts: bool) -> Average:
    """The mean of the members' means, and the square of the mean root of their excesses.

    Members lie along the first axis, and `weights` broadcasts against them. Where some have no forecast
    the others share their weight, and members without weight stand in if all of those fail.
    For counts the first member has half the say in the excess, since a Poisson member has none to offer.
    """
    means, excess = mean_and_excess(forecasts, counts)
    weights = member_shares(means, weights)

    def mean_of(values: Array) -> Array:
        return (weights * np.nan_to_num(values)).sum(axis=0)

    mean = mean_of(means)
    root = mean_of(np.sqrt(excess))
    if counts:
        root = (root + np.where(np.isnan(excess[0]), root, np.sqrt(excess[0]))) / 2
    return Average(mean, root**2, mean_of((means - mean) ** 2))


def member_shares(means: Array, weights: Array) -> Array:
    """The `weights` of the members that have `means`, scaled to sum to 1 along the first axis."""
    weights = np.where(np.isnan(means), 0, weights)
    weights = np.where(weights.any(axis=0), weights, np.isfinite(means))
    with np.errstate(invalid="ignore"):
        return weights / weights.sum(axis=0)


def mean_and_excess(forecast: Moments, counts: bool) -> tuple[Array, Array]:
    """As in an `Average`, and within the limits of what a distribution can have."""
    if not counts:
        return forecast.mean, np.maximum(forecast.variance, 1e-200)
    mean = np.maximum(forecast.mean, _LEAST_COUNT)
    return mean, np.clip((forecast.variance - mean) / mean**2, *_EXCESS_LIMITS)


def surprises(forecast: Average, observed: Array, first: Array, counts: bool) -> Array:
    """(sign, time, series): after each row, the log of the recent errors' size over their expected size.

    `forecast` holds one-step forecasts of `observed` (time, series), and `first` marks where segments
    start. The signs are for the whole panel and for the series itself, each at a short and a long memory.
    """
    if counts:
        mean, size = forecast.mean, 1 / forecast.excess
        chance = np.exp(FAMILIES["negative_binomial"].log_density(np.floor(mean), np.log(mean), size))
        expected = 2 * mean * (1 + np.floor(mean) / size) * chance
    else:
        expected = np.sqrt(2 / np.pi * forecast.excess)
    ratio = np.minimum(np.abs(observed - forecast.mean) / expected, _LARGEST_SURPRISE)
    weight = np.where(np.isnan(ratio), 0, forecast.telling(counts))
    cells = np.array([weight * np.nan_to_num(ratio), weight])

    def recent(pair: Array, decay: float) -> Array:
        """Half a cell with errors as expected is added, which is all there is at the start."""
        start = np.zeros(pair.shape[2])
        total, evidence = (smoothed(each, first, start, start + decay)[1:] / (1 - decay) for each in pair)
        return np.broadcast_to(np.log((total + 0.5) / (evidence + 0.5)), observed.shape)

    panel = cells.sum(axis=2, keepdims=True)
    return np.array([recent(panel, d) for d in _PANEL_DECAYS] + [recent(cells, d) for d in _SERIES_DECAYS])
