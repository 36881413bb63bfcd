"""Lagged sums of (time, series) values, and the correlograms and tests that follow from them."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_WIDTH = 1032  # series summed at a time; a power of two would make their sums collide in the cache


class Autocovariances(NamedTuple):
    """The count `n` and the `mean` are (series), `covariances` (lag, series) from lag 0."""

    n: Array
    mean: Array
    covariances: Array


def moments(values: Array, first: Array, lags: int, *, centre: bool = True) -> Autocovariances:
    """c_k = Σ (x_t − x̄)(x_{t−k} − x̄) / n, over pairs inside a segment. `first` marks where those begin.

    With gaps, n is the number of pairs that are known, plus k for each segment.
    """
    n_steps, n_series = values.shape
    if values.dtype != np.float32:
        values = np.asarray(values, float)
    if values.strides[1] != values.itemsize:
        values = values.copy(order="C")
    count, mean = np.full(n_series, n_steps), np.full(n_series, np.nan)
    covariances = np.empty((lags + 1, n_series))
    if centre and n_steps > lags and not first[1:].any():
        sums, total = _lagged_sums(values, values[0].copy(), lags)
        origin = values[0].astype(float)
        with np.errstate(invalid="ignore"):
            mean, edges = total / n_steps, np.zeros(n_series)
            for lag in range(lags + 1):
                covariances[lag] = (sums[lag] + mean * (edges - (n_steps + lag) * mean)) / n_steps
                edges += (values[lag] - origin) + (values[-1 - lag] - origin)
            mean += origin
    if (rest := ~np.isfinite(mean)).any():
        count[rest], mean[rest], covariances[:, rest] = _with_gaps(values[:, rest], first, lags, centre)
    return Autocovariances(count, mean, covariances)


def _with_gaps(values: Array, first: Array, lags: int, centre: bool) -> Autocovariances:
    known = np.isfinite(values)
    count, zeros = known.sum(axis=0), np.zeros(values.shape[1])
    origin = np.where(count > 0, values[known.argmax(axis=0), np.arange(len(count))], 0) * float(centre)
    centred = np.where(known, values - origin, 0.0)
    shift = centred.sum(axis=0) / np.maximum(count, 1) * centre
    centred -= shift * known
    sums, pairs = np.zeros((2, lags + 1, len(count)))
    for start, stop in pairwise([0, *(np.flatnonzero(first[1:]) + 1), len(values)]):
        sums += _lagged_sums(np.ascontiguousarray(centred[start:stop]), zeros, lags)[0]
        pairs += _lagged_sums(known[start:stop].astype(float, order="C"), zeros, lags)[0]
        pairs += np.minimum(np.arange(lags + 1)[:, None], known[start:stop].sum(axis=0))
    return Autocovariances(count, np.where(count > 0, origin + shift, np.nan), sums / np.maximum(pairs, 1))


def levinson(covariances: Array) -> tuple[Array, Array, Array]:
    """Solve the Yule-Walker equations: weights and partial autocorrelations (lag, series), noise variance."""
    weights, partials = np.zeros((2, len(covariances) - 1, covariances.shape[1]))
    variance = covariances[0].copy()
    for order in range(len(weights)):
        left = covariances[order + 1] - np.einsum("ls,ls->s", weights[:order], covariances[order:0:-1])
        # Only gaps can make the covariances inconsistent, and so a partial too large.
        partials[order] = np.clip(left / np.where(variance > 0, variance, np.inf), -1 + 1e-9, 1 - 1e-9)
        weights[:order] -= partials[order] * weights[:order][::-1]
        weights[order] = partials[order]
        variance *= 1 - partials[order] ** 2
    return weights, partials, variance


def long_run_moments(values: Array, first: Array) -> tuple[Array, Array, Array]:
    """The count n, the mean and n times its variance: Bartlett's weights on Schwert's number of lags."""
    lags = max(0, min(int(np.ceil(12 * (len(values) / 100) ** 0.25)), len(values) // 2 - 3))
    count, mean, covariances = moments(values, first, lags)
    return count, mean, 2 * (1 - np.arange(lags + 1) / (lags + 1)) @ covariances - covariances[0]


def kpss(values: Array, first: Array) -> tuple[Array, Array]:
    """The KPSS statistic against a stationary level, and its p-value, which is cut off at 0.01 and 0.1."""
    count, mean, long_run = long_run_moments(values, first)
    known = np.isfinite(values)
    partial_sums = np.cumsum(np.where(known, values - mean, 0), axis=0) * known
    statistic = np.einsum("ts,ts->s", partial_sums, partial_sums) / np.where(
        long_run > 0, count**2.0 * long_run, np.nan
    )
    return statistic, np.interp(statistic, (0.347, 0.463, 0.574, 0.739), (0.1, 0.05, 0.025, 0.01))


@kernel()
def _lagged_sums(values: Array, origin: Array, lags: int) -> tuple[Array, Array]:
    """Σ_t z_t z_{t−k} (lag, series) and Σ_t z_t for z = values − origin, reading each value once."""
    sums, totals = np.empty((lags + 1, len(origin))), np.empty(len(origin))
    for left in range(0, len(origin), _WIDTH):
        part, zero = values[:, left : left + _WIDTH], origin[left : left + _WIDTH]
        groups = np.zeros((lags // 6 + 1, 7 * _WIDTH))
        for top in range(0, len(values), 4):
            now = _three(part, zero, top) + _three(part, zero, top + 3)[:1]
            for group in range(len(groups)):
                back = top - 6 * group - 5
                past = _three(part, zero, back) + _three(part, zero, back + 3) + _three(part, zero, back + 6)
                _add_products(now, past, zero, groups[group])
        for at in range(len(zero)):
            totals[left + at] = groups[0, 6 * _WIDTH + at]
            for lag in range(lags + 1):
                sums[lag, left + at] = groups[lag // 6, lag % 6 * _WIDTH + at]
    return sums, totals


@kernel()
def _row(values: Array, outside: Array, step: int) -> Array:
    return np.ascontiguousarray(values[step]) if 0 <= step < len(values) else outside


@kernel()
def _three(values: Array, outside: Array, step: int) -> tuple[Array, Array, Array]:
    return _row(values, outside, step), _row(values, outside, step + 1), _row(values, outside, step + 2)


@kernel()
def _add_products(now: Any, past: Any, origin: Array, sums: Array) -> None:
    """Four rows against six lags, then their plain sum. Spelt out, it all stays in vector registers."""
    for at in range(len(origin)):
        zero = np.float64(origin[at])
        a, b, c, d = now[0][at] - zero, now[1][at] - zero, now[2][at] - zero, now[3][at] - zero
        z = (
            *(past[0][at] - zero, past[1][at] - zero, past[2][at] - zero),
            *(past[3][at] - zero, past[4][at] - zero, past[5][at] - zero),
            *(past[6][at] - zero, past[7][at] - zero, past[8][at] - zero),
        )
        for lag in range(6):
            sums[lag * _WIDTH + at] += a * z[5 - lag] + b * z[6 - lag] + c * z[7 - lag] + d * z[8 - lag]
        sums[6 * _WIDTH + at] += a + b + c + d


@kernel()
def lag_grams(values: Array, origin: Array, first: Array, lags: int) -> Array:
    """(series, lags + 2, lags + 2): Σ u u′ for u = (z_t, ..., z_{t−lags}, 1), over windows without a gap.

    `values` is (series, time) and z = values − origin.
    """
    grams = np.zeros((len(values), lags + 2, lags + 2))
    centred = np.empty(len(first))
    for at in range(len(values)):
        start = 0
        for step in range(len(first)):
            centred[step] = values[at, step] - origin[at]
            known = abs(centred[step]) < np.inf  # with sums reordered, isfinite(a − b) is always true
            if first[step] or not known:
                if step - start > lags:
                    _add_run(centred[start:step], lags, grams[at])
                start = step if known else step + 1
        if len(first) - start > lags:
            _add_run(centred[start:], lags, grams[at])
    return grams


@kernel()
def _add_run(run: Array, lags: int, gram: Array) -> None:
    """Along a diagonal, each entry differs from the last by one product at each end of the run."""
    now, level = run[lags:], run[lags:].sum()
    gram[-1, -1] += len(now)
    for gap in range(lags + 1):
        past, total = run[lags - gap :], 0.0
        for step in range(len(now)):
            total += now[step] * past[step]
        for lag in range(lags + 1 - gap):
            if lag:
                total += run[lags - lag] * run[lags - lag - gap] - run[-lag] * run[-lag - gap]
            gram[lag, lag + gap] += total
            gram[lag + gap, lag] = gram[lag, lag + gap]
        if gap:
            level += run[lags - gap] - run[-gap]
        gram[gap, -1] += level
        gram[-1, gap] = gram[gap, -1]
