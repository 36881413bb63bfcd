"""What describes the cells of a CF variable: axes, places, levels, names of stations, a projection."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import name_some, warn
from glarp_dask.data.readers.grids.layout import place_name
from glarp_dask.data.readers.grids.opening import unpack

_MEANINGS = ("units", "standard_name", "long_name", "axis", "positive")
_PRESSURE_UNITS = ("pa", "hpa", "kpa", "bar", "mb", "mbar", "millibar", "millibars", "dbar", "decibar", "atm")
_VERTICAL_NAMES = ("level", "lev", "plev", "pressure", "pressure_level", "depth", "height", "altitude")


def cell_coords(
    dataset: xr.Dataset, sizes: Mapping[str, int], about: Mapping[Any, Any]
) -> dict[str, xr.Variable]:
    """The axes and projection under their own names, and any `lon`, `lat`, `level` and `station_name`.

    `about` are the attributes of the variable, whose `coordinates` say which of several places are its own.
    """
    named = str(about.get("coordinates", "")).split()
    coords: dict[str, xr.Variable] = {}
    candidates: dict[str, dict[str, xr.Variable]] = {}
    for name, variable in ((str(name), variable) for name, variable in dataset.variables.items()):
        attrs = variable.attrs
        if name == str(about.get("grid_mapping")):
            coords[name] = xr.Variable((), 0, {k: v for k, v in attrs.items() if not k.startswith("_")})
            continue
        role = _role(name, attrs, is_coordinate=name in sizes or name in named)
        if not (role or name in sizes) or not _may_lie_along(variable, sizes):
            continue
        variable = _text_or_numbers(variable, sizes)
        variable = variable.squeeze(
            [dim for dim in variable.dims if dim not in sizes and variable.sizes[dim] == 1]
        )
        if set(variable.dims) <= set(sizes):
            variable.attrs = {key: attrs[key] for key in _MEANINGS if key in attrs}
            if name in sizes:
                coords[name] = variable
            if role:
                candidates.setdefault(role, {})[name] = variable
    # The height of a station, or of a whole map, tells no series from another.
    horizontal = {dim for variable in candidates.get("lon", {}).values() for dim in variable.dims}
    levels = candidates.pop("level", {})
    if levels := {name: level for name, level in levels.items() if set(level.dims) - horizontal}:
        coords["level"] = levels[max(levels, key=lambda name: name in sizes)]
    for role, found in candidates.items():
        own = (
            [name for name in found if name in named] or [name for name in found if name in sizes] or [*found]
        )
        coords[role] = found[own[-1]]
        if not all(found[name].equals(coords[role]) for name in own):
            warn(
                f"The file does not say which of {name_some(own)} is meant, and {own[-1]!r} is "
                "used. If that is wrong, name the right one alone in the variable's 'coordinates' attribute."
            )
    return coords


def _role(name: str, attrs: Mapping[Any, Any], is_coordinate: bool) -> str | None:
    if attrs.get("cf_role") == "timeseries_id" or name == "station_name":
        return "station_name"
    is_vertical = (
        attrs.get("axis") == "Z"
        or "positive" in attrs
        or str(attrs.get("units")).lower() in _PRESSURE_UNITS
        or name.lower() in _VERTICAL_NAMES
    )
    return place_name(name, attrs) or ("level" if is_vertical and is_coordinate else None)


def _may_lie_along(variable: xr.Variable, sizes: Mapping[str, int]) -> bool:
    """Spares the reading of what varies in time, such as a pressure for every value."""
    others = [dim for dim, size in variable.sizes.items() if dim not in sizes and size > 1]
    return len(others) <= (variable.dtype == "S1")


def _text_or_numbers(stored: xr.Variable, sizes: Mapping[str, int]) -> xr.Variable:
    values, dims = stored.values, stored.dims
    if values.dtype.kind in "iuf":
        whole = values.dtype.kind != "f" and "scale_factor" not in stored.attrs
        # Longitudes from 0 to 360 often come with a valid range of -180 to 180.
        packing = {key: value for key, value in stored.attrs.items() if not key.startswith("valid_")}
        return xr.Variable(
            dims, values.astype(np.int64) if whole else unpack(values.ravel(), packing).reshape(values.shape)
        )
    if values.dtype == "S1" and dims[-1] not in sizes:
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    words = [
        word.decode(errors="replace") if isinstance(word, bytes) else str(word)
        for word in values.ravel().tolist()
    ]
    return xr.Variable(dims, np.array([word.strip() for word in words], object).reshape(values.shape))
