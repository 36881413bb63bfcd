"""Scans that were read apart, with different masks, on one set of voxels or vertices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.readers.images.geometry import geometry_kind, space_of
from glarp_dask.data.series import with_room_for_nan

_DENSE = ("volume", "grayordinates", "surface")


def in_one_space(ours: Mapping[Any, Any], theirs: Mapping[Any, Any], our_name: str, their_name: str) -> bool:
    """Whether both `attrs` are of dense images. Series are mere numbers there, so the spaces must agree."""
    kinds = geometry_kind(ours), geometry_kind(theirs)
    if not all(kind in _DENSE for kind in kinds):
        return False
    if kinds[0] != kinds[1]:
        raise InputError(f"{our_name} and {their_name} are different kinds of image. Give runs of one kind.")
    if ours["geometry"] != theirs["geometry"]:
        space_of(ours["geometry"]).require_same(space_of(theirs["geometry"]), our_name, their_name)
    return True


def on_series_of(data: xr.DataArray, series: xr.DataArray, attrs: Mapping[Any, Any]) -> xr.DataArray:
    """A scan on the `series` of a fit, with NaN where its mask lacks them. Other data stay as they are."""
    if not in_one_space(attrs, data.attrs, "the fit", "the new scan"):
        return data
    lacking = np.count_nonzero(~series.to_index().isin(data.indexes["series"]))
    if 0 < lacking <= series.size / 2:  # with more, it is hardly the same brain
        noun = space_of(attrs["geometry"]).noun
        warn(f"The new scan lacks {lacking:,} of the fit's {series.size:,} {noun}, which count as missing.")
        own = [name for name, coord in data.coords.items() if coord.dims == ("series",) and name != "series"]
        return (
            with_room_for_nan(data).drop_vars(own).reindex(series=series.values).assign_coords(series.coords)
        )
    return data
