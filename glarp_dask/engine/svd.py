"""The leading singular vectors of a wide matrix that exists only as blocks of columns on the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks, on_cluster, share, sum_blocks

_LARGEST_GRAM = 2000
_SPARE_DIRECTIONS = 10
_MOST_CELLS_OF_ONE_TASK = 4_000_000


class SVD(NamedTuple):
    """M ≈ left · diag(values) · right′, with left (rows, rank) and right (columns, rank)."""

    left: Array
    values: Array
    right: Array


def block_svd(
    matrix_of: Callable[..., Array],
    blocks: Sequence[Any],
    *shared: Any,
    n_rows: int,
    rank: int,
    start: Array | None = None,
    passes: int = 6,
    n_columns: int | None = None,
) -> SVD:
    """SVD of M = [matrix_of(block, *shared) for block in blocks], each (n_rows, any), side by side.

    With few rows and no `start` it is exact, from the Gram matrix M M′. Otherwise it takes `passes` steps
    of subspace iteration, Q ← orth(M M′ Q), from the columns of `start` and random ones.
    If `n_columns` shows that a pass is not worth its tasks, one task makes all passes, with the same result.
    """
    if n_columns and n_rows * n_columns <= _MOST_CELLS_OF_ONE_TASK and on_cluster():
        whole = partial(_of_blocks, n_rows=n_rows, rank=rank, start=start, passes=passes)
        return map_blocks(whole, [list(blocks)], matrix_of, *shared)[0]
    rank = min(rank, n_rows)
    if n_rows <= _LARGEST_GRAM and start is None:
        basis = leading_eigenpairs(sum_blocks(_gram, blocks, matrix_of, *shared), rank)[1]
    else:
        basis = np.random.default_rng(0).standard_normal((n_rows, min(n_rows, rank + _SPARE_DIRECTIONS)))
        if start is not None:
            basis[:, : min(rank, start.shape[1])] = start[:, :rank]
        for _ in range(passes):
            basis = np.linalg.qr(sum_blocks(_power_step, blocks, share(basis), matrix_of, *shared))[0]
    projected = np.concatenate(map_blocks(_project, blocks, share(basis), matrix_of, *shared), dtype=float)
    right, values, rotation = np.linalg.svd(projected, full_matrices=False)
    left = basis @ rotation[:rank].T
    signs = column_signs(left)
    return SVD(left * signs, values[:rank], right[:, :rank] * signs)


def _of_blocks(blocks: list[Any], matrix_of: Callable[..., Array], *shared: Any, **options: Any) -> SVD:
    return block_svd(matrix_of, blocks, *shared, **options)


def leading_eigenpairs(gram: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of a symmetric matrix, largest first, and their vectors as columns."""
    from scipy.linalg import eigh

    values, vectors = eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    return values[::-1], vectors[:, ::-1] * column_signs(vectors[:, ::-1])


def column_signs(vectors: Array) -> Array:
    """±1 for each column, making its largest entry positive: singular vectors have no sign of their own."""
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return np.where(largest < 0, -1.0, 1.0)


def _gram(block: Any, matrix_of: Callable[..., Array], *shared: Any) -> Array:
    matrix = matrix_of(block, *shared)
    return matrix @ matrix.T


def _power_step(block: Any, basis: Array, matrix_of: Callable[..., Array], *shared: Any) -> Array:
    matrix = matrix_of(block, *shared)
    return matrix @ (matrix.T @ basis.astype(matrix.dtype))


def _project(block: Any, basis: Array, matrix_of: Callable[..., Array], *shared: Any) -> Array:
    matrix = matrix_of(block, *shared)
    return matrix.T @ basis.astype(matrix.dtype)
