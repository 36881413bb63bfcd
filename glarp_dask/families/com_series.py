"""The COM-Poisson series Z(η, ν) = Σ_j e^{jη} / (j!)^ν.

Neighbouring cells of one ν are summed together from j = 0, in vector instructions. Where that would overflow
or take too long, a cell is summed alone, outwards from its largest term, or expanded asymptotically.
"""

import math

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.families.elementary import exp, log1p, ordered

_NEGLIGIBLE = 1e-18
_TABLE_SIZE = 16_384
_TOGETHER, _FEWEST_TOGETHER = 64, 4
_LARGEST_SUM = 1e100  # which also keeps the variance, a difference of moments, good to 13 digits
# With e^{η/ν} and ν e^{η/ν} both above this, the asymptotic series is good to 1e-11.
_ASYMPTOTIC = 500.0


@kernel()
def _new_table() -> Array:
    """Room for j^−ν at j + 1. The first two entries are ν and the last j that is filled in."""
    table = np.empty(_TABLE_SIZE)
    table[0] = np.nan
    return table


@kernel()
def _damping(table: Array, count: int, nu: float) -> float:
    """count^−ν, for a count from 1 up."""
    if count + 1 >= _TABLE_SIZE:
        return count**-nu
    if table[0] != nu:
        table[0], table[1] = nu, 0
    while table[1] < count:
        table[1] += 1
        table[int(table[1]) + 1] = table[1] ** -nu
    return table[count + 1]


@kernel()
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
        term *= rate * _damping(table, count, nu)
        total, first, second = (
            total + term,
            first + term * (count - mode),
            second + term * (count - mode) ** 2,
        )
    count, term = mode, 1.0
    while count > 0 and term > _NEGLIGIBLE:
        term /= rate * _damping(table, count, nu)
        count -= 1
        total, first, second = (
            total + term,
            first + term * (count - mode),
            second + term * (count - mode) ** 2,
        )
    return mode, total, first, second, count, term


@kernel()
def _alone(table: Array, eta: float, nu: float) -> tuple[float, float, float]:
    """log Z, and its derivatives in η: the mean and the variance."""
    if not (nu > 0 and eta == eta):
        return np.nan, np.nan, np.nan
    if eta > 0 and eta > nu * math.log(_ASYMPTOTIC * max(1 / nu, 1.0, nu / 10)):
        z = nu * math.exp(eta / nu)
        one = (nu * nu - 1) / (24 * z)
        two, three = one / (2 * z), one * (161 - 9 * nu * nu) / (240 * z * z)
        leading = z - (nu - 1) / 2 * (eta / nu + math.log(2 * math.pi)) - math.log(nu) / 2
        mean = (z - (nu - 1) / 2 - one - 2 * two - 3 * three) / nu
        return leading + one + two + three, mean, (z + one + 4 * two + 9 * three) / (nu * nu)
    mode, total, first, second, _, _ = _sum_series(table, eta, nu)
    log_z = math.log1p(total) + (mode * eta - nu * math.lgamma(mode + 1.0) if mode else 0.0)
    shift = first / (1 + total)
    return log_z, mode + shift, second / (1 + total) - shift * shift


@kernel()
def _terms_needed(table: Array, eta: Array, nu: float) -> int:
    """An even number of terms that serves all these cells, or 0 if they cannot be summed together."""
    top, ordinary = -np.inf, nu > 0 and len(eta) >= _FEWEST_TOGETHER
    for t in range(len(eta)):
        top, ordinary = max(top, eta[t]), ordinary & (eta[t] == eta[t])
    rate, term, total = math.exp(top), 1.0, 0.0
    for count in range(1, _TABLE_SIZE - 2 if ordinary else 0):
        term *= rate * _damping(table, count, nu)
        total += term
        if not total < _LARGEST_SUM:
            break
        if term <= _NEGLIGIBLE * total and count % 2 == 0:
            return count
    return 0


@ordered
def _together(damping: Array, eta: Array, space: Array, log_z: Array, mean: Array, variance: Array) -> None:
    """As `_alone`, from the terms j = 1..len(damping), two at a time."""
    rate, term, total, first, second = space[0], space[1], space[2], space[3], space[4]
    for t in range(len(eta)):
        rate[t] = exp(eta[t])
    for t in range(len(eta)):
        term[t], total[t], first[t], second[t] = 1.0, 0.0, 0.0, 0.0
    for j in range(1, len(damping), 2):
        one, two, low, high = damping[j - 1], damping[j], float(j), j + 1.0
        for t in range(len(eta)):
            odd = term[t] * (rate[t] * one)
            term[t] = even = odd * (rate[t] * two)
            total[t] += odd + even
            first[t] += low * odd + high * even
            second[t] += low * low * odd + high * high * even
    for t in range(len(eta)):
        log_z[t] = log1p(total[t])
    for t in range(len(eta)):
        mean[t] = centre = first[t] / (1 + total[t])
        variance[t] = second[t] / (1 + total[t]) - centre * centre


@kernel()
def terms(x: Array, eta: Array, nu: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = log Z(η, ν) − xη."""
    table, space, low = _new_table(), np.empty((5, _TOGETHER)), 0
    while low < len(x):
        high = low + 1
        while high < min(low + _TOGETHER, len(x)) and nu[high] == nu[low]:
            high += 1
        cells = eta[low:high]
        count = _terms_needed(table, cells, nu[low])
        if count:
            _together(table[2 : count + 2], cells, space, loss[low:], gradient[low:], curvature[low:])
        else:
            for t in range(low, high):
                loss[t], gradient[t], curvature[t] = _alone(table, eta[t], nu[t])
        low = high
    for t in range(len(x)):
        loss[t], gradient[t] = loss[t] - x[t] * eta[t], gradient[t] - x[t]


@kernel()
def accumulate(x: Array, level: Array, eta: Array, nu: Array, count: Array, cdf: Array) -> None:
    """Add up probabilities until the count reaches x or their sum reaches `level`; give both."""
    table = _new_table()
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
            term *= rate * _damping(table, at, nu[t])
            reached += term
        count[t], cdf[t] = at, min(reached, 1.0)
