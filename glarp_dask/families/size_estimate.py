"""The negative binomial's size k at given means, by Newton's method in log k."""

import math

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.families.elementary import log1p, ordered

# At the upper limit, counts up to the hundreds are Poisson for every purpose.
_LOWEST, _HIGHEST = 1e-3, 1e5
_SMALL = 32  # ψ(x + k) − ψ(k) is summed up to this count, and taken from its asymptotic series beyond


@ordered
def _cell_terms(x: Array, mean: Array, size: float, any_large: bool, first: Array, second: Array) -> None:
    """Each cell's part of the log-likelihood's derivatives in k, but for a sum up to min(x, `_SMALL`)."""
    near, inverse_size = 1 / (size + _SMALL), 1 / size
    for t in range(len(x)):
        inverse = 1 / (mean[t] + size)
        excess = (mean[t] - x[t]) * inverse
        first[t] = excess - log1p(mean[t] * inverse_size)
        second[t] = (mean[t] * inverse_size - excess) * inverse
    for t in range(len(x) if any_large else 0):
        beyond = max(x[t] - _SMALL, 0.0)
        far = 1 / (size + _SMALL + beyond)
        digamma = (near - far) / 2 + (near**2 - far**2) / 12 - (near**4 - far**4) / 120
        trigamma = (near - far) + (near**2 - far**2) / 2 + (near**3 - far**3) / 6
        first[t] += log1p(beyond * near) + digamma
        second[t] -= trigamma


@kernel()
def estimate_sizes(x: Array, mean: Array, prior_mean: float, prior_variance: float) -> Array:
    """(target): the k with the highest posterior, from (target, row) arrays. NaN is skipped.

    The log-likelihood's derivative is Σ ψ(x + k) − ψ(k) + (μ − x)/(μ + k) − log(1 + μ/k), and log k has a
    normal prior. The answer is 1 for a target with no observation.
    """
    sizes, above = np.ones(len(x)), np.zeros(_SMALL + 1)
    counts, means, first, second = np.empty((4, x.shape[1]))
    for target in range(len(x)):
        n, squares, surplus = 0, 0.0, 0.0
        above[:] = 0
        for t in range(x.shape[1]):
            count, expected = x[target, t], mean[target, t]
            if not (math.isnan(count) or math.isnan(expected)):
                counts[n], means[n], n = count, expected, n + 1
                above[int(min(count, _SMALL))] += 1
                squares, surplus = squares + expected**2, surplus + (count - expected) ** 2 - count
        if n == 0:
            continue
        if above[0] == n and prior_variance == np.inf:
            sizes[target] = _HIGHEST
            continue
        for j in range(_SMALL - 1, 0, -1):
            above[j] += above[j + 1]
        # The root lies between `low` and `high`, and a step that leaves them is replaced by bisection.
        low, high = math.log(_LOWEST) - 1, math.log(_HIGHEST) + 1
        at = math.log(min(max(squares / surplus, 0.1), _HIGHEST) if surplus > 0 else _HIGHEST)
        for _ in range(100):
            size = math.exp(at)
            _cell_terms(counts[:n], means[:n], size, above[_SMALL] > 0, first[:n], second[:n])
            slope = bend = 0.0
            for t in range(n):
                slope, bend = slope + first[t], bend + second[t]
            for j in range(_SMALL):
                slope, bend = slope + above[j + 1] / (size + j), bend - above[j + 1] / (size + j) ** 2
            score = size * slope - (at - prior_mean) / prior_variance
            curvature = size * (slope + size * bend) - 1 / prior_variance
            low, high = (at, high) if score >= 0 else (low, at)
            goal = at - score / curvature if curvature < 0 else at + math.copysign(2.0, score)
            goal = min(max(goal, at - 2), at + 2)
            by_newton = low <= goal <= high
            goal = goal if by_newton else (low + high) / 2
            goal = min(max(goal, math.log(_LOWEST)), math.log(_HIGHEST))
            moved, at = abs(goal - at), goal
            if moved < (1e-4 if by_newton else 1e-7):  # Newton's error is about the square of its step
                break
        sizes[target] = math.exp(at)
    return sizes
