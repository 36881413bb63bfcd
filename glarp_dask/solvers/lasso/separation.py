"""Detect separation: a likelihood whose maximum lies at infinite weights."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.problem import RowProblem


def is_separated(problem: RowProblem, row: int, predictor: Array, free: Array, dispersion: float) -> bool:
    """Whether a target whose gradient has vanished has weights that diverge.

    At a minimum, Newton's step in the unpenalised variables (with the columns `free`) is nearly zero.
    Under separation the curvature fades as fast as the gradient, and the step moves some row's η by about 1.
    """
    has_inputs = problem.n_inputs > 0 and problem.input_penalty is None
    if not (len(free) or has_inputs):
        return False
    used = ~np.isnan(problem.responses[row])
    residual, curvature = problem.family.derivatives(
        problem.responses[row, used], predictor[used], dispersion
    )
    curvature = np.maximum(curvature, 1e-6 * np.abs(residual))
    columns = np.concatenate([problem.design.columns(free), *[problem.inputs] * has_inputs])[:, used]
    if problem.fit_intercept:
        columns -= (columns @ curvature / max(curvature.sum(), 1e-300))[:, None]
        columns = np.concatenate([columns, np.ones((1, columns.shape[1]))])
    hessian, gradient = (columns * curvature) @ columns.T, columns @ residual
    spreads = np.sqrt(np.diag(hessian))
    moving = spreads > 0
    while moving.any():
        scaled = hessian[np.ix_(moving, moving)] / spreads[moving] / spreads[moving, None]
        step = np.zeros(len(columns))
        step[moving] = (
            np.linalg.lstsq(scaled, -gradient[moving] / spreads[moving], rcond=1e-14)[0] / spreads[moving]
        )
        edges = step[: len(free)]
        bounded = np.flatnonzero(np.isfinite(np.where(edges > 0, *problem.bounds[::-1])) & (edges != 0))
        if not len(bounded):
            return bool(np.abs(step @ columns).max() > 0.5)
        moving[bounded] = False
    return False
