"""The grid that series lie on: the one they were read from, or the lattice that their places form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.readers.lattice import lattice_pairs

CF_PLACES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_MOST_CELLS_PER_SERIES = 5


@dataclass(frozen=True)
class Grid:
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]
    """Along the grid's dimensions, and scalars such as a map projection."""
    cells: Array
    """Each series' cell, numbered in C order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def neighbour_pairs(self) -> Array:
        """(n_pairs, 2) positions of series in cells that share a side, across the date line too."""
        indices = np.column_stack(np.unravel_index(self.cells, self.shape))
        pairs = [lattice_pairs(indices)]
        for axis, (dim, size) in enumerate(self.sizes.items()):
            if dim in self.coords and place_name(dim, self.coords[dim].attrs) == "lon" and size > 2:
                lon = self.coords[dim].values.astype(float)
                if np.allclose(
                    np.abs((np.diff(lon, append=lon[0]) + 180) % 360 - 180), 360 / size, rtol=1e-2
                ):
                    ends = np.flatnonzero(indices[:, axis] % (size - 1) == 0)
                    rim = indices[ends]
                    rim[:, axis] = rim[:, axis] > 0
                    found = lattice_pairs(rim)
                    pairs.append(ends[found[rim[found[:, 0], axis] != rim[found[:, 1], axis]]])
        return np.concatenate(pairs)


def place_name(name: object, attrs: Mapping[Any, Any]) -> str | None:
    """ "lon" or "lat" if a variable holds true longitudes or latitudes."""
    units = str(attrs.get("units", "")).lower().replace("degrees", "degree").replace("_", "")
    for short, side in (("lon", "east"), ("lat", "north")):
        long = CF_PLACES[short]["standard_name"]
        named = str(name).lower() in (short, long, f"nav_{short}") or attrs.get("standard_name") == long
        if named or units in (f"degree{side}", f"degree{side[0]}"):
            return short
    return None


def grid_of(series: xr.DataArray, attrs: Mapping[Any, Any]) -> Grid | None:
    """None for stations, and for series without a place."""
    geometry = attrs.get("geometry")
    if isinstance(geometry, Mapping) and "dims" in geometry and "cell" in series.coords:
        coords = {
            name: xr.Variable(coord["dims"], np.array(coord["values"], coord["dtype"]), coord["attrs"])
            for name, coord in geometry["coords"].items()
        }
        return Grid(
            dict(zip(geometry["dims"], geometry["shape"], strict=True)), coords, series["cell"].values
        )
    if not {"lon", "lat"} <= set(series.coords):
        return None
    most = _MOST_CELLS_PER_SERIES * series.size
    rows, columns = (_even_axis(series[name].values.astype(float), most) for name in ("lat", "lon"))
    if rows is None or columns is None:
        return None
    (lat, row), (lon, column) = rows, columns
    cells = row * len(lon) + column
    if len(lat) * len(lon) > most or len(np.unique(cells)) < len(cells) or len(cells) < 4:
        return None
    coords = {name: xr.Variable(name, axis, CF_PLACES[name]) for name, axis in (("lat", lat), ("lon", lon))}
    return Grid({"lat": len(lat), "lon": len(lon)}, coords, cells)


def _even_axis(places: Array, most: int) -> tuple[Array, Array] | None:
    """The evenly spaced axis that holds all the places, and their indices on it."""
    distinct = np.unique(places)
    if len(distinct) < 2 or not np.isfinite(distinct).all():
        return None
    n_steps = round(np.ptp(distinct) / np.median(np.diff(distinct)))
    if n_steps >= most:
        return None
    axis = np.linspace(distinct[0], distinct[-1], n_steps + 1)
    steps = (places - axis[0]) / (axis[1] - axis[0])
    indices = np.rint(steps).astype(int)
    axis[indices] = places
    return (axis, indices) if np.abs(steps - indices).max() < 0.01 else None
