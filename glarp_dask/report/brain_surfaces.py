"""Views of a map on the cortex, on the mesh that the series' coordinates describe."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import sparse
from scipy.sparse import csgraph

from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.loading import LEFT, RIGHT
from glarp_dask.data.readers.images.mesh import mesh_pairs

_MOST_VERTICES = 2000  # of a hemisphere; matplotlib draws each triangle by itself
_MARGIN = 0.08  # the share of a view that 3-D axes leave empty on each side
# Each view is nilearn's lateral view of the hemisphere that it names, which is from that side.
_VIEWS = {
    LEFT: (("L, lateral", "left"), ("L, medial", "right")),
    RIGHT: (("R, medial", "left"), ("R, lateral", "right")),
}
_VIEWS_OF_UNKNOWN_SIDE = (("from −x", "left"), ("from +x", "right"))


class Sheet(NamedTuple):
    """One hemisphere, coarse enough to be drawn quickly."""

    views: tuple[tuple[str, str], ...]
    points: Array
    faces: Array
    means: sparse.csr_array
    """(point, series): the mean of the vertices that each point stands for."""


def sheets_of(series: xr.DataArray, attrs: Mapping[Any, Any]) -> list[Sheet]:
    pairs, structure = mesh_pairs(series), series["structure"].values
    linked = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (series.size, series.size))
    places = np.column_stack([series[name].values for name in "xyz"]).astype(float)
    sheets = []
    for side, n_vertices in attrs["geometry"]["n_vertices"].items():
        own = np.flatnonzero((structure == side) & (series["vertex"].values >= 0))
        links = linked[own][:, own]
        if not len(faces := _triangles(links)):
            continue
        patch = _patches(links)
        faces = np.unique(np.sort(patch[faces], axis=1), axis=0)
        faces = faces[(np.diff(faces, axis=1) > 0).all(axis=1)]
        means = sparse.csr_array(
            (1 / np.bincount(patch)[patch], (patch, own)), (patch.max() + 1, series.size)
        )
        points = means @ places
        if len(own) < n_vertices:
            points, faces = _with_holes_closed(points, faces)
            means.resize((len(points), series.size))
        sheets.append(Sheet(_VIEWS.get(side, _VIEWS_OF_UNKNOWN_SIDE), points, faces, means))
    return sheets


def draw_surface(axes: Axes, values: Array, sheets: list[Sheet], colours: Mapping[str, Any]) -> None:
    """Each sheet from both sides, in a row that takes the place of `axes`."""
    from nilearn.plotting import plot_surf

    views = [(sheet, *view) for sheet in sheets for view in sheet.views]
    left, bottom, width, height = axes.get_position().bounds
    axes.set_axis_off()
    for number, (sheet, label, side) in enumerate(views):
        share = width / len(views)
        place = (left + (number - _MARGIN) * share, bottom, (1 + 2 * _MARGIN) * share, height)
        view = axes.figure.add_axes(place, projection="3d")
        plot_surf(
            (sheet.points, sheet.faces),
            sheet.means @ np.nan_to_num(values, posinf=0, neginf=0),
            _shading(sheet),
            hemi=side,
            view="lateral",
            colorbar=False,
            alpha=1,
            vmin=-colours["vmax"],
            axes=view,
            figure=axes.figure,
            **colours,
        )
        view.patch.set_visible(False)
        axes.text((number + 0.5) / len(views), 0, label, ha="center", size=8, transform=axes.transAxes)


def _triangles(links: sparse.csr_array) -> Array:
    """(face, 3): every three vertices that are linked to one another."""
    upper = sparse.triu(links + links.T, 1, format="csr")
    first, second = upper.nonzero()
    link, third = upper[first].multiply(upper[second]).nonzero()
    return np.column_stack([first[link], second[link], third])


def _patches(links: sparse.csr_array) -> Array:
    """For each vertex, the number of its patch: those nearest along the mesh to one of a sample."""
    count = links.shape[0]
    if count <= _MOST_VERTICES:
        return np.arange(count)
    seeds = np.random.default_rng(0).choice(count, _MOST_VERTICES, replace=False)
    nearest = csgraph.dijkstra(links, False, seeds, return_predecessors=True, min_only=True)[2]
    return np.unique(np.where(nearest < 0, np.arange(count), nearest), return_inverse=True)[1]


def _with_holes_closed(points: Array, faces: Array) -> tuple[Array, Array]:
    """A fan over each hole, such as the medial wall, through which the far side's values would show."""
    edges, uses = np.unique(faces[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0, return_counts=True)
    rim = edges[uses == 1]
    if not len(rim):
        return points, faces
    joined = sparse.csr_array((np.ones(len(rim)), tuple(rim.T)), (len(points), len(points)))
    hole = np.unique(csgraph.connected_components(joined, directed=False)[1][rim[:, 0]], return_inverse=True)[
        1
    ]
    middles = np.array([points[rim[hole == number]].mean(axis=(0, 1)) for number in range(hole.max() + 1)])
    # The fan has copies of the rim's points, so that it takes none of their values.
    copies = len(points) + len(middles) + np.arange(rim.size).reshape(-1, 2)
    fans = np.column_stack([copies, len(points) + hole])
    return np.vstack([points, middles, points[rim.ravel()]]), np.vstack([faces, fans])


def _shading(sheet: Sheet) -> Array:
    """(point): darker where the surface turns away from the viewer, which shows its folds."""
    first, second, third = sheet.points[sheet.faces.T]
    normals = np.cross(second - first, third - first)
    corners, count = sheet.faces.ravel(), len(sheet.points)
    facing, area = (
        np.bincount(corners, np.repeat(each, 3), count)
        for each in (np.abs(normals[:, 0]), np.linalg.norm(normals, axis=1))
    )
    return 0.65 - 0.45 * facing / np.where(area > 0, area, 1)
