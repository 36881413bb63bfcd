"""Double selection: the columns to hold fixed while an edge is tested.

They are those that predict the target, and those that resemble a column under test. A true source that is
left out is then both weak and unlike the tested one, so it adds little bias.

The controls always hold the target's own past, the inputs and the seasons. So there may be more series than
steps, and the fit's penalty does not matter.
"""

from dataclasses import dataclass

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.edges.refits import Refit
from glarp_dask.solvers.lasso.design import Design

_MOST_ROUNDS = 12
_NEW_PER_ROUND = 5
_ROWS_PER_CONTROL = 5
_MOST_CORRELATED, _LEAST_CORRELATION = 2, 0.2
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ColumnScores:
    """Every column's score test, given a fit: its `information` Σ w x̃² and its statistic `z`, both (P)."""

    fit: Refit
    information: Array
    z: Array


def select_predictors(design: Design, fits: list[Refit], allowed: Array) -> list[ColumnScores]:
    """Add columns to each fit until none that is `allowed` (target, P) stands out from noise."""
    surveys: dict[int, ColumnScores] = {}
    growing = dict(enumerate(fits))
    for _ in range(_MOST_ROUNDS):
        surveyed = zip(growing, _score_columns(design, list(growing.values())), strict=True)
        growing = {}
        for row, (survey, inflation) in surveyed:
            surveys[row], chosen = survey, survey.fit.chosen
            size = np.where(allowed[row], np.abs(survey.z) / np.sqrt(inflation), 0)
            most = min(_NEW_PER_ROUND + len(chosen) // 2, spare_columns(survey.fit))
            if new := _largest(size, max(_noise_level(allowed[row]), 2.0), most):
                growing[row] = survey.fit.on(chosen + new)
        if not growing:
            break
    return list(surveys.values())


def add_correlated(
    design: Design, surveys: list[ColumnScores], tested: list[list[int]], allowed: Array, hypothesis: Array
) -> list[Refit]:
    """Each fit plus the columns most correlated with those `tested`, except in the same `hypothesis`."""
    left = [
        np.reshape([survey.fit.remainder(column) for column in columns], (-1, len(survey.fit.weights)))
        for survey, columns in zip(surveys, tested, strict=True)
    ]
    overlaps = _weighted_products(design, [survey.fit for survey in surveys], left)
    fits = []
    for survey, columns, open_, remainders, overlap in zip(
        surveys, tested, allowed, left, overlaps, strict=True
    ):
        fit, squares = survey.fit, overlap**2
        # Squared partial correlations. A chosen column has itself been taken out of `information`.
        totals = (remainders**2 @ fit.weights)[:, None] * survey.information
        totals += np.isin(columns, fit.chosen)[:, None] * squares
        correlations = (
            squares / np.maximum(totals, 1e-300) * open_ * (hypothesis[columns, None] != hypothesis)
        )
        correlations[:, fit.chosen] = 0
        least = max(_LEAST_CORRELATION**2, _noise_level(open_) ** 2 / len(fit.weights))
        best = np.zeros(design.n_columns)
        for row in correlations:
            found = _largest(row, least, _MOST_CORRELATED)
            best[found] = np.maximum(best[found], row[found])
        fits.append(fit.on(fit.chosen + _largest(best, 0, spare_columns(fit))))
    return fits


def spare_columns(fit: Refit) -> int:
    """How many more columns the target has enough rows for."""
    return max(len(fit.target.x) // _ROWS_PER_CONTROL - len(fit.coef), 0)


def _score_columns(design: Design, fits: list[Refit]) -> list[tuple[ColumnScores, Array]]:
    """With each fit's scores, (P) the ratio of sandwich to model-based variance; at least 1."""
    directions = [fit.directions() for fit in fits]
    overlaps = _weighted_products(design, fits, directions)
    spreads = [fit.target.on_all_rows(np.array([fit.weights, fit.residuals**2])) for fit in fits]
    sums, squares = (part.reshape(len(fits), 2, -1) for part in design.moments(np.concatenate(spreads)))
    slopes = design.correlate(np.concatenate([fit.target.on_all_rows(fit.residuals[None]) for fit in fits]))
    surveys = []
    for row, (fit, overlap) in enumerate(zip(fits, overlaps, strict=True)):
        whole, total = squares[row, 0], fit.weights.sum()
        varying = whole - sums[row, 0] ** 2 / total * fit.target.problem.fit_intercept
        information = np.maximum(whole - (overlap**2).sum(axis=0), 1e-13 * whole)
        slope = slopes[row] - directions[row] @ fit.residuals @ overlap
        with np.errstate(divide="ignore", invalid="ignore"):
            z = slope / np.sqrt(information * fit.noise)
            inflation = np.fmax(squares[row, 1] / (whole * fit.noise), 1)
        z[~np.isfinite(z) | (information <= _ROUNDING * varying + 1e-13 * whole)] = 0
        z[fit.chosen] = 0
        surveys.append((ColumnScores(fit, information, z), inflation))
    return surveys


def _weighted_products(design: Design, fits: list[Refit], rows: list[Array]) -> list[Array]:
    """Σ w · row · x for each fit's rows and every column, in one pass over the design."""
    stacked = [fit.target.on_all_rows(part * fit.weights) for fit, part in zip(fits, rows, strict=True)]
    return np.split(design.correlate(np.concatenate(stacked)), np.cumsum([len(part) for part in rows])[:-1])


def _noise_level(allowed: Array) -> float:
    """About the largest z that so many columns of pure noise reach."""
    return float(np.sqrt(2 * np.log(max(int(allowed.sum()), 2))))


def _largest(values: Array, above: float, most: int) -> list[int]:
    found = np.flatnonzero(values > above)
    return found[np.argsort(-values[found], kind="stable")[:most]].tolist()
