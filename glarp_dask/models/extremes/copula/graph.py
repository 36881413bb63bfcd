"""The graphical lasso on present and lagged scores, and the regressions on the edges that it finds."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.extremes.lagged_regression import least_squares

_BLOCK = 512
_SLACK = 1e-3


class NearlySingular(InputError):
    """The correlations are too near to singular for so small a penalty."""


class Scores(NamedTuple):
    values: Array  # (series, time)
    filled: Array  # the same, with gaps filled from the past
    rows: Array
    allowed: Array  # (target, lag · series)

    def window(self, variables: Array, rows: slice) -> Array:
        """(variable, row): the present values, then the lags with their gaps filled.

        A missing present score counts as the median, 0. A filled one would follow the lags by construction.
        """
        window, present = lagged(self.filled, self.rows[rows] + 1, variables), variables < len(self.values)
        window[present] = np.nan_to_num(self.values[np.ix_(variables[present], self.rows[rows])])
        return window


class Graph(NamedTuple):
    weights: Any
    intercept: Array
    errors: Array  # (series, row)
    status: str


def correlations(scores: Scores, shared: Any, rows: slice) -> Array:
    """Of all pairs of present and lagged scores, a block of pairs a task. `shared` stands for `scores`."""
    parts = cut(sum(scores.allowed.shape), _BLOCK)
    blocks = map_blocks(_correlate, [(left, right) for left in parts for right in parts], shared, rows)
    matrix = np.block([blocks[start : start + len(parts)] for start in range(0, len(blocks), len(parts))])
    np.fill_diagonal(matrix, 1)
    return matrix


def fit_graph(penalty: float, scores: Scores, correlation: Array, rows: slice) -> Graph:
    """An edge is a non-zero precision between a present and a lagged score. Least squares weighs it."""
    n, size = scores.allowed.shape
    precision, status = _sparse_precision(correlation, penalty)
    chosen = (precision[:n, n:] != 0) & scores.allowed
    design, responses = scores.window(np.arange(n, n + size), rows), scores.values[:, scores.rows[rows]]
    weights, intercept, errors = np.zeros(chosen.shape), np.zeros(n), np.full(responses.shape, np.nan)
    for target in np.flatnonzero(np.isfinite(responses).sum(axis=1) >= 3):
        fitted = least_squares(design[chosen[target]], responses[target])
        weights[target, chosen[target]], intercept[target], errors[target] = fitted
    return Graph(sparse.csr_array(weights), intercept, errors, status)


def held_out_error(fold: tuple[slice, slice, Array], penalty: float, scores: Scores) -> float:
    """The summed squared error of one-step forecasts of the scores; infinite if there is no fit."""
    train, test, correlation = fold
    try:
        graph, (n, size) = fit_graph(penalty, scores, correlation, train), scores.allowed.shape
    except NearlySingular:
        return np.inf
    forecast = graph.intercept[:, None] + graph.weights @ scores.window(np.arange(n, n + size), test)
    return float(np.nansum((scores.values[:, scores.rows[test]] - forecast) ** 2))


def _correlate(pair: tuple[slice, slice], scores: Scores, rows: slice) -> Array:
    left, right = (scores.window(np.arange(part.start, part.stop), rows) for part in pair)
    for side in (left, right):
        side -= side.mean(axis=1, keepdims=True)
        side /= np.maximum(np.linalg.norm(side, axis=1, keepdims=True), 1e-9)
    return left @ right.T


def _sparse_precision(correlation: Array, penalty: float) -> tuple[Array, str]:
    """Minimise tr(SΘ) − log |Θ| + λ ‖Θ‖₁. The diagonal is penalised too, which keeps it well posed."""
    from sklearn.covariance import graphical_lasso
    from sklearn.exceptions import ConvergenceWarning

    if penalty == 0:
        return np.ones_like(correlation), "converged"
    ridged, most = correlation + penalty * np.eye(len(correlation)), 100
    # This filter is process-wide, so it is narrow. The status says what the warning would.
    warnings.filterwarnings("ignore", category=ConvergenceWarning, module=r"sklearn\.covariance")
    try:
        _, precision, rounds = graphical_lasso(
            ridged, penalty, tol=_SLACK * len(ridged), enet_tol=1e-6, max_iter=most, return_n_iter=True
        )
    except FloatingPointError:
        raise NearlySingular(
            f"The graphical lasso breaks down at the penalty {penalty:.3g}, because the {len(ridged):,} "
            "present and lagged series are nearly collinear. Use a larger penalty or fewer lags, or leave "
            "out series that nearly copy others."
        ) from None
    return precision, "converged" if rounds < most else "iteration cap"
