"""Estimates of the conditional mutual information I(X; Y | Z), in nats, for many X at once.

`candidates` is (candidate, width, row), `response` is (row) and `given` is (width, row).
"""

import math

import numpy as np
from scipy import special

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array


def by_neighbours(candidates: Array, response: Array, given: Array, k: int) -> Array:
    """Frenzel and Pompe's ψ(k) − ⟨ψ(n_xz + 1) + ψ(n_yz + 1) − ψ(n_z + 1)⟩, for values without ties.

    Each n counts the other rows that are nearer, in those variables and the maximum norm, than the k-th
    nearest is in all of them. A candidate's rows with NaN are skipped.
    """
    x, y, z = (np.array(array, np.float32, order="C") for array in (candidates, response, given))
    return _by_neighbours(x, y, z, k, special.digamma(np.arange(len(response) + 1)))


def by_counts(candidates: Array, response: Array, given: Array) -> Array:
    """H(X, Z) + H(Y, Z) − H(X, Y, Z) − H(Z) from counts of whole-number codes, less its value by chance.

    Chance is its mean over all shuffles of X within each value of Z, which only change H(X, Y, Z). Without
    that, sparse counts give every pair a large value, and the larger the more is given. NaN rows are skipped.
    """
    n, information = len(response), np.zeros(len(candidates))
    z = _joint_codes(given)
    y = _joint_codes(response[None])
    log_factorials = special.gammaln(np.arange(n + 1) + 1)
    for position, candidate in enumerate(candidates):
        if (used := np.isfinite(candidate).all(axis=0)).any():
            xz, yz = (z[used] * n + codes for codes in (_joint_codes(candidate[:, used]), y[used]))
            (x_cells, x_counts), (y_cells, y_counts), (_, counts) = (
                np.unique(codes, return_counts=True) for codes in (xz, yz, xz * (y.max() + 1) + y[used])
            )
            chance = _by_chance(x_cells // n, x_counts, y_cells // n, y_counts, log_factorials)
            information[position] = (counts @ np.log(counts) - chance) / used.sum()
    return information


def _joint_codes(columns: Array) -> Array:
    codes = np.zeros(columns.shape[1], np.int64)
    for column in columns.astype(np.int64):
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    return codes


@kernel()
def _by_chance(
    x_strata: Array, x_counts: Array, y_strata: Array, y_counts: Array, factorials: Array
) -> float:
    """E Σ k ln k over the cells of each stratum's table, whose counts k are hypergeometric given its margins.

    The margins are sorted by stratum, and `factorials` holds ln k!.
    """
    total, x_end, y_end = 0.0, 0, 0
    while x_end < len(x_counts):
        x_start, y_start, n = x_end, y_end, 0
        while x_end < len(x_counts) and x_strata[x_end] == x_strata[x_start]:
            n, x_end = n + x_counts[x_end], x_end + 1
        while y_end < len(y_counts) and y_strata[y_end] == y_strata[y_start]:
            y_end += 1
        for a in x_counts[x_start:x_end]:
            for b in y_counts[y_start:y_end]:
                ways = factorials[a] + factorials[b] + factorials[n - a] + factorials[n - b] - factorials[n]
                for k in range(max(2, a + b - n), min(a, b) + 1):
                    cells = factorials[k] + factorials[a - k] + factorials[b - k] + factorials[n - a - b + k]
                    total += math.exp(ways - cells) * k * math.log(k)
    return total


@kernel(fastmath=False)
def _by_neighbours(candidates: Array, response: Array, given: Array, k: int, digamma: Array) -> Array:
    count, width, n = candidates.shape
    totals, used = np.zeros(count), np.zeros(count)
    z = np.empty(n, np.float32)
    yz = np.empty(n, np.float32)
    x = np.empty(n, np.float32)
    joint = np.empty(n, np.float32)
    nearest, far = np.empty(k, np.float32), np.float32(np.inf)
    for i in range(n):
        z[:] = 0
        for column in given:
            _widen(z, column, column[i])
        z[i] = far
        for j in range(n):
            yz[j] = z[j]
        _widen(yz, response, response[i])
        for c in range(count):
            x[:] = 0
            for w in range(width):
                _widen(x, candidates[c, w], candidates[c, w, i])
            if x[i] == far:
                continue
            for j in range(n):
                joint[j] = x[j] if x[j] > yz[j] else yz[j]
            radius = _kth_least(joint, nearest)
            if radius == far:
                continue
            n_z = n_yz = n_xz = np.int32(0)
            for j in range(n):
                near = (z[j] < radius) & (x[j] < far)
                n_z = np.int32(n_z + near)
                n_yz = np.int32(n_yz + (near & (yz[j] < radius)))
                n_xz = np.int32(n_xz + (near & (x[j] < radius)))
            totals[c] += digamma[k] + digamma[n_z + 1] - digamma[n_xz + 1] - digamma[n_yz + 1]
            used[c] += 1
    return totals / np.maximum(used, 1)


@kernel(fastmath=False)
def _widen(distances: Array, column: Array, origin: float) -> None:
    """Take one more variable into the maximum norm. A NaN is infinitely far from everything."""
    for j in range(len(column)):
        gap = abs(column[j] - origin)
        gap = gap if gap == gap else np.float32(np.inf)
        distances[j] = gap if gap > distances[j] else distances[j]


@kernel(fastmath=False)
def _kth_least(values: Array, least: Array) -> float:
    least[:] = np.inf
    bar = least[-1]
    for value in values:
        if value < bar:
            place = len(least) - 1
            while place and least[place - 1] > value:
                least[place] = least[place - 1]
                place -= 1
            least[place] = value
            bar = least[-1]
    return bar
