"""BFGS and numerical curvature for many small problems side by side."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from glarp_dask._core.types import Array

Objective = Callable[[Array, Array], Array]
"""`objective(points, which)`: the value of problem `which[i]` at `points[i]`, of order one in size."""

CONVERGED, ITERATION_CAP, STALLED = range(3)
_GRADIENT_TOL = 2e-6
_LOOSE_GRADIENT_TOL = 1e-3  # where rounding stops the line search
_DIFFERENCE_STEP = 1e-7
_HALVINGS = 20


def minimise(objective: Objective, start: Array, which: Array, max_iter: int) -> tuple[Array, Array, Array]:
    """The best points (problem, size), their values, and why each search stopped."""
    points, values = start.copy(), objective(start, which)
    outcome = np.where(np.isfinite(values), ITERATION_CAP if start.shape[1] else CONVERGED, STALLED)
    live = np.flatnonzero(outcome == ITERATION_CAP)
    if not len(live):
        return points, values, outcome
    inverse = np.tile(np.eye(start.shape[1]), (len(live), 1, 1))
    gradient = _gradient(objective, points[live], values[live], which[live])
    for iteration in range(max_iter + 1):
        flat = np.abs(gradient).max(axis=1) < _GRADIENT_TOL
        outcome[live[flat]] = CONVERGED
        live, gradient, inverse = live[~flat], gradient[~flat], inverse[~flat]
        if not len(live) or iteration == max_iter:
            break
        move = -np.einsum("sij,sj->si", inverse, gradient)
        move, reached, found = _backtrack(objective, points[live], values[live], gradient, move, which[live])
        outcome[live[~found]] = np.where(
            np.abs(gradient[~found]).max(axis=1) < _LOOSE_GRADIENT_TOL, CONVERGED, STALLED
        )
        live, gradient, inverse, move = live[found], gradient[found], inverse[found], move[found]
        points[live], values[live] = points[live] + move, reached[found]
        gradient_change = _gradient(objective, points[live], values[live], which[live]) - gradient
        gradient, inverse = gradient + gradient_change, _updated(inverse, move, gradient_change)
    return points, values, outcome


def curvature(
    function: Callable[[Array, Array], Array], points: Array, which: Array, step: float = 1e-4
) -> tuple[Array, Array]:
    """By central differences: the Hessian of column 0 of `function`, and the Jacobian of the others."""
    size, centre = points.shape[1], function(points, which)
    hessian = np.empty((len(points), size, size))
    jacobian = np.empty((len(points), centre.shape[1] - 1, size))
    axes = step * np.eye(size)
    with np.errstate(invalid="ignore"):
        for axis in range(size):
            above, below = function(points + axes[axis], which), function(points - axes[axis], which)
            hessian[:, axis, axis] = (above + below - 2 * centre)[:, 0]
            jacobian[..., axis] = (above - below)[:, 1:] / (2 * step)
        for one, other in combinations(range(size), 2):
            both = axes[one] + axes[other]
            along = (function(points + both, which) + function(points - both, which) - 2 * centre)[:, 0]
            mixed = (along - hessian[:, one, one] - hessian[:, other, other]) / 2
            hessian[:, one, other] = hessian[:, other, one] = mixed
    return hessian / step**2, jacobian


def inverse_where_definite(matrices: Array) -> Array:
    """The inverse of each symmetric matrix that is clearly positive definite; NaN for the others."""
    diagonal = np.einsum("sii->si", matrices)
    usable = np.isfinite(matrices).all(axis=(1, 2)) & (diagonal > 0).all(axis=1)
    scale = np.where(usable[:, None], diagonal, 1) ** -0.5
    scale = scale[:, :, None] * scale[:, None]
    # Gauss-Jordan sweeps, with the series on the last axis so that they vectorise.
    swept = np.moveaxis(np.where(usable[:, None, None], matrices * scale, 0), 0, -1).copy()
    for at in range(len(swept)):
        usable &= swept[at, at] > 1e-13
        pivot, column = np.where(usable, swept[at, at], np.inf), swept[at].copy()
        swept -= column[:, None] * (column / pivot)
        swept[at] = swept[:, at] = column / pivot
        swept[at, at] = -1 / pivot
    return np.where(usable[:, None, None], -np.moveaxis(swept, -1, 0) * scale, np.nan)


def _gradient(objective: Objective, points: Array, values: Array, which: Array) -> Array:
    count, size = points.shape
    nudged = (points[:, None] + _DIFFERENCE_STEP * np.eye(size)).reshape(-1, size)
    rise = objective(nudged, np.repeat(which, size)).reshape(count, size) - values[:, None]
    return np.clip(np.nan_to_num(rise, nan=1), -1, 1) / _DIFFERENCE_STEP


def _backtrack(
    objective: Objective, points: Array, values: Array, gradient: Array, move: Array, which: Array
) -> tuple[Array, Array, Array]:
    """Steps of at most 1 that meet Armijo's condition, their values, and whether one was found."""
    move = move / np.maximum(np.abs(move).max(axis=1, keepdims=True), 1)
    reached, found = values.copy(), np.zeros(len(points), bool)
    for _ in range(_HALVINGS):
        if not len(left := np.flatnonzero(~found)):
            break
        reached[left] = objective(points[left] + move[left], which[left])
        predicted = np.minimum((gradient[left] * move[left]).sum(axis=1), 0)
        found[left] = reached[left] < values[left] + 0.1 * predicted
        move[~found] *= 0.4
    return move, reached, found


def _updated(inverse: Array, move: Array, gradient_change: Array) -> Array:
    """The BFGS update of the inverse Hessian. Where the curvature is not positive, it is doubled."""
    curvatures = (move * gradient_change).sum(axis=1)[:, None, None]
    share = 1 / np.where(curvatures > 1e-18, curvatures, np.inf)
    left = np.eye(move.shape[1]) - share * move[:, :, None] * gradient_change[:, None]
    updated = left @ inverse @ left.transpose(0, 2, 1) + share * move[:, :, None] * move[:, None]
    return np.where(share > 0, updated, 2 * inverse)
