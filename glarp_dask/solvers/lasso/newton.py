"""The compiled proximal Newton method, for one target on a list of candidate columns.

Its variables are the intercept, the inputs and the candidates. Only the first m of them, the working set,
take part in a step; a candidate joins them when it violates the KKT conditions. The Hessian is that of
centred columns. It is kept, with BFGS updates, for as long as that is cheaper than forming it again. For a
large working set it starts as a mere diagonal, unless the columns prove too correlated for that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.jit import inner, kernel
from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.hessian import DIAGONAL, DOUBLE, SINGLE
from glarp_dask.solvers.lasso.quadratic import Penalty
from glarp_dask.solvers.lasso.working_set import Columns, Target

CONVERGED, ITERATION_CAP, STALLED = range(3)
_EARLY_CHECK = 0.1  # the other candidates are first checked when the working set is solved to this tolerance
_PRECISE_AFTER = 10  # steps on one working set, after which its Hessian is formed in float64


class Variables(NamedTuple):
    members: Array  # the column of the design, or of the inputs
    coef: Array
    ridge: Array
    penalty: Penalty
    input_penalty: Array  # (q, q), or empty


class Settings(NamedTuple):
    fit_intercept: bool
    unit_dispersion: bool  # the loss has a scale of its own, as it has for counts
    group_size: int
    tol: float


class _Work(NamedTuple):
    """Vectors over the variables."""

    gradient: Array  # of the smooth part of the objective
    slope: Array  # the same for centred columns
    means: Array  # weighted by the curvature, as are the spreads
    spreads: Array
    tolerance: Array
    goal: Array  # the minimum of the quadratic model
    trial: Array
    scratch: Array


@inner
def _penalty_terms(variables: Variables, coef: Array, n_groups: int, gradient: Array) -> tuple[float, float]:
    """The lasso part and the quadratic part of the penalty. The latter's gradient is added to `gradient`."""
    starts, thresholds, _, _ = variables.penalty
    lasso = quadratic = 0.0
    for g in range(n_groups):
        squares = 0.0
        for j in range(starts[g], starts[g + 1]):
            derivative = variables.ridge[j] * coef[j]
            if 0 < j <= len(variables.input_penalty):
                for i in range(len(variables.input_penalty)):
                    derivative += variables.input_penalty[j - 1, i] * coef[1 + i]
            gradient[j] += derivative
            squares, quadratic = squares + coef[j] ** 2, quadratic + derivative * coef[j] / 2
        lasso += thresholds[g] * math.sqrt(squares)
    return lasso, quadratic


@inner
def _complete_hessian(hessian: Array, weight: float, variables: Variables, spreads: Array) -> None:
    """Turn a covariance into the Hessian of the smooth part of the objective."""
    for i in range(len(hessian)):
        for j in range(len(hessian)):
            hessian[i, j] *= weight
        if 0 < i <= len(variables.input_penalty):
            for j in range(len(variables.input_penalty)):
                hessian[i, 1 + j] += variables.input_penalty[i - 1, j]
        hessian[i, i] += variables.ridge[i]
        spreads[i] = math.sqrt(hessian[i, i] / weight)


@inner
def _update_hessian(hessian: Array, coef: Array, work: _Work) -> bool:
    """BFGS, for the step from `coef` to the trial point. False if the Hessian is too far off for that."""
    step, change, hessian_step = work.goal, work.slope, work.scratch
    for j in range(len(hessian)):
        step[j] = work.trial[j] - coef[j]
        step[0] += work.means[j] * step[j]
        change[j] = work.gradient[j] - work.means[j] * work.gradient[0] - work.slope[j]
        change[j] *= hessian[j, j] > 0  # a constant column's is rounding error
    found = expected = 0.0
    for i in range(len(hessian)):
        total = 0.0
        for j in range(len(hessian)):
            total += hessian[i, j] * step[j]
        hessian_step[i] = total
        found, expected = found + change[i] * step[i], expected + total * step[i]
    if not 0.1 * expected < found < 10 * expected:
        return False
    for i in range(len(hessian)):
        gain, loss = change[i] / found, hessian_step[i] / expected
        for j in range(len(hessian)):
            hessian[i, j] += gain * change[j] - loss * hessian_step[j]
    return True


@inner
def _set_tolerance(variables: Variables, work: _Work, settings: Settings, sums: Any, n_used: float) -> float:
    """Set each slope's tolerance, and return the rounding error of the objective.

    It is `tol` times the penalty or the slope's standard error, and never below the slope's rounding error.
    """
    starts, thresholds, _, _ = variables.penalty
    magnitude = sums.eta_size + settings.unit_dispersion
    for j in range(len(variables.coef)):
        magnitude += abs(variables.coef[j]) * (abs(work.means[j]) + work.spreads[j])
    noise = max(sums.noise, 0.1 * math.sqrt(sums.weight) * settings.unit_dispersion)
    floor = max(settings.tol * noise / math.sqrt(n_used), 1e-15 * (sums.weight * magnitude + noise))
    for g in range(len(thresholds)):
        for j in range(starts[g], starts[g + 1]):
            least = floor * work.spreads[j] + 1e-14 * sums.noise * abs(work.means[j]) + 1e-300
            work.tolerance[j] = max(settings.tol * thresholds[g], least)
    return 1e-14 * (sums.loss_size + magnitude * sums.noise)


@inner
def _profile_intercept(target: Target) -> None:
    """Update the residual by a Newton step in the intercept, so that gradients ignore columns' means."""
    slope, weight = 0.0, 1e-300
    for t in range(len(target.residual)):
        slope, weight = slope + target.residual[t], weight + target.curvature[t]
    for t in range(len(target.residual)):
        target.residual[t] -= slope / weight * target.curvature[t]


@inner
def _add_to_working_set(variables: Variables, n_groups: int, entering: Array, size: int) -> None:
    """Move these inactive groups, whose coefficients are zero, to just behind the working set."""
    members, _, ridge, (starts, thresholds, _, _), _ = variables
    for at in range(len(entering)):
        one, other = n_groups + at, n_groups + entering[at]
        thresholds[one], thresholds[other] = thresholds[other], thresholds[one]
        for k in range(size):
            i, j = starts[one] + k, starts[other] + k
            members[i], members[j], ridge[i], ridge[j] = members[j], members[i], ridge[j], ridge[i]


@kernel(no_cpython_wrapper=True)
def descend(
    routines: Any,
    columns: Columns,
    inputs: Columns,
    target: Target,
    variables: Variables,
    n_groups: int,
    n_used: float,
    settings: Settings,
    budget: int,
    coupled: bool,
) -> tuple[int, int, float, bool]:
    """Minimise over `variables`, of which the first `n_groups` groups start as the working set.

    Returns why it stopped, the steps taken, the objective and `coupled`, and leaves `target` at the answer.
    """
    members, coef, _, penalty, _ = variables
    starts, thresholds, lower, upper = penalty
    space, losses, hessian = np.zeros((8, len(coef))), np.empty(len(target.dispersion)), np.zeros((0, 0))
    work = _Work(space[0], space[1], space[2], space[3], space[4], space[5], space[6], space[7])
    gradient, slope, means, _, tolerance, goal, trial, scratch = work
    status, steps, steps_on_set, checked_early = ITERATION_CAP, 0, 0, False
    objective = length = descent = slack = 0.0
    violation = formed_at = np.inf
    age, quality = 0, SINGLE  # of the Hessian
    while True:
        # Backtracking line search towards the goal. A length of 0 evaluates the point already reached.
        m = starts[n_groups]
        for j in range(m):
            trial[j] = goal[j] if length == 1 else coef[j] + length * (goal[j] - coef[j])
        sums = routines.evaluate(
            routines.passes, columns, inputs, target, n_used, members[:m], trial[:m], gradient[:m], losses
        )
        lasso, quadratic = _penalty_terms(variables, trial, n_groups, gradient)
        excess = sums.loss + lasso + quadratic - objective - length * descent
        if length > 0 and not excess <= slack - 0.9999 * length * descent:
            length *= max(0.25, min(0.5, -length * descent / (2 * excess))) if excess < np.inf else 0.1
            if length < 1e-30:
                status, budget, length = STALLED, steps, 0.0
            continue
        objective = sums.loss + lasso + quadratic
        if not abs(objective) + sums.noise < np.inf:
            return STALLED, steps, np.inf, coupled
        reuse = length == 1 and _update_hessian(hessian, coef, work)
        for j in range(m):
            coef[j] = trial[j]
        if budget == 0:
            break

        working = Penalty(starts, thresholds[:n_groups], lower, upper)
        while True:
            if not reuse:
                if steps_on_set == 0 and not coupled and m > 24 - 3 * math.log(settings.tol):
                    quality = DIAGONAL
                else:
                    coupled |= quality == DIAGONAL and steps_on_set > 0
                    quality = DOUBLE if steps_on_set >= _PRECISE_AFTER and quality != DIAGONAL else SINGLE
                hessian = routines.covariance(
                    routines.products, columns, inputs, members[:m], target.curvature,
                    sums.weight * n_used, settings.fit_intercept, quality, means,
                )  # fmt: skip
                _complete_hessian(hessian, sums.weight, variables, work.spreads)
            for j in range(m):
                slope[j] = gradient[j] - means[j] * gradient[0]
            slack = _set_tolerance(variables, work, settings, sums, n_used) + 1e-14 * (lasso + quadratic)
            violation = routines.violations(slope, coef, working, tolerance, scratch)
            if not reuse:
                formed_at, age = violation, 0
            if not reuse or violation <= 1 or (quality == DIAGONAL and age < 3):
                break
            # Keep the Hessian if the steps still needed, at the rate so far, cost less than a new one.
            if age * math.log(violation) < (4 + m / 5) * math.log(formed_at / violation):
                break
            reuse = False

        if m < len(coef) and (
            violation <= 1 or (not checked_early and violation * settings.tol <= _EARLY_CHECK)
        ):
            if settings.fit_intercept:
                _profile_intercept(target)
            for j in range(m, len(coef)):
                slope[j] = 0.0
            routines.passes.dot(columns, members[m:], target.residual, 0, slope[m:])
            for j in range(m, len(coef)):
                slope[j] /= n_used
            routines.violations(slope, coef, penalty, tolerance, scratch)
            entering = routines.strongest(scratch[n_groups : len(thresholds)], 1.0, 8 + n_groups // 2)
            checked_early = len(entering) == 0
            if not checked_early:
                _add_to_working_set(variables, n_groups, entering, settings.group_size)
                n_groups, length, steps_on_set = n_groups + len(entering), 0.0, 0
                continue
        if violation <= 1 or steps >= budget:
            break

        for j in range(m):
            goal[j], trial[j] = coef[j], slope[j]
            tolerance[j] *= max(1e-2 * min(violation, 1 / settings.tol), 0.1)
        routines.minimise(hessian, trial[:m], goal[:m], working, tolerance, 10)
        descent = _penalty_terms(variables, goal, n_groups, scratch)[0] - lasso
        for j in range(m):
            descent += slope[j] * (goal[j] - coef[j])
            goal[0] -= means[j] * (goal[j] - coef[j])
        descent, length = min(descent, 0.0), 1.0
        steps, steps_on_set, age = steps + 1, steps_on_set + 1, age + 1

    if settings.fit_intercept:
        _profile_intercept(target)
    return CONVERGED if violation <= 1 else status, steps, objective, coupled
