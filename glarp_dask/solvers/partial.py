"""The evidence for each column of a regression, given those that were chosen."""

import numpy as np

from glarp_dask._typing import Array


def partial_scores(design: Array, slope: Array, chosen: Array) -> Array:
    """(P) how much the sum of squares falls when each column joins the other `chosen` ones, all refitted.

    `design` is X (P, rows), centred, and `slope` is X y. Over the noise variance, this is a squared t-value.
    """
    sizes = np.einsum("pt,pt->p", design, design)
    overlap = design[chosen] @ design.T
    inverse = np.linalg.inv(overlap[:, chosen] + np.diag(1e-8 * sizes[chosen] + 1e-300))
    coef = inverse @ slope[chosen]
    unexplained = sizes - np.einsum("sp,sp->p", inverse @ overlap, overlap)
    scores = (slope - coef @ overlap) ** 2 / np.maximum(unexplained, 1e-6 * sizes + 1e-300)
    scores[chosen] = coef**2 / np.diag(inverse)
    return scores
