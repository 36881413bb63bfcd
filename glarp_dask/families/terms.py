"""Each family's loss and its two derivatives in η, compiled. The solvers and the NumPy methods share them."""

import numpy as np

from glarp_dask._core.limits import LEAST_MEAN
from glarp_dask._core.types import Array
from glarp_dask.families.elementary import exp, log, log1p, ordered


@ordered
def _logistic(x: float, eta: float, trials: float) -> tuple[float, float, float]:
    """N log(1 + e^η) − xη and its derivatives, accurate in both tails."""
    odds = exp(-abs(eta))
    likely, softplus = 1 / (1 + odds), log1p(odds)
    misses = trials - x if eta > 0 else x
    slope = misses - trials * odds * likely
    return trials * softplus + misses * abs(eta), slope if eta > 0 else -slope, trials * odds * likely**2


@ordered
def gaussian(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = ½(x − η)²."""
    for t in range(len(x)):
        error = eta[t] - x[t]
        loss[t], gradient[t], curvature[t] = 0.5 * error * error, error, 1.0


@ordered
def poisson(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = e^η − xη."""
    for t in range(len(x)):
        mean = exp(eta[t])
        loss[t], gradient[t], curvature[t] = mean - x[t] * eta[t], mean - x[t], mean


@ordered
def bernoulli(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = log(1 + e^η) − xη."""
    for t in range(len(x)):
        loss[t], gradient[t], curvature[t] = _logistic(x[t], eta[t], 1.0)


@ordered
def binomial(x: Array, eta: Array, trials: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = N log(1 + e^η) − xη."""
    for t in range(len(x)):
        loss[t], gradient[t], curvature[t] = _logistic(x[t], eta[t], trials[t])


@ordered
def negative_binomial(
    x: Array, eta: Array, size: Array, loss: Array, gradient: Array, curvature: Array
) -> None:
    """ℓ = (x + k) log(k + e^η) − xη. Long before e^η overflows, k is lost beside it and ℓ is a line."""
    for t in range(len(x)):
        kept = min(eta[t], 300.0)
        mean, trials = exp(kept), x[t] + size[t]
        inverse = 1 / (size[t] + mean)
        share = size[t] * inverse
        loss[t] = trials * log(size[t] + mean) - x[t] * kept + size[t] * (eta[t] - kept)
        gradient[t], curvature[t] = (mean - x[t]) * share, trials * share * (mean * inverse)


@ordered
def _additive(x: float, mean: float, rising: float, inverse_size: float) -> tuple[float, float, float]:
    """The loss, its gradient and its expected curvature, given the loss's term that is not −x log μ.

    Below the least mean the loss goes on as a steep parabola, which turns a solver back.
    """
    kept = max(mean, LEAST_MEAN)
    precision = 1 / (kept * (1 + kept * inverse_size))
    beyond = (mean - kept) * (mean + kept - 2 * x) * precision / 2
    return rising - x * log(kept) + beyond, (mean - x) * precision, precision


@ordered
def additive_poisson(x: Array, mean: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = μ − x log μ."""
    for t in range(len(x)):
        loss[t], gradient[t], curvature[t] = _additive(x[t], mean[t], max(mean[t], LEAST_MEAN), 0.0)


@ordered
def additive_negative_binomial(
    x: Array, mean: Array, size: Array, loss: Array, gradient: Array, curvature: Array
) -> None:
    """ℓ = (x + k) log(k + μ) − x log μ, less k log k."""
    for t in range(len(x)):
        rising = (x[t] + size[t]) * log1p(max(mean[t], LEAST_MEAN) / size[t]) + x[t] * log(size[t])
        loss[t], gradient[t], curvature[t] = _additive(x[t], mean[t], rising, 1 / size[t])


@ordered
def exponential(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = η + x e^−η."""
    for t in range(len(x)):
        ratio = x[t] * exp(-eta[t])
        loss[t], gradient[t], curvature[t] = eta[t] + ratio, 1 - ratio, ratio


@ordered
def gumbel(x: Array, eta: Array, scale: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = log σ + z + e^−z, with z = (x − η)/σ + γ."""
    for t in range(len(x)):
        rate = 1 / scale[t]
        z = (x[t] - eta[t]) * rate + np.euler_gamma
        tail = exp(-z)
        loss[t], gradient[t], curvature[t] = log(scale[t]) + z + tail, (tail - 1) * rate, tail * rate * rate
