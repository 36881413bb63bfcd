"""A worker's task: tune and fit one block of targets."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.families.base import varies
from glarp_dask.models.core.folds import fold_ends
from glarp_dask.models.core.screening import unfitted_status
from glarp_dask.models.glarp import tuning
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.regression import Regression, RegressionLayout, some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution, solve_rows

_DISPERSION_ROUNDS = 50
_DISPERSION_TOLERANCE = 1e-5
_NEARLY_NEVER = 1e-8


class EarlierFit(NamedTuple):
    """An earlier fit's sparse weights, fitted intercepts and input weights, with a row for each series."""

    coef: Any
    intercept: Array
    input_coef: Array

    def of(self, rows: Array) -> "EarlierFit":
        return EarlierFit._make(part[rows] for part in self)

    def as_start(self, problem: RowProblem) -> RowSolution:
        count = len(self.intercept)
        return RowSolution(*self, np.zeros(problem.responses.shape), np.zeros(count), np.full(count, "given"))


def fit_block(block: SeriesBlock, regression: Regression, earlier: EarlierFit | None = None) -> State:
    problem = regression.problem(block)[0]
    return fit_problem(problem, regression.layout, earlier and earlier.of(regression.targets(block)))


def fit_problem(problem: RowProblem, layout: RegressionLayout, earlier: EarlierFit | None = None) -> State:
    """Tune and fit.

    The result has a row for each target, but for the `edge_*` entries, which list the weights.
    """
    fittable = varies(problem.responses, 1)
    result = flat_fit(problem, layout.model._fits_dispersion)
    if layout.model.penalty == "cv":
        result["tuning_loss"] = np.full((len(fittable), layout.model._folds, len(tuning.GRID)), np.nan)
    if not fittable.any():
        return result
    problem, penalties, start, tuned = choose_penalties(some_targets(problem, fittable), layout)
    start = earlier.of(fittable).as_start(problem) if earlier else start
    problem, solution = solve_at(problem, penalties, start, layout.model)
    return with_solution(result, fittable, problem, solution, penalty=penalties, **tuned)


def flat_fit(problem: RowProblem, fits_dispersion: bool) -> State:
    """The result for targets that never change, each marked with why."""
    x, family, count = problem.responses, problem.family, len(problem.responses)
    level, n_used = np.fmax.reduce(x, axis=1), np.isfinite(x).sum(axis=1)
    status = unfitted_status(n_used, varies=False, silent=family.discrete & (level == 0))
    # At the edge of the support the best intercept is infinite, so stop just short of it.
    edges = (np.isinf(family.link(level, problem.dispersion)), level == 0)
    level = level + edges[0] * np.where(edges[1], _NEARLY_NEVER, -_NEARLY_NEVER)
    intercept = np.where(n_used > 0, family.link(np.nan_to_num(level, nan=0.5), problem.dispersion), np.nan)
    if problem.offset is not None and problem.fit_intercept:
        intercept = intercept - np.atleast_2d(problem.offset).mean(axis=1)
    has_scale = family.has_dispersion and not family.discrete
    dispersion = np.full(count, 1e-12) if has_scale else problem.dispersion.copy()
    if fits_dispersion and family.name == "negative_binomial":  # a constant is as even as counts can be
        dispersion = family.estimate_dispersion(x, family.link(level, 1.0)[:, None])
    return {
        "status": status.astype("U32"),
        "intercept": intercept if problem.fit_intercept else np.zeros(count),
        "input_coef": np.zeros((count, 0 if problem.inputs is None else len(problem.inputs))),
        "dispersion": dispersion,
        "n_rows": n_used,
        "penalty": np.full(count, np.nan),
        "objective": np.full(count, np.nan),
        "edge_row": np.zeros(0, int),
        "edge_column": np.zeros(0, int),
        "edge_weight": np.zeros(0),
    }


def with_solution(
    result: State, fitted: Array, problem: RowProblem, solution: RowSolution, **more: Array
) -> State:
    """Fill in the targets where `fitted` (target) is true."""
    found = {name: getattr(solution, name) for name in ("status", "intercept", "input_coef", "objective")}
    for name, values in (found | {"dispersion": problem.dispersion} | more).items():
        result[name][fitted] = values
    entries = sparse.coo_array(solution.coef)
    return result | {
        "edge_row": np.flatnonzero(fitted)[entries.row],
        "edge_column": entries.col,
        "edge_weight": entries.data,
    }


def choose_penalties(
    problem: RowProblem, layout: RegressionLayout
) -> tuple[RowProblem, Array, RowSolution | None, State]:
    """The problem as tuned, its penalties, a start if there is one, and the tuning's record."""
    model = layout.model
    n_used = np.isfinite(problem.responses).sum(axis=1)
    if not model._tunes_penalty:
        given = 0.1 / np.sqrt(n_used) if model.penalty == "paper" else np.full(len(n_used), model.penalty)
        return problem, given, None, {}
    in_loss = model._alternates_dispersion
    finish = partial(_relaxed, tol=tuning.ROUGH) if model.relax else lambda _, solution: solution
    scaled, tuned = tuning.scale(problem, in_loss), {}
    if model.penalty == "cv":
        ends = fold_ends(layout.has_history, model._folds)
        score, tuned["tuning_loss"] = tuning.cross_validate(problem, ends, in_loss, finish)
    else:
        score = tuning.by_ebic(scaled, model._fits_dispersion, finish)
    return scaled.problem, score * scaled.unit, scaled.start, tuned


def solve_at(
    problem: RowProblem, penalties: Array, start: RowSolution | None, model: GLARPOptions
) -> tuple[RowProblem, RowSolution]:
    """Fit at the given penalties, in turns with the dispersion where the loss depends on it."""
    alternate = model._alternates_dispersion
    if alternate and start is None:
        problem = replace(problem, dispersion=tuning.scale(problem, True).problem.dispersion)
    solution = solve_rows(problem, penalties, start=start, **model._stopping)
    moving = np.full(len(penalties), alternate)
    for _ in range(_DISPERSION_ROUNDS if alternate else 0):
        better = tuning.with_dispersion(problem, solution).dispersion
        moving &= np.abs(np.log(better / problem.dispersion)) > _DISPERSION_TOLERANCE
        if not moving.any():
            break
        problem = replace(problem, dispersion=np.where(moving, better, problem.dispersion))
        solution = solve_rows(problem, penalties, start=solution, **model._stopping)
    solution = replace(solution, status=np.where(moving, "dispersion unsettled", solution.status))
    if model.relax and alternate:
        problem = tuning.with_dispersion(problem, _relaxed(problem, solution, **model._stopping))
    if model.relax:
        solution = _relaxed(problem, solution, **model._stopping)
    if model._fits_dispersion and not alternate:
        problem = tuning.with_dispersion(problem, solution)
        # Residuals are smaller than the errors of forecasts, by the weights that were fitted to them.
        n_used = np.isfinite(problem.responses).sum(axis=1)
        spare = (
            n_used - (solution.coef != 0).sum(axis=1) - solution.input_coef.shape[1] - problem.fit_intercept
        )
        problem = replace(problem, dispersion=problem.dispersion * np.sqrt(n_used / np.maximum(spare, 1)))
    return problem, solution


def _relaxed(problem: RowProblem, lasso: RowSolution, **stopping: Any) -> RowSolution:
    """Refit the chosen columns without a penalty. A target for which that has no answer keeps the lasso's."""
    support = replace(problem, weights=np.where(lasso.coef.toarray() != 0, 1.0, np.inf), group_size=1)
    refit = solve_rows(support, 0.0, start=lasso, **stopping)
    good = refit.status == "converged"

    def choose(name: str) -> Array:
        return np.where(good, getattr(refit, name).T, getattr(lasso, name).T).T

    coef = sparse.csr_array(refit.coef.multiply(good[:, None]) + lasso.coef.multiply(~good[:, None]))
    status = np.where(good, lasso.status, np.char.add("not relaxed: ", refit.status.astype(str)))
    chosen = {name: choose(name) for name in ("intercept", "input_coef", "predictor", "objective")}
    return replace(refit, coef=coef, status=status, **chosen)
