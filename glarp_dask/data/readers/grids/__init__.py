"""CF grids and station files: NetCDF and zarr in, and results back onto the grid.

CF NetCDF files (classic, 64-bit offset and NetCDF-4) and zarr stores are read by these rules:

- **The variable** is the only one that runs along time, or `value`. Bounds and other coordinates do not
  count.
- **Time** is found by its CF attributes or its name, or named by `time`. Every CF calendar is kept as it is,
  and `months since` and `years since` count calendar months.
- **Time bounds.** Values that are stamped at the end of their `bounds`, or outside them, take the start of
  their interval, so that January's mean is not February's. Stamps within the bounds stay, as do those of
  `time: point` values.
- **Missing values** are `_FillValue`, `missing_value`, anything outside `valid_range`, `valid_min` or
  `valid_max`, cells that were never written (NetCDF's default fill of the type, except for bytes), and the
  numbers given as `missing`.
- **Packed integers** get each file's own `scale_factor`, `add_offset` and `_Unsigned`.
- **Land or sea.** Cells that are always missing are left out. `mask` is a file with one map on the same grid.
  Cells where it is at least 0.5 are kept, or dropped with `invert_mask`.
- **Several files** are joined in order of time, and must agree in grid, units and calendar. Files that
  overlap in time need `stack="segments"`.
- **Other dimensions** are dropped if their length is 1. Along a longer one, such as depth, every cell is a
  series. A vertical axis gives the series coordinate `level`.
- **Stations** may share a time axis or have their own times, as contiguous ragged, indexed ragged or padded
  arrays. Own times are loaded at once, and need `every` if they keep no common step. Profiles are refused.
- **Labels** are like `51N 6E` on a grid of longitude and latitude, the station's name in a station file, and
  otherwise the cell's C-order index.
- **Places** are the series coordinates `lon` and `lat`, on projected and curved grids too. Among several, the
  variable's `coordinates` attribute chooses. Nothing is regridded.

**Large files.** The result is lazy, and each worker reads its own block of cells. Opening reads one time step
if every cell has a value in it, and otherwise passes once through the data to find the cells that never have
one. A large file whose chunks are whole maps cannot be read by cells at any useful speed, so it is copied
once to scratch files, like a large scan.

**zarr and URLs.** A zarr store reads absent chunks as its fill value, so a warning gives their number. In
format 2, a fill value of 0 is read as zero and not as missing. A NetCDF file behind a URL is downloaded to a
temporary file each time it is read. A zarr store stays on its server; if that lists no folders, the store
needs consolidated metadata, and absent chunks go unnoticed.

**Writing.** A grid keeps its dimensions, axes, projection and calendar, with NaN in the cells that were left
out. A table whose `coords` form an even lattice is written as a grid too. Other places make a CF station
file, which is `stations.nc` in an export. A status becomes CF flags, and times with a zone become UTC.

In GeoJSON, the property `kind` is `edge` or `series`, and an edge has the columns of the table of edges.
Lines run from source to target, and are cut at the antimeridian. A series' effect on itself is a point.
"""
