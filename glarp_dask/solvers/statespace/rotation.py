"""Rotating loadings so that each column is large in a few rows and near zero in the rest."""

import numpy as np

from glarp_dask._core.types import Array

_SAMPLE_WORK = 50_000_000
_ROWS_PER_COLUMN = 50
_FULL_STEPS = 3
_ROWS_AT_ONCE = 2048
_WORST_CONDITION = 30  # the usual mark of harmful collinearity (Belsley, Kuh and Welsch 1980)


def varimax(loadings: Array, *, tol: float = 1e-9) -> Array:
    """The orthogonal O (d, d) that maximises Σ_k Var_i(z_ik²) for Z = loadings · O, with loadings (n, d).

    Large problems are solved on a weighted sample of the rows, then given a few steps on all of them.
    Neither depends on the order of the rows.
    """
    n_rows, size = loadings.shape
    gram = (loadings.T @ loadings).astype(float) / np.sqrt(n_rows)
    most = max(_ROWS_PER_COLUMN * size, _SAMPLE_WORK // size**2)
    if n_rows <= most:
        steps = int(np.clip(20 * _SAMPLE_WORK // (n_rows * size**2), 100, 1000))
        return _ascend(loadings, gram, np.eye(size), steps, tol)
    steps = int(np.clip(2000 * _SAMPLE_WORK // (most * size**2), 20, 60))
    rough = _ascend(_sample(loadings, most), gram, np.eye(size), steps, max(tol, 1e-5))
    return _ascend(loadings, gram, rough, _FULL_STEPS, tol)


def promax(loadings: Array) -> Array:
    """The oblique M (d, d) that takes varimax `loadings` (n, d) nearest to their signed fourth powers.

    The powers keep the large loadings and wipe out the small (Hendrickson and White 1964). M is scaled so
    that M⁻¹x has variances of 1 if x is white. Where it would all but merge two columns, M is the identity.
    """
    size = loadings.shape[1]
    gram, cross, peaks = np.zeros((size, size)), np.zeros((size, size)), np.abs(loadings).max(axis=0)
    for top in range(0, len(loadings), _ROWS_AT_ONCE):
        part = loadings[top : top + _ROWS_AT_ONCE].astype(float)
        scaled = part / np.maximum(peaks, 1e-30)
        gram += part.T @ part
        cross += part.T @ (scaled * np.abs(scaled) ** 3)
    mixing = np.linalg.lstsq(gram, cross)[0]
    mixing *= np.linalg.norm(np.linalg.pinv(mixing), axis=1)
    return mixing if np.linalg.cond(mixing) < _WORST_CONDITION else np.eye(size)


def _ascend(rows: Array, gram: Array, rotation: Array, most_steps: int, tol: float) -> Array:
    """Replace O by the orthogonal matrix nearest to the criterion's gradient, until that gains nothing.

    The criterion is Σ z⁴ − Σ_k (o_k′ gram o_k)², so `gram` is L′L / √n for all n rows.
    """
    reached = -np.inf
    for _ in range(most_steps):
        turn = rotation.astype(rows.dtype)
        projected = gram @ rotation
        gradient = -projected * np.einsum("jk,jk->k", rotation, projected)
        for top in range(0, len(rows), _ROWS_AT_ONCE):
            part = rows[top : top + _ROWS_AT_ONCE]
            rotated = part @ turn
            gradient += part.T @ (rotated * rotated * rotated)
        criterion = float(np.sum(gradient * rotation))
        if abs(criterion - reached) <= tol * abs(criterion):
            break
        left, _, right = np.linalg.svd(gradient)
        rotation, reached = left @ right, criterion
    return rotation


def _sample(loadings: Array, size: int) -> Array:
    """About `size` rows, long ones more often, scaled so that sums of fourth powers are unbiased."""
    lengths = np.einsum("ik,ik->i", loadings, loadings, dtype=float)
    order = np.argsort(lengths)
    chances = np.minimum(1, size * lengths[order] / lengths.sum())
    taken = np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0
    return loadings[order[taken]] * (chances[taken, None] ** -0.25).astype(loadings.dtype)
