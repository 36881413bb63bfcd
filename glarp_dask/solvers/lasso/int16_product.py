"""A product in 16-bit integers, which AVX2 and AVX-512 multiply up to twice as fast as float32.

Each row of either factor is scaled to the norm 2¹⁵ and rounded, so that no sum can overflow. By the
Cauchy–Schwarz inequality an entry is then off by at most √T / 2¹⁵ of the product of the two norms.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.extending import intrinsic

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

NORM = 32_000.0
_INSTRUCTIONS = registry.cpu_target.target_context.codegen().magic_tuple()[2].split(",")
# A tile's sums fill three quarters of the vector registers: for each column, `_VECTORS` of `_WIDTH` targets.
_WIDTH, _VECTORS = (16, 4) if "+avx512bw" in _INSTRUCTIONS else (8, 2)
_LANES, _COLUMNS = _WIDTH * _VECTORS, 6
_LONGEST = 8192  # beyond this, rounding would blur too many columns


class Rounded(NamedTuple):
    values: Array  # int16, padded to whole tiles
    units: Array


def is_faster(n_targets: int, n_columns: int, length: int) -> bool:
    return n_targets >= 8 and n_columns >= 500 and length <= _LONGEST and "+avx2" in _INSTRUCTIONS


def round_rows(matrix: Array, scales: Array) -> Rounded:
    """Round float32 rows whose root mean squares are `scales`."""
    units = scales * math.sqrt(matrix.shape[1]) / NORM
    values = np.zeros((-(-len(matrix) // _COLUMNS) * _COLUMNS, matrix.shape[1]), np.int16)
    factors = (1 / units[:, None]).astype(np.float32)
    for low in range(0, len(matrix), 32):
        rows = slice(low, min(low + 32, len(matrix)))
        values[rows] = np.rint(matrix[rows] * factors[rows])
    return Rounded(values, units.astype(np.float32))


@intrinsic
def _multiply_tile(
    _context: Any, panel: Any, features: Any, stride: Any, n_pairs: Any, n_vectors: Any, out: Any
) -> Any:
    """out[c, b] = Σ_t features[c · stride + t] · panel[t // 2, b, t % 2], with arrays given by address.

    Only the targets b of the first `n_vectors` vectors are multiplied, so that a narrow block costs less.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        for count in range(1, _VECTORS + 1):
            with builder.if_then(builder.icmp_signed("==", arguments[4], arguments[4].type(count))):
                multiply(builder, arguments, count)

    def multiply(builder: Any, arguments: Any, count: int) -> None:
        panel, features, stride, n_pairs, _, out = arguments
        word, whole = ir.IntType(32), ir.IntType(64)
        sums = ir.VectorType(word, _WIDTH)
        halves = ir.VectorType(ir.IntType(16), 2 * _WIDTH)
        widened = ir.VectorType(word, 2 * _WIDTH)

        def at(address: Any, kind: Any, index: Any, size: Any) -> Any:
            return builder.inttoptr(builder.add(address, builder.mul(index, size)), kind.as_pointer())

        def pick(vector: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(vector, vector, sums(list(lanes)))

        zeros, size = [0] * _WIDTH, whole(4 * _WIDTH)
        totals = [cgutils.alloca_once_value(builder, sums(zeros)) for _ in range(_COLUMNS * count)]
        with cgutils.for_range(builder, n_pairs) as loop:
            line = builder.add(panel, builder.mul(loop.index, whole(4 * _WIDTH * count)))
            time = builder.add(features, builder.mul(loop.index, whole(4)))
            targets = [builder.load(at(line, halves, whole(v), size), align=2) for v in range(count)]
            for c in range(_COLUMNS):
                pair = builder.load(at(time, word, whole(2 * c), stride), align=2)
                pairs = builder.bitcast(
                    pick(builder.insert_element(sums(zeros), pair, word(0)), zeros), halves
                )
                for total, vector in zip(totals[count * c :], targets, strict=False):
                    # LLVM knows this pattern as one instruction.
                    terms = builder.mul(builder.sext(vector, widened), builder.sext(pairs, widened))
                    both = builder.add(*(pick(terms, range(half, 2 * _WIDTH, 2)) for half in (0, 1)))
                    builder.store(builder.add(builder.load(total), both), total)
        for index, total in enumerate(totals):
            builder.store(
                builder.load(total),
                at(out, sums, whole(index // count * _VECTORS + index % count), size),
                align=4,
            )

    return types.void(*[types.int64] * 6), generate


_multiply: Any = _multiply_tile


@kernel()
def correlate_rounded(features: Rounded, lags: int, rows: Array, out: Array) -> None:
    """R X for float32 rows R, where X is the design on the rounded features."""
    values, n_features, n = features.values, len(features.units), rows.shape[1]
    panel, tile = np.zeros((n + 1) // 2 * _LANES, np.int32), np.empty((_COLUMNS, _LANES), np.int32)
    units, line = np.empty(_LANES, np.float32), np.zeros(n + n % 2, np.int16)
    pairs = line.view(np.int32)
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        n_vectors = -(-count // _WIDTH)
        for b in range(count):
            row, squares = rows[first + b], np.float32(1e-30)
            for t in range(n):
                squares += row[t] * row[t]
            units[b] = math.sqrt(squares) / NORM
            factor = np.float32(1) / units[b]
            for t in range(n):
                line[t] = np.int32(np.rint(row[t] * factor))
            for t in range(len(pairs)):
                panel[np.uintp(t * n_vectors * _WIDTH + b)] = pairs[t]
        for j in range(0, n_features, _COLUMNS):
            for lag in range(lags):
                start = values[j, lags - 1 - lag :].ctypes.data
                _multiply(panel.ctypes.data, start, values.shape[1], len(pairs), n_vectors, tile.ctypes.data)
                for b in range(count):
                    for c in range(min(_COLUMNS, n_features - j)):
                        column = np.uintp(lag * n_features + j + c)
                        out[first + b, column] = np.float32(tile[c, b]) * units[b] * features.units[j + c]
