"""The graphical lasso of Friedman, Hastie and Tibshirani, at a cost that follows the edges."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.gram import gram_lasso

_FIRST_SHRINKAGE = 0.95
_LASSO_SHARE = 0.01
"""Of a column's share of the gap, what its lasso may leave."""


class Precision(NamedTuple):
    lower: sparse.csr_array
    """Θ below its diagonal."""
    diagonal: Array
    converged: bool


def graphical_lasso(covariance: Array, penalty: float, *, tol: float, max_iter: int = 100) -> Precision:
    """Minimise tr(SΘ) − log |Θ| + λ ‖Θ‖₁, diagonal included, until the duality gap is below `tol`.

    A sweep renews each column of W = Θ⁻¹ in turn, as W β for the lasso β of that variable on the others.
    Only W is dense, and a column costs as many of its rows as β has entries. The start and the order are
    scikit-learn's, so the sweeps are too. Raises `FloatingPointError` if W ceases to be positive definite.
    """
    size, variances = len(covariance), covariance.diagonal() + penalty
    estimate = _FIRST_SHRINKAGE * covariance
    np.fill_diagonal(estimate, variances)
    chosen, slopes = [np.zeros(0, int)] * size, [np.zeros(0)] * size
    diagonal, converged, lasso_tol = np.zeros(size), False, _LASSO_SHARE * tol / size
    for _ in range(max_iter):
        for j in range(size):
            weights, start = np.ones(size), np.zeros((1, size))
            weights[j], start[0, chosen[j]] = np.inf, slopes[j]
            (coef,) = gram_lasso(
                estimate, covariance[j : j + 1], penalty, weights=weights, start=start, tol=lasso_tol
            ).coef
            chosen[j] = np.flatnonzero(coef)
            slopes[j] = coef[chosen[j]]
            column = slopes[j] @ estimate[chosen[j]]
            if not (unexplained := variances[j] - column[chosen[j]] @ slopes[j]) > 0:
                raise FloatingPointError
            column[j], diagonal[j] = variances[j], 1 / unexplained
            estimate[j] = estimate[:, j] = column
        starts = np.cumsum([0, *map(len, chosen)])
        found = sparse.csr_array((np.concatenate(slopes), np.concatenate(chosen), starts), shape=(size, size))
        # Of a pair's two regressions, the later one has the last word.
        lower = sparse.tril(sparse.diags_array(-diagonal) @ found, -1, format="coo")
        off_diagonal = covariance[lower.row, lower.col] @ lower.data + penalty * np.abs(lower.data).sum()
        if converged := bool(abs(variances @ diagonal + 2 * off_diagonal - size) < tol):
            break
    return Precision(sparse.csr_array(lower), diagonal, converged)
