"""Calibration of forecasts whose real errors are not the model's: wider in a flood, or after large errors.

As for weather ensembles, each series' forecast is refitted to its own training errors by maximum likelihood.
It stays a GEV around a Gaussian location, but both spreads are multiplied by exp(a · level + b · roughness),
and the mean takes back a share of what the filter had discounted as noise.
A series keeps the model's own forecast unless this lowers the BIC.
Everything here is standardised, and (time, series).
"""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.models.extremes.sparse_gev.expectation import Cells, Noise, centred_reading
from glarp_dask.models.extremes.sparse_gev.scales import HIGHEST, LOWEST

TERMS = ("log_sigma", "log_tau", "xi", "by_level", "by_roughness", "by_discounted", "usual_variance")
_XI = TERMS.index("xi")
_FITTED = len(TERMS) - 1
_MEMORY = 0.95
_USUAL_SIZE = 0.75  # of an error, in standard deviations
_FEWEST_ROWS = 100
_MAX_ITER = 40


class Outlook(NamedTuple):
    """The model's own forecast of the hidden value, and what may call for changing it."""

    mean: Array
    variance: Array
    roughness: Array  # the log of the recent errors' relative size
    discounted: Array  # how much higher the mean would be if the readings had no noise


def roughness(errors: Array, variance: Array, ahead: int) -> Array:
    """From the errors before each row, and then fading over `ahead` further rows."""
    excess = np.nan_to_num(np.abs(errors) / np.sqrt(variance) / _USUAL_SIZE - 1)
    return np.log(np.maximum(1 + _fading_mean(np.pad(excess, ((0, ahead), (0, 0)))), 0.05))


def calibrated(terms: Array, outlook: Outlook, noise: Noise) -> tuple[Array, Array, Noise]:
    """The mean and variance of the hidden value, and the noise. `terms` is (term, series), or NaN."""
    log_sigma, log_tau, xi, by_level, by_roughness, by_discounted, usual = terms
    factor = np.exp(by_level * _level(outlook) + by_roughness * outlook.roughness)
    # Gaps and far horizons add their uncertainty on top.
    variance = (factor * np.exp(log_tau)) ** 2 + np.maximum(outlook.variance - usual, 0)
    new = outlook.mean + by_discounted * outlook.discounted, variance, factor * np.exp(log_sigma), xi
    kept = np.isnan(usual)
    mean, variance, scale, xi = (
        np.where(kept, *pair) for pair in zip((*outlook[:2], *noise), new, strict=True)
    )
    return mean, variance, Noise(scale, xi)


def fit_terms(task: tuple[Cells, Outlook, Noise], known_xi: float | None) -> Array:
    """(term, series), by scoring steps that each series halves when its likelihood falls."""
    cells, outlook, noise = task
    terms = np.full((len(TERMS), len(cells.values)), np.nan)
    counts = np.isfinite(cells.values.T + outlook.mean).sum(axis=0)
    own = _likelihood(terms, cells, outlook, noise)[0]
    usual = np.median(outlook.variance, axis=0)
    terms[:], terms[_XI], terms[-1] = 0, known_xi or 0, usual
    terms[:2] = np.log(usual + 2 * noise.scale**2) / 2 + np.log([[0.6], [0.5]])
    best, step, going = np.full(len(usual), -np.inf), np.zeros(terms.shape), counts >= _FEWEST_ROWS
    price = _FITTED * np.log(np.maximum(counts, 1)) / 2
    for _ in range(_MAX_ITER):
        if not len(at := np.flatnonzero(going)):
            break
        trial = terms[:, at] + step[:, at]
        if known_xi is None:
            trial[_XI] = np.clip(trial[_XI], LOWEST[2], HIGHEST[2])
        part = Outlook(*(each[:, at] for each in outlook)), Noise(*(each[at] for each in noise))
        value, shares = _likelihood(trial, Cells(*(each[at] for each in cells)), *part)
        shares[:, _XI] *= known_xi is None
        gradient = shares.sum(axis=2)
        newton = np.linalg.solve(shares @ shares.transpose(0, 2, 1) + np.eye(_FITTED), gradient[..., None])[
            ..., 0
        ]
        rose, expected_gain = value > best[at], (newton * gradient).sum(axis=1)
        terms[:, at[rose]], best[at[rose]] = trial[:, rose], value[rose]
        newton /= np.maximum(2 * np.abs(newton).max(axis=1, keepdims=True), 1)
        step[:-1, at] = np.where(rose, newton.T, step[:-1, at] / 2)
        hopeful = value + 3 * expected_gain > own[at] + price[at]
        going[at] = np.where(rose, hopeful & (expected_gain > 0.05), np.abs(step[:, at]).max(axis=0) > 1e-3)
    return np.where(best > own + price, terms, np.nan)


def _likelihood(terms: Array, cells: Cells, outlook: Outlook, noise: Noise) -> tuple[Array, Array]:
    """(series) the log likelihood, and each cell's share in its gradient (series, term, time)."""
    mean, variance, noise = calibrated(terms, outlook, noise)
    reading = centred_reading(cells.values.T - mean, variance, noise, cells.censored.T)
    by_log_tau = (variance - np.maximum(outlook.variance - terms[-1], 0)) * (
        reading.slope**2 - reading.curvature
    )
    by_factor = reading.by_log_scale + by_log_tau
    shares = [reading.by_log_scale, by_log_tau, reading.by_xi]
    shares += [by_factor * _level(outlook), by_factor * outlook.roughness, reading.slope * outlook.discounted]
    return reading.log_likelihood.sum(axis=0), np.nan_to_num(shares).transpose(2, 0, 1)


def _level(outlook: Outlook) -> Array:
    return np.arcsinh(outlook.mean)


@kernel()
def _fading_mean(values: Array) -> Array:
    """An exponentially weighted mean of the earlier rows, from 0."""
    means = np.zeros(values.shape)
    for t in range(1, len(values)):
        for i, value in enumerate(values[t - 1]):
            means[t, i] = _MEMORY * means[t - 1, i] + (1 - _MEMORY) * value
    return means
