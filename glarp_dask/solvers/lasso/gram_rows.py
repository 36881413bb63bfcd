"""Gaussian targets with the same time steps share one Gram matrix, and so need no pass over time."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.gram import gram_lasso
from glarp_dask.solvers.lasso.problem import RowProblem, RowSolution, compress

_MOST_COLUMNS = 2048


def suits_gram(problem: RowProblem) -> bool:
    """Whether the Gram matrix applies, is small, and serves enough targets to pay for itself."""
    if problem.family.name != "gaussian" or not problem.fit_intercept or problem.input_penalty is not None:
        return False
    if not 0 < problem.design.n_columns <= min(_MOST_COLUMNS, 24 * np.sqrt(len(problem.responses))):
        return False
    unused = np.isnan(problem.responses)
    return bool(not unused[0].all() and (unused == unused[0]).all())


def solve_by_gram(
    problem: RowProblem, penalties: Array, start: RowSolution | None, tol: float, max_iter: int
) -> RowSolution:
    """Project the intercept and the inputs out of both sides, and solve the lasso that remains."""
    design, used = problem.design, ~np.isnan(problem.responses[0])
    n_used, offset = used.sum(), 0.0 if problem.offset is None else problem.offset
    responses = np.subtract(problem.responses, offset, dtype=float)
    responses[:, ~used] = 0
    base, to_base = _orthonormal_base(problem, used)
    basis = (to_base.T @ base) * used  # orthonormal under the mean over the used rows
    loadings = responses @ basis.T / n_used
    rest = responses - loadings @ basis
    rest *= (np.einsum("bt,bt->b", rest, rest) > 1e-26 * n_used * loadings[:, 0] ** 2)[:, None]  # constant

    means, gram = design.gram(used)
    shared, variances = design.correlate(basis) / n_used, np.diag(gram)
    shared -= np.outer(basis.sum(axis=1) / n_used, means)
    shared[0] = means
    if len(basis) > 1:
        gram = gram - shared[1:].T @ shared[1:]
    cross = design.correlate(rest) / n_used - np.outer(rest.sum(axis=1) / n_used, means)
    explained = np.diag(gram) <= 1e-12 * variances + 1e-26 * means**2
    if explained.any():
        gram, cross = gram * ~explained * ~explained[:, None], cross * ~explained

    coef = None if start is None else start.coef.toarray() * ~explained
    solved = gram_lasso(
        gram, cross, penalties, weights=problem.weights, start=coef, bounds=problem.bounds,
        l1_ratio=problem.l1_ratio, group_size=problem.group_size, tol=tol, max_iter=max_iter,
    )  # fmt: skip
    coef, edges = solved.coef, compress(solved.coef)
    base_coef = (loadings - coef @ shared.T) @ to_base.T
    predictor = design.predictor(coef) + base_coef @ base
    errors = predictor - responses
    errors[:, ~used] = 0
    penalty = penalties * _unit_penalty(problem, coef)
    objective = np.einsum("bt,bt->b", errors, errors) / (2 * n_used) + penalty
    status = np.where(solved.converged, "converged", "iteration cap")
    predictor += offset
    return RowSolution(edges, base_coef[:, 0], base_coef[:, 1:], predictor, objective, status)


def _orthonormal_base(problem: RowProblem, used: Array) -> tuple[Array, Array]:
    """The constant and the inputs as Z, (1 + q, n), and M such that M′Z is orthonormal, constant first."""
    inputs = np.empty((0, len(used))) if problem.inputs is None else np.asarray(problem.inputs, dtype=float)
    means = inputs[:, used].mean(axis=1)
    centred = inputs[:, used] - means[:, None]
    covariance = centred @ centred.T / used.sum()
    spreads = np.sqrt(np.diag(covariance))
    inverse = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 1e-13 * np.abs(means))
    values, vectors = np.linalg.eigh(covariance * inverse * inverse[:, None])
    whitening = inverse[:, None] * vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
    mixture = np.zeros((1 + len(inputs), 1 + whitening.shape[1]))
    mixture[0, 0], mixture[0, 1:], mixture[1:, 1:] = 1, -means @ whitening, whitening
    return np.concatenate([np.ones((1, len(used))), inputs]), mixture


def _unit_penalty(problem: RowProblem, coef: Array) -> Array:
    """The penalty at λ = 1."""
    squares = (coef**2).reshape(len(coef), problem.group_size, -1).sum(axis=1)
    by_group = problem.l1_ratio * np.sqrt(squares) + (1 - problem.l1_ratio) / 2 * squares
    return (np.nan_to_num(problem.group_weights, posinf=0) * by_group).sum(axis=1)
