"""A target's gradient, extrapolated from its last two instead of computed by a matrix product.

Along a path of penalties the residual moves almost on a line. With r = α r₀ + β r₁ + e, the gradient is
α g₀ + β g₁, and by the Cauchy–Schwarz inequality it is off by at most ‖e‖ times a column's norm.
"""

import math
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array


class GradientHistory(NamedTuple):
    """Each target's last two residuals and gradients, in any order. `errors` are for a column of norm 1."""

    residuals: Array  # (2, B, n), float32
    gradients: Array  # (2, B, P), float32
    errors: Array  # (2, B)
    counts: Array  # (B,): the number of gradients seen so far

    @classmethod
    def empty(cls, responses: tuple[int, ...], n_columns: int) -> "GradientHistory":
        n_targets, n_rows = responses
        vectors = (np.zeros((2, n_targets, size), np.float32) for size in (n_rows, n_columns))
        return cls(next(vectors), next(vectors), np.zeros((2, n_targets)), np.zeros(n_targets, int))

    def keep(self, rows: Array, residuals: Array, gradients: Array, errors: Array) -> None:
        older = self.counts[rows] % 2, rows
        self.residuals[older], self.gradients[older], self.errors[older] = residuals, gradients, errors
        self.counts[rows] += 1


@kernel()
def extrapolate_gradients(
    known: GradientHistory, rows: Array, residuals: Array, gradients: Array, errors: Array
) -> None:
    """For these targets of `residuals` (B, n), fill in `gradients` (B, P) and their `errors` (B,)."""
    for row in rows:
        now, one, other = residuals[row], known.residuals[0, row], known.residuals[1, row]
        # Against r₀ and r₁ − r₀, which unlike r₀ and r₁ are far from parallel.
        own = shared = apart = along = across = np.float32(0)
        for t in range(len(now)):
            way = other[t] - one[t]
            own, shared, apart = own + one[t] * one[t], shared + one[t] * way, apart + way * way
            along, across = along + now[t] * one[t], across + now[t] * way
        spare = float(apart) - float(shared) ** 2 / (own + 1e-30)
        beta = np.float32((across - along * shared / own) / spare if spare > 1e-3 * apart + 1e-9 * own else 0)
        alpha = np.float32((along - beta * shared) / (own + 1e-30) - beta)
        left = np.float32(0)
        for t in range(len(now)):
            left += (now[t] - alpha * one[t] - beta * other[t]) ** 2
        first, second, out = known.gradients[0, row], known.gradients[1, row], gradients[row]
        for j in range(len(out)):
            out[j] = alpha * first[j] + beta * second[j]
        carried = abs(alpha) * known.errors[0, row] + abs(beta) * known.errors[1, row]
        errors[row] = 1.01 * (math.sqrt(left) + carried)
