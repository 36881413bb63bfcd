"""Zarr stores that appear whole or not at all, with checksums.

A store of data is chunked as all time × blocks of series, so that each worker reads its own part. Every chunk
has a checksum, so damage gives an error that names the store and never a number: a missing chunk on opening,
and a flipped bit when that chunk is read. Stores hold no pickle. `xarray.open_zarr(path, consolidated=False)`
opens them too, and shows zone-aware times in UTC. A chunk that was copied over another is an error as well,
except in stores of the first release. If a store's `zarr.json` is cut short, opening it says so, and
repeating the command replaces it.

A store is written beside its place and then renamed, so it appears whole or not at all. Only a store of this
package is replaced, and the old one stays readable if the writer is killed. A killed writer may leave a
hidden folder with `.partial-` in its name. You can remove it; otherwise the next writing of that store does,
once it has lain untouched for 12 hours.

Every store and YAML file carries a `format_version`, and later releases open it. It is 2 for results and for
data whose step is a pattern, such as `Mon-Sat`, and 1 for all else.
"""
