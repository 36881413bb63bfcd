"""The lasso from second moments: many responses that share one Gram matrix."""

import math
from dataclasses import dataclass

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.kernel_pointers import QuadraticRoutines, quadratic_routines, writable
from glarp_dask.solvers.lasso.quadratic import Penalty


@dataclass(frozen=True)
class GramSolution:
    coef: Array  # (B, P)
    converged: Array  # (B,)


def gram_lasso(
    gram: Array,
    cross: Array,
    penalties: Array | float,
    *,
    weights: Array | None = None,
    start: Array | GramSolution | None = None,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    l1_ratio: float = 1.0,
    group_size: int = 1,
    tol: float = 1e-7,
    max_iter: int = 200,
) -> GramSolution:
    """Minimise ½ a′Ga − c′a + λ Σ_j w_j |a_j| for each row c of `cross`.

    `gram` is (P, P) and may be singular, `cross` and `start` are (B, P), `penalties` is (B,) or one number.
    `weights` is (P,) or (B, P): 0 leaves a coefficient unpenalised, and infinity holds it at zero.
    `bounds`, `l1_ratio` and `group_size` are those of `RowProblem`. A row has converged when its KKT
    conditions hold to `tol` times λ w_j, or times a thousandth of the row's strongest correlation if more.
    """
    gram, cross = writable(gram), writable(cross)
    start = start.coef if isinstance(start, GramSolution) else start
    weights = writable(np.ones((1, len(gram))) if weights is None else np.atleast_2d(weights))
    coef = np.zeros(cross.shape)
    if start is not None:
        np.copyto(coef, np.clip(start, *bounds), where=np.isfinite(weights) & np.isfinite(start))
    converged = np.zeros(len(cross), dtype=bool)
    penalties = writable(np.broadcast_to(penalties, len(cross)))
    shape = float(l1_ratio), float(bounds[0]), float(bounds[1]), int(group_size)
    if coef.size:
        _solve(
            quadratic_routines(),
            gram,
            cross,
            penalties,
            weights,
            shape,
            float(tol),
            max_iter,
            coef,
            converged,
        )
    return GramSolution(coef, converged | (coef.size == 0))


@kernel()
def _solve(
    routines: QuadraticRoutines,
    gram: Array,
    cross: Array,
    penalties: Array,
    weights: Array,
    shape: tuple[float, float, float, int],
    tol: float,
    max_iter: int,
    coef: Array,
    converged: Array,
) -> None:
    """Solve each row on a working set that takes in the worst KKT violators, until there are none."""
    l1_ratio, low, high, size = shape
    n = len(gram)
    n_groups = n // size
    # Position g · size + k of the vectors below is column k · n_groups + g, so that groups are contiguous.
    order, roots = np.empty(n, np.int64), np.empty(n)
    starts, lower, upper = np.empty(n_groups + 1, np.int64), np.empty(n), np.empty(n)
    for j in range(n):
        order[j] = j % size * n_groups + j // size
        roots[j], lower[j], upper[j] = math.sqrt(max(gram[order[j], order[j]], 0.0)), low, high
    for g in range(n_groups + 1):
        starts[g] = g * size
    thresholds, ridge, scores = np.empty(n_groups), np.empty(n_groups), np.empty(n_groups)
    gradient, slope, values, tolerance = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    members = np.empty(n, np.int64)
    whole = Penalty(starts, thresholds, lower, upper)

    for row in range(len(cross)):
        a, c, w = coef[row], cross[row], weights[row % len(weights)]
        for g in range(n_groups):
            strength = w[g] if w[g] == 0 or w[g] == np.inf else penalties[row] * w[g]
            thresholds[g] = strength if strength == np.inf else strength * l1_ratio
            ridge[g] = 0.0 if strength == np.inf else strength * (1 - l1_ratio)
        reach = 1e-300
        for j in range(n):
            if roots[j] > 0 and thresholds[j // size] < np.inf:
                reach = max(reach, abs(c[order[j]]) / roots[j])
        for sweep in range(max_iter + 1):
            magnitude, active = 0.0, 0
            for i in range(n):
                gradient[i] = -c[i]
            for j in range(n):
                values[j] = a[order[j]]
                if values[j] != 0:
                    value, column = values[j], gram[order[j]]
                    magnitude, active = magnitude + abs(value) * roots[j], active + 1
                    for i in range(n):
                        gradient[i] += value * column[i]
            floor = max(1e-3 * tol * reach, min(1e-14 * magnitude, 1e-6 * reach))
            for g in range(n_groups):
                least = tol * thresholds[g] if thresholds[g] < np.inf else 1.0
                for j in range(starts[g], starts[g + 1]):
                    slope[j] = gradient[order[j]] + ridge[g] * values[j]
                    tolerance[j] = max(least, floor * roots[j], 1e-300)
            converged[row] = routines.violations(slope, values, whole, tolerance, scores) <= 1
            if converged[row] or sweep == max_iter:
                break

            for j in range(n):
                if values[j] != 0:
                    scores[j // size] = -1.0
            for g in routines.strongest(scores, 1.0, 16 + active // size):
                scores[g] = -1.0
            k = 0
            for j in range(n):
                members[k] = j
                k += scores[j // size] < 0 or thresholds[j // size] == 0
            hessian, part = np.empty((k, k)), np.empty((4, k))
            for x in range(k):
                j = members[x]
                for y in range(k):
                    hessian[x, y] = gram[order[j], order[members[y]]]
                hessian[x, x] += ridge[j // size]
                part[0, x], part[1, x], part[2, x] = slope[j], values[j], tolerance[j] / 2
                part[3, x // size] = thresholds[j // size]
            penalty = Penalty(starts[: k // size + 1], part[3][: k // size], lower[:k], upper[:k])
            routines.minimise(hessian, part[0], part[1], penalty, part[2], 10)
            for x in range(k):
                a[order[members[x]]] = part[1, x]
