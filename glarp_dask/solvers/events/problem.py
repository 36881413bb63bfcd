"""One target's Poisson regression on its events and a weighted sample of its empty steps, and its solver."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.events.design import weighted_gram
from glarp_dask.solvers.lasso.quadratic import Penalty, minimise

TOLERANCE, MOST_STEPS = 1e-4, 200

_LEAST_LEVEL = 1e-6  # of the mean rate
_LARGEST_ETA = 30.0
_MOST_HALVINGS = 30
_FEWEST_TO_ENTER = 10
_RIDGE = 1e-6
_SMALL_GAIN, _STEPS_PER_HESSIAN = 1.0, 4  # a step that gains so few nats leaves the Hessian much as it was


class EventFit(NamedTuple):
    fixed_coef: Array
    """The intercept, and then the weights of any inputs."""
    coef: Array
    status: str = "converged"


@dataclass(frozen=True)
class EventProblem:
    """The loss is Σ_t μ_t − y_t log μ_t over `n_steps` steps, of which the rows are a sample.

    Under the log link, μ = exp(η) and Σ μ is the rows' sum, each `stands_for` so many steps. Under the
    additive link μ = η, so Σ μ is exact from the columns' `sums`, and only the rows with events matter.
    """

    design: sparse.csc_array
    """(row, column)."""
    fixed: Array
    """(row, 1 + input): the columns without a penalty, of which the first is the constant."""
    counts: Array
    stands_for: Array
    sums: Array
    n_steps: int
    additive: bool
    bounds: tuple[float, float]

    def some_rows(self, keep: Array, sums: Array, n_steps: int) -> Self:
        """The problem of a part of the steps, with that part's `sums`."""
        rows = {name: getattr(self, name)[keep] for name in ("design", "fixed", "counts", "stands_for")}
        return replace(self, sums=sums, n_steps=n_steps, **rows)

    def some_columns(self, columns: Array) -> Self:
        return replace(self, design=self.design[:, columns], sums=self.sums[columns])

    @cached_property
    def for_fitting(self) -> Self:
        """Without the rows that the loss does not need."""
        needless = self.additive and not self.counts.all()
        return self.some_rows(self.counts > 0, self.sums, self.n_steps) if needless else self

    @cached_property
    def squares(self) -> sparse.csc_array:
        return with_entries(self.design, self.design.data**2)

    @property
    def rate(self) -> float:
        return float(self.counts.sum() / self.n_steps)

    @property
    def spreads(self) -> Array:
        """(column): the standard deviation over all steps."""
        squares = self.stands_for @ self.squares / self.n_steps
        return np.sqrt(np.maximum(squares - (self.sums / self.n_steps) ** 2, 0))

    @property
    def score_unit(self) -> float:
        """The standard deviation of the score of a column with the spread 1, in a fit without edges."""
        squares = max(self.counts @ self.counts - self.n_steps * self.rate**2, self.rate)
        return float(np.sqrt(squares) / (self.rate if self.additive else 1))

    def flat(self) -> EventFit:
        fixed_coef = np.zeros(self.fixed.shape[1])
        fixed_coef[0] = self.rate if self.additive else np.log(self.rate)
        return EventFit(fixed_coef, np.zeros(len(self.sums)))

    def predictor(self, fit: EventFit) -> Array:
        used = np.flatnonzero(fit.coef)
        return self.fixed @ fit.fixed_coef + self.design[:, used] @ fit.coef[used]

    def mean(self, eta: Array) -> Array:
        return eta if self.additive else np.exp(np.minimum(eta, _LARGEST_ETA))

    def loss(self, fit: EventFit, eta: Array | None = None) -> float:
        eta = self.predictor(fit) if eta is None else eta
        if not self.additive:
            return float(self.stands_for @ self.mean(eta) - self.counts @ eta)
        return float(self.n_steps * fit.fixed_coef[0] + self.sums @ fit.coef - self.counts @ np.log(eta))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """(row): the first and second derivatives in η, without the additive link's part from `sums`."""
        if self.additive:
            return -self.counts / eta, self.counts / eta**2
        expected = self.stands_for * self.mean(eta)
        return expected - self.counts, expected

    def gradient(self, eta: Array) -> tuple[Array, Array]:
        """The loss's gradient in the fixed columns' weights, and in the design's."""
        slope = self.derivatives(eta)[0]
        return (
            slope @ self.fixed + self.additive * self.n_steps,
            slope @ self.design + self.additive * self.sums,
        )


def with_entries(design: sparse.csc_array, values: Array) -> sparse.csc_array:
    """Other values in the same places. SciPy's own arithmetic would sort the entries first."""
    return sparse.csc_array((values, design.indices, design.indptr), design.shape)


def solve(
    problem: EventProblem,
    thresholds: Array,
    start: EventFit | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MOST_STEPS,
) -> EventFit:
    """Minimise the loss plus Σ_j thresholds[j] |a_j| by proximal Newton steps on a growing set of columns.

    It stops when no step would move a weight by more than `tol` standard errors.
    """
    problem = problem.for_fitting
    fit, (low, high) = start or problem.flat(), problem.bounds
    working, solved = fit.coef != 0, False
    while True:
        slope = problem.gradient(problem.predictor(fit))[1]
        pull = np.maximum(-slope * (high > 0), slope * (low < 0))
        entering = np.flatnonzero((pull > thresholds) & ~working)
        if solved and (not len(entering) or fit.status != "converged"):
            return fit
        order = np.argsort(thresholds[entering] / pull[entering], kind="stable")
        working[entering[order[: max(_FEWEST_TO_ENTER, working.sum())]]] = True
        columns, coef = np.flatnonzero(working), np.zeros(len(working))
        part = fit._replace(coef=fit.coef[columns])
        part = _newton(problem.some_columns(columns), thresholds[columns], part, tol, max_iter)
        coef[columns] = part.coef
        fit, solved = part._replace(coef=coef), True


def _newton(problem: EventProblem, thresholds: Array, fit: EventFit, tol: float, max_iter: int) -> EventFit:
    n_fixed = len(fit.fixed_coef)
    rows = problem.design.tocsr()
    weights, thresholds = np.r_[fit.fixed_coef, fit.coef], np.r_[np.zeros(n_fixed), thresholds]
    lower, upper = (
        np.r_[np.full(n_fixed, free), np.full(len(fit.coef), bound)]
        for free, bound in zip((-np.inf, np.inf), problem.bounds, strict=True)
    )
    # The subproblem's bounds must hold 0, so an additive intercept is counted from its floor.
    origin = np.zeros(len(weights))
    if problem.additive:
        lower[0], origin[0] = 0.0, _LEAST_LEVEL * problem.rate
    penalty = Penalty(np.arange(len(weights) + 1), thresholds, lower, upper)

    def objective(weights: Array) -> tuple[float, Array]:
        eta = problem.fixed @ weights[:n_fixed] + problem.design @ weights[n_fixed:]
        return problem.loss(EventFit(weights[:n_fixed], weights[n_fixed:]), eta) + thresholds @ np.abs(
            weights
        ), eta

    (value, eta), status = objective(weights), "iteration limit"
    gain = np.inf
    for iteration in range(max_iter):
        if gain > _SMALL_GAIN or iteration % _STEPS_PER_HESSIAN == 0:
            hessian = weighted_gram(problem.fixed, rows, problem.derivatives(eta)[1])
            information = np.maximum(hessian.diagonal(), 1e-12)
            np.fill_diagonal(hessian, information * (1 + _RIDGE))
        goal, errors = np.clip(weights - origin, lower, upper), 1 / np.sqrt(information)
        minimise(hessian, np.concatenate(problem.gradient(eta)), goal, penalty, 0.1 * tol / errors, 100)
        step = goal + origin - weights
        if (np.abs(step) <= tol * errors).all():
            weights, status = goal + origin, "converged"
            break
        for halving in range(_MOST_HALVINGS):
            tried = weights + step / 2**halving
            if (found := objective(tried))[0] <= value + 1e-13 * abs(value):
                break
        else:
            status = "no descent"
            break
        weights, gain, (value, eta) = tried, value - found[0], found
    return EventFit(weights[:n_fixed], weights[n_fixed:], status)
