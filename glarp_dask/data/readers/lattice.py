"""Neighbours on a regular lattice."""

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array


def lattice_pairs(indices: Array) -> Array:
    """(n_pairs, 2) rows of the distinct (n, axes) `indices` that differ by one step along one axis."""
    # The spare layer keeps the end of one row from touching the start of the next.
    shape = indices.max(axis=0, initial=0).astype(np.int64) + 2
    strides = np.r_[np.cumprod(shape[:0:-1])[::-1], 1]
    cells = pd.Index(indices @ strides)
    partners = np.concatenate([cells.get_indexer(cells + stride) for stride in strides])
    pairs = np.column_stack([np.tile(np.arange(len(cells)), len(strides)), partners])
    return pairs[partners >= 0]
