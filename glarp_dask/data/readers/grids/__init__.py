"""CF grids and station files: NetCDF and zarr in, and results back onto the grid."""
