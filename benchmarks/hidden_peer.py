"""The sparse plus low-rank problem, written for cvxpy."""

from typing import Any

import cvxpy as cp
import numpy as np

from glarp_dask._core.types import Array


def cvxpy_problem(
    x: Array, family: str, lags: int, penalty: float, rank_penalty: float, scale: Any = 1.0
) -> Any:
    """For data `x` (time, series) and the family's default transform. `scale` is each Gumbel σ."""
    past, now, size = np.log1p(x) if family == "poisson" else x, x[lags:], x.shape[1]
    # Stated in A + L and L, which halves the non-zeros that cvxpy's solvers must handle.
    whole, low = ([cp.Variable((size, size)) for _ in range(lags)] for _ in range(2))
    eta = np.ones((len(now), 1)) @ cp.Variable((1, size))
    for lag, weights in enumerate(whole, 1):
        eta = eta + past[lags - lag : -lag] @ weights.T
    if family == "gaussian":
        loss = cp.sum_squares(now - eta) / 2
    elif family == "poisson":
        loss = cp.sum(cp.exp(eta) - cp.multiply(now, eta))
    else:
        scales = np.broadcast_to(scale, now.shape)
        z = cp.multiply(now - eta, 1 / scales) + np.euler_gamma
        loss = cp.sum(z + cp.exp(-z)) + np.log(scales).sum()
    lasso = sum(cp.sum(cp.abs(one - other)) for one, other in zip(whole, low, strict=True))
    return cp.Problem(
        cp.Minimize(loss / len(now) + penalty * lasso + rank_penalty * sum(map(cp.normNuc, low)))
    )
