"""Each family's loss and its two derivatives in η, compiled. The solvers and the NumPy methods share them.

The C library's exp and log take one number at a time. Those below are plain arithmetic, which the compiler
turns into vector instructions.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from glarp_dask._jit import kernel
from glarp_dask._typing import Array

# The range reductions rely on the order of their sums.
_ordered = kernel(fastmath={"contract"})
_inlined = kernel(fastmath={"contract"}, forceinline=True)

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


@_inlined
def _exp(value: float) -> float:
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


@_inlined
def _log(value: float) -> float:
    """log(2^k m) = k ln 2 + 2 atanh((m − 1)/(m + 1)), for a positive, finite value."""
    power = (_cast(value) - _ROOT_HALF_BITS) >> 52
    mantissa = _cast(_cast(value) - (power << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (ratio * ratio) + coefficient
    return power * math.log(2) + series * ratio


@_inlined
def _logistic(x: float, eta: float, trials: float) -> tuple[float, float, float]:
    """N log(1 + e^η) − xη and its derivatives, accurate in both tails."""
    odds = _exp(-abs(eta))
    total = 1 + odds
    likely = 1 / total
    softplus = _log(total) + (odds - (total - 1)) * likely
    surprises = trials - x if eta > 0 else x
    slope = surprises - trials * odds * likely
    return trials * softplus + surprises * abs(eta), slope if eta > 0 else -slope, trials * odds * likely**2


@_ordered
def gaussian(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = ½(x − η)²."""
    for t in range(len(x)):
        error = eta[t] - x[t]
        loss[t], gradient[t], curvature[t] = 0.5 * error * error, error, 1.0


@_ordered
def poisson(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = e^η − xη."""
    for t in range(len(x)):
        mean = _exp(eta[t])
        loss[t], gradient[t], curvature[t] = mean - x[t] * eta[t], mean - x[t], mean


@_ordered
def bernoulli(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = log(1 + e^η) − xη."""
    for t in range(len(x)):
        loss[t], gradient[t], curvature[t] = _logistic(x[t], eta[t], 1.0)


@_ordered
def binomial(x: Array, eta: Array, trials: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = N log(1 + e^η) − xη."""
    for t in range(len(x)):
        loss[t], gradient[t], curvature[t] = _logistic(x[t], eta[t], trials[t])


@_ordered
def negative_binomial(
    x: Array, eta: Array, size: Array, loss: Array, gradient: Array, curvature: Array
) -> None:
    """ℓ = (x + k) log(k + e^η) − xη: the logistic loss of x + k trials at η − log k, plus k log k."""
    for t in range(len(x)):
        log_size = _log(size[t])
        value, slope, bend = _logistic(x[t], eta[t] - log_size, x[t] + size[t])
        loss[t], gradient[t], curvature[t] = value + size[t] * log_size, slope, bend


@_ordered
def exponential(x: Array, eta: Array, _: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = η + x e^−η."""
    for t in range(len(x)):
        ratio = x[t] * _exp(-eta[t])
        loss[t], gradient[t], curvature[t] = eta[t] + ratio, 1 - ratio, ratio


@_ordered
def gumbel(x: Array, eta: Array, scale: Array, loss: Array, gradient: Array, curvature: Array) -> None:
    """ℓ = log σ + z + e^−z, with z = (x − η)/σ + γ."""
    for t in range(len(x)):
        rate = 1 / scale[t]
        z = (x[t] - eta[t]) * rate + np.euler_gamma
        tail = _exp(-z)
        loss[t], gradient[t], curvature[t] = _log(scale[t]) + z + tail, (tail - 1) * rate, tail * rate * rate
