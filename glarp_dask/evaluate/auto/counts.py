"""The distribution of `Auto`'s forecasts of counts: a negative binomial with a heavier tail."""

from dataclasses import dataclass

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families import FAMILIES
from glarp_dask.families.base import CountFamily, Values, exp, floats

_PART = FAMILIES["negative_binomial"]
_SHARES = (0.8, 0.2)
_FREQUENCIES = 40


@dataclass(frozen=True)
class TailedCounts(CountFamily):
    """A mixture of two negative binomials with the mean e^η: four parts ordinary, and one part wide.

    The dispersion is the ordinary part's size k. The wide part has the size k / e^`tail`, and its mean is
    exp(`skew` / √(1 + k)) times the ordinary part's. With both at zero this is the negative binomial.
    """

    tail: float = 0.0
    skew: float = 0.0

    name = "tailed counts"

    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        parts = self._parts(eta, dispersion)
        return np.logaddexp(*(np.log(share) + _PART.log_density(x, *part) for share, *part in parts))

    def variance(self, eta: Values, dispersion: Values) -> Array:
        mean = self.mean(eta, dispersion)
        return np.asarray(
            sum(
                share * (_PART.variance(*part) + (_PART.mean(*part) - mean) ** 2)
                for share, *part in self._parts(eta, dispersion)
            )
        )

    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        return np.asarray(sum(share * _PART.cdf(x, *part) for share, *part in self._parts(eta, dispersion)))

    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        (share, *ordinary), (_, *wide) = self._parts(eta, dispersion)
        chosen = rng.random(ordinary[0].shape) < share
        return _PART.sample(rng, *np.where(chosen, ordinary, wide))

    def crps(self, x: Array, eta: Array, dispersion: Array) -> Array:
        """E|X − x| − E|X − X′| / 2 for each cell, at a cost that does not grow with the counts.

        E|X − X′| = (1/π) ∫ (1 − |φ(t)|²) / (1 − cos t) dt from 0 to π, with the characteristic function φ.
        """
        parts, distance = self._parts(eta, dispersion), np.zeros(x.shape)
        for share, part_eta, size in parts:
            # Σ_{j ≤ x} j p(j) is the mean times the cdf at x − 1 of a count with one more in its size.
            below = _PART.cdf(x - 1, part_eta + np.log1p(1 / size), size + 1)
            distance += share * (x * (2 * _PART.cdf(x, part_eta, size) - 1) - exp(part_eta) * (2 * below - 1))

        # The integrand is flat, at twice the variance, up to t of about 1 / spread.
        variance = self.variance(eta, dispersion)
        lowest = 0.01 / np.sqrt(1 + variance * (1 + 1 / dispersion))
        integral, span = 2 * variance * lowest, np.log(np.pi / lowest)
        for node, weight in zip(*np.polynomial.legendre.leggauss(_FREQUENCIES), strict=True):
            t = lowest * np.exp(span * (node + 1) / 2)
            turn = np.expm1(1j * t)
            phi = sum(share * (1 - exp(part_eta) / size * turn) ** -size for share, part_eta, size in parts)
            integral += weight * span / 2 * t * (1 - np.abs(phi) ** 2) / -turn.real
        return distance - integral / (2 * np.pi)

    def _parts(self, eta: Values, dispersion: Values) -> list[tuple[float, Array, Array]]:
        """Each part's share, η and size."""
        eta, size = floats(eta, dispersion)
        gap = self.skew / np.sqrt(1 + size)
        ordinary = eta - np.log(_SHARES[0] + _SHARES[1] * np.exp(gap))
        return [(_SHARES[0], ordinary, size), (_SHARES[1], ordinary + gap, size * np.exp(-self.tail))]
