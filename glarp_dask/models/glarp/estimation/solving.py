"""Solving a block of targets at given penalties, together with their dispersions."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.problem import some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution, solve_rows

_DISPERSION_ROUNDS = 50
_DISPERSION_TOLERANCE = 1e-5
_FEW_ERRORS = 3


def solve_at(
    problem: RowProblem, penalties: Array, start: RowSolution | None, model: GLARPOptions
) -> tuple[RowProblem, RowSolution]:
    """Fit at the given penalties, in turns with the dispersion where the loss depends on it."""
    alternate = model._alternates_dispersion
    if alternate and start is None:
        problem = replace(problem, dispersion=tuning.scale(problem, True).problem.dispersion)
    if alternate and model.family == "negative_binomial" and model._tunes_penalty and model.tol is None:
        problem, start, moving = _rough_sizes(problem, penalties, start)
        solution = solve_rows(problem, penalties, start=start, **model._stopping)
    else:
        problem, solution, moving = _in_turns(problem, penalties, start, model)
    solution = replace(solution, status=np.where(moving, "dispersion unsettled", solution.status))
    if model.relax and alternate:
        problem = tuning.with_dispersion(problem, relaxed(problem, solution, **model._stopping))
    if model.relax:
        solution = relaxed(problem, solution, **model._stopping)
    if model._fits_dispersion and not alternate:
        problem = tuning.with_dispersion(problem, solution)
        # Residuals are smaller than the errors of forecasts, by the weights that were fitted to them.
        n_used = np.isfinite(problem.responses).sum(axis=1)
        spare = (
            n_used - (solution.coef != 0).sum(axis=1) - solution.input_coef.shape[1] - problem.fit_intercept
        )
        problem = replace(problem, dispersion=problem.dispersion * np.sqrt(n_used / np.maximum(spare, 1)))
    return problem, solution


def _in_turns(
    problem: RowProblem, penalties: Array, start: RowSolution | None, model: GLARPOptions
) -> tuple[RowProblem, RowSolution, Array]:
    """The joint optimum, and the targets whose dispersion is still moving."""
    solution = solve_rows(problem, penalties, start=start, **model._stopping)
    moving = np.full(len(penalties), model._alternates_dispersion)
    for _ in range(_DISPERSION_ROUNDS if moving.any() else 0):
        better = tuning.with_dispersion(problem, solution).dispersion
        moving &= np.abs(np.log(better / problem.dispersion)) > _DISPERSION_TOLERANCE
        if not moving.any():
            break
        problem = replace(problem, dispersion=np.where(moving, better, problem.dispersion))
        solution = _solved_again(problem, penalties, solution, moving, **model._stopping)
    return problem, solution, moving


def _rough_sizes(
    problem: RowProblem, penalties: Array, start: RowSolution | None
) -> tuple[RowProblem, RowSolution, Array]:
    """Negative binomial sizes from rough fits, the last of those, and the targets whose size is still moving.

    A tuned penalty is itself known only roughly. Sizes and weights are nearly orthogonal, so each turn
    changes the variance by a small part of what the last one did. The turns end when that change is within a
    few standard errors, each about √(2/n) of the variance.
    """
    solution = solve_rows(problem, penalties, start=start, tol=tuning.ROUGHER)
    n_used, moving = np.isfinite(problem.responses).sum(axis=1), np.ones(len(penalties), bool)
    mean = np.nansum(problem.responses, axis=1) / n_used
    for _ in range(_DISPERSION_ROUNDS):
        before, sizes = problem.dispersion, problem.dispersion.copy()
        sizes[moving] = problem.family.estimate_dispersion(
            problem.responses[moving], solution.predictor[moving]
        )
        problem = replace(problem, dispersion=sizes)
        moving = np.abs(np.log1p(mean / sizes) - np.log1p(mean / before)) > _FEW_ERRORS * np.sqrt(2 / n_used)
        if not moving.any():
            break
        solution = _solved_again(problem, penalties, solution, moving, tol=tuning.ROUGHER)
    return problem, solution, moving


def _solved_again(
    problem: RowProblem, penalties: Array, solution: RowSolution, which: Array, **stopping: Any
) -> RowSolution:
    """`solution`, with new answers for the targets where `which` is true."""
    again = solve_rows(some_targets(problem, which), penalties[which], start=solution.some(which), **stopping)
    return solution.updated(which, again)


def relaxed(problem: RowProblem, lasso: RowSolution, **stopping: Any) -> RowSolution:
    """Refit the chosen columns without a penalty. A target for which that has no answer keeps the lasso's."""
    support = replace(problem, weights=np.where(lasso.coef.toarray() != 0, 1.0, np.inf), group_size=1)
    refit = solve_rows(support, 0.0, start=lasso, **stopping)
    good = refit.status == "converged"
    status = np.where(good, lasso.status, np.char.add("not relaxed: ", refit.status.astype(str)))
    return replace(either(good, refit, lasso), status=status)


def either(which: Array, one: RowSolution, other: RowSolution) -> RowSolution:
    """`one` for the targets where `which` is true, and `other` for the rest."""
    names = ("intercept", "input_coef", "predictor", "objective", "status")
    chosen = {name: np.where(which, getattr(one, name).T, getattr(other, name).T).T for name in names}
    coef = sparse.csr_array(one.coef.multiply(which[:, None]) + other.coef.multiply(~which[:, None]))
    return RowSolution(coef=coef, **chosen)
