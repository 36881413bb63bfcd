"""The graphical lasso on present and lagged scores, and the regressions on the edges that it finds."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.extremes.lagged_regression import least_squares

_SLACK = 1e-3


class NearlySingular(InputError):
    """The correlations are too near to singular for so small a penalty."""


class Scores(NamedTuple):
    values: Array  # (series, time)
    filled: Filled
    rows: Array
    allowed: Array  # (target, lag · series)

    def window(self, variables: Array, rows: slice) -> Array:
        """(variable, row): the present values, then the lags with their gaps filled.

        A missing present score counts as the median, 0. A filled one would follow the lags by construction.
        """
        window, present = (
            lagged(self.filled.values, self.rows[rows] + 1, variables),
            variables < len(self.values),
        )
        window[present] = np.nan_to_num(self.values[np.ix_(variables[present], self.rows[rows])])
        return window


class Graph(NamedTuple):
    weights: Any
    intercept: Array
    errors: Array  # (series, row)
    status: str


def correlations(rows: slice, scores: Scores) -> Array:
    """Of all pairs of present and lagged scores."""
    window = scores.window(np.arange(sum(scores.allowed.shape)), rows)
    window -= window.mean(axis=1, keepdims=True)
    window /= np.maximum(np.linalg.norm(window, axis=1, keepdims=True), 1e-9)
    matrix = window @ window.T
    np.fill_diagonal(matrix, 1)
    return matrix


def fit_graph(penalty: float, scores: Scores, correlation: Array, rows: slice) -> Graph:
    """An edge is a non-zero precision between a present and a lagged score. Least squares weighs it."""
    n, size = scores.allowed.shape
    linked, status = _linked(correlation, penalty, n)
    chosen = linked & scores.allowed
    design, responses = scores.window(np.arange(n, n + size), rows), scores.values[:, scores.rows[rows]]
    weights, intercept, errors = np.zeros(chosen.shape), np.zeros(n), np.full(responses.shape, np.nan)
    for target in np.flatnonzero(np.isfinite(responses).sum(axis=1) >= 3):
        fitted = least_squares(design[chosen[target]], responses[target])
        weights[target, chosen[target]], intercept[target], errors[target] = fitted
    return Graph(sparse.csr_array(weights), intercept, errors, status)


def held_out_error(trial: tuple[float, slice, slice, Array], scores: Scores) -> float:
    """The summed squared error of one-step forecasts of the scores; infinite if there is no fit."""
    penalty, train, test, correlation = trial
    try:
        graph, (n, size) = fit_graph(penalty, scores, correlation, train), scores.allowed.shape
    except NearlySingular:
        return np.inf
    forecast = graph.intercept[:, None] + graph.weights @ scores.window(np.arange(n, n + size), test)
    return float(np.nansum((scores.values[:, scores.rows[test]] - forecast) ** 2))


def _linked(correlation: Array, penalty: float, n: int) -> tuple[Array, str]:
    """(target, lag · series) where the precision is not zero, and the status."""
    from glarp_dask.solvers.edges.graphical_lasso import graphical_lasso

    size = len(correlation)
    if penalty == 0:
        return np.ones((n, size - n), bool), "converged"
    try:
        precision = graphical_lasso(correlation, penalty, tol=_SLACK * size)
    except FloatingPointError:
        raise NearlySingular(
            f"The graphical lasso breaks down at the penalty {penalty:.3g}, because the {size:,} "
            "present and lagged series are nearly collinear. Use a larger penalty or fewer lags, or leave "
            "out series that nearly copy others."
        ) from None
    return (precision.lower[n:, :n] != 0).toarray().T, "converged" if precision.converged else "iteration cap"
