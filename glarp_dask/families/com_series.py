"""The COM-Poisson series Z(η, ν) = Σ_j e^{jη} / (j!)^ν, summed outwards from its largest term."""

import math

import numpy as np

from glarp_dask._jit import kernel
from glarp_dask._typing import Array

_NEGLIGIBLE = 1e-18
_TABLE_SIZE = 16_384
# With e^{η/ν} and ν e^{η/ν} both above this, the asymptotic series is good to 1e-11.
_ASYMPTOTIC = 500.0


@kernel(forceinline=True)
def _power(table: Array, count: int, nu: float) -> float:
    """count^ν. The table remembers each power with the ν that it was taken for."""
    if count >= _TABLE_SIZE:
        return count**nu
    if table[count, 0] != nu:
        table[count, 0], table[count, 1] = nu, count**nu
    return table[count, 1]


@kernel(forceinline=True)
def _sum_series(table: Array, eta: float, nu: float) -> tuple[int, float, float, float, int, float]:
    """The mode m; Σ p, Σ (j − m) p and Σ (j − m)² p over j ≠ m; the lowest j that counts, and its p.

    Here p is term j divided by term m.
    """
    mode = int(math.exp(eta / nu)) if eta > 0 else 0
    rate = math.exp(eta)
    total = first = second = 0.0
    count, term = mode, 1.0
    while term > _NEGLIGIBLE * total and term > 0:
        count += 1
        term *= rate / _power(table, count, nu)
        total, first, second = (
            total + term,
            first + term * (count - mode),
            second + term * (count - mode) ** 2,
        )
    count, term = mode, 1.0
    while count > 0 and term > _NEGLIGIBLE:
        term *= _power(table, count, nu) / rate
        count -= 1
        total, first, second = (
            total + term,
            first + term * (count - mode),
            second + term * (count - mode) ** 2,
        )
    return mode, total, first, second, count, term


@kernel()
def terms(x: Array, eta: Array, nu: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = log Z(η, ν) − xη. The derivatives of log Z in η are the mean and the variance."""
    table = np.zeros((_TABLE_SIZE, 2))
    log_z = mean = variance = np.nan
    for t in range(len(x)):
        v = nu[t]
        if t > 0 and eta[t] == eta[t - 1] and v == nu[t - 1]:
            pass  # quiet stretches repeat their predictor
        elif not (v > 0 and eta[t] == eta[t]):
            log_z = mean = variance = np.nan
        elif eta[t] > 0 and eta[t] > v * math.log(_ASYMPTOTIC * max(1 / v, 1.0, v / 10)):
            z = v * math.exp(eta[t] / v)
            one = (v * v - 1) / (24 * z)
            two, three = one / (2 * z), one * (161 - 9 * v * v) / (240 * z * z)
            log_z = (
                z - (v - 1) / 2 * (eta[t] / v + math.log(2 * math.pi)) - math.log(v) / 2 + one + two + three
            )
            mean = (z - (v - 1) / 2 - one - 2 * two - 3 * three) / v
            variance = (z + one + 4 * two + 9 * three) / (v * v)
        else:
            mode, total, first, second, _, _ = _sum_series(table, eta[t], v)
            log_z = math.log1p(total) + (mode * eta[t] - v * math.lgamma(mode + 1.0) if mode else 0.0)
            shift = first / (1 + total)
            mean, variance = mode + shift, second / (1 + total) - shift * shift
        loss[t], gradient[t], curvature[t] = log_z - x[t] * eta[t], mean - x[t], variance


@kernel()
def accumulate(x: Array, level: Array, eta: Array, nu: Array, count: Array, cdf: Array) -> None:
    """Add up probabilities until the count reaches x or their sum reaches `level`; give both."""
    table = np.zeros((_TABLE_SIZE, 2))
    for t in range(len(x)):
        if np.isnan(x[t]) or np.isnan(level[t]) or np.isnan(eta[t]) or not nu[t] > 0:
            count[t] = cdf[t] = np.nan
            continue
        mode, total, _, _, at, term = _sum_series(table, eta[t], nu[t])
        rate = math.exp(eta[t])
        term /= 1 + total
        reached = term if at <= x[t] else 0.0
        while at < x[t] and reached < level[t] and (at < mode or term > _NEGLIGIBLE):
            at += 1
            term *= rate / _power(table, at, nu[t])
            reached += term
        count[t], cdf[t] = at, min(reached, 1.0)
