"""The counts of an event log as a sparse matrix."""

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks


def event_counts(data: xr.DataArray) -> sparse.csr_array | None:
    """(series, time), or None if a value is missing or is no count."""
    if isinstance(data.data, np.ndarray):  # one pass in the order of memory is far faster than one by series
        blocks = [_nonzero(SeriesBlock(slice(None), data.data))]
    else:
        blocks = map_blocks(_nonzero, series_blocks(data.data))
    counts = sparse.vstack(blocks, format="csr")
    with np.errstate(invalid="ignore"):
        return counts if ((counts.data > 0) & (counts.data % 1 == 0)).all() else None


def _nonzero(block: SeriesBlock) -> sparse.csr_array:
    values = block.load()
    steps, series = np.divmod(np.flatnonzero(values != 0), values.shape[1])
    places = series.astype(np.int32), steps.astype(np.int32)
    return sparse.csr_array((values[steps, series].astype(float), places), values.shape[::-1])
