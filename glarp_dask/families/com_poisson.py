"""Conway–Maxwell–Poisson counts, which may vary more or less than Poisson counts do."""

from typing import Any

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import CountFamily, Values, elementwise, floats

_NU_LIMITS = (0.02, 20.0)
_BINS = 64


def _series() -> Any:
    from glarp_dask.families import com_series  # numba is slow to import

    return com_series


def _summarise(values: Array) -> tuple[Array, Array]:
    """Nodes and their shares: two for each narrow bin, which keep its mean, variance and skewness."""
    _, bins = np.unique(np.floor((values - values.min()) / np.ptp(values) * _BINS), return_inverse=True)
    counts = np.bincount(bins)
    means = np.bincount(bins, values) / counts
    variances, thirds = (np.bincount(bins, (values - means[bins]) ** power) / counts for power in (2, 3))
    asymmetry = thirds / (2 * variances + 1e-300)
    reach = np.sqrt(variances + asymmetry**2)
    upper = (1 - asymmetry / (reach + 1e-300)) / 2
    nodes = np.concatenate([means + asymmetry + reach, means + asymmetry - reach])
    return nodes, np.concatenate([upper * counts, (1 - upper) * counts]) / len(values)


class ComPoisson(CountFamily):
    """P(x) = e^{xη} / (x!)^ν / Z(η, ν). The dispersion ν is 1 for Poisson counts, and less for wider ones.

    η is the natural parameter, not the log mean: the same η gives another mean under another ν.
    So `estimate_dispersion` lets η shift and stretch as ν moves, and **η must be fitted again** with its
    answer. Holding η still would pin ν to the value that η was fitted with.
    """

    name = "com_poisson"
    has_dispersion = True
    dispersion_in_loss = True

    @property
    def terms(self) -> Any:
        return _series().terms

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return -self.loss(x, eta, dispersion) - dispersion * special.gammaln(np.add(x, 1.0))

    def mean(self, eta: Values, dispersion: Values) -> Array:
        return self.derivatives(0.0, eta, dispersion)[0]

    def variance(self, eta: Values, dispersion: Values) -> Array:
        return self.derivatives(0.0, eta, dispersion)[1]

    def fisher(self, eta: Values, dispersion: Values) -> Array:
        return self.variance(eta, dispersion)

    def link(self, mean: Values, dispersion: Values) -> Array:
        """Newton's method on the log mean, with bisection where that strays."""
        mean, nu = floats(mean, dispersion)
        eta = np.array(super().link(mean, nu))
        inside = np.isfinite(eta)
        wanted, nu = mean[inside], nu[inside]
        # The mean lies between that of a Bernoulli and that of a geometric variable.
        low = np.log(wanted / (1 + wanted))
        high = np.maximum(nu * np.log(wanted + 2), 0) + 1
        guess = np.maximum(low, nu * np.log(np.maximum(wanted + (nu - 1) / (2 * nu), 1e-300)))
        guess = np.where(wanted < 0.5, low, guess)
        for _ in range(100):
            found, variance = self.derivatives(0.0, guess, nu)
            with np.errstate(all="ignore"):
                miss = np.log(found / wanted)
                newton = guess - miss * found / variance
            if np.all(np.abs(miss) < 1e-12):
                break
            low, high = np.where(miss < 0, guess, low), np.where(miss < 0, high, guess)
            guess = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        eta[inside] = guess
        return eta

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        x, eta, nu = floats(np.floor(x), eta, dispersion)
        wide, mean, spread, skew = self._wide(eta, nu)
        result = elementwise(_series().accumulate, (x, np.inf, np.where(wide, np.nan, eta), nu), 2)[1]
        root = np.cbrt(1 + skew * (x[wide] + 0.5 - mean) / (2 * spread))
        result[wide] = special.ndtr(6 / skew * (root - 1) + skew / 6)
        return result

    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        level, eta, nu = floats(level, eta, dispersion)
        wide, mean, spread, skew = self._wide(eta, nu)
        result = elementwise(_series().accumulate, (np.inf, level, np.where(wide, np.nan, eta), nu), 2)[0]
        root = 1 + skew / 6 * (special.ndtri(level[wide]) - skew / 6)
        result[wide] = np.maximum(np.ceil(mean - 0.5 + 2 * spread / skew * (root**3 - 1)), 0)
        return np.where(level == 0, 0.0, np.where(level == 1, np.inf, result))

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        eta, nu = floats(eta, dispersion)
        return self.quantile(rng.random(eta.shape), np.minimum(eta, self.max_eta * nu), nu)

    def _wide(self, eta: Array, nu: Array) -> tuple[Array, Array, Array, Array]:
        """Where the sum is too long to walk, and the mean, spread and skewness there.

        The Wilson–Hilferty cube root then gives the cdf to 1e-6.
        """
        wide = eta / nu > np.log(2e4 * np.maximum(nu, 1 / nu))
        mean, variance = self.derivatives(0.0, np.minimum(eta[wide], 600 * nu[wide]), nu[wide])
        return wide, mean, np.sqrt(variance), 1 / (nu[wide] * np.sqrt(variance))

    def _estimate_dispersion(self, x: Array, eta: Array) -> float:
        from scipy.optimize import minimize_scalar

        if not x.any():
            return 1.0
        log_factorial = special.gammaln(x + 1).mean()
        # The likelihood sees x through these sums alone, and log Z through the distribution of η.
        sums, basis, shares = np.array([x.mean()]), np.ones((1, 1)), np.ones(1)
        if eta.std() > 1e-9 * (1 + np.abs(eta).max()):
            scores = (eta - eta.mean()) / eta.std()
            nodes, shares = _summarise(scores)
            sums, basis = np.append(sums, (scores * x).mean()), np.stack([np.ones_like(nodes), nodes])

        def profile(log_nu: float) -> float:
            return self._least_loss(sums, basis, shares, np.exp(log_nu)) + np.exp(log_nu) * log_factorial

        best = minimize_scalar(profile, bounds=np.log(_NU_LIMITS), method="bounded", options={"xatol": 1e-4})
        return float(np.exp(best.x))

    def _least_loss(self, sums: Array, basis: Array, shares: Array, nu: float) -> float:
        """min over c of Σ shares · log Z(c′basis, ν) − c′sums, by Newton's method with step halving."""
        coef, step = np.zeros((2, len(basis)))
        coef[0] = self.link(sums[0], nu)
        best = np.inf
        for _ in range(60):
            log_z, mean, variance = elementwise(self.terms, (0.0, (coef - step) @ basis, nu), 3)
            value = shares @ log_z - (coef - step) @ sums
            if not value <= best:
                step = step / 2
                continue
            coef, best = coef - step, value
            gradient = basis @ (shares * mean) - sums
            step = np.linalg.lstsq((basis * (shares * variance)) @ basis.T, gradient)[0]
            if step @ gradient < 1e-7:
                return best - step @ gradient / 2
        return best
