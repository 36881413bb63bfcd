"""Series that share their differences, and their ARMA likelihood with the trend and variance profiled out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.arma.filters import innovation_sums
from glarp_dask.solvers.arma.polynomials import Orders, differenced
from glarp_dask.solvers.stats.autocovariance import Autocovariances, moments
from glarp_dask.solvers.stats.quasi_newton import inverse_where_definite

_GENERAL, _UNBROKEN, _CONDITIONAL = range(3)


class Profile(NamedTuple):
    """For given weights: the GLS `trend`, (X′V⁻¹X)⁻¹, the residual squares and log |V|."""

    trend: Array
    trend_spread: Array
    squares: Array
    log_determinant: Array
    n: Array

    @property
    def loss(self) -> Array:
        """Minus the log-likelihood of one value, less ½ log 2πe."""
        count = np.maximum(self.n, 1)
        loss = 0.5 * (np.log(self.squares / count) + self.log_determinant / count)
        return np.where(np.isnan(loss), np.inf, loss)


@dataclass(frozen=True)
class Sample:
    """`values` (time, series) follow mean + slope · tick + an ARIMA process with the differences `delta`.

    `terms` says which of the mean and the slope are estimated. `lags` is the longest AR order to be tried.
    """

    values: Array
    first: Array
    ticks: Array
    delta: Array
    terms: tuple[bool, bool]
    lags: int

    @cached_property
    def changes(self) -> Array:
        return differenced(self.values, self.delta, self.first)

    @cached_property
    def moments(self) -> Autocovariances:
        return moments(self.changes, self.first, self.lags)

    @cached_property
    def moments_about_zero(self) -> Autocovariances:
        return moments(self.changes, self.first, self.lags, centre=False)

    @cached_property
    def changes_by_series(self) -> Array:
        return np.ascontiguousarray(self.changes.T, dtype=float)

    def with_all_terms(self, trend: Array) -> Array:
        """(..., 2): the mean and the slope, zero where they are not estimated."""
        both = np.zeros((*trend.shape[:-1], 2))
        both[..., np.array(self.terms)] = trend
        return both

    def profile(self, orders: Orders, weights: Array, which: Array, *, conditional: bool = False) -> Profile:
        """Row i of `weights` goes with the series `which[i]`."""
        ar, ma = orders.expand(weights)
        size = sum(self.terms) + 1
        gram, log_determinant, count = np.empty((len(which), size, size)), *np.empty((2, len(which)))
        methods = np.full(len(which), _CONDITIONAL) if conditional else self._methods[which]
        for method in {methods.min(initial=_CONDITIONAL), methods.max(initial=_GENERAL)}:
            if (rows := methods == method).any():
                values, regressors = self._residuals if method == _GENERAL else self._changed_residuals
                gram[rows], log_determinant[rows], count[rows] = innovation_sums(
                    values, regressors, self.first, self.delta, which[rows], ar[rows], ma[rows], method
                )
        spread = inverse_where_definite(gram[:, :-1, :-1])
        extra = np.einsum("sij,sj->si", spread, gram[:, :-1, -1])
        squares = gram[:, -1, -1] - np.einsum("si,si->s", extra, gram[:, :-1, -1])
        least = 1e-14 * gram[:, -1, -1] + 1e-300  # a perfect fit keeps a finite likelihood
        return Profile(
            self.rough_trend[which] + extra, spread, np.maximum(squares, least), log_determinant, count
        )

    @cached_property
    def rough_trend(self) -> Array:
        """Ordinary least squares. Taking it off first keeps a steep trend from costing precision."""
        known, design = np.isfinite(self.changes), np.nan_to_num(self._changed_regressors)
        grams = np.einsum("ts,ti,tj->sij", known, design, design)
        sums = np.where(known, self.changes, 0).T @ design
        return np.nan_to_num(np.einsum("sij,sj->si", inverse_where_definite(grams), sums))

    @cached_property
    def _regressors(self) -> Array:
        return np.c_[np.ones(len(self.ticks)), self.ticks][:, np.array(self.terms)]

    @cached_property
    def _changed_regressors(self) -> Array:
        return differenced(self._regressors, self.delta, self.first)

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        regressors = np.ascontiguousarray(self._regressors.T)
        values = np.ascontiguousarray(self.values.T - self.rough_trend @ regressors)
        if len(self.delta):
            values = values - values[np.arange(len(values)), np.isfinite(values).argmax(axis=1), None]
        return values, regressors

    @cached_property
    def _changed_residuals(self) -> tuple[Array, Array]:
        regressors = np.ascontiguousarray(np.nan_to_num(self._changed_regressors).T)
        return self.changes_by_series - self.rough_trend @ regressors, regressors

    @cached_property
    def _methods(self) -> Array:
        """The Chandrasekhar filter serves a series with one unbroken run of values in each segment."""
        known = ~np.isnan(self.values)
        begins = known & (self.first[:, None] | ~np.roll(known, 1, axis=0))
        runs = np.add.reduceat(begins, np.flatnonzero(self.first), axis=0, dtype=int)
        return np.where(runs.max(axis=0) > 1, _GENERAL, _UNBROKEN)
