"""Score tests of one target's edges, from its events and a sample of its empty steps.

The score of column j is s = Σ (y − μ) g x̃, where g = 1 under the log link and 1 / μ under the additive one,
μ comes from a fit to the controls without j, and x̃ is what those leave of the column. Its variance is
φ Σ μ g² x̃². With few coincidences s is skewed, so its tail is that of a Poisson count of the same skewness.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.solvers.events.problem import EventFit, EventProblem, powers, solve

_ROUGH = 1e-2
_WEAK_SCORE = 0.1  # a penalty, in standard errors, that keeps the weights of a refit finite
_LEAST_SKEW = 1e-3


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
    `hold_total`, so is each term's sum over all sources, which takes up busy spells that they share.
    """
    scale = problem.spreads * problem.score_unit
    allowed = allowed & (scale > 0)
    universal = np.sqrt(2 * np.log(max(allowed.sum(), 2)))
    weak = np.where(allowed, _WEAK_SCORE * scale, np.inf)
    others = allowed & (source != target)
    # In a bursty series, the scores are far noisier than its mean rate would have them.
    own_past = solve(problem, np.where(others, np.inf, weak), tol=_ROUGH)
    noise = np.sqrt(_row_weights(problem, problem.predictor(own_past))[0] @ powers(problem.design, 2))
    lasso = solve(problem, np.where(others, universal * np.maximum(noise, scale), weak), own_past, _ROUGH)
    chosen = np.union1d(source[lasso.coef != 0], [target])
    held = np.flatnonzero(allowed & np.isin(source, chosen))
    small = problem.some_columns(held)
    full = solve(small, weak[held], lasso._replace(coef=lasso.coef[held]), _ROUGH)

    term = np.arange(len(source)) // (source.max() + 1)
    in_total = term[:, None] == np.arange(term.max() + 1 if hold_total else 0)
    controls = np.hstack([problem.fixed, problem.design @ in_total, small.design.toarray()])
    sums = np.r_[np.full(problem.fixed.shape[1], problem.n_steps), problem.sums @ in_total, small.sums]
    everything, first = np.ones(controls.shape[1], bool), controls.shape[1] - len(held)
    tests = np.array(_tests(problem, small.predictor(full), controls, sums, everything))
    for each in chosen:
        own = source[held] == each
        if not own.any():
            continue
        start = _without(small, full, own)
        null = solve(small, np.where(own, np.inf, weak[held]), start, _ROUGH)
        part, rest = small.some_columns(np.flatnonzero(own)), np.r_[everything[:first], ~own]
        tests[:2, held[own]] = _tests(part, small.predictor(null), controls, sums, rest)[:2]
        # A step from the null falls short of a strong effect, so the weight is that of a fit.
        lead = np.flatnonzero(own)[np.argmax(np.nan_to_num(np.abs(tests[0, held[own]])))]
        limits = np.where(own & (np.arange(len(held)) != lead), np.inf, weak[held])
        alone = solve(small, limits, full._replace(coef=np.where(np.isinf(limits), 0, full.coef)), _ROUGH)
        step, error = _tests(part, small.predictor(alone), controls, sums, rest)[2:]
        tests[2:, held[own]] = alone.coef[own] + step, error
    return ColumnTests(*np.where(allowed, tests, np.nan))


def scores_at_fit(problem: EventProblem, fit: EventFit) -> Array:
    """(column): the z of each weight at zero, with all other edges left as they were fitted. It is quick."""
    n_fixed = problem.fixed.shape[1]
    sums, used = np.full(n_fixed, problem.n_steps), np.ones(n_fixed, bool)
    tests = _tests(problem, problem.predictor(fit), problem.fixed, sums, used)
    return tests._replace(z=tests.z + fit.coef / tests.error).normal_scores()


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


def _tests(problem: EventProblem, eta: Array, controls: Array, sums: Array, used: Array) -> ColumnTests:
    """Of all columns at η, net of the `used` ones of the `controls` (row, control), which have the `sums`."""
    design, counts, mean = problem.design, problem.counts, problem.mean(eta)
    expected, slope = problem.stands_for * mean, problem.derivatives(eta)[0]
    weights, factor = _row_weights(problem, eta)
    rooted = controls * np.sqrt(weights)[:, None]
    gram = (rooted.T @ rooted)[np.ix_(used, used)]
    overlap = (design.T @ (controls * weights[:, None]))[:, used]
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    projection = (overlap / size) @ np.linalg.pinv(gram / np.outer(size, size), 1e-10, hermitian=True) / size
    score = projection @ (slope @ controls + problem.additive * sums)[used] - problem.gradient(eta)[1]
    squares = powers(design, 2)
    whole = weights @ squares
    information = whole - (projection * overlap).sum(axis=1)
    dispersion = max((counts @ counts - expected @ mean) / counts.sum(), 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        information = np.where(information > 1e-8 * whole, information, np.nan)
        # Under the log link the expected coincidences are themselves estimated from the sample.
        sampled = (counts == 0) * expected * mean * np.maximum(problem.stands_for - 1, 0)
        noise = dispersion + (0 if problem.additive else sampled @ squares / whole)
        skew = (weights * factor) @ powers(design, 3) / whole**1.5 * np.sqrt(dispersion)
        error = np.sqrt(noise / information)
        return ColumnTests(score / information / error, skew, score / information, error)
