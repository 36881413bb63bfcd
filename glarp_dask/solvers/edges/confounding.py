"""The evidence for an edge, net of drivers whose loadings were fitted to the same data."""

from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.problem import RowProblem


def net_weights(problem: RowProblem, coef: Any, eta: Array, drivers: Array, ridge: Array) -> Any:
    """The weights a′ whose plain score, (a′H − s)/√H, is the net score (a H* − s*)/√H* of the weights a.

    H = Σ ℓ″ x² and s = Σ ℓ′ x for a centred column x. The starred ones are for what is left of x after a
    regression on `drivers` (factor, row), with the weights ℓ″ and the penalty `ridge` (target, factor).
    Without this, a source that follows a driver gets credit for what the loadings can explain as well.
    """
    used, design = np.isfinite(problem.responses + eta), problem.design
    derivatives = problem.family.derivatives(problem.responses, eta, problem.dispersion[:, None])
    gradient, curvature = (np.where(used, values, 0) for values in derivatives)
    basis = np.vstack([np.ones(design.n_rows), np.nan_to_num(drivers)])
    gram = np.stack([(curvature * row) @ basis.T for row in basis], axis=1)
    diagonal = np.einsum("ikk->ik", gram)
    diagonal += np.pad(ridge, ((0, 0), (1, 0))) + 1e-12 * diagonal + 1e-100
    information, slope = design.moments(curvature)[1], design.correlate(gradient)
    for step, weights in enumerate(np.linalg.inv(np.linalg.cholesky(gram)).transpose(1, 0, 2)):
        direction = weights @ basis  # orthonormal to those before; the first is the constant
        overlap = design.correlate(curvature * direction)
        information = information - overlap**2
        slope = slope - overlap * (gradient * direction).sum(axis=1, keepdims=True)
        if step == 0:
            plain_information, plain_slope = information, slope
    with np.errstate(divide="ignore", invalid="ignore"):
        score = (coef.toarray() * information - slope) * np.sqrt(plain_information / information)
        return sparse.csr_array((score + plain_slope) / plain_information)
