"""Real values with constant variance. Its lasso is Lasso-Granger."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import LocationFamily, Values, floats, least_scale


class Gaussian(LocationFamily):
    """x ~ N(η, σ²). The dispersion σ is no part of the loss or the curvature."""

    name = "gaussian"

    def precision(self, dispersion: Array) -> Array:
        return dispersion**-2.0

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, scale = floats(x, eta, dispersion)
        return -0.5 * ((x - eta) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return floats(eta, dispersion)[1] ** 2

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, scale = floats(x, eta, dispersion)
        return special.ndtr((x - eta) / scale)

    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        return eta + dispersion * special.ndtri(level)

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        eta, scale = floats(eta, dispersion)
        return eta + scale * rng.standard_normal(eta.shape)

    def _estimate_dispersion(self, x: Array, eta: Array) -> float:
        return max(float(np.sqrt(np.mean((x - eta) ** 2))), least_scale(x))
