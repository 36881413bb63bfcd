"""Handing large data that exist only in this process to workers, by way of a disk that they share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import xarray as xr

from glarp_dask.engine.tasks import shared_folder

_LARGEST_SENT_BYTES = 2**25


@contextmanager
def staged(data: xr.DataArray) -> Iterator[xr.DataArray]:
    """The same data, with their source and fingerprint, read from a scratch store if that pays.

    Otherwise they travel in the task graph, and the scheduler keeps a copy for as long as the fit lasts.
    """
    with ExitStack() as stack:
        large = data.chunks is None and data.nbytes > _LARGEST_SENT_BYTES
        if large and (shared := shared_folder()):
            from glarp_dask.data.store.datasets import open_data, write_data
            from glarp_dask.engine.clusters.scratch import scratch_in

            folder = stack.enter_context(scratch_in(shared))
            write_data(data, folder / "data.zarr")
            data = data.copy(deep=False, data=open_data(folder / "data.zarr").data)
        yield data
