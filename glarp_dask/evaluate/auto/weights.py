"""The choice among the candidates: the weights of their average, from their held-out errors."""

import numpy as np
from scipy import optimize

from glarp_dask._core.types import Array

_STRETCHES, _RESAMPLES = 24, 100
_LEAST_PULL, _PULL_BY_CHANCE = 0.02, 10.0
_LEAST_WEIGHT = 0.03


def stacking_weights(errors: Array, importance: Array) -> Array:
    """(candidate): the w ≥ 0 with Σ w = 1 that minimise Σ importance · (Σ_k w_k errors_k)², bagged.

    `errors` is (candidate, origin, cell) and `importance` (origin, cell). The best weights are averaged over
    resamples of stretches of time. So candidates that the data cannot tell apart share the weight, and one
    that is far ahead takes all of it.
    """
    scaled = errors * np.sqrt(importance)
    stretches = np.array_split(scaled, min(_STRETCHES, scaled.shape[1]), axis=1)
    grams = np.array([np.einsum("aoc,boc->ab", each, each) for each in stretches])
    # A ridge draws the weights toward equal among candidates whose losses are within `pull` of the best.
    # Rankings change over time, and are largely chance where a few cells make most of the loss.
    losses = (scaled**2).min(axis=0)
    pull = _LEAST_PULL + _PULL_BY_CHANCE * (losses**2).sum() / max(losses.sum() ** 2, 1e-300)
    least = grams.diagonal(axis1=1, axis2=2).min(axis=1)
    grams += pull * least[:, None, None] * np.eye(len(errors))
    shares = np.random.default_rng(0).dirichlet(np.ones(len(grams)), _RESAMPLES)
    return np.mean([_least_on_simplex(gram) for gram in np.tensordot(shares, grams, 1)], axis=0)


def without_slight(weights: Array) -> Array:
    """`weights` (lead, candidate), without the candidates that are not worth fitting and storing."""
    kept = np.where(weights.max(axis=0) >= min(_LEAST_WEIGHT, weights.max(axis=1).min()), weights, 0)
    return kept / kept.sum(axis=1, keepdims=True)


def _least_on_simplex(gram: Array) -> Array:
    """argmin wᵀ G w over w ≥ 0 with Σ w = 1, which is the rescaled argmin of vᵀ G v − 2 Σ v over v ≥ 0."""
    size = np.sqrt(np.diag(gram))
    if not size.all():
        return (size == 0) / (size == 0).sum()
    factor = np.linalg.cholesky(gram / np.outer(size, size) + 1e-9 * np.eye(len(gram)))
    solution = optimize.nnls(factor.T, np.linalg.solve(factor, size.min() / size))[0] / size
    return solution / solution.sum()
