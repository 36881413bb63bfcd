"""Penalised regressions of a block of targets on one lagged design."""

from collections.abc import Iterator

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.block import Block
from glarp_dask.solvers.lasso.gram_rows import gram_path, suits_gram
from glarp_dask.solvers.lasso.problem import RowProblem, RowSolution
from glarp_dask.solvers.lasso.screening import fit_without_edges, screened_path

__all__ = ["RowProblem", "RowSolution", "max_penalty", "solve_path", "solve_rows"]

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
    """Solve each target at its own λ, (B,), or all at one. The options are those of `solve_path`."""
    return next(solve_path(problem, np.reshape(penalties, (1, -1)), start=start, tol=tol, max_iter=max_iter))


def solve_path(
    problem: RowProblem,
    penalties: Array,
    *,
    start: RowSolution | None = None,
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
) -> Iterator[RowSolution]:
    """Solve at each row of `penalties`, (K, B), warm-started from the previous solution.

    `start` may come from another problem with the same targets and columns. A target has converged when each
    KKT condition holds to `tol` times that column's λw, or times the standard error of its gradient if
    that is more. `max_iter` limits a target's Newton steps at each λ.
    """
    penalties = np.minimum(np.asarray(penalties, dtype=float), 1e100)  # finite, so that λ · 0 is 0
    penalties = np.broadcast_to(
        penalties.reshape(len(penalties), -1), (len(penalties), len(problem.responses))
    )
    if not np.all(penalties >= 0):
        raise ValueError("Penalties must be zero or positive.")
    path = gram_path if suits_gram(problem, len(penalties)) else screened_path
    return path(problem, penalties, start, tol, max_iter)
