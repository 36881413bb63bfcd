"""Maps of fields: on their grid, or as dots at their stations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.layout import grid_of
from glarp_dask.data.time.clock import describe_time

_NO_DATA = "0.72"


def map_figure(
    rows: Sequence[Mapping[str, xr.DataArray]], attrs: Mapping[Any, Any] = {}, *, label: str = ""
) -> Figure:
    """Rows of titled (series) maps on one colour scale, centred on zero if the values have both signs.

    The series carry `lon` and `lat`, or `x` and `y`; `attrs` are those of the data, if they came from a grid.
    """
    values = np.concatenate([field.values for row in rows for field in row.values()])
    low, high = np.nanquantile(values, (0.001, 0.999)) if np.isfinite(values).any() else (0, 1)
    signed = low < 0 < high
    scale = Normalize(-max(-low, high), max(-low, high)) if signed else Normalize(low, high)
    east, north = _places(next(iter(rows[0].values())))
    aspect = np.clip(np.nan_to_num(_span(north) / _span(east), nan=1), 0.3, 1.3)
    n_columns = max(map(len, rows))
    figure = Figure(
        figsize=(4.6 * n_columns + 1.2, (4.4 * aspect + 0.4) * len(rows) + 0.4), layout="constrained"
    )
    panels = figure.subplots(len(rows), n_columns, squeeze=False, sharex=True, sharey=True)
    for row, line in zip(rows, panels, strict=True):
        for axes, (title, field) in zip(line, row.items(), strict=False):
            drawn = _draw(axes, field, attrs, {"norm": scale, "cmap": "RdBu_r" if signed else "viridis"})
            axes.set_title(title, loc="left", size=10, parse_math=False)
        for axes in line[len(row) :]:
            axes.set_axis_off()
    figure.colorbar(drawn, ax=panels, shrink=0.8, extend="both").set_label(label, parse_math=False)
    return figure


def forecast_figure(forecast: xr.Dataset, observed: xr.DataArray | None = None, *, label: str = "") -> Figure:
    """A column for each time of a forecast: what was `observed`, the mean, and each quantile."""
    layers = {"forecast": forecast["predicted_mean"]}
    layers |= {f"{100 * part['quantile'].item():g}% quantile": part for part in forecast["quantiles"]}
    if observed is not None:
        layers = {"observed": observed.reindex(time=forecast.indexes["time"])} | layers
    names = [describe_time(time) for time in forecast.indexes["time"]]
    rows = [
        {f"{name}: {title}": layer.isel(time=at) for at, name in enumerate(names)}
        for title, layer in layers.items()
    ]
    return map_figure(rows, {} if observed is None else observed.attrs, label=label)


def place_names(series: xr.DataArray) -> tuple[str, str] | None:
    """The coordinates that put the series on a flat map, if they have any."""
    known = (pair for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= set(series.coords))
    return None if "vertex" in series.coords else next(known, None)


def north_stretch(axis: str, north: Array) -> float:
    """How much longer a unit of the northward `axis` is than one of the eastward axis."""
    return (
        float(1 / max(0.2, np.cos(np.radians(np.nan_to_num(pd.Series(north).mean())))))
        if axis == "lat"
        else 1.0
    )


def _places(field: xr.DataArray) -> tuple[Array, Array]:
    if (names := place_names(field)) is None:
        raise InputError("The series have no places to draw them at. Read a grid, or give 'coords'.")
    return field[names[0]].values.astype(float), field[names[1]].values.astype(float)


def _span(places: Array) -> float:
    return float(np.fmax.reduce(places) - np.fmin.reduce(places)) or np.nan


def _draw(axes: Axes, field: xr.DataArray, attrs: Mapping[Any, Any], colours: dict[str, Any]) -> Any:
    grid = grid_of(field["series"], attrs)
    axes.set_aspect("equal")
    axes.tick_params(labelsize=8)
    if grid is None or len(grid.shape) != 2 or not set(grid.sizes) <= set(grid.coords):
        axes.set_adjustable(
            "box" if len(axes.figure.axes) > 1 else "datalim"
        )  # shared axes allow only the first
        return axes.scatter(
            *_places(field), c=field.values, s=28, edgecolors="0.4", linewidths=0.3, **colours
        )
    cells = np.full(grid.shape, np.nan)
    cells.flat[grid.cells] = field.values
    down, across = grid.sizes
    if str(down).lower().startswith(("lon", "x")):
        down, across, cells = across, down, cells.T
    axes.set_facecolor(_NO_DATA)
    return axes.pcolormesh(
        grid.coords[across].values, grid.coords[down].values, cells, rasterized=True, **colours
    )
