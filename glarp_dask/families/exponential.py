"""Waiting times and other positive amounts."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import LogLinkFamily, Values


class Exponential(LogLinkFamily):
    """x is exponential with the mean e^η."""

    name = "exponential"
    support = "numbers from 0 up"
    max_eta = 60.0

    def supports(self, x: Values, dispersion: Values) -> Array:
        return super().supports(x, dispersion) & np.greater_equal(x, 0)

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return -self.loss(x, eta, dispersion)

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return self.mean(np.multiply(eta, 2), dispersion)

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return -np.expm1(-np.maximum(x, 0) * self.mean(np.negative(eta), dispersion))

    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        return -special.log1p(np.negative(level)) * self.mean(eta, dispersion)

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        return np.asarray(rng.exponential(self.mean(eta, dispersion)))
