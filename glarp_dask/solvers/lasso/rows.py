"""Penalised regressions of a block of targets on one lagged design."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.block import Block
from glarp_dask.solvers.lasso.gram_rows import solve_by_gram, suits_gram
from glarp_dask.solvers.lasso.problem import RowProblem, RowSolution
from glarp_dask.solvers.lasso.screening import fit_without_edges, solve_by_screening

__all__ = ["RowProblem", "RowSolution", "max_penalty", "solve_rows"]

_TOL, _MAX_ITER = 1e-6, 300
_LEAST_L1_RATIO = 1e-3


def max_penalty(problem: RowProblem) -> Array:
    """The least λ at which each target has no penalised edge, (B,).

    No λ does that for a pure ridge, so `l1_ratio` counts as a thousandth at least.
    """
    block, weights = Block(problem), problem.group_weights
    fit_without_edges(block, block.live, _TOL, _MAX_ITER)
    norms = problem.gradient_norms(block.gradient())
    ratios = np.divide(norms, weights, out=np.zeros_like(norms), where=weights > 0)
    return ratios.max(axis=1, initial=0.0) / max(problem.l1_ratio, _LEAST_L1_RATIO)


def solve_rows(
    problem: RowProblem,
    penalties: Array | float,
    *,
    start: RowSolution | None = None,
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
) -> RowSolution:
    """Solve each target at its own λ, (B,), or all at one.

    `start` may come from another problem with the same targets and columns. A target has converged when each
    KKT condition holds to `tol` times that column's λw, or times the standard error of its gradient if
    that is more. `max_iter` limits a target's Newton steps.
    """
    finite = np.minimum(np.ravel(penalties).astype(float), 1e100)  # so that λ · 0 is 0
    each = np.broadcast_to(finite, len(problem.responses)).copy()
    if not np.all(each >= 0):
        raise ValueError("Penalties must be zero or positive.")
    solve = solve_by_gram if suits_gram(problem) else solve_by_screening
    return solve(problem, each, start, tol, max_iter)
