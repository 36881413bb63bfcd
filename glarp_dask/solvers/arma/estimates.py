"""Estimates of ARMA weights for the series `which` of a sample: by moments, or by either likelihood."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.arma.polynomials import Orders
from glarp_dask.solvers.arma.sample import Sample
from glarp_dask.solvers.stats.autocovariance import lag_grams, levinson
from glarp_dask.solvers.stats.quasi_newton import (
    CONVERGED,
    STALLED,
    curvature,
    inverse_where_definite,
    minimise,
)

_LOG_2PI_E = np.log(2 * np.pi) + 1


class ARMAEstimate(NamedTuple):
    """`terms` (series, size + 2) are the weights, the mean and the slope. `outcome` is as for `minimise`."""

    terms: Array
    variance: Array
    log_likelihood: Array
    n: Array
    outcome: Array
    errors: Array | None = None


def yule_walker(sample: Sample, orders: Orders, which: Array) -> ARMAEstimate:
    """Match the first p autocovariances. As in R, the variance is multiplied by n/(n − p − 1)."""
    has_mean, p = sample.terms[0], orders.p
    everyone = sample.moments if has_mean else sample.moments_about_zero
    count, mean, covariances = (part.take(which, axis=-1) for part in everyone)
    weights, _, left = levinson(covariances[: p + 1])
    variance = left * count / (count - p - has_mean)
    terms, errors = np.zeros((2, p + 2, len(which)))
    terms[:p], terms[p] = weights, mean
    # The diagonal of σ²Γ⁻¹, by the formula of Gohberg and Semencul.
    squares = np.concatenate([np.ones((1, len(which))), weights**2])
    errors[:p] = np.cumsum(squares[:p] - squares[:0:-1], axis=0) / (count - p - has_mean)
    errors[p] = has_mean * variance / count / (1 - weights.sum(axis=0)) ** 2
    outcome = np.full(len(which), CONVERGED)
    return ARMAEstimate(
        terms.T, variance, _at_variance(left, count), count, outcome, np.sqrt(np.abs(errors)).T
    )


def least_squares(sample: Sample, orders: Orders, which: Array) -> ARMAEstimate:
    """The conditional likelihood of an AR model without a slope: regress each value on the p before it."""
    has_mean, p = sample.terms[0], orders.p
    count, origin = sample.moments.n[which], sample.moments.mean[which] * has_mean
    everyone = len(which) == len(sample.changes_by_series)
    gram = lag_grams(sample.changes_by_series[slice(None) if everyone else which], origin, sample.first, p)
    used = slice(1, p + 1 + has_mean)
    inverse = inverse_where_definite(gram[:, used, used])
    solution = np.einsum("sij,sj->si", inverse, gram[:, used, 0])
    squares = gram[:, 0, 0] - np.einsum("si,si->s", solution, gram[:, used, 0])
    squares = np.maximum(squares, 1e-14 * gram[:, 0, 0] + 1e-300)
    variance = squares / np.where(gram[:, -1, -1] > p + has_mean, gram[:, -1, -1], np.nan)
    terms, spread = np.zeros((2, len(which), p + 2))
    terms[:, :p], spread[:, :p] = solution[:, :p], np.einsum("sii->si", inverse)[:, :p]
    if has_mean:
        rest = 1 - solution[:, :p].sum(axis=1)
        nudge = np.where(np.abs(rest) < 1e-8, 1e-8 - rest, 0)  # an exact unit root would have no mean
        rest, terms[:, 0] = rest + nudge, terms[:, 0] - nudge
        terms[:, p] = origin + solution[:, p] / rest
        slope = np.c_[np.tile(solution[:, p:] / rest[:, None], p), np.ones(len(which))] / rest[:, None]
        spread[:, p] = np.einsum("si,sij,sj->s", slope, inverse, slope)
    errors = np.sqrt(np.abs(spread) * (squares / count)[:, None])
    outcome = np.where(np.isnan(variance), STALLED, CONVERGED)
    return ARMAEstimate(terms, variance, _at_variance(variance, count), count, outcome, errors)


def most_likely(
    sample: Sample, orders: Orders, which: Array, conditional: bool, max_iter: int
) -> ARMAEstimate:
    """Search over partial autocorrelations: the MA part stays invertible, an exact AR part stationary.

    Those of the MA part are sines, which reach the unit circle, where the maximum may well lie.
    """
    is_ar = np.repeat([True, False, True, False], orders[:4])

    def weights_at(points: Array) -> Array:
        return orders.from_partials(
            np.where(is_ar, points if conditional else np.tanh(points), np.sin(points))
        )

    def loss(points: Array, series: Array) -> Array:
        return sample.profile(orders, weights_at(points), series, conditional=conditional).loss

    start = np.zeros((len(which), orders.size))
    partials = levinson(sample.moments.covariances[: orders.p + 1, which])[1].T
    start[:, : orders.p] = partials if conditional else np.arctanh(np.clip(partials, -0.99, 0.99))
    points, losses, outcome = minimise(loss, start, which, max_iter)
    if orders.p and orders.q:  # roots that nearly cancel make several maxima: start from white noise too
        again, other_losses, other_outcome = minimise(loss, 0 * start, which, max_iter)
        better = other_losses < losses - 1e-9
        points[better], outcome[better] = again[better], other_outcome[better]
    weights = weights_at(points)
    best = sample.profile(orders, weights, which, conditional=conditional)
    count = sample.moments.n[which] if conditional else best.n
    variance = best.squares / np.where(best.n > orders.size + sum(sample.terms), best.n, np.nan)
    log_likelihood = np.where(np.isnan(variance), np.nan, -count * (best.loss + _LOG_2PI_E / 2))
    return ARMAEstimate(
        np.c_[weights, sample.with_all_terms(best.trend)], variance, log_likelihood, count, outcome
    )


def standard_errors(
    sample: Sample, orders: Orders, which: Array, fit: ARMAEstimate, conditional: bool
) -> Array:
    """From the observed information. The trend's variance is that for known weights, plus what they add."""

    def loss_and_trend(weights: Array, series: Array) -> Array:
        profile = sample.profile(orders, weights, series, conditional=conditional)
        return np.c_[profile.loss, profile.trend]

    weights = fit.terms[:, :-2]
    hessian, jacobian = curvature(loss_and_trend, weights, which)
    covariance = inverse_where_definite(hessian * fit.n[:, None, None])
    best = sample.profile(orders, weights, which, conditional=conditional)
    of_trend = np.einsum("sii->si", best.trend_spread) * (best.squares / fit.n)[:, None]
    of_trend = of_trend + np.einsum("sij,sjk,sik->si", jacobian, covariance, jacobian)
    return np.sqrt(np.c_[np.einsum("sii->si", covariance), sample.with_all_terms(of_trend)])


def _at_variance(variance: Array, count: Array) -> Array:
    """The log-likelihood of `count` errors with this mean square: all orders count the same values."""
    return -count / 2 * (np.log(variance) + _LOG_2PI_E)
