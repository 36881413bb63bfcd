"""Estimates of the conditional mutual information I(X; Y | Z), in nats, for many X at once.

`candidates` is (candidate, width, row), `response` is (row) and `given` is (width, row).
"""

import numpy as np
from scipy import special

from glarp_dask._jit import kernel
from glarp_dask._typing import Array


def by_neighbours(candidates: Array, response: Array, given: Array, k: int) -> Array:
    """Frenzel and Pompe's ψ(k) − ⟨ψ(n_xz + 1) + ψ(n_yz + 1) − ψ(n_z + 1)⟩, for values without ties.

    Each n counts the other rows that are nearer, in those variables and the maximum norm, than the k-th
    nearest is in all of them. A candidate's rows with NaN are skipped.
    """
    x, y, z = (np.array(array, np.float32, order="C") for array in (candidates, response, given))
    return _by_neighbours(x, y, z, k, special.digamma(np.arange(len(response) + 1)))


def by_counts(candidates: Array, response: Array, given: Array) -> Array:
    """H(X, Z) + H(Y, Z) − H(X, Y, Z) − H(Z) from counts of whole-number codes. NaN rows are skipped."""
    z, information = _joint_codes(given), np.zeros(len(candidates))
    yz = _joint_codes(np.array([z, response]))
    for position, candidate in enumerate(candidates):
        if (used := np.isfinite(candidate).all(axis=0)).any():
            x = _joint_codes(candidate[:, used])
            with_x = [_entropy(x * len(z) + codes[used]) for codes in (z, yz)]
            information[position] = with_x[0] - with_x[1] + _entropy(yz[used]) - _entropy(z[used])
    return information


def _joint_codes(columns: Array) -> Array:
    codes = np.zeros(columns.shape[1], np.int64)
    for column in columns.astype(np.int64):
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    return codes


def _entropy(codes: Array) -> float:
    return float(special.entr(np.unique(codes, return_counts=True)[1] / len(codes)).sum())


@kernel(fastmath=False)
def _by_neighbours(candidates: Array, response: Array, given: Array, k: int, digamma: Array) -> Array:
    count, width, n = candidates.shape
    totals, used = np.zeros(count), np.zeros(count)
    z, yz, x, joint = (
        np.empty(n, np.float32),
        np.empty(n, np.float32),
        np.empty(n, np.float32),
        np.empty(n, np.float32),
    )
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
