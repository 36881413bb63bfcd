"""Products of a design with a block of targets, where BLAS cannot serve."""

from typing import Any

import numpy as np

from glarp_dask._jit import kernel
from glarp_dask._typing import Array
from glarp_dask.solvers import passes
from glarp_dask.solvers.passes import Columns

_LANES = 64  # targets that share one walk over the non-zeros


def combine(columns: Columns, coef: Any, out: Array) -> None:
    """Add A X′ to `out`, for a CSR array A."""
    members, values = coef.indices.astype(np.int64), coef.data.astype(float)
    for row, first, last in zip(out, coef.indptr[:-1], coef.indptr[1:], strict=True):
        if first < last:
            passes.add_columns(columns, members[first:last], values[first:last], 0, row)


@kernel()
def correlate_sparse(columns: Columns, rows: Array, squared: bool, out: Array) -> None:
    """R X for sparse X, or for its squares. R is turned over, so that each non-zero updates whole vectors."""
    times, values, spans = columns.times, columns.values, columns.spans
    n_rows = rows.shape[1]
    width = _LANES
    while width > 8 and width // 2 >= len(rows):
        width //= 2
    turned, sums = np.zeros((n_rows, width), rows.dtype), np.empty(width, rows.dtype)
    cast = rows.dtype.type
    for low in range(0, len(rows), width):
        count = min(width, len(rows) - low)
        for first in range(0, n_rows, 64):
            for b in range(count):
                for t in range(first, min(first + 64, n_rows)):
                    turned[t, b] = rows[low + b, t]
        for j in range(len(spans)):
            shift = columns.lags - 1 - j // columns.n_features
            for b in range(width):
                sums[b] = 0
            for p in range(spans[j, 0], spans[j, 1]):
                value, t = cast(values[p] ** 2 if squared else values[p]), times[p] - shift
                for b in range(width):
                    sums[b] += value * turned[t, b]
            for b in range(count):
                out[low + b, j] = sums[b]
