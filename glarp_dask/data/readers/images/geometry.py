"""Where series lie, from their coordinates and `attrs["geometry"]` alone."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.layout import grid_of
from glarp_dask.data.readers.image_options import file_list
from glarp_dask.data.readers.images.gifti import Surface
from glarp_dask.data.readers.images.grayordinates import Grayordinates, Parcels
from glarp_dask.data.readers.images.mesh import mesh_pairs
from glarp_dask.data.readers.images.nifti import Volume
from glarp_dask.data.readers.images.regions import bare_name, read_atlas
from glarp_dask.data.readers.images.space import Space, unpack_integers
from glarp_dask.data.readers.lattice import lattice_pairs
from glarp_dask.data.readers.tables.frames import read_frame

_SPACES: dict[str, Any] = {
    "volume": Volume,
    "grayordinates": Grayordinates,
    "surface": Surface,
    "parcels": Parcels,
}
_TABLES = (".csv", ".tsv", ".txt")


def geometry_kind(attrs: Mapping[Any, Any]) -> str | None:
    """One of volume, grayordinates, surface, parcels, regions and grid, or None."""
    geometry = attrs.get("geometry")
    return geometry.get("kind") if isinstance(geometry, Mapping) else None


def is_image(attrs: Mapping[Any, Any]) -> bool:
    return geometry_kind(attrs) in (*_SPACES, "regions")


def space_of(record: Mapping[str, Any]) -> Space:
    return _SPACES[record["kind"]].of_record(record)


def image_layout(series: xr.DataArray, attrs: Mapping[Any, Any]) -> tuple[Space, Array]:
    """The space of the image, and for each of its locations the position of the series there, or -1."""
    if not is_image(attrs):
        raise InputError("The data did not come from an image, so they have no place in a mask or an atlas.")
    geometry = attrs["geometry"]
    space = space_of(geometry.get("space", geometry))
    if geometry["kind"] == "regions":
        return space, pd.Index(series.values).get_indexer(pd.Index(unpack_integers(geometry["atlas"])))
    owner = np.full(space.size, -1)
    owner[space.locate(series)] = np.arange(series.size)
    return space, owner


def on_volume(array: xr.DataArray, attrs: Mapping[Any, Any]) -> xr.DataArray:
    """`array` with (i, j, k) last, in place of `series`; NaN elsewhere. Its `attrs` hold the `affine`."""
    space, owner = image_layout(array["series"], attrs)
    if not isinstance(space, Volume):
        raise InputError(f"The series are {space.noun}, not voxels of a volume.")
    array = array.transpose(..., "series")
    values = np.where(owner >= 0, array.values[..., owner], np.nan).reshape(*array.shape[:-1], *space.shape)
    coords = {name: coord for name, coord in array.coords.items() if "series" not in coord.dims}
    about = {"affine": space.affine.tolist()}
    return xr.DataArray(values, coords, (*array.dims[:-1], *"ijk"), array.name, about)


def maps_at_series(path: Path, series: xr.DataArray, attrs: Mapping[Any, Any]) -> Array:
    """(series, map): the maps of an image, averaged over each series' locations.

    A single map of several whole numbers is an atlas, and gives a map of ones for each of its regions.
    """
    space, owner = image_layout(series, attrs)
    maps = np.nan_to_num(space.read_maps(path, "the data")[0][:, owner >= 0], posinf=0, neginf=0)
    if (
        len(maps) == 1
        and np.array_equal(maps, np.rint(maps))
        and len(labels := np.unique(maps[maps > 0])) > 1
    ):
        maps = maps == labels[:, None]
    owner = owner[owner >= 0]
    totals = np.array([np.bincount(owner, values, series.size) for values in maps], np.float32)
    return (totals / np.maximum(np.bincount(owner, minlength=series.size), 1)).T.astype(np.float32, order="C")


def neighbour_pairs(series: xr.DataArray, attrs: Mapping[Any, Any]) -> Array:
    """(n_pairs, 2) positions along `series` of adjacent voxels, vertices or grid cells, each pair once."""
    if geometry_kind(attrs) == "volume":
        return lattice_pairs(np.column_stack([series[name].values for name in "ijk"]))
    if geometry_kind(attrs) in ("grayordinates", "surface"):
        return mesh_pairs(series)
    if grid := grid_of(series, attrs):
        return grid.neighbour_pairs()
    raise InputError(
        "These series have no neighbours. Give a NIfTI volume, a grid, or a dense CIFTI or GIFTI series with "
        "its mesh as 'surface', and no 'atlas'."
    )


def region_weights(series: xr.DataArray, attrs: Mapping[Any, Any], regions: Any) -> tuple[list[Any], Any]:
    """The regions' names, and the sparse (region, series) matrix that averages over each.

    `regions` is an atlas or mask image, a table with the columns `series` and `region`, or a mapping from
    names to series labels.
    """
    from scipy import sparse

    names, sizes = region_sizes(series, attrs, regions)
    return names, sparse.csr_array(sparse.diags_array(1 / sizes.sum(axis=1)) @ sizes)


def region_sizes(series: xr.DataArray, attrs: Mapping[Any, Any], regions: Any) -> tuple[list[Any], Any]:
    """Like `region_weights`, but the matrix counts the locations that a region and a series share."""
    from scipy import sparse

    if isinstance(regions, str | PathLike) and Path(regions).suffix.lower() in _TABLES:
        regions = _read_region_table(Path(regions))
    if isinstance(regions, Mapping):
        names, rows, columns = _listed_regions(series, regions)
    else:
        names, rows, columns = _atlas_regions(series, attrs, file_list(regions))
    sizes = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(names), series.size))
    filled = np.flatnonzero(sizes.sum(axis=1))
    if not len(filled):
        raise InputError("None of the regions holds any of the series. Check that they belong to these data.")
    if len(filled) < len(names):
        empty = name_some(np.delete(np.array(names, object), filled))
        warn(f"These regions hold none of the series, and are left out: {empty}.")
    return [names[row] for row in filled], sizes[filled]


def _read_region_table(path: Path) -> dict[Any, Any]:
    table = read_frame(path).rename(columns=lambda name: str(name).strip().lower())
    if not {"series", "region"} <= set(table):
        raise InputError(f"{path} should have the columns 'series' and 'region', not {name_some(table)}.")
    return {name: rows["series"].tolist() for name, rows in table.groupby("region", sort=False)}


def _listed_regions(series: xr.DataArray, regions: Mapping[Any, Any]) -> tuple[list[Any], Array, Array]:
    known = pd.Index(series.values).astype(str)
    members = [np.empty(0, int)]
    for name, labels in regions.items():
        wanted = (
            pd.Index(np.atleast_1d(labels) if np.isscalar(labels) else np.array(list(labels)))
            .astype(str)
            .unique()
        )
        members.append(known.get_indexer(wanted))
        if (members[-1] < 0).any():
            raise InputError(
                f"The region {name!r} lists {name_some(wanted[members[-1] < 0])}, but the series are "
                f"{name_some(known)}."
            )
    rows = np.repeat(np.arange(len(regions)), [len(found) for found in members[1:]])
    return list(regions), rows, np.concatenate(members)


def _atlas_regions(
    series: xr.DataArray, attrs: Mapping[Any, Any], paths: list[Path]
) -> tuple[list[Any], Array, Array]:
    space, owner = image_layout(series, attrs)
    atlas, named = read_atlas(space, paths, "the fitted scan")
    ids = np.unique(atlas[atlas > 0])
    names: list[Any] = ids.tolist()
    if named:
        names = [named.get(key, str(key)) for key in names]
        repeated = pd.Index(names).duplicated(keep=False)
        names = [
            f"{name} ({key})" if twice else name
            for name, key, twice in zip(names, ids, repeated, strict=True)
        ]
    elif len(ids) == 1:
        names = [bare_name(paths[0])]
    shared = (atlas > 0) & (owner >= 0)
    return names, np.searchsorted(ids, atlas[shared]), owner[shared]
