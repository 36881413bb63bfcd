"""Distances between two fitted systems."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array


class Factored(NamedTuple):
    """The series × series matrix left · right′, which is never formed. Both factors are (series, d)."""

    left: Array
    right: Array


def match_columns(first: Array, second: Array, *, signed: bool = False) -> tuple[Array, Array, Array]:
    """Pair the columns so that the sum of |correlation| is largest: both positions, and the correlations.

    If `signed`, the correlations count with their signs.
    """
    from scipy.optimize import linear_sum_assignment

    correlations = _unit_columns(first).T @ _unit_columns(second)
    rows, columns = linear_sum_assignment(correlations if signed else np.abs(correlations), maximize=True)
    return rows, columns, correlations[rows, columns]


def correlation_distance(first: Array, second: Array, *, signed: bool = False) -> float:
    """log(n / Σ |correlation|) over n matched columns: blind to the columns' order, scale and sign.

    If `signed`, the sum is of the correlations themselves, as in equation 18 of the MR. SID paper. The
    distance is infinite where that sum is not positive.
    A constant column has no correlation, so n counts only as many columns as vary in either matrix.
    """
    matched = match_columns(first, second, signed=signed)[2]
    total = (matched if signed else np.abs(matched)).sum()
    varying = max(np.count_nonzero(np.ptp(matrix, axis=0)) for matrix in (first, second))
    count = min(varying, first.shape[1], second.shape[1])
    return max(0.0, float(np.log(count / total))) if total > 0 else np.inf if count else 0.0


def amari_error(first: Array, second: Array) -> float:
    """Σ_rows (Σ|p| / max|p| − 1) + the same over columns, for P = first⁻¹ second. NaN if either is singular.

    It is zero when the columns differ only in order and scale, and it is not symmetric.
    """
    if min(np.linalg.matrix_rank(first), np.linalg.matrix_rank(second)) < len(first):
        return np.nan
    sizes = np.abs(np.linalg.solve(first, second))
    return float(sum(np.sum(sizes.sum(axis) / sizes.max(axis) - 1) for axis in (0, 1)))


def operator(loadings: Array, transition: Array) -> Factored:
    """C A C⁺, which takes one frame to the next. No change of the states' basis affects it."""
    return Factored(loadings @ transition, loadings @ np.linalg.pinv(loadings.T @ loadings, hermitian=True))


def inner_products(matrices: Sequence[Factored]) -> Array:
    """(n, n): tr(M_i′ M_j), from products of the size of the states."""
    products = np.zeros((len(matrices),) * 2)
    for i, one in enumerate(matrices):
        for j, other in enumerate(matrices[: i + 1]):
            products[i, j] = products[j, i] = np.sum((one.left.T @ other.left) * (one.right.T @ other.right))
    return products


def about_the_mean(products: Array) -> Array:
    """The inner products of items after their mean has been taken from each."""
    return products - products.mean(axis=0) - products.mean(axis=1)[:, None] + products.mean()


def cosines(products: Array) -> Array:
    """(n, n), from inner products. Zero vectors are alike, and orthogonal to all others."""
    empty = products.diagonal() <= 1e-12 * max(1.0, products.diagonal().max())
    lengths = np.sqrt(np.where(empty, np.inf, products.diagonal()))
    return products / lengths / lengths[:, None] + np.outer(empty, empty)


def _unit_columns(matrix: Array) -> Array:
    centred = matrix - matrix.mean(axis=0)
    return centred / np.where(np.ptp(matrix, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
