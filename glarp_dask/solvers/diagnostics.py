"""Tests for a unit root and for a season, on every column of (time, series) values."""

import numpy as np
from scipy import fft

from glarp_dask._typing import Array
from glarp_dask.solvers.autocovariance import lag_grams, moments
from glarp_dask.solvers.quasi_newton import inverse_where_definite

_LONGEST_PERIOD = 2100
_FALSE_SEASONS = 1e-3  # the chance of finding one in white noise, over all periods
_NEIGHBOURS = 21  # frequencies that give the background of a peak
_LINE = 30.0  # a peak this many times its background is about as rare


def dickey_fuller(values: Array, first: Array, lags: int) -> Array:
    """The augmented Dickey-Fuller statistic with a constant and `lags` lagged differences.

    That regression is an AR(lags + 1) in other coordinates, and the statistic is the t value of Σ ar − 1.
    """
    origin = np.nan_to_num(moments(values, first, 0).mean)
    gram = lag_grams(np.array(values.T, float, order="C"), origin, first, lags + 1)
    inverse = inverse_where_definite(gram[:, 1:, 1:])
    solution = np.einsum("sij,sj->si", inverse, gram[:, 1:, 0])
    squares, freedom = gram[:, 0, 0] - (solution * gram[:, 1:, 0]).sum(axis=1), gram[:, -1, -1] - lags - 2
    spread = squares / np.where(freedom > 0, freedom, np.nan) * inverse[:, :-1, :-1].sum(axis=(1, 2))
    return (solution[:, :-1].sum(axis=1) - 1) / np.sqrt(np.where(spread > 0, spread, np.nan))


def seasonal_period(values: Array) -> Array:
    """The period whose phases differ most clearly in their means, or 0 if none does. For one segment.

    The series is first whitened by an AR(1). For white noise with autocorrelations r, the sum of squares
    between the s phases is s · (1 + 2 Σ_j r_{js}) ~ χ²(s − 1), so that one FFT tests every period. A smooth season
    is lost among so many degrees of freedom, and is looked for as a line in the spectrum.
    """
    from scipy.special import ndtri

    periods = np.arange(2, min(len(values) // 3, _LONGEST_PERIOD) + 1)
    if not len(periods):
        return np.zeros(values.shape[1], int)
    first, known = np.arange(len(values)) == 0, np.isfinite(values)
    _, mean, (variance, lagged) = moments(values, first, 1)
    centred = np.where(known, values - mean, np.nan)
    white = centred[1:] - lagged / np.where(variance > 0, variance, np.inf) * centred[:-1]
    _, level, (spread,) = moments(white, first[:-1], 0)
    # Two spikes make a perfect echo, so large values are cut down, and a period needs many that are not zero.
    white = np.clip(np.nan_to_num(white - level), -3 * np.sqrt(spread), 3 * np.sqrt(spread))
    white -= white.mean(axis=0)
    size = 2 * fft.next_fast_len(2 * len(white), real=True)
    power = np.abs(fft.rfft(white, size, axis=0)) ** 2
    sums = fft.irfft(power[::2], size // 2, axis=0)[: len(white)]
    correlations = sums / np.where(sums[0] > 0, sums[0], np.inf)
    between = np.array([period * (1 + 2 * correlations[period::period].sum(axis=0)) for period in periods])
    freedom = (periods - 1.0)[:, None]
    scores = (np.cbrt(between / freedom) - 1 + 2 / (9 * freedom)) * np.sqrt(4.5 * freedom)  # Wilson-Hilferty
    longest = np.count_nonzero(known & (values != 0), axis=0) // 3
    scores[periods[:, None] > longest] = 0
    clear = scores.max(axis=0) > -ndtri(_FALSE_SEASONS / len(periods))
    # The cube root flatters multiples of a strong period, so the choice among clear ones goes by likelihood.
    gains = np.where(scores > 0, between - freedom * (1 + np.log(np.maximum(between / freedom, 1))), -np.inf)
    line = _spectral_line(power, size)
    return np.where(clear, periods[gains.argmax(axis=0)], line * (line <= longest))


def _spectral_line(power: Array, size: int) -> Array:
    """The period of a peak far above its neighbours in a fourfold padded periodogram, or 0."""
    from scipy.ndimage import uniform_filter1d

    logs = np.log(power[4:] + 1e-300)
    excess = (logs - uniform_filter1d(logs, 4 * _NEIGHBOURS, axis=0) - np.euler_gamma)[
        12:
    ]  # 4 cycles or more
    if not len(excess):
        return np.zeros(power.shape[1], int)
    return np.where(
        excess.max(axis=0) > np.log(_LINE), np.rint(size / (16 + excess.argmax(axis=0))), 0
    ).astype(int)
