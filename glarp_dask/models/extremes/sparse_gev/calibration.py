"""Calibration of forecasts whose real errors are not the model's: wider in a flood, or after large errors.

As for weather ensembles, each series' forecast is refitted to the training errors. It stays a GEV around a
Gaussian location, but both spreads are multiplied by exp(a · level + b · roughness). The mean moves with the
level, with the recent errors, and towards a forecast from the readings themselves.
Everything here is standardised, and (time, series).
"""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.models.extremes.sparse_gev.expectation import Noise

TERMS = (
    *("log_sigma", "log_tau", "xi", "by_level", "by_roughness", "by_discounted", "usual_variance"),
    *("offset", "mean_by_level", "by_drift"),  # which the earliest stores lack
)
_MEMORY = 0.95
_USUAL_SIZE = 0.75  # of an error, in standard deviations


class Outlook(NamedTuple):
    """The model's own forecast of the hidden value, and what may call for changing it."""

    mean: Array
    variance: Array
    roughness: Array  # the log of the recent errors' relative size
    discounted: Array  # how much higher the mean would be if it were forecast from the readings alone
    drift: Array  # the mean of the recent errors


def roughness(errors: Array, variance: Array, ahead: int) -> Array:
    """From the errors before each row, and then fading over `ahead` further rows."""
    excess = np.nan_to_num(np.abs(errors) / np.sqrt(variance) / _USUAL_SIZE - 1)
    return np.log(np.maximum(1 + _fading_mean(np.pad(excess, ((0, ahead), (0, 0)))), 0.05))


def drift(errors: Array, ahead: int) -> Array:
    """The mean of the errors before each row, which then fades over `ahead` further rows."""
    return _fading_mean(np.pad(np.nan_to_num(errors), ((0, ahead), (0, 0))))


def calibrated(terms: Array, outlook: Outlook, noise: Noise) -> tuple[Array, Array, Noise]:
    """The mean and variance of the hidden value, and the noise. `terms` is (term, series), or NaN."""
    log_sigma, log_tau, xi, by_level, by_roughness, by_discounted, usual, offset, mean_by_level, by_drift = (
        terms
    )
    factor = np.exp(by_level * level_of(outlook) + by_roughness * outlook.roughness)
    # Gaps and far horizons add their uncertainty on top.
    variance = (factor * np.exp(log_tau)) ** 2 + np.maximum(outlook.variance - usual, 0)
    shift = offset + mean_by_level * level_of(outlook) + by_drift * outlook.drift
    new = outlook.mean + by_discounted * outlook.discounted + shift, variance, factor * np.exp(log_sigma), xi
    kept = np.isnan(usual)
    mean, variance, scale, xi = (
        np.where(kept, *pair) for pair in zip((*outlook[:2], *noise), new, strict=True)
    )
    return mean, variance, Noise(scale, xi)


def level_of(outlook: Outlook) -> Array:
    """It grows slowly beyond the usual range, so that a record does not blow the forecast up."""
    return np.arcsinh(outlook.mean)


@kernel()
def _fading_mean(values: Array) -> Array:
    """An exponentially weighted mean of the earlier rows, from 0."""
    means = np.zeros(values.shape)
    for t in range(1, len(values)):
        for i, value in enumerate(values[t - 1]):
            means[t, i] = _MEMORY * means[t - 1, i] + (1 - _MEMORY) * value
    return means
