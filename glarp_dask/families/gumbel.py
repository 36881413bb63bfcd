"""Block maxima with a light tail."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import LocationFamily, Values, exp, falling_root, floats, least_scale, log


class Gumbel(LocationFamily):
    """P(X ≤ x) = exp(−e^−z) with z = (x − η)/σ + γ, so that η is the mean. The dispersion is σ."""

    name = "gumbel"
    dispersion_in_loss = True

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return -self.loss(x, eta, dispersion)

    def fisher(self, eta: Values, dispersion: Values) -> Array:
        return floats(eta, dispersion)[1] ** -2

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return (np.pi * floats(eta, dispersion)[1]) ** 2 / 6

    def best_constant(self, x: Array, dispersion: Array) -> Array:
        used = ~np.isnan(x)
        exponents = np.where(used, -x / dispersion[:, None], -np.inf)
        return dispersion * (np.euler_gamma + np.log(used.sum(axis=1)) - special.logsumexp(exponents, axis=1))

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, scale = floats(x, eta, dispersion)
        return np.exp(-exp((eta - x) / scale - np.euler_gamma))

    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        return eta - dispersion * (log(-log(level)) + np.euler_gamma)

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        eta, scale = floats(eta, dispersion)
        return eta + scale * (rng.gumbel(size=eta.shape) - np.euler_gamma)

    def _estimate_dispersion(self, x: Array, eta: Array) -> float:
        errors = x - eta
        widest = max(float(np.abs(errors).max()), least_scale(x))

        def score(scale: float) -> float:
            """σ times the mean derivative of the log likelihood in σ."""
            scaled = errors / scale
            return float(np.mean(scaled * (1 - np.exp(np.minimum(-scaled - np.euler_gamma, 50))))) - 1

        return falling_root(score, max(1e-6 * widest, least_scale(x)), 2 * widest)
