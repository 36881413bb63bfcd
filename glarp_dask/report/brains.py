"""Maps over a brain: slices of a volume, or views of a surface."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.geometry import geometry_kind, image_layout, on_volume
from glarp_dask.data.readers.images.nifti import Volume
from glarp_dask.report.charts import entitle, panels

_OUTSIDE = "0.8"


def has_brain(series: xr.DataArray, attrs: Mapping[Any, Any]) -> bool:
    """Whether the series lie in a volume, or on a surface whose mesh was given."""
    if geometry_kind(attrs) == "regions":
        return isinstance(image_layout(series, attrs)[0], Volume)
    return geometry_kind(attrs) == "volume" or {"vertex", "z"} <= set(series.coords)


def brain_figure(maps: Mapping[str, xr.DataArray], attrs: Mapping[Any, Any]) -> Figure:
    """Three views of each (series) map: through its peak, or of the surface from the sides and above."""
    figure, every = panels(3 * len(maps), columns=6, height=1.9)
    for number, (title, values) in enumerate(maps.items()):
        views, reach = every[3 * number : 3 * number + 3], float(np.nanmax(np.abs(values))) or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        if "vertex" in values.coords:
            _surface(views, values, colours)
        else:
            _slices(views, on_volume(values, attrs), colours)
        entitle(views[0], title)
        for axes in views:
            axes.set(xticks=[], yticks=[], facecolor=_OUTSIDE)
            axes.spines[:].set_visible(False)
    return figure


def _slices(views: list[Axes], volume: xr.DataArray, colours: dict[str, Any]) -> None:
    """Axial, coronal and sagittal, with the subject's left on the left."""
    from nibabel.orientations import apply_orientation, io_orientation

    affine = np.array(volume.attrs["affine"])
    turn = io_orientation(affine)
    values: Array = apply_orientation(volume.values, turn)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(turn[:, 0])]
    peak = np.unravel_index(np.nan_to_num(np.abs(values)).argmax(), values.shape)
    for axes, axis in zip(views, (2, 1, 0), strict=True):
        across, up = np.delete(sizes, axis)
        cut = values.take(peak[axis], axis)
        axes.imshow(cut.T, origin="lower", aspect=up / across, interpolation="nearest", **colours)
        axes.set_visible(min(cut.shape) > 1 or axis == 2)


def _surface(views: list[Axes], values: xr.DataArray, colours: dict[str, Any]) -> None:
    """Vertices as dots, the nearest drawn last: from the left, from above and from the right."""
    x, y, z = (values[name].values for name in "xyz")
    for axes, (across, up, nearness) in zip(views, ((-y, z, -x), (x, y, z), (y, z, x)), strict=True):
        order = np.argsort(nearness)
        area = np.clip(50_000 / len(order), 1, 60)
        axes.scatter(across[order], up[order], s=area, c=values.values[order], linewidths=0, **colours)
        axes.set_aspect("equal")
