"""A GEV variable whose location is hidden: x = μ + σ h(G), with μ ~ N(m, v) and G standard Gumbel.

Integrals run over g, where the support is the whole line whatever ξ is, by the trapezoid rule.
Wherever a cell is `censored`, its x says only that the value was no higher.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.families.base import Values, elementwise
from glarp_dask.families.gev import standard_mean
from glarp_dask.families.predictive import Predictive

_NODES = 26
_DEPTH = 14.0  # nats below its peak at which an integrand is cut off
_LEAST_XI = 1e-5  # stands in for 0, so that one formula serves
_GUMBEL_NODES = np.arange(-3, 19, 0.55)
_GUMBEL_WEIGHTS = np.exp(-_GUMBEL_NODES - np.exp(-_GUMBEL_NODES))
_GUMBEL_WEIGHTS /= _GUMBEL_WEIGHTS.sum()
_NORMAL_NODES = np.linspace(-6, 6, 23)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_NODES**2) / 2) / np.exp(-(_NORMAL_NODES**2) / 2).sum()


class MarginalLikelihood(NamedTuple):
    """log p(x) and its derivatives. Given x, μ has mean m + v · slope and variance v − v² · curvature."""

    log_likelihood: Array
    slope: Array  # ∂/∂m
    curvature: Array  # −∂²/∂m²
    by_log_scale: Array
    by_xi: Array


def marginal_likelihood(
    excess: Values, variance: Values, scale: Values, xi: Values, censored: Values = 0.0
) -> MarginalLikelihood:
    """log p(x), with μ integrated out, and its derivatives. `excess` is x − m; NaN gives zeros."""
    return MarginalLikelihood(*elementwise(_marginal_all, (excess, variance, scale, xi, censored), 5))


def gaussian_sites(terms: MarginalLikelihood, mean: Array, variance: Array) -> tuple[Array, Array]:
    """d ≥ 0 and h such that N(m, v) · exp(hμ − ½dμ²) has the moments of μ given x, as far as it can."""
    curvature = np.clip(terms.curvature, 0, (1 - 1e-9) / variance)
    precision = curvature / (1 - variance * curvature)
    return precision, terms.slope + precision * (mean + variance * terms.slope)


@dataclass(frozen=True)
class HiddenLocation(Predictive):
    """X ~ GEV(μ, scale, xi) with μ ~ N(location, variance)."""

    location: Array
    variance: Array
    scale: Array
    xi: Array

    def mean(self) -> Array:
        return self.location + self.scale * standard_mean(self.xi)

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.array([self.location + self._apply(_quantile_all, level) for level in levels])

    def cdf(self, x: Array) -> Array:
        return self._apply(_cdf_all, x - self.location)

    def log_density(self, x: Array) -> Array:
        excess = x - self.location
        return np.where(
            np.isnan(excess), np.nan, marginal_likelihood(excess, self.variance, self.scale, self.xi)[0]
        )

    def _apply(self, function: Callable[..., None], values: Values) -> Array:
        return elementwise(function, (values, self.variance, self.scale, self.xi), 1)[0]


@kernel()
def _marginal_all(
    excess: Array,
    variance: Array,
    scale: Array,
    xi: Array,
    censored: Array,
    log_likelihood: Array,
    slope: Array,
    curvature: Array,
    by_log_scale: Array,
    by_xi: Array,
) -> None:
    work = np.empty((2, _NODES))
    for k in range(len(excess)):
        log_likelihood[k], slope[k], curvature[k], by_log_scale[k], by_xi[k] = _marginal(
            excess[k], variance[k], scale[k], xi[k], censored[k] > 0, work
        )


@kernel()
def _marginal(
    r: float, v: float, scale: float, xi: float, censored: bool, work: Array
) -> tuple[float, float, float, float, float]:
    if not _finite(r + v):
        return 0.0, 0.0, 0.0, 0.0, 0.0
    xi = xi if abs(xi) >= _LEAST_XI else _LEAST_XI
    low, step, peak = _place_nodes(r, v, scale, xi, work)
    total = e_1 = e_2 = h_xi = e_h_xi = 0.0
    for k in range(_NODES):
        weight, h = math.exp(work[0, k] - peak), work[1, k]
        e, by_xi = r - scale * h, ((low + k * step) * (1 + xi * h) - h) / xi
        total, e_1, e_2 = total + weight, e_1 + weight * e, e_2 + weight * e * e
        h_xi, e_h_xi = h_xi + weight * by_xi, e_h_xi + weight * e * by_xi
    e_1, e_2, h_xi, e_h_xi = e_1 / total, e_2 / total, h_xi / total, e_h_xi / total
    log_density = peak + math.log(total * step / math.sqrt(2 * math.pi * v))
    if not censored:
        return log_density, e_1 / v, (v - e_2 + e_1**2) / v**2, (r * e_1 - e_2) / v, scale * e_h_xi / v
    log_cdf = math.log(_cdf(r, v, scale, xi))
    if log_cdf < -12 and e_1 < 0:  # past the cdf's accuracy, and where Mills' ratio holds
        log_cdf = log_density + math.log(-v / e_1)
    hazard = math.exp(log_density - log_cdf)
    return log_cdf, -hazard, hazard * (hazard + e_1 / v), hazard * (e_1 - r), -hazard * scale * h_xi


@kernel()
def _place_nodes(r: float, v: float, scale: float, xi: float, work: Array) -> tuple[float, float, float]:
    """Fill `work` with the log integrand and h(g) on a grid that spans the mass: its start, step and peak."""
    # The integrand at any point bounds how far out either of its two factors can still matter.
    cost = 1 + r * r / (2 * v)
    if cost > 3:
        guess = _to_gumbel(r * 1.6 * scale / (v + 1.6 * scale**2), xi)
        for g in (max(guess, -2.0), _to_gumbel(r / scale, xi)):
            if abs(g) < 500:
                cost = min(cost, g + math.exp(-g) + (r - scale * math.expm1(xi * g) / xi) ** 2 / (2 * v))
    cost += _DEPTH
    reach = math.sqrt(2 * v * (cost - 1))
    low = max(-math.log(1.25 * cost), _to_gumbel((r - reach) / scale, xi))
    high = min(cost, 500.0, _to_gumbel((r + reach) / scale, xi))
    low = min(low, 499.0)
    for _ in range(12):
        start, step, peak = low, (high - low) / (_NODES - 1), -np.inf
        decay, decay_step = math.exp(-low), math.exp(-step)
        h, h_step = math.expm1(xi * low) / xi, math.expm1(xi * step) / xi
        for k in range(_NODES):
            work[0, k], work[1, k] = -low - k * step - decay - (r - scale * h) ** 2 / (2 * v), h
            peak = max(peak, work[0, k])
            decay, h = decay * decay_step, h + h_step * (1 + xi * h)
        first, last = 0, _NODES - 1
        while work[0, first] < peak - _DEPTH:
            first += 1
        while work[0, last] < peak - _DEPTH:
            last -= 1
        if last - first >= _NODES // 2:
            break
        low, high = start + max(first - 1, 0) * step, start + min(last + 1, _NODES - 1) * step
    return start, step, peak


@kernel()
def _to_gumbel(z: float, xi: float) -> float:
    return math.log1p(max(xi * z, -1.0)) / xi


@kernel()
def _cdf(r: float, v: float, scale: float, xi: float) -> float:
    """Average the cdf of the wider of the two terms over the narrower, so that the integrand is smooth."""
    spread, total = math.sqrt(v), 0.0
    if spread > scale + xi * r:
        h = math.expm1(xi * _GUMBEL_NODES[0]) / xi
        h_step = math.expm1(xi * (_GUMBEL_NODES[1] - _GUMBEL_NODES[0])) / xi
        for weight in _GUMBEL_WEIGHTS:
            z = (scale * h - r) / (spread * math.sqrt(2))
            if z > 6:
                break
            total, h = total + weight * math.erfc(z) / 2, h + h_step * (1 + xi * h)
    else:
        for k, weight in enumerate(_NORMAL_WEIGHTS):
            total += weight * math.exp(-math.exp(-_to_gumbel((r + spread * _NORMAL_NODES[k]) / scale, xi)))
    return min(total, 1.0)


@kernel()
def _cdf_all(excess: Array, variance: Array, scale: Array, xi: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = np.nan if math.isnan(excess[k] + variance[k]) else excess[k] > 0
        if _finite(excess[k] + variance[k]):
            out[k] = _cdf(excess[k], variance[k], scale[k], xi[k] if abs(xi[k]) >= _LEAST_XI else _LEAST_XI)


@kernel()
def _quantile_all(level: Array, variance: Array, scale: Array, xi: Array, out: Array) -> None:
    """The secant method on −log(−log F), which is nearly linear, kept inside a bracket."""
    for k in range(len(out)):
        out[k] = np.nan
        if not _finite(variance[k] + scale[k]):
            continue
        shape, wanted = xi[k] if abs(xi[k]) >= _LEAST_XI else _LEAST_XI, -math.log(-math.log(level[k]))
        width = math.sqrt(scale[k] ** 2 + 0.6 * variance[k])
        r, low, high, last_r, last_miss = width * wanted, -np.inf, np.inf, np.nan, np.nan
        for _ in range(100):
            miss = -math.log(-math.log(_cdf(r, variance[k], scale[k], shape))) - wanted
            low, high = (r, high) if miss < 0 else (low, r)
            move = -miss * ((r - last_r) / (miss - last_miss) if _finite(last_miss) else width)
            if abs(miss) < 1e-6 or high - low < 1e-9 * width:
                break
            if not low < r + move < high:
                move = (low + high) / 2 - r if high - low < np.inf else -math.copysign(width + abs(r), miss)
            last_r, last_miss, r = r, miss, r + move
        out[k] = r


@kernel()
def filter_jointly(
    values: Array,
    censored: Array,
    has_history: Array,
    weights: Array,
    intercept: Array,
    noise: Array,
    scale: Array,
    xi: Array,
    state: Array,
    covariance: Array,
    means: Array,
    variances: Array,
) -> None:
    """Fill `means` and `variances` (time, series) with the moments of each μ_t given the earlier `values`.

    `state` and `covariance` describe the last lags of μ, newest first, and are updated in place.
    `noise` is the covariance of the shocks. A row without history starts afresh from N(0, 1).
    """
    n, size = weights.shape
    work, product, column = np.empty((2, _NODES)), np.empty((n, size)), np.empty(size)
    for t in range(len(values)):
        for i in range(n):
            means[t, i] = intercept[i] if has_history[t] else 0.0
            product[i] = 0.0
            for j in range(size):
                if has_history[t] and weights[i, j] != 0:
                    means[t, i] += weights[i, j] * state[j]
                    for k in range(size):
                        product[i, k] += weights[i, j] * covariance[j, k]
        for j in range(size - 1, n - 1, -1):
            state[j] = state[j - n]
            for k in range(n, size):
                covariance[j, k] = covariance[j - n, k - n]
        for i in range(n):
            for k in range(n, size):
                covariance[i, k] = covariance[k, i] = product[i, k - n]
            for j in range(i + 1):
                total = noise[i, j] if has_history[t] else 1.0 * (i == j)
                for k in range(size):
                    total += product[i, k] * weights[j, k]
                covariance[i, j] = covariance[j, i] = total
            state[i], variances[t, i] = means[t, i], covariance[i, i]
        # Every site comes from the forecast, not from the updates so far, so the series' order is immaterial.
        for i in range(n):
            m, v = means[t, i], variances[t, i]
            _, slope, curvature, _, _ = _marginal(values[t, i] - m, v, scale[i], xi[i], censored[t, i], work)
            curvature = min(max(curvature, 0.0), (1 - 1e-9) / v)
            precision = curvature / (1 - v * curvature)
            shrink = 1 / (1 + precision * covariance[i, i])
            shift = (slope + precision * (m + v * slope - state[i])) * shrink
            for j in range(size):
                column[j] = covariance[i, j]
            for j in range(size):
                state[j] += shift * column[j]
                row, share = covariance[j], precision * shrink * column[j]
                for k in range(size):
                    row[k] -= share * column[k]


@kernel()
def _finite(value: float) -> bool:
    return abs(value) < np.inf  # numba's isfinite tests x − x, which reordered sums fold to zero
