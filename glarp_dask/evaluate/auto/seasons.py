"""Seasonal patterns in which each series borrows from the panel's, by empirical Bayes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.time.clock import wall_clock
from glarp_dask.data.time.cycles import cycle_lengths, open_share
from glarp_dask.models.glarp.covariates import seasons

Periods = Sequence[tuple[str | int, float]]
"""The name of each season and its length in steps, shortest first."""

_MONTHS = 12
_SHIFTS = (0, 5, 8, 15, 18)  # months by which the working days are nearly unrelated to themselves
_MOST_HARMONICS = 12
_FEWEST_CYCLES = 2
_STRENGTHS = np.array([0.01, 0.1, 0.3, 1, 3, 10, 30])
_EM_ROUNDS = 30


def seasonal_basis(periods: Periods, times: pd.Index, clock: xr.DataArray) -> Array:
    """(time, term), complex: the working days, then the harmonics of each period."""
    return np.hstack([_working_days(times, clock), *(_waves(*each, times, clock) for each in periods)])


def seasonal_amplitudes(values: Array, periods: Periods, data: xr.DataArray) -> Array:
    """(term, series): the complex c for which Re(`seasonal_basis` · c) is the pattern of `values`."""
    days = _working_days(data.indexes["time"], data)
    by_day = np.zeros((days.shape[1], values.shape[1]))
    harmonics, rest = _harmonics(values, periods, data)
    if by_day.size and len(values) >= _FEWEST_CYCLES * _MONTHS:
        departures = _departures(rest, _MONTHS)
        information = (days.T**2 @ np.isfinite(departures)) + 1e-9
        own, *decoys = (np.roll(days, shift).T @ np.nan_to_num(departures) / information for shift in _SHIFTS)
        noise = mean_of_known(departures**2) / information
        by_day = _shrunk(own, np.where(noise > 0, noise, np.inf), np.array(decoys))
        harmonics = _harmonics(values - days @ by_day, periods, data)[0]
    return np.vstack([by_day, *harmonics])


def _waves(period: str | int, length: float, times: pd.Index, clock: xr.DataArray) -> Array:
    """(time, harmonic): exp(2πi h t / length), for a season that is `length` steps long."""
    cosine, *sine = seasons((period,), 1, times, clock).values()
    first = cosine + 1j * (sine[0] if sine else 0)
    return first[:, None] ** np.arange(1, min(int(length / 2 + 1e-6), _MOST_HARMONICS) + 1)


def _working_days(times: pd.Index, clock: xr.DataArray) -> Array:
    """(time, 1) for monthly data, else (time, 0): the weekdays in each month, beyond five sevenths of it.

    This is the trading-day term of official statistics: monthly totals follow the days of business.
    """
    year = cycle_lengths(clock)["year"]
    if not isinstance(times, pd.DatetimeIndex) or not np.isclose(year, _MONTHS, rtol=1e-3):
        return np.zeros((len(times), 0))
    months = wall_clock(times).to_numpy().astype("datetime64[M]")
    starts, ends = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")
    return (np.busday_count(starts, ends) - 5 / 7 * (ends - starts).astype(int))[:, None]


def _harmonics(values: Array, periods: Periods, data: xr.DataArray) -> tuple[list[Array], Array]:
    """Each period's amplitudes, fitted to what the shorter ones leave, and what all of them leave."""
    parts = []
    for period, length in periods:
        basis = _waves(period, length, data.indexes["time"], data)
        amplitudes = np.zeros((basis.shape[1], values.shape[1]))
        share = open_share(period, data)
        if len(values) >= _FEWEST_CYCLES * (width := round(length * share)):
            amplitudes = _shrunk(*_measured(_departures(values, width), basis, length))
        if period == "week":  # its waves span seven days, but were measured on the open ones alone
            amplitudes = amplitudes * share
        parts.append(amplitudes)
        values = values - (basis @ amplitudes).real
    return parts, values


def _departures(values: Array, width: int) -> Array:
    """From the centred moving average, whose window stays whole at both ends."""
    level = pd.DataFrame(values).rolling(width, min_periods=1).mean().to_numpy()
    return values - level[np.clip(np.arange(len(values)) + width // 2, width - 1, len(values) - 1)]


def _measured(departures: Array, basis: Array, length: float) -> tuple[Array, Array, Array]:
    """Each series' own amplitudes (harmonic, series), the variance of their errors, and the decoys.

    Decoys (decoy, harmonic, series) are amplitudes at the frequencies on either side, where there is noise
    but no season. Their power gives the variance.
    """
    n_steps, n_known = len(departures), np.isfinite(departures).sum(axis=0)
    centred = np.nan_to_num(departures - mean_of_known(departures))
    # A harmonic of two steps is its own mirror image, so it is not counted twice.
    mirrored = np.where(np.isclose(2 * np.arange(1, basis.shape[1] + 1), length), 1, 2)[:, None]

    def project(values: Array, offset: int) -> Array:
        detuned = basis * np.exp(2j * np.pi * offset * np.arange(n_steps) / n_steps)[:, None]
        return mirrored * (detuned.conj().T @ values) / np.maximum(n_known, 1)

    amplitudes = project(centred, 0)
    rest = np.where(np.isnan(departures), 0, centred - (basis @ amplitudes).real)
    offsets = (-2, -1, 1, 2) if n_steps >= 4 * length else (-1, 1)
    decoys = np.array([project(rest, offset) for offset in offsets])
    power = np.mean(np.abs(decoys) ** 2, axis=0)
    # A few frequencies give a rough figure, so it is averaged with a product of row and column effects.
    level = power.mean(axis=0)
    profile = np.nan_to_num(mean_of_known((power / np.where(level > 0, level, np.nan)).T))
    noise = (power + profile[:, None] * level) / 2
    return amplitudes, np.where((noise > 0) & (n_known >= length), noise, np.inf), decoys


def _shrunk(amplitudes: Array, noise: Array, decoys: Array) -> Array:
    """The posterior mean of c_hs ~ N(panel_h, strength_s · spread_h), given `amplitudes` ~ N(c, `noise`).

    The panel's pattern is itself shrunk toward zero. The prior on a series' strength is learnt by EM.
    """
    if not (usable := np.isfinite(noise).all(axis=0)).any():
        return np.zeros_like(amplitudes)
    own, noise = amplitudes[:, usable], noise[:, usable]
    typical = np.median(noise, axis=1, keepdims=True)
    weights = 1 / (noise + typical)
    weights /= weights.sum(axis=1, keepdims=True)
    panel = (weights * own).sum(axis=1, keepdims=True)
    # Noise that the series share does not average out, and it shows in the panel's decoys.
    shared_noise = np.mean(np.abs((weights * decoys[..., usable]).sum(axis=2, keepdims=True)) ** 2, axis=0)
    panel_noise = np.maximum((weights**2 * noise).sum(axis=1, keepdims=True), shared_noise)
    panel *= 1 - panel_noise / np.maximum(np.abs(panel) ** 2, panel_noise)

    squares = np.abs(own - panel) ** 2
    spread = np.maximum((weights * (squares - noise)).sum(axis=1, keepdims=True), 0.01 * typical)
    signal = _STRENGTHS[:, None, None] * spread
    log_likelihood = -(np.log(signal + noise) + squares / (signal + noise)).sum(axis=1)
    prior = np.ones((len(_STRENGTHS), 1))
    for _ in range(_EM_ROUNDS):
        posterior = special.softmax(log_likelihood + np.log(prior), axis=0)
        prior = posterior.sum(axis=1, keepdims=True) + 0.5
    kept = (posterior[:, None] * signal / (signal + noise)).sum(axis=0)
    shrunk = np.zeros_like(amplitudes)
    shrunk[:, usable] = panel + kept * (own - panel)
    return shrunk
