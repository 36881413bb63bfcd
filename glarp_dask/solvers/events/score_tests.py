"""Score tests of one target's edges, from its events and a sample of its empty steps.

The score of column j is s = Σ (y − μ) g x̃, where g = 1 under the log link and 1 / μ under the additive one,
μ comes from a fit to the controls without j, and x̃ is what those leave of the column. Its variance is
φ Σ μ g² x̃². With few coincidences s is skewed, so its tail is that of a Poisson count of the same skewness.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from glarp_dask._core.types import Array
from glarp_dask.solvers.events.design import weighted_gram
from glarp_dask.solvers.events.problem import EventFit, EventProblem, solve, with_entries

_ROUGH = 1e-2
_WEAK_SCORE = 0.1  # a penalty, in standard errors, that keeps the weights of a refit finite
_LEAST_SKEW = 1e-3
_BEYOND_DOUBT = 7.0  # a z at the full fit that needs no refit without the edge
_FEWEST_IN_TOTAL = 10  # the total of fewer sources would hide the edges of each


class ColumnTests(NamedTuple):
    """Each field is (column), and NaN where there is no test."""

    z: Array
    skew: Array
    weight: Array
    error: Array

    def normal_scores(self) -> Array:
        """z as it would be without its skewness: the signed root of that Poisson count's deviance."""
        expected = 1 / np.maximum(self.skew, _LEAST_SKEW) ** 2
        count = np.maximum(expected + self.z * np.sqrt(expected), 0)
        return np.sign(self.z) * np.sqrt(2 * np.maximum(special.kl_div(count, expected), 0))

    def tails(self, *, normal: bool = False) -> Array:
        """P(as far out as z, on its side). The normal tail is the safe one for too few coincidences."""
        shape = 1 / np.maximum(self.skew, _LEAST_SKEW) ** 2
        count = shape + np.maximum(self.z, 0) * np.sqrt(shape)
        plain = special.ndtr(-np.abs(self.z))
        return plain if normal else np.where(self.z > 0, special.gammainc(count, shape), plain)


def examine_columns(
    problem: EventProblem, allowed: Array, source: Array, target: int, hold_total: bool
) -> ColumnTests:
    """Test the `allowed` columns, each of which belongs to a `source`.

    The controls are the target's own past and the sources that a lasso picks, with all their terms. With
    `hold_total`, so is each term's sum over the other sources, which takes up busy spells that they share.
    """
    scale = problem.spreads * problem.score_unit
    allowed = allowed & (scale > 0)
    weak = np.where(allowed, _WEAK_SCORE * scale, np.inf)
    lasso = _select(problem, weak, scale, source == target)
    chosen = np.isin(source, np.r_[source[lasso.coef != 0], target])
    held = np.flatnonzero(allowed & chosen)
    small = problem.some_columns(held)
    full = solve(small, weak[held], lasso._replace(coef=lasso.coef[held]), _ROUGH)

    hold_total &= len(np.unique(source[~chosen])) >= _FEWEST_IN_TOTAL
    in_total = _by_term(source)[:, : None if hold_total else 0] & ~chosen[:, None]
    dense = np.c_[problem.fixed, problem.design @ in_total]
    sums = np.r_[np.full(problem.fixed.shape[1], problem.n_steps), problem.sums @ in_total, small.sums]
    controls = _Controls(dense, small.design.tocsr(), sums)
    at_fit = _Scoring(problem, small.predictor(full), controls)
    tests = np.array(at_fit.tests(problem, np.ones(len(sums), bool)))
    for each in np.unique(source[held]):
        own = source[held] == each
        part, rest = small.some_columns(np.flatnonzero(own)), np.r_[np.ones(dense.shape[1], bool), ~own]
        tests[:, held[own]] = found = at_fit.tests(part, rest, full.coef[own])
        if not (np.abs(found.z) > _BEYOND_DOUBT).any():
            null = solve(small, np.where(own, np.inf, weak[held]), _without(small, full, own), _ROUGH)
            tests[:2, held[own]] = _Scoring(problem, small.predictor(null), controls).tests(part, rest)[:2]
    return ColumnTests(*np.where(allowed, tests, np.nan))


def scores_net_of_activity(problem: EventProblem, source: Array, target: int) -> Array:
    """(column): normal scores against a model with no edges between series, at the cost of one small fit.

    In that model the rate is a product of powers of the target's own recent events and of all the others',
    since people who are busy at the same hours need not know each other.
    """
    terms, own = _by_term(source), (source == target)[:, None]
    groups = np.c_[terms & own, terms & ~own]
    usual = np.maximum(problem.sums @ groups / problem.n_steps, 1e-300)
    fixed = np.c_[problem.fixed, np.log1p(problem.design @ groups / usual)]
    problem = replace(problem, additive=False, fixed=fixed)
    eta = problem.predictor(solve(problem, np.full(len(source), np.inf), tol=_ROUGH))
    controls = _Controls(fixed, sparse.csr_array((len(fixed), 0)), np.zeros(fixed.shape[1]))
    return _Scoring(problem, eta, controls).tests(problem, np.ones(fixed.shape[1], bool)).normal_scores()


def _select(problem: EventProblem, weak: Array, scale: Array, own: Array) -> EventFit:
    """A lasso that noise alone would leave with only the `own` columns. Those have the `weak` thresholds."""
    others = np.isfinite(weak) & ~own
    universal = np.sqrt(2 * np.log(max(others.sum(), 2)))
    # In a bursty series, the scores are far noisier than its mean rate would have them.
    own_past = solve(problem, np.where(others, np.inf, weak), tol=_ROUGH)
    noise = np.sqrt(_row_weights(problem, problem.predictor(own_past))[0] @ problem.squares)
    return solve(problem, np.where(others, universal * np.maximum(noise, scale), weak), own_past, _ROUGH)


def _by_term(source: Array) -> Array:
    """(column, term): whether the column is of that term."""
    term = np.arange(len(source)) // (source.max() + 1)
    return term[:, None] == np.arange(term.max() + 1)


def _row_weights(problem: EventProblem, eta: Array) -> tuple[Array, Array]:
    """(row): μ g² times the steps that the row stands for, and g."""
    mean = problem.mean(eta)
    factor = 1 / mean if problem.additive else np.ones(len(mean))
    return problem.stands_for * mean * factor**2, factor


def _without(problem: EventProblem, fit: EventFit, dropped: Array) -> EventFit:
    """A start without some columns. An additive level takes over their events."""
    fixed_coef = fit.fixed_coef.copy()
    fixed_coef[0] += problem.additive * (fit.coef[dropped] @ problem.sums[dropped]) / problem.n_steps
    return EventFit(fixed_coef, np.where(dropped, 0, fit.coef))


class _Controls(NamedTuple):
    """Both parts are (row, control). `sums` has the exact sums over all steps, of one and then the other."""

    dense: Array
    design: sparse.csr_array
    sums: Array


class _Scoring:
    """What all tests at one η share."""

    def __init__(self, problem: EventProblem, eta: Array, controls: _Controls) -> None:
        self._eta, self._controls = eta, controls
        counts, mean, slope = problem.counts, problem.mean(eta), problem.derivatives(eta)[0]
        self._weights, self._factor = _row_weights(problem, eta)
        self._gram = weighted_gram(controls.dense, controls.design, self._weights)
        self._gradient = np.r_[slope @ controls.dense, slope @ controls.design]
        self._gradient += problem.additive * controls.sums
        self._dispersion = max((counts @ counts - problem.stands_for @ mean**2) / counts.sum(), 1.0)
        # Under the log link the expected coincidences are themselves estimated from the sample.
        sampled = (counts == 0) & (not problem.additive)
        self._sampling = sampled * self._weights * mean * np.maximum(problem.stands_for - 1, 0)

    def tests(self, problem: EventProblem, used: Array, coef: Array | None = None) -> ColumnTests:
        """Of the problem's columns, net of the `used` controls.

        With `coef`, the columns are the other controls, and η has these weights on them. Each is then tested
        as if it stood alone for them all, in the manner of Wald.
        """
        design, weights, gram = problem.design, self._weights, self._gram[np.ix_(used, used)]
        if used.all():
            controls = np.c_[self._controls.dense, self._controls.design.toarray()]
            overlap = design.T @ (controls * weights[:, None])
        else:
            overlap = self._gram[np.ix_(~used, used)]
        size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        projection = (
            overlap / size @ np.linalg.pinv(gram / size / size[:, None], 1e-10, hermitian=True) / size
        )
        score = projection @ self._gradient[used] - problem.gradient(self._eta)[1]
        if coef is not None:
            score += (self._gram[np.ix_(~used, ~used)] - projection @ overlap.T) @ coef
        whole = weights @ problem.squares
        information = whole - (projection * overlap).sum(axis=1)
        cubes = (weights * self._factor) @ with_entries(design, problem.squares.data * design.data)
        with np.errstate(divide="ignore", invalid="ignore"):
            information = np.where(information > 1e-8 * whole, information, np.nan)
            error = np.sqrt((self._dispersion + self._sampling @ problem.squares / whole) / information)
            skew = cubes / whole**1.5 * np.sqrt(self._dispersion)
            return ColumnTests(score / information / error, skew, score / information, error)
