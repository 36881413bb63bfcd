"""Tests of the links within one step, on standardised residuals (series, time) with NaN in the gaps.

A series' neighbours are the others whose residuals predict its own. A pair is tested by the partial
correlation of its residuals, given the neighbours of both.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families import FAMILIES
from glarp_dask.families.base import varies
from glarp_dask.solvers.edges.double_selection import select_predictors
from glarp_dask.solvers.edges.p_values import shifted
from glarp_dask.solvers.edges.refits import Refit, TargetRows
from glarp_dask.solvers.edges.score_tests import FEWEST_ROWS
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.problem import RowProblem

_SHORTEST_SHIFT = 20
_MOST_COMMON_EFFECTS = 2
_ROUNDING = 1e-10


class PairTest(NamedTuple):
    correlation: float
    """The partial correlation, and its standard error."""
    error: float
    z: float


def testable(residuals: Array) -> Array:
    """(series): whether it has enough residuals, which are not all equal."""
    return (np.isfinite(residuals).sum(axis=1) >= FEWEST_ROWS) & varies(residuals, 1)


def same_step_design(residuals: Array) -> Design:
    """A design whose column j at row t is the residual of series j at that same step, or 0 in a gap."""
    return Design(np.pad(np.nan_to_num(residuals), ((0, 0), (0, 1))), 1)


def select_neighbours(design: Design, responses: Array, allowed: Array) -> tuple[list[list[int]], Array]:
    """Each response's neighbours among the `allowed` (response, series), and every series' z given them."""
    problem = RowProblem(design, FAMILIES["gaussian"], responses, np.ones(len(responses)))
    starts = [Refit.flat(TargetRows(problem, row)) for row in range(len(responses))]
    surveys = select_predictors(design, starts, allowed)
    z = np.array([survey.z for survey in surveys]) * allowed
    for row, fit in enumerate(survey.fit for survey in surveys):
        for column in fit.chosen:
            information = (fit.remainder(column) ** 2).sum()
            z[row, column] = fit.weight_of(column) * np.sqrt(information / max(fit.noise, _ROUNDING))
    return [survey.fit.chosen for survey in surveys], z


def examine_pair(residuals: Array, pair: tuple[int, int], neighbours: list[list[int]]) -> PairTest:
    """The test of a link, on the steps at which the pair and its neighbours all have residuals.

    Two causes of one series become dependent once it is held fixed. So the pair is also tested without one,
    two or all of the neighbours that it shares, and the weakest result counts, as in the PC algorithm.
    """
    first, second = (set(neighbours[end]) - set(pair) for end in pair)
    shared, apart = sorted(first & second), sorted(first ^ second)
    values = residuals[[*pair, *shared, *apart]]
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] < FEWEST_ROWS + len(values):
        return PairTest(0.0, np.inf, 0.0)
    values = values - values.mean(axis=1, keepdims=True)
    gram = values @ values.T
    precision = np.linalg.inv(gram + np.diag(_ROUNDING * (gram.diagonal() + 1)))
    places = range(2, 2 + len(shared))
    choices = [each for size in range(_MOST_COMMON_EFFECTS + 1) for each in combinations(places, size)]
    rows = min(
        (_pair_rows(precision, list(left_out)) for left_out in {*choices, tuple(places)}),
        key=lambda rows: rows[0, 1] ** 2 / (rows[0, 0] * rows[1, 1]),
    )
    a, b = np.linalg.solve(rows[:, :2], rows) @ values
    return _correlation_test(a, b, n_fitted=len(values) - 1)


def _pair_rows(precision: Array, left_out: list[int]) -> Array:
    """The first two rows of the precision matrix of all variables but those `left_out`."""
    if not left_out:
        return precision[:2]
    inner = precision[np.ix_(left_out, left_out)]
    return precision[:2] - precision[:2, left_out] @ np.linalg.solve(inner, precision[left_out])


def _correlation_test(a: Array, b: Array, n_fitted: int) -> PairTest:
    """z = Σ a b / √V. V is the larger of Σ a² Σ b² / n and the sandwich Σ a² b², widened as for an edge."""
    n, scale = len(a), np.sqrt((a @ a) * (b @ b))
    if not scale > _ROUNDING * n:  # the neighbours hold a copy of one of the two
        return PairTest(0.0, np.inf, 0.0)
    products = a * b / scale
    correlation = float(products.sum())
    widening = shifted(a - correlation * b * np.sqrt(a @ a / (b @ b)), b, _SHORTEST_SHIFT).inflation
    widening *= n / (n - n_fitted)
    influence = products - correlation * (a**2 / (a @ a) + b**2 / (b @ b)) / 2
    variance = max(1 / n, products @ products - correlation**2 / n) * widening
    return PairTest(correlation, np.sqrt(influence @ influence * widening), correlation / np.sqrt(variance))


def plain_z(rows: Array, residuals: Array) -> Array:
    """(row, series): the z of each plain correlation, with nothing held fixed.

    The variance is that of `_correlation_test`, widened by Bartlett's (1 + a b)/(1 − a b) for the two lag-1
    autocorrelations a and b.
    """
    a, b = np.nan_to_num(rows), np.nan_to_num(residuals)
    shared_steps = np.isfinite(rows).astype(float) @ np.isfinite(residuals).T
    variance = np.maximum(shared_steps, a**2 @ (b**2).T)
    memory = np.outer(
        *((x[:, 1:] * x[:, :-1]).sum(axis=1) / np.maximum((x**2).sum(axis=1), 1) for x in (a, b))
    )
    return a @ b.T / np.sqrt(np.maximum(variance * np.maximum((1 + memory) / (1 - memory), 1), 1))
