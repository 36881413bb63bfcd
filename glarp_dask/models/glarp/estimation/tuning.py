"""Choosing each target's penalty.

A tuned penalty is λ · w_j with λ = z · s / √n. Here s is the spread of the loss's gradient before any edge is
fitted and w_j the spread of column j, so that z is the score, in standard errors, at which an edge enters.
That puts series of any rate and unit on one fixed grid.
Each fold learns its own s and w.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.additive import Additive
from glarp_dask.families.base import varies
from glarp_dask.models.core.search import GridSearch
from glarp_dask.solvers.lasso.problem import first_rows, linear_predictor, some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution, solve_rows

GRID = np.geomspace(8, 0.02, 20)
ROUGH = 1e-3
"""The solver's tolerance wherever a fit only serves to choose a setting."""
ROUGHER = 0.05
"""The tolerance where only the size of a fit's residuals counts."""
PROVISIONAL = 0.7
"""A penalty to use before tuning, as a share of the universal score: near what tuning picks."""

_CLEARLY_WORSE_NATS = 5.0
_PATIENCE = 3
_MANY_EDGES = 50  # denser fits are slow, so their search ends sooner
_SOLVER_SLACK = 1e-6  # in nats: two fits with the same edges can differ by this much
_TRUST_IN_THE_PANEL = 4.0  # a z that is e times the panel's must gain so many nats
_ROUGH_ADDITIVE_STEPS = 25  # a level that tends to 0 would take all the steps that it is given
_EBIC_GAMMA = 0.5

Finish = Callable[[RowProblem, RowSolution], RowSolution]
"""Turns a lasso's solution into the estimate that is judged."""


@dataclass(frozen=True)
class Scaled:
    """A problem with its columns weighted by their spreads. λ = z · `unit`."""

    problem: RowProblem
    unit: Array
    start: RowSolution


class Validation(NamedTuple):
    score: Array
    """(target): the best z."""
    losses: Array
    """(target, fold, grid): the held-out loss in nats, and NaN past where the search stopped."""
    squared_errors: Array
    """(target, 2): the held-out sums for the mean at the best z, and for the last value."""
    prior: Array
    """(target, grid): the nats that the choice adds to the loss."""

    @classmethod
    def blank(cls, count: int, n_folds: int) -> "Validation":
        shapes = (), (n_folds, len(GRID)), (2,), (len(GRID),)
        return cls._make(np.full((count, *shape), np.nan) for shape in shapes)


class CommonPenalty(NamedTuple):
    """One z for all targets, and the sample that chose it, with its record as in `Validation`."""

    score: float
    series: Array
    losses: Array
    squared_errors: Array


def rough(problem: RowProblem) -> dict[str, Any]:
    """The solver's arguments wherever a fit only serves to choose a setting."""
    return {"tol": ROUGH} | (
        {"max_iter": _ROUGH_ADDITIVE_STEPS} if isinstance(problem.family, Additive) else {}
    )


def scale(problem: RowProblem, fit_dispersion: bool) -> Scaled:
    """Learn w, s and, if asked, a first dispersion from a fit with few edges."""
    used = np.isfinite(problem.responses)
    n_used = np.maximum(used.sum(axis=1), 1)
    problem = replace(problem, weights=_spread_weights(problem, used))
    if fit_dispersion and problem.family.has_units:  # a first scale in the data's own units
        spread = np.ma.masked_invalid(problem.responses).std(axis=1).filled(0)
        problem = replace(problem, dispersion=np.where(spread > 0, spread, 1.0))
    empty = without_edges(problem)

    def unit(problem: RowProblem) -> Array:
        # The COM-Poisson η means another rate under another ν.
        eta = (without_edges(problem) if problem.family.name == "com_poisson" else empty).predictor
        gradient = problem.family.derivatives(problem.responses, eta, problem.dispersion[:, None])[0]
        return np.maximum(np.sqrt(np.nansum(gradient**2, axis=1)) / n_used, 1e-300)

    start = empty
    if fit_dispersion:
        problem = with_dispersion(problem, empty)
        stopping = rough(problem)
        if problem.family.name == "negative_binomial":
            stopping["tol"] = ROUGHER
        start = solve_rows(problem, universal_score(problem) * unit(problem), **stopping)
        problem = with_dispersion(problem, start)
    return Scaled(problem, unit(problem), start)


def without_edges(problem: RowProblem) -> RowSolution:
    return solve_rows(
        replace(problem, weights=np.full(problem.design.n_columns, np.inf)), 1.0, **rough(problem)
    )


def with_dispersion(problem: RowProblem, solution: RowSolution) -> RowProblem:
    return replace(
        problem, dispersion=problem.family.estimate_dispersion(problem.responses, solution.predictor)
    )


def universal_score(problem: RowProblem) -> Array:
    """(target) √(2 ln P): about the largest z that P columns of pure noise reach."""
    columns = np.isfinite(_weights(problem)).sum(axis=-1)
    return np.broadcast_to(np.sqrt(2 * np.log(np.maximum(columns, 2))), len(problem.responses))


def cross_validate(
    problems: Sequence[RowProblem],
    ends: Sequence[int] | Array,
    fit_dispersion: bool,
    finish: Finish = lambda _, solution: solution,
    usual_score: float | None = None,
) -> Validation:
    """Search each target's z. `problems` has one for each fold, and `usual_score` is the z of the panel."""
    search, universal = _search(problems[-1]), universal_score(problems[-1])
    folds = [
        _Fold(first_rows(problem, stop), start, fit_dispersion)
        for problem, (start, stop) in zip(problems, pairwise(ends), strict=True)
    ]
    # A prior settles a flat curve, as when a series is silent in every fold.
    centre, trust = (universal, 1.0) if usual_score is None else (usual_score, _TRUST_IN_THE_PANEL)
    prior = trust * np.log(GRID / np.broadcast_to(centre, len(universal))[:, None]) ** 2
    losses = np.full((len(universal), len(folds), len(GRID)), np.nan)
    errors, dense = np.zeros((len(universal), len(GRID))), np.zeros(len(universal), bool)
    for step, score in enumerate(GRID):
        for index, fold in enumerate(folds):
            if not len(going := np.flatnonzero(search.going)):
                break
            losses[going, index, step], squares, n_edges = fold.held_out_loss(score, going, finish)
            errors[going, step] += squares
            dense[going] = n_edges > _MANY_EDGES
            if index + 1 < len(folds):
                so_far = losses[going, : index + 1].sum(axis=1)
                excess = so_far[:, step] - so_far[np.arange(len(going)), search.best_step[going]]
                hopeless = dense[going] & (excess > _CLEARLY_WORSE_NATS)
                search.stop(going[hopeless & (score < universal[going])])
        criterion = losses[:, :, step].sum(axis=1) + prior[:, step]
        if not search.record(step, criterion, may_stop=score < universal):
            break
        # Each edge more adds a little noise, so with many the curve is smooth and a rise is no accident.
        if not search.stop(dense & (search.best_step < step) & (score < universal)):
            break
    ours = errors[np.arange(len(errors)), search.best_step]
    of_last_value = sum(np.nansum(fold.changes**2, axis=1) for fold in folds)
    return Validation(GRID[search.best_step], losses, np.c_[ours, of_last_value], prior)


def by_ebic(scaled: Scaled, fit_dispersion: bool, finish: Finish) -> Array:
    """Each target's z with the least −log L + ½ df (ln n + 2γ ln P), among fits with df ≤ n / 2."""
    search, universal, path = _search(scaled.problem), universal_score(scaled.problem), _Path(scaled)
    n_used = np.maximum(np.isfinite(scaled.problem.responses).sum(axis=1), 1)
    price = (np.log(n_used) + _EBIC_GAMMA * universal**2) / 2
    for step, score in enumerate(GRID):
        going, criterion = np.flatnonzero(search.going), np.full(len(n_used), np.inf)
        problem, lasso = path.solve(score, going)
        final = finish(problem, lasso)
        dispersion = (with_dispersion(problem, final) if fit_dispersion else problem).dispersion
        density = problem.family.log_density(problem.responses, final.predictor, dispersion[:, None])
        df = (final.coef != 0).sum(axis=1)
        criterion[going] = np.where(
            2 * df <= n_used[going], price[going] * df - np.nansum(density, axis=1), np.inf
        )
        if not search.record(step, criterion, may_stop=score < universal):
            break
    return GRID[search.best_step]


def _search(problem: RowProblem) -> GridSearch:
    """A search for each target, so that its neighbours in the block do not matter.

    None may stop above the `universal_score`, where the loss is flat until the first edge enters.
    """
    count = len(problem.responses)
    return GridSearch.start(count, patience=_PATIENCE, margin=_CLEARLY_WORSE_NATS, slack=_SOLVER_SLACK)


class _Path:
    """Solutions down the grid, for fewer and fewer of the targets."""

    def __init__(self, scaled: Scaled) -> None:
        self._problem, self._unit, self._solution = scaled.problem, scaled.unit, scaled.start
        self._targets = np.arange(len(scaled.unit))

    def solve(self, score: float, targets: Array) -> tuple[RowProblem, RowSolution]:
        """The problem of these targets, which were all in the last call, and its solution at this z."""
        kept, self._targets = np.isin(self._targets, targets), targets
        self._problem = some_targets(self._problem, kept)
        self._solution = solve_rows(
            self._problem,
            score * self._unit[targets],
            start=self._solution.some(kept),
            **rough(self._problem),
        )
        return self._problem, self._solution


class _Fold:
    """Fits of the first `n_trained` rows, judged on the rest."""

    def __init__(self, problem: RowProblem, n_trained: int, fit_dispersion: bool) -> None:
        self._path = _Path(scale(first_rows(problem, n_trained), fit_dispersion))
        self._problem, self._later = problem, np.s_[:, n_trained:]
        self._noise: Array | None = None
        learnt = varies(problem.responses[:, :n_trained], 1)[:, None]
        self.changes = np.where(learnt, np.diff(problem.responses[:, n_trained - 1 :]), np.nan)

    def held_out_loss(self, score: float, targets: Array, finish: Finish) -> tuple[Array, Array, Array]:
        """These targets' loss in nats, squared error and number of edges. The first call must be for all."""
        trained, lasso = self._path.solve(score, targets)
        self._noise = _pearson_dispersion(trained, lasso) if self._noise is None else self._noise
        whole = some_targets(self._problem, np.isin(np.arange(len(self._noise)), targets))
        final, x, noise = finish(trained, lasso), whole.responses[self._later], self._noise[targets]
        eta = linear_predictor(whole, final.coef, final.intercept, final.input_coef)[self._later]
        mean = whole.family.mean(eta, trained.dispersion[:, None])
        eta = mean if isinstance(whole.family, Additive) else eta  # which is never negative
        errors = np.where(np.isnan(self.changes[targets]), 0, np.clip(mean - x, -1e150, 1e150))
        loss = whole.family.loss(x, eta, trained.dispersion[:, None])
        in_nats = np.where(np.isnan(x) | np.isinf(noise), 0, loss / np.nan_to_num(noise))
        return in_nats.sum(axis=1), (errors**2).sum(axis=1), np.diff(lasso.coef.indptr)


def _pearson_dispersion(problem: RowProblem, solution: RowSolution) -> Array:
    """(target, 1) Σ ℓ′² / Σ ℓ″, which turns a loss into nats. Infinite if there was nothing to learn from."""
    x = problem.responses
    gradient, curvature = problem.family.derivatives(x, solution.predictor, problem.dispersion[:, None])
    squares, total = np.nansum(gradient**2, axis=1), np.where(np.isnan(x), 0, curvature).sum(axis=1)
    return np.divide(squares, total, out=np.full(len(x), np.inf), where=varies(x, 1) & (squares > 0))[:, None]


def _weights(problem: RowProblem) -> Array:
    return np.ones(problem.design.n_columns) if problem.weights is None else problem.weights


def _spread_weights(problem: RowProblem, used: Array) -> Array:
    """The problem's weights times each column's spread over the used rows. A flat column is forbidden."""
    spread = problem.design.spreads(used[:1] if (used == used[0]).all() else used)
    if problem.group_size > 1:
        by_term = spread.reshape(len(spread), problem.group_size, -1)
        spread = np.tile(np.sqrt((by_term**2).sum(axis=1)), problem.group_size)
    weights = np.where(spread > 0, _weights(problem) * np.where(spread > 0, spread, 1), np.inf)
    return weights[0] if len(weights) == 1 else weights
