"""Counts that vary more than Poisson counts do."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import CountFamily, Values, exp, falling_root, floats

# At the upper limit, counts up to the hundreds are Poisson for every purpose.
_SIZE_LIMITS = (1e-3, 1e5)


class NegativeBinomial(CountFamily):
    """Mean μ = e^η and variance μ + μ²/k. The dispersion is the size k."""

    name = "negative_binomial"
    has_dispersion = True
    dispersion_in_loss = True

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, size = floats(x, eta, dispersion)
        log_ways = -special.betaln(x + 1, size) - np.log(x + size)
        return log_ways + size * np.log(size) - self.loss(x, eta, size)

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

    def _estimate_dispersion(self, x: Array, eta: Array) -> float:
        mean = exp(np.minimum(eta, self.max_eta))
        excess = mean - x
        counts, repeats = np.unique(x[x > 0], return_counts=True)

        def score(size: float) -> float:
            """k times the derivative of the log likelihood in k."""
            gain = repeats @ (special.digamma(counts + size) - special.digamma(size))
            return size * (gain + np.sum(excess / (mean + size) - np.log1p(mean / size)))

        return falling_root(score, *_SIZE_LIMITS) if len(counts) else _SIZE_LIMITS[1]
