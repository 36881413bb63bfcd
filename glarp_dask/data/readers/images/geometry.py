"""Where series lie, from their coordinates and `attrs["geometry"]` alone."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.layout import grid_of
from glarp_dask.data.readers.images.gifti import Surface
from glarp_dask.data.readers.images.grayordinates import Grayordinates, Parcels
from glarp_dask.data.readers.images.mesh import mesh_pairs
from glarp_dask.data.readers.images.nifti import Volume
from glarp_dask.data.readers.images.regions import bare_name, read_atlas
from glarp_dask.data.readers.images.space import Space, unpack_integers
from glarp_dask.data.readers.lattice import lattice_pairs

_SPACES: dict[str, Any] = {
    "volume": Volume,
    "grayordinates": Grayordinates,
    "surface": Surface,
    "parcels": Parcels,
}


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


def atlas_regions(
    series: xr.DataArray, attrs: Mapping[Any, Any], paths: list[Path]
) -> tuple[list[Any], Array, Array]:
    """The regions' names, and for each location that has both, the position of its region and its series."""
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
