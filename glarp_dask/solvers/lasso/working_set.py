"""Kernels that pass over the rows for one target's working set.

The variables of a working set are, in order: the intercept, the q inputs, and the design's columns `members`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from glarp_dask._core.jit import inner, kernel
from glarp_dask._core.types import Array


class Columns(NamedTuple):
    """A design. Its features are in `single`, in `double` or in the three sparse arrays."""

    single: Array
    double: Array
    times: Array
    values: Array
    spans: Array  # (n_columns, 2): each column's stretch of `times` and `values`
    n_features: int
    lags: int


_ARRAYS = (types.float32, 2), (types.float64, 2), (types.int32, 1), (types.float64, 1), (types.int64, 2)
COLUMNS = types.NamedTuple(
    (*(types.Array(kind, ndim, "C", readonly=True) for kind, ndim in _ARRAYS), types.int64, types.int64),
    Columns,
)


def view_columns(features: Any, lags: int, n_rows: int) -> Columns:
    """The first rows of the design on these features: a C-ordered float array, or canonical CSR."""
    dense = {np.dtype(kind): np.empty((0, 0), kind) for kind in (np.float32, np.float64)}
    times, values, spans = np.empty(0, np.int32), np.empty(0), np.empty((0, 2), np.int64)
    if isinstance(features, np.ndarray):
        dense[features.dtype] = features
    else:
        times, values = features.indices, features.data
        origins = np.arange(features.shape[0]) * features.shape[1]
        keys = np.repeat(origins, np.diff(features.indptr)) + times
        firsts = (np.arange(lags)[::-1, None] + origins).ravel()
        spans = np.searchsorted(keys, firsts[:, None] + [0, n_rows])
    single, double = (_frozen(array) for array in dense.values())
    return Columns(single, double, _frozen(times), _frozen(values), _frozen(spans), features.shape[0], lags)


def _frozen(array: Array) -> Array:
    """A read-only view: kernels then need one compiled form, whether or not the caller's data is writable."""
    view = array.view()
    view.flags.writeable = False
    return view


class Target(NamedTuple):
    """One target's data, and its state at the coefficients last evaluated."""

    x: Array
    offset: Array
    dispersion: Array  # repeated for a tile: the rows handled at once
    eta: Array
    residual: Array  # ∂ℓ/∂η, zero on unused rows
    curvature: Array  # ∂²ℓ/∂η², zero on unused rows
    repeats: float  # the first row stands for so many, and holds the sums of their derivatives


class Sums(NamedTuple):
    """Averages over the used rows."""

    loss: float
    loss_size: float  # mean |ℓ|
    weight: float  # mean curvature
    noise: float  # root mean square residual
    eta_size: float  # root mean square η


class Passes(NamedTuple):
    """What `evaluate` calls: a family's terms, `add_columns` and `dot_columns`."""

    terms: Any
    add: Any
    dot: Any


@inner
def _locate(n_features: int, lags: int, member: int, low: int) -> tuple[int, int]:
    """Where a column's row `low` is in the features."""
    return member % n_features, lags - 1 - member // n_features + low


# Both take four columns at a time, to spare loads and stores. The last column stands in for missing ones.
@inner
def _add_dense(features: Array, lags: int, members: Array, coef: Array, low: int, out: Array) -> None:
    last = len(members) - 1
    for a in range(0, last + 1, 4):
        (j0, t0), v0 = _locate(len(features), lags, members[a], low), coef[a]
        (j1, t1), v1 = (
            _locate(len(features), lags, members[min(a + 1, last)], low),
            coef[a + 1] if a < last else 0.0,
        )
        (j2, t2), v2 = (
            _locate(len(features), lags, members[min(a + 2, last)], low),
            coef[a + 2] if a + 1 < last else 0.0,
        )
        (j3, t3), v3 = (
            _locate(len(features), lags, members[min(a + 3, last)], low),
            coef[a + 3] if a + 2 < last else 0.0,
        )
        if v0 != 0 or v1 != 0 or v2 != 0 or v3 != 0:
            x0, x1, x2, x3 = features[j0, t0:], features[j1, t1:], features[j2, t2:], features[j3, t3:]
            for t in range(len(out)):
                out[t] += v0 * x0[t] + v1 * x1[t] + v2 * x2[t] + v3 * x3[t]


@inner
def _dot_dense(features: Array, lags: int, members: Array, vector: Array, low: int, out: Array) -> None:
    last = len(members) - 1
    for a in range(0, last + 1, 4):
        j0, t0 = _locate(len(features), lags, members[a], low)
        j1, t1 = _locate(len(features), lags, members[min(a + 1, last)], low)
        j2, t2 = _locate(len(features), lags, members[min(a + 2, last)], low)
        j3, t3 = _locate(len(features), lags, members[min(a + 3, last)], low)
        x0, x1, x2, x3 = features[j0, t0:], features[j1, t1:], features[j2, t2:], features[j3, t3:]
        s0 = s1 = s2 = s3 = 0.0
        for t in range(len(vector)):
            s0, s1, s2, s3 = (
                s0 + vector[t] * x0[t],
                s1 + vector[t] * x1[t],
                s2 + vector[t] * x2[t],
                s3 + vector[t] * x3[t],
            )
        for k in range(min(4, last + 1 - a)):
            out[a + k] += (s0, s1, s2, s3)[k]


@kernel(_nrt=False)
def add_columns(columns: Columns, members: Array, coef: Array, low: int, out: Array) -> None:
    """Add Σ_a coef[a] · column members[a] to `out`, which starts at row `low`; if sparse, at row 0."""
    if len(columns.single):
        _add_dense(columns.single, columns.lags, members, coef, low, out)
    elif len(columns.double):
        _add_dense(columns.double, columns.lags, members, coef, low, out)
    else:
        for a in range(len(members)):
            j, value = members[a], coef[a]
            shift = columns.lags - 1 - j // columns.n_features
            if value != 0:
                for p in range(np.uintp(columns.spans[j, 0]), np.uintp(columns.spans[j, 1])):
                    out[np.uintp(columns.times[p] - shift)] += value * columns.values[p]


@kernel(_nrt=False)
def dot_columns(columns: Columns, members: Array, vector: Array, low: int, out: Array) -> None:
    """Add each member's inner product with `vector`, which starts at row `low`, to `out`."""
    if len(columns.single):
        _dot_dense(columns.single, columns.lags, members, vector, low, out)
    elif len(columns.double):
        _dot_dense(columns.double, columns.lags, members, vector, low, out)
    else:
        for a in range(len(members)):
            j, total = members[a], 0.0
            shift = columns.lags - 1 - j // columns.n_features
            for p in range(np.uintp(columns.spans[j, 0]), np.uintp(columns.spans[j, 1])):
                total += vector[np.uintp(columns.times[p] - shift)] * columns.values[p]
            out[a] += total


@kernel(no_cpython_wrapper=True, _nrt=False)
def evaluate(
    passes: Passes,
    columns: Columns,
    inputs: Columns,
    target: Target,
    n_used: float,
    members: Array,
    coef: Array,
    gradient: Array,
    losses: Array,
) -> Sums:
    """Bring `target` and the mean loss's `gradient` to `coef`. `members` and `coef` list the same variables.

    `losses` is a tile of scratch.
    """
    n, first = len(target.x), 1 + inputs.n_features
    dense, intercept = len(columns.spans) == 0, coef[0]
    for a in range(len(gradient)):
        gradient[a] = 0.0
    if not dense:
        for t in range(n):
            target.eta[t] = target.offset[t] + intercept
        passes.add(columns, members[first:], coef[first:], 0, target.eta)
    loss = size = weight = slope = squares = eta_squares = 0.0
    for low in range(0, n, len(losses)):
        high = min(low + len(losses), n)
        x, offset, eta = target.x[low:high], target.offset[low:high], target.eta[low:high]
        residual, curvature = target.residual[low:high], target.curvature[low:high]
        if dense:
            for t in range(len(x)):
                eta[t] = offset[t] + intercept
            passes.add(columns, members[first:], coef[first:], low, eta)
        if first > 1:
            passes.add(inputs, members[1:first], coef[1:first], low, eta)
        passes.terms(x, eta, target.dispersion, losses, residual, curvature)
        for t in range(len(x)):
            used = x[t] == x[t]
            value, r, w, at = losses[t], residual[t], curvature[t], eta[t]
            value, r, w, at = (
                value if used else 0.0,
                r if used else 0.0,
                w if used else 0.0,
                at if used else 0.0,
            )
            # A floor keeps Newton's step finite where ℓ is linear. It must not bind merely because the data
            # are in large units, where a Gaussian has w = 1 and a Gumbel has w near r².
            least = min(1e-6 * abs(r) * min(abs(r), 1.0), 1.0)
            w = w if w > least else least
            residual[t], curvature[t] = r, w
            loss, size, weight = loss + value, size + abs(value), weight + w
            slope, squares, eta_squares = slope + r, squares + r * r, eta_squares + at * at
        if low == 0 and target.repeats > 1:
            more, value, r, w = target.repeats - 1, losses[0], residual[0], curvature[0]
            loss, size, weight = loss + more * value, size + more * abs(value), weight + more * w
            slope, squares, eta_squares = (
                slope + more * r,
                squares + more * r * r,
                eta_squares + more * eta[0] ** 2,
            )
            residual[0], curvature[0] = r * target.repeats, w * target.repeats
        if first > 1:
            passes.dot(inputs, members[1:first], residual, low, gradient[1:first])
        if dense:
            passes.dot(columns, members[first:], residual, low, gradient[first:])
    if not dense:
        passes.dot(columns, members[first:], target.residual, 0, gradient[first:])
    gradient[0] = slope
    for a in range(len(gradient)):
        gradient[a] /= n_used
    noise, eta_size = math.sqrt(squares / n_used), math.sqrt(eta_squares / n_used)
    return Sums(loss / n_used, size / n_used, max(weight / n_used, 1e-300), noise, eta_size)
