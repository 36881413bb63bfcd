"""exp and log as plain arithmetic, which compiles to vector instructions; the C library's take one number.

They are copied into the kernels that call them, so after an edit here delete this folder's `__pycache__`.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from glarp_dask._core.jit import kernel

# The range reductions rely on the order of their sums.
ordered = kernel(fastmath={"contract"})

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _reinterpret(_context: Any, value: Any) -> Any:
    """The bits of a float64 as an int64, or the reverse."""
    result = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


_cast: Any = _reinterpret


@ordered
def exp(value: float) -> float:
    """e^value = 2^k e^r with |r| ≤ ½ ln 2. It is 0 below −708 and infinite above 709."""
    shifted = value * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    rest = value - power * _LN2_HIGH - power * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    result = series * _cast((_cast(shifted) + 1023) << 52)
    result = 0.0 if value < -708 else result
    return np.inf if value > 709 else result


@ordered
def log(value: float) -> float:
    """log(2^k m) = k ln 2 + 2 atanh((m − 1)/(m + 1)), for a positive, finite value."""
    power = (_cast(value) - _ROOT_HALF_BITS) >> 52
    mantissa = _cast(_cast(value) - (power << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (ratio * ratio) + coefficient
    return power * math.log(2) + series * ratio


@ordered
def log1p(value: float) -> float:
    """log(1 + value), with what the sum rounded away put back."""
    total = 1 + value
    return log(total) + (value - (total - 1)) / total
