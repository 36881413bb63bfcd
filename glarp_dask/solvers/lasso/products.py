"""Products of a design with a block of targets, where BLAS cannot serve."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso import working_set
from glarp_dask.solvers.lasso.working_set import Columns

_LANES = 64  # targets that share one walk over the non-zeros
_STRETCH = 2048  # rows that stay in cache during the walk
_FEW_TARGETS = 8


def combine(columns: Columns, coef: Any, rows: slice, out: Array) -> None:
    """Add these rows of A X′ to those of `out`, for a CSR array A."""
    for row in range(rows.start, rows.stop):
        if (entries := slice(*coef.indptr[row : row + 2])).start < entries.stop:
            members, values = coef.indices[entries].astype(np.int64), coef.data[entries].astype(float)
            working_set.add_columns(columns, members, values, 0, out[row])


def correlate_sparse(columns: Columns, rows: Array) -> Array:
    """R X for a sparse design X, in the precision of R."""
    n_columns = len(columns.spans)
    if len(rows) > _FEW_TARGETS:
        result = np.empty((len(rows), n_columns), rows.dtype)
        _correlate_in_lanes(columns, np.require(rows, requirements=["C", "W"]), result)
        return result
    result = np.zeros((len(rows), n_columns))
    for row, out in zip(rows, result, strict=True):
        working_set.dot_columns(columns, np.arange(n_columns), row.astype(float), 0, out)
    return result.astype(rows.dtype)


@intrinsic
def _sum_lines(_context: Any, out: Any, lines: Any, times: Any, values: Any, origin: Any) -> Any:
    """out += Σ_p values[p] · lines[times[p] − origin], in vector registers: numba would use scalars."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pairs = zip(signature.args[:4], arguments, strict=False)
        out, lines, times, values = (
            context.make_array(kind)(context, builder, array) for kind, array in pairs
        )
        real, word = context.get_value_type(signature.args[0].dtype), ir.IntType(32)
        lanes = ir.VectorType(real, _LANES)
        out, lines = (builder.bitcast(array.data, lanes.as_pointer()) for array in (out, lines))
        total = cgutils.alloca_once_value(builder, builder.load(out, align=4))
        with cgutils.for_range(builder, times.nitems) as loop:
            time, value = (builder.load(builder.gep(array.data, [loop.index])) for array in (times, values))
            line = builder.gep(lines, [builder.sub(builder.sext(time, arguments[4].type), arguments[4])])
            first = builder.insert_element(lanes([0.0] * _LANES), builder.fptrunc(value, real), word(0))
            factors = builder.shuffle_vector(first, first, ir.VectorType(word, _LANES)([0] * _LANES))
            terms = builder.fmul(factors, builder.load(line, align=4), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), terms, flags=["contract"]), total)
        builder.store(builder.load(total), out, align=4)

    return types.void(out, lines, times, values, types.int64), generate


_add_lanes: Any = _sum_lines


@kernel()
def _correlate_in_lanes(columns: Columns, rows: Array, out: Array) -> None:
    """R is transposed, a piece at a time, so that each non-zero updates whole vectors of targets."""
    times, values, spans = columns.times, columns.values, columns.spans
    space = np.zeros((_STRETCH + 1) * _LANES, rows.dtype)
    skip = -np.int64(space.ctypes.data) % 64 // space.itemsize  # so that no vector straddles two cache lines
    turned = space[skip : skip + _STRETCH * _LANES].reshape(_STRETCH, _LANES)
    totals, cursors = np.empty((len(spans), _LANES), rows.dtype), np.empty(len(spans), np.int64)
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        for j in range(len(spans)):
            cursors[j] = spans[j, 0]
            for b in range(_LANES):
                totals[j, b] = 0
        for low in range(0, rows.shape[1], _STRETCH):
            length = min(_STRETCH, rows.shape[1] - low)
            for start in range(0, count, 8):  # eight streams, which the processor can fetch ahead
                for t in range(length):
                    for b in range(start, start + 8):
                        row = np.uintp(first + min(b, count - 1))
                        turned[t, np.uintp(b)] = rows[row, np.uintp(low + t)]
            for j in range(len(spans)):
                p, last, origin = cursors[j], spans[j, 1], low + columns.lags - 1 - j // columns.n_features
                while p < last and times[np.uintp(p)] < origin + length:
                    p += 1
                _add_lanes(totals[j], turned, times[cursors[j] : p], values[cursors[j] : p], origin)
                cursors[j] = p
        for start in range(0, len(spans), 64):
            for b in range(count):
                for j in range(start, min(start + 64, len(spans))):
                    out[first + b, j] = totals[j, b]
