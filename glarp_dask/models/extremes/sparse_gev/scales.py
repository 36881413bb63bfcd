"""The update of θ = (log σ, log τ, ξ) for every series, where τ leaves out the shared shocks.

EM's own update is slow, because the data say little of how the variance divides between σ and τ. This one
takes the same gradient and a scoring step. For the same reason the series are pooled:
log(σ/τ) and ξ of each have a Gaussian prior around a centre that is estimated from all.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from glarp_dask._core.types import Array

_CONTRASTS = np.array([[1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])
_AROUND_CENTRE = _CONTRASTS.T @ np.diag(np.array([0.3, 0.05]) ** -2) @ _CONTRASTS
_OF_CENTRE = _CONTRASTS.T @ np.diag(np.array([1.0, 0.1]) ** -2) @ _CONTRASTS
_USUAL = np.array([-0.7, 0.0, 0.0])
_LONGEST_STEP = np.array([0.3, 0.3, 0.05])
_WINDOW = 5
_LARGEST_SHARE = 15.0
LOWEST, HIGHEST = np.array([-7, -7, -0.45]), np.array([3, 3, 0.6])


def scoring_step(theta: Array, scores: Array, free: Array) -> Array:
    """The change in θ (series, 3), from each cell's share in the gradient (3, series, time).

    Only the columns that are `free` move.
    """
    gradient = scores.sum(axis=2).T
    # Unclipped, one outlier would pass for so much information that every step would be tiny.
    clipped = np.clip(scores, -_LARGEST_SHARE, _LARGEST_SHARE)
    shares = (clipped - clipped.mean(axis=2, keepdims=True)).transpose(1, 0, 2)
    local = uniform_filter1d(shares, _WINDOW, axis=2, mode="constant")  # neighbours in time are correlated
    information = _WINDOW * local @ local.transpose(0, 2, 1) + np.eye(3)

    centre = np.linalg.pinv(len(theta) * _AROUND_CENTRE + _OF_CENTRE, 1e-10) @ (
        _AROUND_CENTRE @ theta.sum(axis=0) + _OF_CENTRE @ _USUAL
    )
    moves = free & ~((theta <= LOWEST) & (gradient < 0) | (theta >= HIGHEST) & (gradient > 0))
    both = moves[:, :, None] & moves[:, None, :]
    inverse = np.linalg.inv(np.where(both, information + _AROUND_CENTRE, np.eye(3))) * both
    alone = np.einsum("sij,sj->si", inverse, gradient - (theta - centre) @ _AROUND_CENTRE)
    follows = inverse @ _AROUND_CENTRE
    stiffness = _OF_CENTRE + _AROUND_CENTRE @ (np.eye(3) - follows).sum(axis=0)
    step = alone + follows @ (np.linalg.pinv(stiffness, 1e-10) @ _AROUND_CENTRE @ alone.sum(axis=0))
    return step / np.maximum(np.abs(step / _LONGEST_STEP).max(axis=1, keepdims=True), 1)
