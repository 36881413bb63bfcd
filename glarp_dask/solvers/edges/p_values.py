"""P-values of a score, Σ residual · column, from circular time shifts, and their adjustment."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from glarp_dask._core.types import Array

_LEAST_SKEW = 1e-3


class Shifted(NamedTuple):
    """The null distribution of a score: its value at every circular time shift but the shortest."""

    scores: Array
    """In units of the spread that they would have if the steps were independent."""

    @property
    def inflation(self) -> float:
        """The factor on the score's variance due to autocorrelation; at least 1."""
        return max(float(self.scores @ self.scores) / len(self.scores), 1.0)

    def tail(self, z: float, skew: float) -> float:
        """P(as far out as z, on its side): the share of shifts that are, or a fitted tail if that is more.

        n shifts alone give no p below 1/n. The fitted tail is a gamma with the shifts' variance, and their
        skewness or `skew` if that is larger. For counts of coincidences it errs on the safe side.
        """
        side, spread = np.sign(z), np.sqrt(self.inflation)
        outward, size = side * self.scores / spread, abs(z) / spread
        skew = max(float(outward * outward @ outward) / len(outward), side * skew, _LEAST_SKEW)
        shape = 4 / skew**2
        fitted = special.gammaincc(shape, shape + size * np.sqrt(shape))
        return max(float(np.mean(outward >= size * (1 - 1e-6))), float(fitted))


def shifted(residuals: Array, column: Array, guard: int) -> Shifted:
    """Σ_t residuals[t] · column[t − τ], circularly, for all |τ| > `guard` at once."""
    length = fft.next_fast_len(len(column), real=True)
    spectra = fft.rfft(np.array([residuals, column]), length)
    scores = fft.irfft(spectra[0] * spectra[1].conj(), length)
    guard = min(guard, length // 8)
    spread = np.sqrt((residuals @ residuals) * (column @ column) / length)
    return Shifted(scores[guard + 1 : length - guard] / max(spread, 1e-300))


def rescaled(residuals: Array, column: Array, weights: Array) -> tuple[Array, Array, float]:
    """Residuals and column after time rescaling by the expected events, and the skewness of their score.

    In rescaled time the events come at an even rate, so a shift cannot move one from a quiet spell, where it
    was a great surprise, into a busy one. A residual plus its weight is the step's events.
    """
    clock = np.cumsum(weights) * (len(weights) / weights.sum())
    middles = clock - np.diff(clock, prepend=0) / 2
    events = np.bincount(np.minimum(middles, len(clock) - 1).astype(int), residuals + weights, len(clock))
    events -= events.mean()
    moments = [
        weights @ (column * column) / weights.sum(),
        weights * column @ (column * column) / weights.sum(),
    ]
    skew = (events * events @ events) * moments[1] / max((events @ events * moments[0]) ** 1.5, 1e-300)
    return events, column[np.searchsorted(clock, np.arange(len(clock)) + 0.5)], float(skew)


def q_values(p_values: Array, n_tests: int) -> Array:
    """Benjamini and Hochberg's adjustment of the smallest p-values of `n_tests`."""
    order = np.argsort(p_values)
    ratios = p_values[order] * n_tests / np.arange(1, len(order) + 1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(ratios[::-1])[::-1]
    return np.minimum(adjusted, 1)
