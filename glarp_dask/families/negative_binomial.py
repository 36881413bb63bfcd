"""Counts that vary more than Poisson counts do."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import CountFamily, Values, floats


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """Mean μ = e^η and variance μ + μ²/k. The dispersion is the size k."""

    prior: tuple[float, float] = (0.0, np.inf)
    """The mean and the variance of a normal prior on log k."""

    name = "negative_binomial"
    has_dispersion = True
    dispersion_in_loss = True

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return _free_of_the_mean(np.asarray(x, float), np.asarray(dispersion, float)) - self.loss(
            x, eta, dispersion
        )

    def variance(self, eta: Values, dispersion: Values) -> Array:
        mean = self.mean(eta, dispersion)
        return mean * (1 + mean / dispersion)

    def fisher(self, eta: Values, dispersion: Values) -> Array:
        return dispersion * special.expit(eta - np.log(dispersion))

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, size = floats(x, eta, dispersion)
        return np.where(x < 0, 0.0, special.betainc(size, np.floor(x) + 1, special.expit(np.log(size) - eta)))

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        rate = rng.gamma(dispersion, self.mean(np.minimum(eta, self.max_eta), dispersion) / dispersion)
        return np.asarray(rng.poisson(np.minimum(rate, 1e18)), dtype=float)  # the sampler's own limit

    def estimate_dispersion(self, x: Array, eta: Array) -> Array:
        from glarp_dask.families.size_estimate import estimate_sizes  # numba is slow to import

        mean = np.minimum(eta, self.max_eta, dtype=float)
        np.exp(mean, out=mean)
        mean[np.isinf(eta)] = np.nan
        shape = np.broadcast_shapes(x.shape, mean.shape)
        x, mean = (
            np.require(each if each.shape == shape else np.full(shape, each), float, ["C", "A", "W"])
            for each in (x, mean)
        )
        return estimate_sizes(x, mean, *self.prior)


def _free_of_the_mean(x: Array, size: Array) -> Array:
    """log Γ(x + k) − log Γ(k) − log x! + k log k. In rows with one k each, small counts are looked up."""
    if x.ndim != 2 or size.shape != (len(x), 1):
        return size * np.log(size) - special.betaln(x + 1, size) - np.log(x + size)
    counts = np.where(np.isnan(x), 0, x)  # the loss is NaN where x is
    places = np.clip(counts, 0, x.shape[1] // 8).astype(int)
    table = _free_of_the_mean(np.arange(places.max(initial=0) + 1.0), size)
    found, rest = np.take_along_axis(table, places, axis=1), np.nonzero(places != counts)
    found[rest] = _free_of_the_mean(x[rest], size[rest[0], 0])
    return found
