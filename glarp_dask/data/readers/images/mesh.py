"""Meshes, which give the vertices of a scan their positions and neighbours."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.opening import damage_named
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.loading import UNKNOWN, load_image, side_of
from glarp_dask.data.readers.images.nifti import Volume
from glarp_dask.data.readers.inputs import require_content
from glarp_dask.data.readers.lattice import lattice_pairs


def with_mesh(data: xr.DataArray, paths: Sequence[Path]) -> xr.DataArray:
    """Add the series coordinates `x`, `y`, `z` (mm) and `neighbours`.

    A vertex's `neighbours` are the higher-numbered vertices that it shares an edge with, as text.
    """
    geometry = data.attrs.get("geometry") or {}
    if "vertex" not in data.coords or "n_vertices" not in geometry:
        raise InputError("'surface' is for the vertices of dense CIFTI and GIFTI series. Leave it out.")
    structure, vertex = data["structure"].values, data["vertex"].values
    places = np.zeros((len(vertex), 3), np.float32)
    neighbours = np.full(len(vertex), "", object)
    for side, (points, faces) in _meshes(paths, geometry).items():
        own = structure == side
        places[own], neighbours[own] = points[vertex[own]], _neighbour_lists(faces, len(points))[vertex[own]]
    if geometry["volume"]:
        voxels = np.column_stack([data[name].values[vertex < 0] for name in "ijk"])
        places[vertex < 0] = Volume.of_record(geometry["volume"]).millimetres(voxels)
    coords = dict(zip("xyz", places.T, strict=True)) | {"neighbours": neighbours}
    return data.assign_coords({name: ("series", values) for name, values in coords.items()})


def _meshes(paths: Sequence[Path], geometry: Mapping[str, Any]) -> dict[str, tuple[Array, Array]]:
    n_vertices = geometry["n_vertices"]
    wanted = f"Give 'surface' a mesh for each of {name_some(n_vertices)}."
    if len(paths) != len(n_vertices):
        raise InputError(f"There are {len(paths)} meshes for {len(n_vertices)} surfaces. {wanted}")
    meshes = {}
    for path, in_order in zip(paths, n_vertices, strict=True):
        side, points, faces = _read_mesh(path)
        side = in_order if side is None or in_order == UNKNOWN else side
        if side not in n_vertices or side in meshes:
            raise InputError(f"{path} is a mesh of {side}. {wanted}")
        if len(points) < n_vertices[side] or (
            len(points) > n_vertices[side] and not geometry.get("lists_vertices")
        ):
            raise InputError(
                f"{path} has {len(points):,} vertices, but {side} has {n_vertices[side]:,} in the data. Give "
                "the mesh that the data were sampled on."
            )
        meshes[side] = points, faces
    return meshes


def mesh_sizes(paths: Sequence[Path]) -> set[int]:
    """The numbers of vertices that the meshes have."""
    return {len(_read_mesh(path)[1]) for path in paths}


def _read_mesh(path: Path) -> tuple[str | None, Array, Array]:
    from nibabel.freesurfer import read_geometry

    require_content(path)
    image = load_image(path) if ".gii" in path.suffixes else None
    with damage_named(path, "a GIFTI or FreeSurfer mesh"):
        if image is None:
            points, faces = read_geometry(path)[:2]
        else:
            points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
            if not (points and faces):
                raise InputError(
                    f"{path} has no points and triangles. Give a mesh, such as a .surf.gii file."
                )
            points, faces = points[0].data, faces[0].data
        if faces.min() < 0 or faces.max() >= len(points):
            raise ValueError("its triangles name vertices that it lacks")
    return side_of(path, image), points, faces


def _neighbour_lists(faces: Array, n_vertices: int) -> Array:
    edges = np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
    lower, higher = np.divmod(np.unique(edges[:, 0] * n_vertices + edges[:, 1]), n_vertices)
    words, ends = list(map(str, higher.tolist())), np.searchsorted(lower, np.arange(n_vertices + 1)).tolist()
    return np.array([" ".join(words[ends[n] : ends[n + 1]]) for n in range(n_vertices)], object)


def mesh_pairs(series: xr.DataArray) -> Array:
    """(n_pairs, 2) positions of vertices that share an edge, and of adjacent voxels of one structure."""
    structure, vertex = pd.factorize(series["structure"].values)[0].astype(np.int64), series["vertex"].values
    on_surface, in_volume = np.flatnonzero(vertex >= 0), np.flatnonzero(vertex < 0)
    pairs = [np.empty((0, 2), np.int64)]
    if len(on_surface):
        if "neighbours" not in series.coords:
            raise InputError(
                "A surface file does not say which vertices are neighbours. Give the mesh of each hemisphere "
                "as 'surface' (--surface left.surf.gii,right.surf.gii)."
            )
        lists = [text.split() for text in series["neighbours"].values[on_surface].tolist()]
        first = np.repeat(on_surface, [len(words) for words in lists])
        others = np.array([int(word) for words in lists for word in words], np.int64)
        keys = pd.Index((structure[on_surface] << 32) + vertex[on_surface])
        found = keys.get_indexer((structure[first] << 32) + others)
        pairs.append(np.column_stack([first, on_surface[found]])[found >= 0])
    if len(in_volume):
        # Two steps apart, structures are never neighbours.
        indices = np.column_stack([2 * structure, *(series[name].values for name in "ijk")])
        pairs.append(in_volume[lattice_pairs(indices[in_volume])])
    return np.concatenate(pairs)
