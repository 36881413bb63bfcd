"""Forecasts of ARIMA processes with known parameters, averaged over any posterior draws of them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.arma.filters import predictions
from glarp_dask.solvers.arma.polynomials import continued, product


class Ending(NamedTuple):
    """The state at the end of the data, from which forecasts start.

    `upcoming` (series, draw, step) holds the next few forecasts, less the trend; later ones follow from the
    AR part. Their variance depends only on the `gaps` (series, time) in the last rows.
    """

    upcoming: Array
    gaps: Array


class Process(NamedTuple):
    """`ar` and `ma` are (series, draw, lag), `delta` is (series, lag) and the others are (series, draw)."""

    ar: Array
    ma: Array
    delta: Array
    mean: Array
    slope: Array
    variance: Array

    def of_series(self, series: Array | slice) -> "Process":
        return Process(*(part[series] for part in self))

    def one_step(self, values: Array, first: Array, ticks: Array) -> tuple[Array, Array]:
        """The mean and variance (time, series) of each value, given those before it in its segment."""

        def given(draw: int) -> tuple[Array, Array]:
            trend = self._trend(draw, ticks)
            means, variances = self._filtered(draw, (values.T - trend)[:, None], first, len(first))
            return means[:, 0] + trend, np.where(first, np.nan, variances)

        return _pooled(map(given, self._draws))

    def ending(self, values: Array, first: Array, ticks: Array) -> Ending:
        """The state after the (time, series) `values`."""
        start = np.flatnonzero(first)[-1]
        values, ticks, memory = values[start:], ticks[start:], self.ar.shape[-1] + self.delta.shape[-1]
        count = max(memory, self.ma.shape[-1], 1)
        gaps = np.isnan(values[-(64 + 8 * count if self.ma.size else 8 + 4 * count) :])
        upcoming = np.empty((*self.mean.shape, count))
        # A pure AR model needs no filter if its last values are known.
        needs_filter: Any = self.ma.any(axis=(1, 2)) | gaps[-count:].any(axis=0) | (len(values) < count)
        filtered = self.of_series(needs_filter)
        for draw in self._draws:
            if not needs_filter.all():
                recent = values[-count:] - self._trend(draw, ticks[-count:]).T
                upcoming[:, draw] = continued(recent, self._recursion(draw), count).T
            if needs_filter.any():
                past = values[:, needs_filter].T - filtered._trend(draw, ticks)
                extended = np.pad(past, ((0, 0), (0, count)), constant_values=np.nan)[:, None]
                means = filtered._filtered(
                    draw, extended, np.zeros(len(ticks) + count, bool), len(ticks) + count
                )[0]
                upcoming[needs_filter, draw] = means[:, 0, -count:]
        return Ending(upcoming, gaps.T)

    def ahead(self, ending: Ending, ticks: Array) -> tuple[Array, Array]:
        """The mean and variance (time, series) at the `ticks` that follow."""
        blank = np.full((len(self.mean), 1, len(ticks)), np.nan)
        return _pooled(
            (self._expected(draw, ending, ticks), self._after(draw, ending, blank)[1]) for draw in self._draws
        )

    def along_paths(self, ending: Ending, ticks: Array, noise: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of each step given its path, which standard `noise` drives.

        All three are (path, time, series). The paths take the draws in turn.
        """
        means, spreads = np.empty((2, *noise.shape))
        for draw in self._draws:
            own = slice(draw, None, len(self._draws))
            if len(noise[own]):
                drift, variances = self._after(draw, ending, noise[own].transpose(2, 0, 1))
                drift = drift * np.sqrt(self.variance[:, draw, None, None])
                means[own] = (drift + self._expected(draw, ending, ticks)[:, None]).transpose(1, 2, 0)
                spreads[own] = np.sqrt(variances.T)
        return means + 0 * spreads, spreads

    @property
    def _draws(self) -> range:
        return range(self.mean.shape[1])

    def _trend(self, draw: int, ticks: Array) -> Array:
        return self.mean[:, draw, None] + self.slope[:, draw, None] * ticks

    def _recursion(self, draw: int) -> Array:
        return product(self.ar[:, draw], self.delta)

    def _expected(self, draw: int, ending: Ending, ticks: Array) -> Array:
        known = ending.upcoming[:, draw].T
        later = continued(known, self._recursion(draw), max(len(ticks) - len(known), 0))
        return np.concatenate([known, later])[: len(ticks)].T + self._trend(draw, ticks)

    def _after(self, draw: int, ending: Ending, noise: Array) -> tuple[Array, Array]:
        """Filter zeros with the gaps of the past, and then `noise` (series, column, time)."""
        n_past = ending.gaps.shape[1]
        past = np.repeat(np.where(ending.gaps, np.nan, 0)[:, None], noise.shape[1], axis=1)
        columns = np.concatenate([past, noise], axis=-1)
        means, variances = self._filtered(draw, columns, np.zeros(columns.shape[-1], bool), n_past)
        return means[..., n_past:], variances[:, n_past:]

    def _filtered(self, draw: int, columns: Array, first: Array, n_given: int) -> tuple[Array, Array]:
        values, ar, ma, delta = (
            np.array(part, float, order="C")
            for part in (columns, self.ar[:, draw], self.ma[:, draw], self.delta)
        )
        means, variances = predictions(values, first, np.nan_to_num(ar), np.nan_to_num(ma), delta, n_given)
        return means, np.where(np.isinf(variances), np.nan, variances) * self.variance[:, draw, None]


def _pooled(each: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The mean and variance of an equal mixture, from (series, time) to (time, series)."""
    mean = variance = np.zeros(())
    for count, (own_mean, own_variance) in enumerate(each, 1):
        shift = (own_mean - mean) / count
        variance = variance + (own_variance - variance) / count + (shift**2 * (count - 1) if count > 1 else 0)
        mean = mean + shift
    return np.where(np.isnan(variance), np.nan, mean).T, variance.T
