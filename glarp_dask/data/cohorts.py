"""Which data are kept as a cohort, with a chunk for each run."""

import xarray as xr

from glarp_dask.data.series import segment_slices
from glarp_dask.engine.runs import is_cohort

_FEWEST_CELLS_IN_RUN = 2**15


def cohort_lengths(data: xr.DataArray) -> list[int] | None:
    """The lengths of the runs, if they are those of a cohort. Counts and many tiny trials are none."""
    lengths = [run.stop - run.start for run in segment_slices(data)]
    worth_a_chunk = data.size >= _FEWEST_CELLS_IN_RUN * len(lengths)
    return lengths if data.dtype.kind == "f" and worth_a_chunk and is_cohort(lengths, data.shape[1]) else None
