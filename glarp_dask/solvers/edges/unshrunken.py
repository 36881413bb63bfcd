"""One subject's weights without a penalty, and without the bias that an autoregression has in a short run.

Least squares underestimates a series' own weight ρ by about (1 + 3ρ)/T, so a group with shorter or more
censored runs would seem to differ. Each half of a run has twice that bias, and the half-sample jackknife,
2 b − (b₁ + b₂)/2, cancels it whatever the true process is. Its variance is that of (b₁ + b₂)/2.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from glarp_dask._core.types import Array

Estimate = tuple[Array, Array]
"""Weights and their variances, both (target, column), and NaN where the rows do not determine them."""

SPARE_ROWS = 5
_ROUNDING = 1e-10


def jackknifed(estimate: Callable[[Array], Estimate], runs: Array) -> Estimate:
    """`estimate` takes the positions of rows. `runs` (row) numbers their runs, in rising order."""
    rows = np.arange(len(runs))
    early = 2 * rows < np.searchsorted(runs, runs) + np.searchsorted(runs, runs, side="right")
    whole, first, second = (estimate(part) for part in (rows, rows[early], rows[~early]))
    return 2 * whole[0] - (first[0] + second[0]) / 2, (first[1] + second[1]) / 4


def run_levels(runs: Array) -> Array:
    """(row, run): an intercept for each run."""
    return (runs[:, None] == np.unique(runs)).astype(float)


def least_squares(values: Array, past: Array, nuisance: Array) -> Estimate:
    """B in `values` (row, target) = `past` (row, column) B′ + `nuisance` (row, ·) G + noise."""
    weights, variances = np.full((2, values.shape[1], past.shape[1]), np.nan)
    if len(past) <= SPARE_ROWS:
        return weights, variances
    basis = linalg.orth(nuisance / np.maximum(np.linalg.norm(nuisance, axis=0), 1e-300))
    sizes = np.linalg.norm(past, axis=0)
    values, past = values - basis @ (basis.T @ values), past - basis @ (basis.T @ past)
    spreads = np.linalg.norm(past, axis=0)
    varying = spreads > _ROUNDING * sizes
    past, spreads = past[:, varying] / spreads[varying], spreads[varying]
    freedom = len(past) - basis.shape[1] - past.shape[1]
    if freedom < SPARE_ROWS or not varying.any():
        return weights, variances
    strengths, axes = np.linalg.eigh(past.T @ past)
    if strengths[0] < _ROUNDING * strengths[-1]:
        return weights, variances
    inverse = axes / strengths @ axes.T
    found = values.T @ past @ inverse
    noise = np.sum((values - past @ found.T) ** 2, axis=0) / freedom
    weights[:, varying] = found / spreads
    variances[:, varying] = np.outer(noise, inverse.diagonal() / spreads**2)
    return weights, variances
