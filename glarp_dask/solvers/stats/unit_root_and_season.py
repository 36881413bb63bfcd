"""Tests for a unit root and for a season, on every column of (time, series) values."""

import numpy as np
from scipy import fft

from glarp_dask._core.types import Array
from glarp_dask.solvers.stats.autocovariance import lag_grams, moments
from glarp_dask.solvers.stats.quasi_newton import inverse_where_definite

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

    The series is whitened by an AR(1). A doubtful period must also stand out from the smoothed spectrum.
    A smooth season is lost among the many phases, and is looked for as a line in the spectrum.
    """
    from scipy.special import ndtri

    periods = np.arange(2, min(len(values) // 3, _LONGEST_PERIOD) + 1)
    if len(periods) < 2:
        return np.zeros(values.shape[1], int)
    first, known = np.arange(len(values)) == 0, np.isfinite(values)
    _, mean, (variance, lagged) = moments(values, first, 1)
    centred = np.where(known, values - mean, np.nan)
    white = centred[1:] - lagged / np.where(variance > 0, variance, np.inf) * centred[:-1]
    _, level, (spread,) = moments(white, first[:-1], 0)
    # Two spikes alone would look periodic, so clip large values and require many non-zero ones.
    white = np.clip(np.nan_to_num(white - level), -3 * np.sqrt(spread), 3 * np.sqrt(spread))
    longest = np.count_nonzero(known & (values != 0), axis=0) // 3
    power = np.abs(fft.rfft(white - white.mean(axis=0), 4 * fft.next_fast_len(len(white)), axis=0)) ** 2
    ratios = _above_background(power)

    scores = _phase_scores(power, periods, len(white)) * (periods[:, None] <= longest)
    best, columns = scores.argmax(axis=0), np.arange(values.shape[1])
    score, threshold = scores[best, columns], -ndtri(_FALSE_SEASONS / len(periods))
    confirmed = _phase_scores(ratios, periods, len(white))[best, columns] > 0.75 * threshold
    line = _spectral_line(ratios)
    return np.where(score > np.where(confirmed, 1, 2) * threshold, periods[best], line * (line <= longest))


def _phase_scores(power: Array, periods: Array, n_steps: int) -> Array:
    """(period, series): about standard normal for white noise, from its fourfold padded periodogram.

    With autocorrelations r, the squares between s phases sum to s · (1 + 2 Σ_j r_{js}) ~ χ²(s − 1), so that
    one FFT tests every period. The score is the signed root of that distribution's deviance.
    """
    sums = fft.irfft(power[::2], axis=0)[:n_steps]
    correlations = sums / np.where(sums[0] > 0, sums[0], np.inf)
    between = np.array([period * (1 + 2 * correlations[period::period].sum(axis=0)) for period in periods])
    freedom = (periods - 1.0)[:, None]
    ratio = np.maximum(between / freedom, 1)
    return np.sqrt(freedom * np.maximum(ratio - 1 - np.log(ratio), 0))


def _above_background(power: Array) -> Array:
    """A fourfold padded periodogram over the geometric mean of its neighbours, without the nearest two."""
    from scipy.ndimage import uniform_filter1d

    logs = np.log(np.r_[power[8:4:-1], power[4:]] + 1e-12 * power.max(axis=0) + 1e-300)  # the mean is gone
    wide, near = (count * uniform_filter1d(logs, 4 * count + 1, axis=0) for count in (_NEIGHBOURS, 3))
    return power * np.exp((near - wide) / (_NEIGHBOURS - 3) - np.euler_gamma)


def _spectral_line(ratios: Array) -> Array:
    """The period of a peak that stands far above its background and has at least 4 cycles, or 0."""
    if len(ratios) < 20:
        return np.zeros(ratios.shape[1], int)
    around = 16 + ratios[16:-2].argmax(axis=0) + np.arange(-2, 3)[:, None]
    heights = np.take_along_axis(ratios, around, axis=0) + 1e-100
    period = 2 * (len(ratios) - 1) / np.average(around, axis=0, weights=heights**2)
    return np.where(heights[2] > _LINE, np.rint(period), 0).astype(int)
