"""Loading the past of all sources on a worker, with its gaps filled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.statespace.gap_filter import FillErrors, GapModel, fill_gaps, with_factors


class Filling(NamedTuple):
    """How gaps are filled. With `learn_factors`, the `model` first learns which series move together."""

    model: GapModel
    learn_factors: bool
    floor: float
    """The lowest that φ(x) can be."""
    first: Array
    """(time): where segments start."""


class Past(NamedTuple):
    values: Any
    """φ(x), (series, time), dense or CSR. It is 0 for a series that is no source, and in unfilled gaps."""
    missing: sparse.csr_array
    errors: FillErrors | None
    """None if no value was filled in."""
    gap_model: GapModel | None


def past_of(block: SeriesBlock, terms: Terms, sources: Array, dtype: DTypeLike) -> Array:
    """φ(x), (series, time): NaN in gaps, and 0 for a series that is no source."""
    return np.where(sources[block.columns, None], terms.phi(block.load(dtype).T), 0)


def load_past(
    reads: list[SeriesBlock],
    terms: Terms,
    sources: Array,
    filling: Filling | None,
    dtype: DTypeLike,
    mostly_zero: bool,
) -> Past:
    """Stream the sources into one array. If `mostly_zero`, it is sparse and each block is filled alone."""
    values: Any = []
    gaps, errors = [], []
    for block in reads:
        part = past_of(block, terms, sources, dtype)
        gaps.append(sparse.csr_array(absent := np.isnan(part)))
        if filling is None:
            part[absent] = 0
        elif mostly_zero:
            errors.append(fill_gaps(filling.model.some(block.columns), part, filling.first, filling.floor))
        if mostly_zero:
            values.append(sparse.csr_array(part))
        else:
            if not block.columns.start:
                size = len(sources) * part.shape[1] * np.dtype(dtype).itemsize
                require_memory(size, "The past of all sources", "Use fewer series or longer time steps.")
                values = np.empty((len(sources), part.shape[1]), dtype)
            values[block.columns] = part
    values, missing = join_blocks(values) if mostly_zero else values, join_blocks(gaps)
    if filling is None or not missing.nnz:
        return Past(values, missing, None, filling and filling.model)
    if mostly_zero:
        return Past(values, missing, join_blocks(errors), filling.model)
    model = with_factors(filling.model, values, filling.first) if filling.learn_factors else filling.model
    return Past(values, missing, fill_gaps(model, values, filling.first, filling.floor), model)
