"""The CRPS of the distributions for which it needs no quantiles.

Each form is E|X − x| − ½ E|X − X′|, where X and X′ are independent draws from the forecast.
"""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Conditional, Predictive

_NODES, _SPACING = np.linspace(-3.5, 3.5, 57, retstep=True)


def exact_crps(forecast: Predictive, observed: Array) -> Array | None:
    """(time, series), or None unless the forecast is Gaussian, Poisson or negative binomial."""
    if not isinstance(forecast, Conditional):
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        match forecast.family.name:
            case "gaussian":
                return _gaussian(observed - forecast.mean(), forecast.dispersion)
            case "poisson":
                return _counts(forecast, observed, np.inf)
            case "negative_binomial":
                return _counts(forecast, observed, forecast.dispersion)
    return None


def _gaussian(error: Array, spread: Array) -> Array:
    """σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π), with z = error / σ."""
    z = error / spread
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return error * special.erf(z / np.sqrt(2)) + spread * (2 * density - 1 / np.sqrt(np.pi))


def _counts(forecast: Conditional, observed: Array, size: Array | float) -> Array:
    """With mean μ, size k and n = ⌊x⌋: E|X − x| = (x − μ) (2F(n) − 1) + 2μ (1 + n/k) P(X = n)."""
    mean, count = forecast.mean(), np.floor(observed)
    upto = forecast.cdf(count)
    chance = upto - forecast.cdf(count - 1)
    distance = (observed - mean) * (2 * upto - 1) + 2 * mean * (1 + count / size) * chance
    score = np.maximum(distance - _mean_difference(mean, size) / 2, 0)
    overflowed = np.isnan(score) & ~np.isnan(mean + observed)
    return np.where(overflowed, np.inf, score)


def _mean_difference(mean: Array, size: Array | float) -> Array:
    """E|X − X′| = ∫₀^∞ (1 − |φ|²) / (π u²) du, where φ is the characteristic function at 2 arctan u.

    With the variance v and w = 4v u² / (1 + u²), |φ|² is (1 + w/k)^−k, or e^−w for Poisson counts. The
    trapezoid rule runs over t, where u = u₀ e^(sinh t) and u₀ is about where the integrand begins to fall.
    """
    variance, is_poisson = mean * (1 + mean / size), np.isinf(size).all()
    turn = 1 / np.sqrt(1 + 4 * variance / np.minimum(size, 1))
    total = np.zeros(turn.shape)
    for node in _NODES:
        u = turn * np.exp(np.sinh(node))
        w = 4 * variance * u**2 / (1 + u**2)
        total -= np.expm1(-w if is_poisson else -size * np.log1p(w / size)) * np.cosh(node) / u
    return total * _SPACING / np.pi
