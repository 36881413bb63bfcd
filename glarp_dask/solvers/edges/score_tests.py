"""Tests of a block of targets' edges, with estimates that no penalty has shrunk.

The score of column j is s = Σ r x̃, with r = −ℓ′ from a fit to the controls without j, and x̃ what those leave
of the column. Its variance is the larger of Pearson's φ Σ w x̃² and the sandwich Σ r² x̃², widened by the
spread of s over time shifts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.additive import Additive
from glarp_dask.families.base import varies
from glarp_dask.solvers.edges.double_selection import (
    ColumnScores,
    add_correlated,
    select_predictors,
    spare_columns,
)
from glarp_dask.solvers.edges.filled_rows import on_trusted_rows
from glarp_dask.solvers.edges.p_values import rescaled, shifted
from glarp_dask.solvers.edges.refits import Refit, TargetRows
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.problem import RowProblem

FOUND = np.dtype([("target", int), ("column", int), ("weight", float), ("error", float), ("p_value", float)])
FEWEST_ROWS = 20

_CELLS_AT_ONCE = 200_000
_RARE_SHARE = 0.2
_EDGES_PER_TARGET = 20
_SHORT_SHIFTS = 20


@dataclass(frozen=True)
class Questions:
    """The hypotheses to test on a design whose column k · `n_series` + j belongs to series j."""

    n_series: int
    hypothesis: Array
    """(P): columns with the same number are tested as one edge."""
    span: int
    """The steps over which an edge acts."""
    fdr: float
    method: str
    """Where tails come from: "normal", "shifts", or "auto" for shifts where events are rare."""
    lead_column: bool = False
    """Whether an edge's weight is that of its first column, rather than of its clearest."""
    second_hypothesis: Array | None = None
    """(P): for a product of two sources the other edge that it is part of, and −1 for any other column."""

    def edges_of(self, columns: list[int]) -> Array:
        """The numbers of the hypotheses that these columns are part of."""
        second = np.zeros(0) if self.second_hypothesis is None else self.second_hypothesis[columns]
        return np.setdiff1d(np.r_[self.hypothesis[columns], second].astype(int), -1)

    def columns_of(self, number: int, allowed: Array) -> list[int]:
        """Those of a hypothesis that are `allowed` (P), with its source's own first."""
        owners = [each for each in (self.hypothesis, self.second_hypothesis) if each is not None]
        return [int(column) for owner in owners for column in np.flatnonzero(allowed & (owner == number))]


class Findings(NamedTuple):
    found: Array
    """A `FOUND` record of each edge whose p-value is small enough to have a chance."""
    n_between: int
    """The number of edges tested between series, and from a series to itself."""
    n_own: int


def examine_edges(
    problem: RowProblem,
    targets: Array,
    questions: Questions,
    filled_share: Design | None = None,
    controls: Array | None = None,
) -> Findings:
    """Test every edge that the problem's weights allow. `targets` (B) says which series each row is.

    `filled_share` says how much of each entry of the design was filled in, if any was. `controls`
    (B, control, row) are held fixed as the inputs are, but differ from target to target.
    """
    design, x, hypothesis = problem.design, problem.responses, questions.hypothesis
    allowed = np.isfinite(np.ones(design.n_columns) if problem.weights is None else problem.weights)
    allowed = np.broadcast_to(allowed, (len(x), design.n_columns))
    testable = np.isfinite(x).sum(axis=1) >= FEWEST_ROWS + problem.n_inputs
    testable &= varies(x, 1) & allowed.any(axis=1)
    rows, source = np.flatnonzero(testable), np.arange(design.n_columns) % questions.n_series
    found, n_between, n_own = [], 0, 0
    columns_each = len(hypothesis) / len(np.unique(hypothesis))
    step = max(_CELLS_AT_ONCE // max(design.n_rows, design.n_columns), 1)
    for part in (rows[top : top + step] for top in range(0, len(rows), step)):
        open_, own = allowed[part], source == targets[part, None]
        counts = np.array(
            [[len(np.unique(hypothesis[each])) for each in kind] for kind in (open_ & ~own, open_ & own)]
        )
        n_between, n_own = n_between + int(counts[0].sum()), n_own + int(counts[1].sum())
        starts = [
            _own_past(TargetRows(problem, row, None if controls is None else controls[row]), columns)
            for row, columns in zip(part, open_ & own, strict=True)
        ]
        surveys = select_predictors(design, starts, open_)
        # The procedure's threshold is fdr · found / tested, so p-values far above that need no exact value.
        hoped = _EDGES_PER_TARGET + 2 * np.array([len(survey.fit.chosen) for survey in surveys])
        cutoffs = questions.fdr * np.minimum(hoped / np.maximum(counts[0], 1), 1)
        tested = [_promising(*each) for each in zip(surveys, open_, cutoffs / columns_each, strict=True)]
        for index, fit in enumerate(add_correlated(design, surveys, tested, open_, hypothesis)):
            if questions.second_hypothesis is not None:
                fit = _with_whole_curves(fit, surveys[index].fit.chosen, open_[index], questions)
            for number in questions.edges_of(tested[index]):
                if not (columns := questions.columns_of(number, open_[index])):
                    continue
                cutoff = questions.fdr if own[index, columns[0]] else cutoffs[index]
                edge = _examine(fit, columns, cutoff, questions)
                if edge and filled_share is not None:
                    trusted = on_trusted_rows(fit, edge[0], filled_share, FEWEST_ROWS)
                    if trusted is not fit:
                        edge = _examine(trusted, columns, cutoff, questions) if trusted else None
                if edge:
                    found.append((targets[part[index]], *edge))
    return Findings(np.array(found, FOUND), n_between, n_own)


def _with_whole_curves(fit: Refit, selected: list[int], allowed: Array, questions: Questions) -> Refit:
    """Hold all shapes of each `selected` source fixed, or a source like it would get credit for the rest."""
    shapes = allowed & np.isin(questions.hypothesis, questions.edges_of(selected))
    more = np.setdiff1d(np.flatnonzero(shapes), fit.chosen)[: spare_columns(fit)]
    return fit.on(fit.chosen + more.tolist())


def _own_past(target: TargetRows, own: Array) -> Refit:
    flat = Refit.flat(target)
    return flat.on(np.flatnonzero(own)[: spare_columns(flat) // 2].tolist())


def _promising(survey: ColumnScores, allowed: Array, cutoff: float) -> list[int]:
    clear = _sides(survey.fit.target.problem) * special.ndtr(-_directed(survey.z, survey.fit)) <= cutoff
    return survey.fit.chosen + np.flatnonzero(allowed & clear & (survey.z != 0)).tolist()


def _examine(
    fit: Refit, columns: list[int], cutoff: float, questions: Questions
) -> tuple[int, float, float, float] | None:
    """The column that stands for an edge, its weight, standard error and p-value; None above `cutoff`."""
    null = fit.on([column for column in fit.chosen if column not in columns])
    p_values = [_p_value(null, fit, column, questions) for column in columns]
    best = int(np.argmin(p_values))
    if (p_value := len(columns) * p_values[best]) > cutoff:
        return None
    column = columns[0 if questions.lead_column else best]
    alone = [other for other in fit.chosen if other == column or other not in columns]
    full = fit.on(alone if column in alone else [*alone, column])
    remainder = full.remainder(column)
    information = full.weights @ remainder**2
    inflation = shifted(*_standardised(full, remainder), _shortest_shift(questions)).inflation
    variance = _variance(full, remainder, sandwich=True) * inflation
    weight = full.weight_of(column) + full.residuals @ remainder / information
    return column, weight, np.sqrt(variance) / information, p_value


def _p_value(null: Refit, fit: Refit, column: int, questions: Questions) -> float:
    target, remainder = null.target, null.remainder(column)
    whole = target.column(column)
    if null.weights @ remainder**2 <= 1e-8 * (null.weights @ whole**2) or not null.noise > 0:
        return 1.0  # the controls hold a copy of it
    rare = target.family.discrete and np.mean(target.x > 0) < _RARE_SHARE
    by_shifts = questions.method == "shifts" or (questions.method == "auto" and rare)
    # With a few coincidences the sandwich grows with the effect and loses power. Shifts do without it.
    counted = rare and by_shifts
    z = null.residuals @ remainder / np.sqrt(_variance(null, remainder, sandwich=not counted))
    if (size := _directed(z, null)) <= 0:
        return 1.0
    if counted:
        # An additive model's residuals are those of the log link, divided by the variance.
        variance = 1 / null.weights if isinstance(target.family, Additive) else 1.0
        events, met, skew = rescaled(
            null.residuals * variance, remainder / variance, null.weights * variance**2
        )
        # Where events are frequent, a short lag spans many steps of rescaled time.
        null_scores = shifted(events, met, max(_shortest_shift(questions), len(events) // 20))
    else:  # with the residuals of the full fit, since an edge's own effect is not autocorrelated noise
        residuals, regressor = _standardised(fit, remainder)[0], _standardised(null, remainder)[1]
        null_scores, skew = shifted(residuals, regressor, _shortest_shift(questions)), 0.0
    if by_shifts:
        return _sides(target.problem) * null_scores.tail(z, skew)
    return _sides(target.problem) * float(special.ndtr(-size / np.sqrt(null_scores.inflation)))


def _variance(fit: Refit, remainder: Array, *, sandwich: bool) -> float:
    squares = remainder**2
    robust = sandwich * fit.df_correction * (fit.residuals**2 @ squares)
    return max(fit.noise * (fit.weights @ squares), robust)


def _standardised(fit: Refit, remainder: Array) -> tuple[Array, Array]:
    """The score's two factors, with the residuals brought to one variance so that they are exchangeable."""
    root = np.sqrt(np.maximum(fit.weights, 1e-100))
    return fit.residuals / root, remainder * root


def _shortest_shift(questions: Questions) -> int:
    """Shorter shifts still meet the edge itself, or the one in the other direction."""
    return _SHORT_SHIFTS + 2 * questions.span


def _directed(z: Array, fit: Refit) -> Array:
    """z in the direction of the alternative, which the bounds may make one-sided."""
    low, high = fit.target.problem.bounds
    return z if low == 0 else -z if high == 0 else np.abs(z)


def _sides(problem: RowProblem) -> int:
    return 1 if 0 in problem.bounds else 2
