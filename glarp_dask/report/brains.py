"""Maps over a brain, drawn by nilearn: slices of a volume, or views of a surface."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.geometry import geometry_kind, image_layout
from glarp_dask.data.readers.images.nifti import Volume
from glarp_dask.report.brain_surfaces import draw_surface, sheets_of
from glarp_dask.report.brain_volumes import backdrop, describe_peak, draw_volume, is_oriented
from glarp_dask.report.charts import short

_COLOURS = "RdBu_r"
_FAINTEST = 0.25  # of a map's largest value; fainter ones would hide the anatomy
_NO_SIDES = "The header gives no orientation, so left and right are unknown and are not marked."
# In inches.
_WIDTH, _ROW, _TITLE, _BAR, _FOOT = 10, 1.85, 0.3, 0.75, 0.35


def has_brain(series: xr.DataArray, attrs: Mapping[Any, Any]) -> bool:
    """Whether the series lie in a volume, or on a surface whose mesh was given."""
    if geometry_kind(attrs) == "regions":
        return bool(attrs["geometry"]["space"]["kind"] == "volume")
    return geometry_kind(attrs) == "volume" or {"vertex", "z"} <= set(series.coords)


def brain_caption(series: xr.DataArray, attrs: Mapping[Any, Any]) -> str:
    """How to read `brain_figure`."""
    space, _ = _voxels(series, attrs)
    return (
        f"Red is positive and blue negative, each map on its own scale. Values under {_FAINTEST:.0%} of a "
        "map's largest are left clear to show the brain; that is no test."
        + " Fine meshes are drawn by the means of small patches." * ("vertex" in series.coords)
        + f" {_NO_SIDES}" * (space is not None and not is_oriented(space, attrs))
    )


def brain_figure(
    maps: Mapping[str, xr.DataArray], attrs: Mapping[Any, Any], anatomy: str | PathLike[str] | None = None
) -> Figure:
    """Each (series) map with its colour bar: cut through its peak, or on the surface from both sides.

    `anatomy` is a NIfTI image to draw beneath voxels.
    """
    series = next(iter(maps.values()))["series"]
    space, owner = _voxels(series, attrs)
    sheets = sheets_of(series, attrs) if "vertex" in series.coords else []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"nilearn|glarp_dask\.report")  # of empty maps, and the like
        under = space and backdrop(space, owner >= 0, attrs, anatomy)
        parts = max(bool(sheets) + bool(under), 1)
        columns = 1 if parts == 2 else 3 if space and 1 in space.shape else 2
        figure, cells = _cells(len(maps), columns)
        for (title, array), (left, bottom, width, height) in zip(maps.items(), cells, strict=True):
            values = np.nan_to_num(array.values, posinf=0, neginf=0)
            reach = float(np.abs(values).max()) or 1.0
            colours = {"cmap": _COLOURS, "vmax": reach, "threshold": _FAINTEST * reach}
            share = (width - _BAR / _WIDTH) / parts
            views = [figure.add_axes((left + part * share, bottom, share, height)) for part in range(parts)]
            if under:
                peak = draw_volume(views[-1], np.where(owner >= 0, values[owner], 0), under, colours)
            if sheets:
                draw_surface(views[0], values, sheets, colours)
            if "z" in series.coords and (not under or under.oriented):  # of a vertex, or a region's centre
                peak = describe_peak(np.array([series[name][np.abs(values).argmax()] for name in "xyz"]))
            figure.text(left, bottom + 1.03 * height, f"{short(title)}: {peak}", size=9, parse_math=False)
            bar = figure.add_axes(
                (left + parts * share + 0.006, bottom + 0.08 * height, 0.009, 0.84 * height)
            )
            figure.colorbar(ScalarMappable(CenteredNorm(0, reach), _COLOURS), bar).ax.tick_params(labelsize=7)
            bar.axhspan(-_FAINTEST * reach, _FAINTEST * reach, color="0.6")
    if under:
        sides = "L is the subject's left." if under.oriented else _NO_SIDES
        figure.text(
            0.005,
            0.1 / figure.get_figheight(),
            f"Beneath: {under.words}. {sides}",
            size=8,
            color="0.3",
            parse_math=False,
            wrap=True,
        )
    return figure


def _voxels(series: xr.DataArray, attrs: Mapping[Any, Any]) -> tuple[Volume | None, Array]:
    """The volume, if any series lies in one, and for each (i, j, k) the position of its series, or -1."""
    if "vertex" not in series.coords:
        space, owner = image_layout(series, attrs)
        assert isinstance(space, Volume)
        return space, owner.reshape(space.shape)
    if not len(inside := np.flatnonzero(series["vertex"].values < 0)):
        return None, inside
    volume = Volume.of_record(attrs["geometry"]["volume"])
    owner = np.full(volume.size, -1)
    owner[volume.locate(series[inside])] = inside
    return volume, owner.reshape(volume.shape)


def _cells(count: int, columns: int) -> tuple[Figure, list[tuple[float, float, float, float]]]:
    """A figure, and the left, bottom, width and height of each map. nilearn places its axes by hand."""
    rows = -(-count // columns)
    tall = rows * _ROW + _FOOT
    places = (divmod(number, columns) for number in range(count))
    return Figure(figsize=(_WIDTH, tall)), [
        (0.005 + column / columns, 1 - (row + 1) * _ROW / tall, 1 / columns, (_ROW - _TITLE) / tall)
        for row, column in places
    ]
