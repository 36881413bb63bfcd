"""What the workers do with hidden states that are known only as Gaussians.

A target's η then has a variance v = b′V b. Its expected loss is taken as the loss at η + δ, with
δ = ½ v ∂ log ℓ″/∂η, plus a ridge ½ ℓ″ v on its loadings. That is exact for the Gaussian and Poisson families.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.base import Family
from glarp_dask.models.glarp.drivers.targets import TargetFits, derivatives, with_inputs
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution
from glarp_dask.solvers.statespace.laplace import Belief, step_sums

_LARGEST_SHIFT = 1.0  # beyond it, the updates of δ and V would feed each other
_LONGEST_STEP = 2.0  # in η: as far as a quadratic can stand in for an exponential
_WATCHED = 200  # the step is checked on this many targets, those with the largest loadings
_MOST_INFORMATION = 1e10
_LEAST_SPREAD = 0.05  # of the loadings' norm: else a series could become a driver itself, free of noise


@dataclass(frozen=True)
class States:
    """The drivers of an M-step. With `fit_dispersion`, the dispersion is updated before the solve."""

    belief: Belief
    fit_dispersion: bool = False

    def added_to(self, problem: RowProblem, rows: TargetFits) -> RowProblem:
        means, covariances = self.belief
        if not (means.size or self.fit_dispersion):
            return problem
        eta, variance = rows.predictor(problem, means.T), variances(rows.loadings, covariances)
        shift = expected_shift(problem, eta, variance)
        weights = problem.family.fisher(eta + shift, problem.dispersion[:, None])
        ridge = np.tensordot(np.where(np.isnan(problem.responses), 0, weights), covariances, axes=1)
        if not problem.family.has_units:
            ridge += np.eye(means.shape[1])  # a N(0, 1) prior, for series with only a few events
        dispersion = _dispersion(problem, rows, eta, variance) if self.fit_dispersion else problem.dispersion
        offset = shift if problem.offset is None else problem.offset + shift
        problem = replace(problem, offset=offset, dispersion=dispersion)
        return with_inputs(problem, means.T, ridge / rows.n_used[:, None, None])

    def sums(
        self, problem: RowProblem, rows: TargetFits, solution: RowSolution, terms: tuple[Array, Array]
    ) -> Any:
        """g, J, the expected negative log-likelihood and the sparse penalty; all in nats."""
        x, family, dispersion = problem.responses, problem.family, problem.dispersion[:, None]
        (gradient, curvature), eta = terms, solution.predictor
        precision, variance = family.precision(dispersion), variances(rows.loadings, self.belief.covariances)
        blur = precision * (variance * curvature / 2 - expected_shift(problem, eta, variance) * gradient)
        expected = blur.sum() - np.nansum(family.log_density(x, eta, dispersion))
        lasso = solution.objective - np.nansum(family.loss(x, eta, dispersion), axis=1) / rows.n_used
        if problem.input_penalty is not None:
            lasso -= (
                np.einsum("ij,ijk,ik->i", solution.input_coef, problem.input_penalty, solution.input_coef) / 2
            )
        return *_sums(problem, terms, rows.loadings), expected, (precision[:, 0] * rows.n_used) @ lasso


def expected_sums(problem: RowProblem, eta: Array, loadings: Array, belief: Belief) -> tuple[Array, Array]:
    """g and J, given the rest of the predictor `eta` (target, row)."""
    eta = eta + loadings @ belief.means.T
    eta += expected_shift(problem, eta, variances(loadings, belief.covariances))
    return _sums(problem, derivatives(problem, eta), loadings)


def variances(loadings: Array, covariances: Array) -> Array:
    """b_i′V_t b_i, (target, row)."""
    outer = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    return np.maximum(outer @ covariances.reshape(len(covariances), -1).T, 0)


def expected_shift(problem: RowProblem, eta: Array, variance: Array) -> Array:
    """δ, from the curvature one standard deviation to either side."""
    if problem.family.name == "gaussian":
        return np.zeros(eta.shape)
    if problem.family.name == "poisson":
        return np.minimum(variance / 2, _LARGEST_SHIFT)
    spread = np.sqrt(variance)
    above, below = (derivatives(problem, eta + sign * spread)[1] for sign in (1, -1))
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(spread / 4 * np.log(above / below), posinf=0, neginf=0)
    limit = _LARGEST_SHIFT * _unit(problem.family, problem.dispersion)[:, None]
    return np.clip(shift, -limit, limit)


def limit_step(old: Array, new: Array, family: Family, loadings: Array, dispersion: Array) -> Array:
    """The means `new` (row, factor), with each row's move from `old` kept within a trust region."""
    if family.name == "gaussian":
        return new
    reach = loadings / _unit(family, dispersion)[:, None]
    reach = reach[np.argsort(-np.linalg.norm(reach, axis=1))[:_WATCHED]]
    longest = np.abs((new - old) @ reach.T).max(axis=1, keepdims=True)
    return old + (new - old) / np.maximum(longest / _LONGEST_STEP, 1)


def _sums(problem: RowProblem, terms: tuple[Array, Array], loadings: Array) -> tuple[Array, Array]:
    """A cell far out in an exponential tail is weighted down, or it would make J singular to rounding."""
    precision = problem.family.precision(problem.dispersion[:, None])
    gradient, curvature = (np.nan_to_num(term * precision, copy=False) for term in terms)
    limit = _MOST_INFORMATION / np.maximum((loadings**2).sum(axis=1, keepdims=True), 1e-200)
    share = limit / np.maximum(curvature, limit)
    return step_sums(gradient * share, curvature * share, loadings)


def _dispersion(problem: RowProblem, rows: TargetFits, eta: Array, variance: Array) -> Array:
    """Fitted with η one standard deviation to either side, which is exact for the Gaussian family."""
    family, spread = problem.family, np.sqrt(variance)
    sides = np.hstack([eta + spread, eta - spread])
    if family.name == "com_poisson":  # its series is summed once for each distinct η
        grid = np.maximum(sides.std(axis=1, keepdims=True) / 8, 1e-12)
        sides = np.round(sides / grid) * grid
    found = family.estimate_dispersion(np.tile(problem.responses, 2), sides)
    if not family.has_units:
        return found
    spare = rows.n_used - np.diff(rows.coef.indptr) - rows.input_coef.shape[1] - rows.loadings.shape[1] - 1
    found = found * np.sqrt(rows.n_used / np.maximum(spare, 1))
    return np.maximum(found, _LEAST_SPREAD * np.linalg.norm(rows.loadings, axis=1))


def _unit(family: Family, dispersion: Array) -> Array:
    """(target): the change in η over which the loss is about quadratic."""
    if family.name == "com_poisson":
        return np.minimum(dispersion, 1)
    return dispersion if family.has_units else np.ones(len(dispersion))
