"""Which rows can test an edge when some of the sources' values were filled in.

A filled control is only partly held fixed. What its fill misses stays in the residuals, and any column that
resembles the control would take the credit for it. Dropping every row with a filled value would leave none,
so a test drops only those rows that could bias it noticeably.
"""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.edges.refits import Refit, TargetRows
from glarp_dask.solvers.lasso.design import Design

_TOLERATED_BIAS = 0.5  # in standard errors of the score
_ROWS_PER_REGRESSOR = 3


def on_trusted_rows(fit: Refit, column: int, filled_share: Design, fewest: int) -> Refit | None:
    """`fit` without the rows in which `column` was filled, or a control that could bias its score.

    Control j biases the score by a_j · Σ w · (its covariance with the column where it was observed, less that
    where it was filled), with the sum over the latter rows. None if fewer than `fewest` rows are left.
    """
    target, controls = fit.target, [other for other in fit.chosen if other != column]
    filled = filled_share.columns(np.array([column, *controls]))[:, target.used] > 0.5
    kept, tested = ~filled[0], target.column(column)
    fewest = max(fewest, _ROWS_PER_REGRESSOR * len(fit.coef))
    error = np.sqrt(fit.noise * (fit.weights * kept) @ fit.remainder(column) ** 2)
    biases = np.zeros(len(controls))
    for index, (control, gaps) in enumerate(zip(controls, filled[1:], strict=True)):
        if (gaps & kept).any() and (~gaps & kept).sum() >= fewest:
            values = target.column(control)
            missed = _covariance(values, tested, ~gaps & kept) - _covariance(values, tested, gaps & kept)
            biases[index] = abs(fit.weight_of(control) * missed) * fit.weights[gaps & kept].sum()
    for index in np.argsort(-biases, kind="stable"):
        if biases[index] > _TOLERATED_BIAS * error and (fewer := kept & ~filled[1 + index]).sum() >= fewest:
            kept = fewer
    if kept.all():
        return fit
    if kept.sum() < fewest or np.ptp(target.x[kept]) == 0:
        return None
    return Refit.flat(TargetRows(target.problem, target.row, target.controls, target.used[kept])).on(
        fit.chosen
    )


def _covariance(one: Array, other: Array, rows: Array) -> float:
    return float(np.mean((one[rows] - one[rows].mean()) * other[rows]))
