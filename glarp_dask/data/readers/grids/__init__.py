"""CF grids and station files: NetCDF and zarr in, and results back onto the grid."""

from glarp_dask.data.readers.grids.read import read_grids
from glarp_dask.data.readers.grids.write import on_grid, write_grid

__all__ = ["on_grid", "read_grids", "write_grid"]
