"""Counts whose linear predictor is the mean itself, so that its parts add up to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glarp_dask._core.limits import LEAST_MEAN
from glarp_dask._core.types import Array
from glarp_dask.families.base import CountFamily, Family, Values, floats


@dataclass(frozen=True)
class Additive(CountFamily):
    """The distribution of `counts`, Poisson or negative binomial, with the mean η in place of e^η."""

    counts: Family

    default_transform = "identity"
    max_eta = 1e13

    def __post_init__(self) -> None:
        flags = {name: getattr(self.counts, name) for name in ("has_dispersion", "dispersion_in_loss")}
        vars(self).update(flags, name=f"additive {self.counts.name}")

    @property
    def terms(self) -> Any:
        from glarp_dask.families import terms  # numba is slow to import

        return getattr(terms, f"additive_{self.counts.name}")

    def mean(self, eta: Values, dispersion: Values) -> Array:
        return np.maximum(floats(eta, dispersion)[0], LEAST_MEAN)

    def link(self, mean: Values, dispersion: Values) -> Array:
        return floats(mean, dispersion)[0].copy()

    def best_constant(self, x: Array, dispersion: Array) -> Array:
        """Never negative, so that it is a safe start beside any offset."""
        return np.maximum(super().best_constant(x, dispersion), 0)

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return self.counts.log_density(x, _log(eta), dispersion)

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return self.counts.variance(_log(eta), dispersion)

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return self.counts.cdf(x, _log(eta), dispersion)

    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        return self.counts.quantile(level, _log(eta), dispersion)

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        return self.counts.sample(rng, _log(eta), dispersion)

    def estimate_dispersion(self, x: Array, eta: Array) -> Array:
        return self.counts.estimate_dispersion(x, _log(eta))


def _log(mean: Values) -> Array:
    return np.log(np.maximum(mean, LEAST_MEAN))
