"""The generalised extreme value distribution: P(X ≤ x) = exp(−(1 + ξ (x − μ)/σ)^(−1/ξ)).

A positive ξ is the heavy tail, and ξ = 0 is Gumbel's. X = μ + σ h(G) for a standard Gumbel G, with
h(g) = (e^{ξg} − 1)/ξ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import Values, exp, floats, log
from glarp_dask.families.predictive import Predictive

_LOG_EXCESS_STEP = 0.5
_EXCESSES = np.exp(np.arange(-8, 8, _LOG_EXCESS_STEP))


def from_gumbel(g: Values, xi: Values) -> Array:
    """h(g)."""
    return g * special.exprel(np.multiply(xi, g))


def to_gumbel(z: Values, xi: Values) -> Array:
    """The inverse of h: −∞ below the support, and +∞ above it."""
    z, xi = floats(z, xi)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(xi == 0, z, np.log1p(np.maximum(xi * z, -1)) / xi)


def standard_mean(xi: Values) -> Array:
    """E h(G) = (Γ(1 − ξ) − 1)/ξ, which is infinite from ξ = 1."""
    (xi,) = floats(xi)
    near_zero = np.abs(xi) < 1e-5
    away = np.where(near_zero | (xi >= 1), 0.5, xi)
    series = np.euler_gamma + xi * (np.euler_gamma**2 + np.pi**2 / 6) / 2
    return np.where(near_zero, series, np.where(xi >= 1, np.inf, (special.gamma(1 - away) - 1) / away))


@dataclass(frozen=True)
class Extreme(Predictive):
    """X ~ GEV(location, scale, xi). The three broadcast against each other."""

    location: Array
    scale: Array
    xi: Array

    def mean(self) -> Array:
        return self.location + self.scale * standard_mean(self.xi)

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.array([self.at(-log(-log(level))) for level in levels])

    def at(self, g: Values) -> Array:
        """The value whose standard Gumbel counterpart is g."""
        return self.location + self.scale * from_gumbel(g, self.xi)

    def cdf(self, x: Array) -> Array:
        return np.exp(self.log_cdf(x))

    def log_cdf(self, x: Array) -> Array:
        return -exp(-to_gumbel((x - self.location) / self.scale, self.xi))

    def log_density(self, x: Array) -> Array:
        g = to_gumbel((x - self.location) / self.scale, self.xi)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(g), -np.inf, -np.log(self.scale) - (1 + self.xi) * g - exp(-g))


@dataclass(frozen=True)
class Peaks(Predictive):
    """max(X, threshold) for X ~ `beneath`. `scale` is the rough size of an excess. Both are (series)."""

    beneath: Predictive
    threshold: Array
    scale: Array

    def mean(self) -> Array:
        """u + ∫ P(X > x) dx from u up, by the trapezoid rule in log(x − u)."""
        excesses = _EXCESSES[:, None] * self.scale
        above = sum(excess * (1 - self.beneath.cdf(self.threshold + excess)) for excess in excesses)
        return self.threshold + _LOG_EXCESS_STEP * above

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.maximum(self.beneath.quantiles(levels), self.threshold)

    def cdf(self, x: Array) -> Array:
        return self.beneath.cdf(x) * (x >= self.threshold)

    def log_density(self, x: Array) -> Array:
        return np.where(x <= self.threshold, log(self.cdf(x)), self.beneath.log_density(x))
