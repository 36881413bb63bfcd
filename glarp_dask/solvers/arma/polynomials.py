"""Lag polynomials of many series at once: each row holds the weights of lags 1, 2, ..."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array


class Orders(NamedTuple):
    """The numbers of AR, MA, seasonal AR and seasonal MA weights, which a row holds in that order."""

    p: int
    q: int
    seasonal_p: int = 0
    seasonal_q: int = 0
    period: int = 1

    @property
    def size(self) -> int:
        return sum(self[:4])

    @property
    def pure_ar(self) -> bool:
        return self.size == self.p

    def split(self, weights: Array) -> list[Array]:
        edges = (0, self.p, self.p + self.q, self.size - self.seasonal_q, self.size)
        return [weights[..., edges[part] : edges[part + 1]] for part in range(4)]

    def expand(self, weights: Array) -> tuple[Array, Array]:
        """The AR and MA weights of every lag, with the seasonal factors multiplied in."""
        ar, ma, seasonal_ar, seasonal_ma = self.split(weights)
        return product(ar, seasonal_ar, self.period), -product(-ma, -seasonal_ma, self.period)

    def from_partials(self, partials: Array) -> Array:
        """Weights that are stationary and invertible whenever every partial lies in (−1, 1)."""
        parts = zip((1, -1, 1, -1), self.split(partials), strict=True)
        return np.concatenate([sign * step_up(part) for sign, part in parts], axis=-1)


def product(one: Array, other: Array, period: int = 1) -> Array:
    """c with 1 − Σ c_k B^k = (1 − Σ one_k B^k)(1 − Σ other_k B^(k·period))."""
    size = one.shape[-1]
    result = np.zeros((*one.shape[:-1], size + period * other.shape[-1]))
    result[..., :size] = one
    for term in range(other.shape[-1]):
        lag = period * (term + 1)
        result[..., lag - 1] += other[..., term]
        result[..., lag : lag + size] -= other[..., term, None] * one
    return result


def differences(count: int, seasonal_count: int = 0, period: int = 1) -> Array:
    """δ with 1 − Σ δ_k B^k = (1 − B)^count (1 − B^period)^seasonal_count."""
    delta = np.zeros(0)
    for lag in [1] * count + [period] * seasonal_count:
        delta = product(delta, np.ones(1), lag)
    return delta


def differenced(values: Array, delta: Array, first: Array) -> Array:
    """δ(B) applied to (time, any) values: NaN where it would reach back past a segment's `first` row."""
    if not len(delta):
        return values
    result = values.astype(float)
    for lag in np.flatnonzero(delta) + 1:
        result[lag:] -= delta[lag - 1] * values[:-lag]
    rows = np.arange(len(first))
    result[rows - np.maximum.accumulate(rows * first) < len(delta)] = np.nan
    return result


def step_up(partials: Array) -> Array:
    """The AR weights that have these partial autocorrelations."""
    weights = partials.copy()
    for order in range(1, partials.shape[-1]):
        weights[..., :order] -= partials[..., order, None] * weights[..., order - 1 :: -1]
    return weights


def is_stationary(ar: Array) -> Array:
    """Whether every partial autocorrelation lies in (−1, 1)."""
    inside = np.ones(ar.shape[:-1], bool)
    while ar.shape[-1]:
        inside &= np.abs(ar[..., -1]) < 1
        partial = np.where(inside, ar[..., -1], 0)[..., None]
        ar = (ar[..., :-1] + partial * ar[..., -2::-1]) / (1 - partial**2)
    return inside


def continued(past: Array, ar: Array, n_steps: int) -> Array:
    """The `n_steps` values after `past` (time, ...) under x_t = Σ ar_k x_{t−k}, with `ar` (..., lag)."""
    path = np.concatenate([past, np.zeros((n_steps, *past.shape[1:]))])
    by_lag = np.ascontiguousarray(np.moveaxis(ar, -1, 0)[::-1])
    for step in range(len(past), len(path)):
        np.einsum("l...,l...->...", by_lag, path[step - len(by_lag) : step], out=path[step])
    return path[len(past) :]
