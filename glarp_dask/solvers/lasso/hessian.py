"""Kernels for the weighted covariance of a working set, which is the Hessian of its loss."""

import math
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.jit import inner, kernel
from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.working_set import Columns

# The Hessian's precision: its diagonal blocks only, or all of it in float32 or in float64.
DIAGONAL, SINGLE, DOUBLE = range(3)
_TILE = 1024


class HessianKernels(NamedTuple):
    """What `covariance` calls: `dot_columns`, and this module's kernels in each precision."""

    dot: Any
    gather32: Any
    gather64: Any
    products32: Any
    products64: Any
    sparse_products: Any


@kernel(no_cpython_wrapper=True, _nrt=False)
def add_products(tile: Array, length: int, diagonal: bool, out: Array) -> None:
    """Add the lower triangle of T T′ to `out`, 4 × 4 at a time so that the sums stay in registers."""
    zero = tile.dtype.type(0)
    for i in range(0, len(tile), 4):
        for j in range(i if diagonal else 0, i + 1, 4):
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = zero
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = zero
            for t in range(length):
                a0, a1, a2, a3 = tile[i, t], tile[i + 1, t], tile[i + 2, t], tile[i + 3, t]
                b0, b1, b2, b3 = tile[j, t], tile[j + 1, t], tile[j + 2, t], tile[j + 3, t]
                s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
                s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
                s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
                s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
            sums = s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33
            for at in range(16):
                out[i + at // 4, j + at % 4] += sums[at]


@inner
def _gather(
    features: Array, lags: int, members: Array, means: Array, roots: Array, low: int, tile: Array
) -> None:
    precision = type(features.dtype.type(0) * tile.dtype.type(0))
    for a in range(len(members)):
        column = features[members[a] % len(features), lags - 1 - members[a] // len(features) + low :]
        mean, out = precision(means[a]), tile[a]
        for t in range(len(roots)):
            out[t] = (column[t] - mean) * roots[t]


@kernel(no_cpython_wrapper=True, _nrt=False)
def gather(columns: Columns, members: Array, means: Array, roots: Array, low: int, tile: Array) -> None:
    """Fill `tile` with centred dense columns from row `low` on, each row times its entry of `roots`."""
    if len(columns.single):
        _gather(columns.single, columns.lags, members, means, roots, low, tile)
    else:
        _gather(columns.double, columns.lags, members, means, roots, low, tile)


@kernel(no_cpython_wrapper=True)
def add_sparse_products(
    columns: Columns, members: Array, weights: Array, first: int, diagonal: bool, out: Array
) -> None:
    """Add the lower triangle of X′WX to out[first:, first:], meeting only pairs of events in one row."""
    if diagonal:
        for a in range(len(members)):
            j, squares = members[a], 0.0
            shift = columns.lags - 1 - j // columns.n_features
            for p in range(columns.spans[j, 0], columns.spans[j, 1]):
                squares += columns.values[p] ** 2 * weights[np.uintp(columns.times[p] - shift)]
            out[first + a, first + a] += squares
        return
    count = 0
    for j in members:
        count += columns.spans[j, 1] - columns.spans[j, 0]
    # Each row keeps a linked list of the entries seen so far.
    latest, earlier = np.empty(len(weights), np.int32), np.empty((count, 2), np.int32)
    values = np.empty(count)
    for t in range(len(weights)):
        latest[t] = -1
    entry = 0
    for a in range(len(members)):
        j, row = members[a], out[first + a]
        shift = columns.lags - 1 - j // columns.n_features
        squares = 0.0
        for p in range(columns.spans[j, 0], columns.spans[j, 1]):
            t, value = columns.times[p] - shift, columns.values[p]
            weighted, other = value * weights[t], latest[t]
            earlier[entry, 0], earlier[entry, 1], values[entry] = other, first + a, value
            latest[t], squares = entry, squares + weighted * value
            entry += 1
            while other >= 0:
                row[earlier[other, 1]] += weighted * values[other]
                other = earlier[other, 0]
        row[first + a] += squares


@inner
def _roots(weights: Array, total: float, out: Array) -> None:
    for t in range(len(out)):
        out[t] = math.sqrt(out.dtype.type(weights[t] / total))


@kernel(no_cpython_wrapper=True)
def covariance(
    routines: HessianKernels,
    columns: Columns,
    inputs: Columns,
    members: Array,
    weights: Array,
    total: float,
    centred: bool,
    quality: int,
    means: Array,
) -> Array:
    """Σ_t w_t (x_t − m)(x_t − m)′ / total over the variables, where m is their weighted mean or else zero.

    The intercept's entry is 1. A small ridge covers the rounding error, and keeps the result positive.
    """
    n, m, first = len(weights), len(members), 1 + inputs.n_features
    dense = m if len(columns.spans) == 0 else first
    for a in range(m):
        means[a] = 0.0
    if centred:
        routines.dot(inputs, members[1:first], weights, 0, means[1:first])
        routines.dot(columns, members[first:], weights, 0, means[first:])
        for a in range(m):
            means[a] /= total

    height, precise, diagonal = (dense + 2) // 4 * 4, quality == DOUBLE, quality == DIAGONAL
    sums = np.zeros((height, height))
    if height and not precise:
        tile32 = np.zeros((height + 1, _TILE + 16), np.float32)  # the odd width spreads rows over cache sets
        for low in range(0, n, _TILE):
            roots32 = tile32[height, : min(_TILE, n - low)]
            _roots(weights[low:], total, roots32)
            routines.gather32(inputs, members[1:first], means[1:first], roots32, low, tile32)
            routines.gather32(columns, members[first:dense], means[first:], roots32, low, tile32[first - 1 :])
            routines.products32(tile32[:height], len(roots32), diagonal, sums)
        for a in range(dense - 1):
            precise |= not 1e-24 < sums[a, a] < 1e24  # beyond the range of float32
    if height and precise:
        sums, tile64 = np.zeros((height, height)), np.zeros((height + 1, _TILE + 16))
        for low in range(0, n, _TILE):
            roots64 = tile64[height, : min(_TILE, n - low)]
            _roots(weights[low:], total, roots64)
            routines.gather64(inputs, members[1:first], means[1:first], roots64, low, tile64)
            routines.gather64(columns, members[first:dense], means[first:], roots64, low, tile64[first - 1 :])
            routines.products64(tile64[:height], len(roots64), diagonal, sums)

    result = np.zeros((m, m))
    if dense < m:
        routines.sparse_products(columns, members[first:], weights, first, diagonal, result)
        weighted = np.empty(n if first > 1 else 0)
        for i in range(1, 1 if diagonal else first):
            for t in range(n):
                weighted[t] = weights[t] * (inputs.double[i - 1, t] - means[i])
            routines.dot(columns, members[first:], weighted, 0, result[i, first:])
    result[0, 0] = 1.0
    for a in range(1, m):
        nearest = a if a >= dense else 1 + (a - 1) // 4 * 4
        for b in range(nearest if diagonal else 1, a + 1):
            if a < dense:
                value = sums[a - 1, b - 1]
            else:
                value = result[b, a] / total if b < first else result[a, b] / total - means[a] * means[b]
            result[a, b] = result[b, a] = value
    for a in range(1, m):
        if not result[a, a] > (1e-26 if a < dense else 1e-13) * means[a] ** 2:  # a constant column
            for b in range(m):
                result[a, b] = result[b, a] = 0.0
        result[a, a] *= 1 + (1e-12 if precise or a >= dense else 1e-6)
    return result
