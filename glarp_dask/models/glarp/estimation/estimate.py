"""A worker's task: tune and fit one block of targets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.limits import LEAST_MEAN
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.families.additive import Additive
from glarp_dask.families.base import varies
from glarp_dask.models.core.folds import fold_ends
from glarp_dask.models.core.screening import unfitted_status
from glarp_dask.models.glarp.background.block import TargetBlock
from glarp_dask.models.glarp.background.shared_weights import INTERCEPT_VARIANCE, SharedWeights
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.additive import solve_above, solve_additive
from glarp_dask.models.glarp.estimation.regression import Regression, RegressionLayout
from glarp_dask.models.glarp.estimation.solving import relaxed, solve_at
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.problem import some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution

_DIVERGED = 40.0  # a range of η that only a weight on its way to infinity has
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
    """Tune and fit.

    The result has a row for each target, but for the `edge_*` entries, which list the weights.
    """
    layout, model = regression.layout, regression.layout.model
    shared, folds = (layout.pooling.whole, layout.pooling.folds) if layout.pooling else (None, ())
    found = regression.block(block, regression.targets(block), shared)
    whole = found.under(shared)
    fittable = varies(whole.responses, 1)
    result = flat_fit(found.bare if model.link == "additive" else whole, model._fits_dispersion)
    if model.penalty == "cv":
        result |= _record(tuning.Validation.blank(len(fittable), model._folds))
    effects = found.effects(shared) if shared and shared.additive else np.zeros(0)
    if fittable.any():
        searches = model.penalty == "cv" and layout.common_penalty is None
        by_fold = [some_targets(found.under(fold), fittable) for fold in folds if searches]
        problem, penalties, start, tuned = choose_penalties(
            some_targets(whole, fittable), layout, by_fold, found.series[fittable]
        )
        start = earlier.of(found.series[fittable]).as_start(problem) if earlier else start
        if shared and shared.columns and model.family == "negative_binomial" and model._tunes_penalty:
            # The sizes stay those of a fit with few edges: weak edges shrink the residuals, not the errors.
            model = model._replace(dispersion=1.0)
        if shared and shared.additive:
            problem, solution, effects[fittable] = solve_additive(
                found.some(fittable), shared, problem, penalties, start, model
            )
            solution = replace(solution, input_coef=result["input_coef"][fittable])
        elif model.link == "additive":
            problem, solution = solve_above(
                problem, penalties, start, model, np.full(len(penalties), LEAST_MEAN)
            )
        else:
            problem, solution = solve_at(problem, penalties, start, model)
            solution = _marked_if_diverged(problem, solution)
        result = with_solution(result, fittable, problem, solution, penalty=penalties, **tuned)
    return _toward_the_panel(result, found, whole, shared, effects) if shared else result


def _marked_if_diverged(problem: RowProblem, solution: RowSolution) -> RowSolution:
    """Unpenalised inputs can separate rare events, and the solver then stops where the loss is flat."""
    if problem.inputs is None or not problem.family.discrete:
        return solution
    reach = np.ptp(solution.input_coef @ problem.inputs, axis=1)
    limit = _DIVERGED * (np.maximum(problem.dispersion, 1) if problem.family.name == "com_poisson" else 1)
    diverged = (reach > limit) & (solution.status == "converged")
    return replace(solution, status=np.where(diverged, "inputs diverge", solution.status))


def _toward_the_panel(
    result: State, block: TargetBlock, problem: RowProblem, shared: SharedWeights, effects: Array
) -> State:
    """Shrink the levels of counts toward the panel's. A series without events then gets a rate above 0."""
    members = shared.members[block.series] & (result["n_rows"] > 0)
    silent = members & (result["status"] == "silent")
    if (
        shared.columns is not None
        and shared.model._fits_dispersion
        and shared.model.family == "negative_binomial"
    ):
        result["dispersion"][silent] = shared.dispersion(block.series)[silent]
    if shared.additive:
        additive = shared.background(block.series, effects).record(block.series)
        return (
            result | additive | {"intercept": np.where(members, additive["intercept"], result["intercept"])}
        )
    if problem.family.discrete and problem.offset is not None:
        fisher = problem.family.fisher(problem.offset, result["dispersion"][:, None])
        information = np.where(np.isnan(problem.responses), 0, fisher).sum(axis=1)
        to_panel = 1 / (1 + INTERCEPT_VARIANCE * information)
        # Edges move the intercept too, so it is the one without them that is shrunk.
        alone = tuning.without_edges(replace(problem, dispersion=result["dispersion"])).intercept
        result["intercept"] = np.where(silent, to_panel - 1, result["intercept"] - members * to_panel * alone)
    return result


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
        offset = np.atleast_2d(problem.offset).mean(axis=1)
        intercept = intercept / np.exp(offset) if isinstance(family, Additive) else intercept - offset
    dispersion = np.full(count, 1e-12) if family.has_units else problem.dispersion.astype(float)
    if fits_dispersion and family.name.endswith("negative_binomial"):
        flat = ~varies(x, 1)  # a constant is as even as counts can be
        dispersion[flat] = family.estimate_dispersion(x[flat], family.link(level[flat], 1.0)[:, None])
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
    problem: RowProblem,
    layout: RegressionLayout,
    by_fold: Sequence[RowProblem] = (),
    series: Array | None = None,
) -> tuple[RowProblem, Array, RowSolution | None, State]:
    """The problem as tuned, its penalties, a start if there is one, and the tuning's record.

    `by_fold` has the problem under each fold's own background, where that differs. An update needs the
    targets' positions among the `series`.
    """
    model = layout.model
    n_used = np.isfinite(problem.responses).sum(axis=1)
    if not model._tunes_penalty:
        given = 0.1 / np.sqrt(n_used) if model.penalty == "paper" else np.full(len(n_used), model.penalty)
        return problem, given, None, {}
    scaled, tuned = tuning.scale(problem, model._alternates_dispersion), {}
    if layout.kept:
        score = layout.kept.strength[series] / np.sqrt(n_used) / scaled.unit
        if (new := np.isnan(score)).any():
            _, penalties, *_ = choose_penalties(some_targets(problem, new), replace(layout, kept=None))
            score[new] = penalties / scaled.unit[new]
    elif layout.common_penalty:
        score = np.full(len(n_used), layout.common_penalty.score)
    elif model.penalty == "cv":
        found = validate(by_fold or [problem] * model._folds, layout)
        score, tuned = found.score, _record(found)
    else:
        score = tuning.by_ebic(scaled, model._fits_dispersion, _finish(model))
    return scaled.problem, score * scaled.unit, scaled.start, tuned


def validate(by_fold: Sequence[RowProblem], layout: RegressionLayout) -> tuning.Validation:
    """Search each target's z on the model's folds."""
    model, usual = layout.model, layout.pooling.usual_score if layout.pooling else None
    ends = fold_ends(layout.has_history, model._folds)
    return tuning.cross_validate(by_fold, ends, model._alternates_dispersion, _finish(model), usual)


def _finish(model: GLARPOptions) -> tuning.Finish:
    return partial(relaxed, tol=tuning.ROUGH) if model.relax else lambda _, solution: solution


def _record(found: tuning.Validation) -> State:
    return {"tuning_loss": found.losses, "held_out_error": found.squared_errors}
