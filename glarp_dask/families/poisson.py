"""Counts whose variance equals their mean."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import CountFamily, Values, exp, floats


class Poisson(CountFamily):
    """x ~ Poisson(e^η)."""

    name = "poisson"

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return -self.loss(x, eta, dispersion) - special.gammaln(np.add(x, 1.0))

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return self.mean(eta, dispersion)

    def fisher(self, eta: Values, dispersion: Values) -> Array:
        return self.mean(eta, dispersion)

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, _ = floats(x, eta, dispersion)
        return np.where(x < 0, 0.0, special.gammaincc(np.floor(x) + 1, exp(eta)))

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        return np.asarray(rng.poisson(self.mean(np.minimum(eta, self.max_eta), dispersion)), dtype=float)
