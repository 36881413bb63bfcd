"""The simple forecasts that a backtest scores beside the models."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.series import segment_slices
from glarp_dask.data.time.cycles import cycle_lengths, open_share
from glarp_dask.data.time.patterns import Weekly, pattern_of
from glarp_dask.engine.svd import block_svd
from glarp_dask.evaluate.folds import Fold
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional
from glarp_dask.models.lds.baselines import across_runs, follow_level
from glarp_dask.models.lds.spectrum import above_noise

LAST_VALUE = "last value"

_COMPONENTS = "SVD + VAR"
_STEPS_PER_COMPONENT = 10
_MOST_COMPONENTS = 150
_SERIES_PER_BLOCK = 4096


class Repetition(NamedTuple):
    """The last value, or the value one season ago."""

    period: int

    def forecast(self, data: xr.DataArray, fold: Fold, horizon: int) -> Conditional:
        return seasonal_naive(data, fold, horizon, self.period)


class ComponentVAR(NamedTuple):
    """SVD + VAR: a least-squares autoregression of the leading principal components."""

    components: int | None
    """None takes those above the noise, and at most one for every ten steps and every two series."""

    def forecast(self, data: xr.DataArray, fold: Fold, horizon: int) -> Conditional:
        """x̂_{t+h} = m + (x_t − m) V Aʰ V′, for the rows (origin · horizon, series).

        V is (series, component), and m is the level of the run as far as it is known at t. The band is
        Gaussian, with the root mean square of the same errors within the runs of training. Components fit
        their own steps far better than new ones, so those errors are of the last fifth, left out of a fit.
        """
        centred, means = _centred_runs(data[fold.training])
        age = ages(data[fold.training])
        if (self.components or 0) > (limit := min(data.shape[1], len(centred) - 2)):
            raise InputError(f"`components` is {self.components:,}, but these data allow at most {limit:,}.")
        axes, transition = _fit_components(centred, age, self.components)
        within = np.nan_to_num(pd.DataFrame(centred).var(ddof=0).to_numpy())
        level, uncertainty, last = _at_origins(data, fold, *across_runs(means), within)
        state, mean = _project(last - level, axes), np.empty((len(level), horizon, data.shape[1]))
        for step in range(horizon):
            state = state @ transition
            mean[:, step] = level + state @ axes.T
        variance = _held_out_errors(centred, age, axes.shape[1], horizon) + uncertainty[:, None]
        return _gaussian(mean, np.sqrt(variance))


Baseline = Repetition | ComponentVAR


def is_baseline(name: str) -> bool:
    return name in (LAST_VALUE, _COMPONENTS) or name.startswith("seasonal (")


def choose_baselines(data: xr.DataArray, season: int | None, components: int | None) -> dict[str, Baseline]:
    """By name: the last value, the last season if there is one, and SVD + VAR for scans or on request."""
    chosen: dict[str, Baseline] = {LAST_VALUE: Repetition(1)}
    if season:
        chosen[f"seasonal ({season})"] = Repetition(season)
    if components or (components is None and "geometry" in data.attrs):
        chosen[_COMPONENTS] = ComponentVAR(components)
    return chosen


def changes(data: xr.DataArray, distance: int) -> pd.DataFrame:
    """(time, series) x_t − x_{t − distance}, for the rows where both lie in one segment."""
    return pd.DataFrame(np.asarray(data, dtype=float)).diff(distance)[ages(data) >= distance]


def usual_season(data: xr.DataArray, n_trained: int) -> int | None:
    """In steps, the shortest of day, week and year that has several steps and was seen twice."""
    lengths, pattern = cycle_lengths(data), pattern_of(data.attrs.get("step"))
    if isinstance(pattern, Weekly) and lengths["day"] != len(pattern.times_of_day):
        del lengths["day"]  # the days differ in their hours, so only the week repeats
    periods = (round(length * open_share(name, data)) for name, length in lengths.items())
    return next((period for period in periods if 2 <= period <= n_trained / 2), None)


def seasonal_naive(data: xr.DataArray, fold: Fold, horizon: int, period: int) -> Conditional:
    """x̂_t = the last known value a whole number of periods back, for the rows (origin · horizon, series).

    The band is Gaussian, with the root mean square of the same errors within the segments of training.
    """
    values = np.asarray(data, dtype=float)
    known = pd.DataFrame(values).groupby(np.arange(len(values)) % period).ffill().to_numpy()
    steps = np.arange(horizon)
    distances = period * (steps // period + 1)
    rows = fold.origins[:, None] + steps - distances
    mean = np.where(rows[..., None] >= 0, known[np.maximum(rows, 0)], np.nan)
    spreads = {
        distance: np.sqrt((changes(data[fold.training], distance) ** 2).mean())
        for distance in set(distances.tolist())
    }
    return _gaussian(mean, np.array([spreads[distance] for distance in distances.tolist()]))


def _gaussian(mean: Array, spread: Array) -> Conditional:
    """From (origin, horizon, series) means, and spreads that broadcast against them."""
    spread = np.broadcast_to(np.maximum(spread, 1e-12), mean.shape)
    return Conditional(FAMILIES["gaussian"], *(each.reshape(-1, mean.shape[-1]) for each in (mean, spread)))


def _fit_components(centred: Array, age: Array, count: int | None) -> tuple[Array, Array]:
    """V (series, component), the right singular vectors, and the transition A between their scores."""
    n_steps, n_series = centred.shape
    most = max(1, min(n_series // 2, n_steps // _STEPS_PER_COMPONENT, _MOST_COMPONENTS))
    blocks = np.array_split(centred, -(-n_series // _SERIES_PER_BLOCK), axis=1)
    svd = block_svd(np.nan_to_num, blocks, n_rows=n_steps, rank=count or most)
    if count is None:
        total = float(np.nansum(centred**2))
        count = above_noise(svd.values**2, total, n_steps, n_series, equal_noise=True)
    axes = svd.right[:, :count]
    scores, follows = _project(centred, axes), np.flatnonzero(age > 0)
    return axes, np.linalg.lstsq(scores[follows - 1], scores[follows])[0]


def _held_out_errors(centred: Array, age: Array, count: int, horizon: int) -> Array:
    """(horizon, series) mean squared errors of the last fifth; of all steps for a series that it lacks."""
    n_fitted = len(centred) * 4 // 5
    axes, transition = _fit_components(centred[:n_fitted], age[:n_fitted], count)
    scores, squares = _project(centred, axes), []
    for distance in range(1, horizon + 1):
        scores, rows = scores @ transition, np.flatnonzero(age >= distance)
        errors = pd.DataFrame((centred[rows] - scores[rows - distance] @ axes.T) ** 2)
        squares.append(errors[rows >= n_fitted].mean().fillna(errors.mean()))
    return np.array(squares)


def _project(centred: Array, axes: Array) -> Array:
    """(time, component). A gap counts as a value at its series' level."""
    return np.nan_to_num(centred) @ axes


def _centred_runs(data: xr.DataArray) -> tuple[Array, Array]:
    """The (time, series) values less the mean of their run, and those means, (run, series)."""
    centred, means = np.array(data, dtype=float), []
    for run in segment_slices(data):
        means.append(pd.DataFrame(centred[run]).mean().to_numpy())
        centred[run] -= means[-1]
    return centred, np.array(means)


def _at_origins(data: xr.DataArray, fold: Fold, prior: Array, between: Array, within: Array) -> Array:
    """(3, origin, series): the mean and variance of the run's level, and the run's last values so far."""
    known = np.full((3, len(fold.origins), data.shape[1]), np.nan)
    for run in segment_slices(data):
        inside = np.flatnonzero((run.start <= fold.origins) & (fold.origins < run.stop))
        if not len(inside):
            continue
        values, seen = data.values[run], fold.origins[inside] - run.start
        for start in range(0, data.shape[1], _SERIES_PER_BLOCK):
            block = slice(start, start + _SERIES_PER_BLOCK)
            level = follow_level(values[:, block], prior[block], between[block], within[block])
            known[:2, inside, block] = level.mean[seen], level.variance[seen]
        known[2, inside[seen > 0]] = values[seen[seen > 0] - 1]
    return known
