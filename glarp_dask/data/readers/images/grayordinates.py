"""The spaces of CIFTI files: vertices and voxels of named structures, and parcels of these."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.cifti_header import CiftiImage, integers
from glarp_dask.data.readers.images.loading import decoding, load_image, side_of, values_and_vertices
from glarp_dask.data.readers.images.nifti import Volume, scaled_affine
from glarp_dask.data.readers.images.space import Space, pack_integers, unpack_integers

_PREFIX = "CIFTI_STRUCTURE_"
_SAME_SPACE = "Nothing is resampled for you. Bring both into one space first, for example with wb_command."

Stretch = tuple[str, Array]
"""A structure's name and its indices: vertex numbers on a surface, else C-order voxel numbers."""


class Grayordinates(Space):
    noun = "grayordinates"
    kind = "grayordinates"
    lists_vertices = False
    """Whether the file only lists its vertices, so that the mesh may have more than `n_vertices`."""

    def __init__(self, stretches: list[Stretch], n_vertices: dict[str, int], volume: Volume | None) -> None:
        self.stretches, self.n_vertices, self.volume = stretches, n_vertices, volume
        self.size = sum(len(indices) for _, indices in stretches)

    @classmethod
    def of_xml(cls, axis: Element) -> Self:
        volume, stretches, n_vertices = _volume(axis), [], {}
        for model in sorted(axis.iter("BrainModel"), key=lambda model: int(model.attrib["IndexOffset"])):
            if model.attrib["ModelType"].endswith("SURFACE"):
                n_vertices[_structure(model)] = int(model.attrib["SurfaceNumberOfVertices"])
                listed = model.findtext("VertexIndices")
                indices = np.arange(int(model.attrib["IndexCount"])) if listed is None else integers(listed)
            else:
                indices = _voxel_numbers(model, volume)
            stretches.append((_structure(model), indices))
        return cls(stretches, n_vertices, volume)

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> Self:
        indices = np.split(unpack_integers(record["indices"]), np.cumsum(record["counts"])[:-1])
        volume = Volume.of_record(record["volume"]) if record["volume"] else None
        space = cls(list(zip(record["structures"], indices, strict=True)), record["n_vertices"], volume)
        space.lists_vertices = record.get("lists_vertices", False)
        return space

    def record(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "structures": [name for name, _ in self.stretches],
            "counts": [len(indices) for _, indices in self.stretches],
            "indices": pack_integers(self._indices()),
            "n_vertices": self.n_vertices,
            "volume": self.volume and self.volume.record(),
        } | ({"lists_vertices": True} if self.lists_vertices else {})

    def _indices(self) -> Array:
        return np.concatenate([indices for _, indices in self.stretches])

    def _spread(self, by_stretch: list[Any], dtype: Any) -> Array:
        return np.repeat(np.array(by_stretch, dtype), [len(indices) for _, indices in self.stretches])

    def coords(self, where: Array) -> dict[str, Array]:
        """`structure` and `vertex`, with `i`, `j` and `k` if there are voxels; -1 where they do not apply."""
        names = [name for name, _ in self.stretches]
        on_surface = self._spread([name in self.n_vertices for name in names], bool)[where]
        indices = self._indices()[where]
        coords = {"series": where, "structure": self._spread(names, object)[where]}
        coords["vertex"] = np.where(on_surface, indices, -1).astype(np.int32)
        if self.volume:
            voxels = self.volume.coords(np.where(on_surface, 0, indices))
            coords |= {name: np.where(on_surface, -1, voxels[name]) for name in "ijk"}
        return coords

    def locate(self, series: xr.DataArray) -> Array:
        return series.values.astype(np.int64)

    def _require_comparable(self, other: "Grayordinates", ours: object, theirs: object) -> None:
        for name in self.n_vertices.keys() & other.n_vertices.keys():
            smaller = self if self.n_vertices[name] < other.n_vertices[name] else other
            if self.n_vertices[name] != other.n_vertices[name] and not smaller.lists_vertices:
                raise InputError(
                    f"{name} has {self.n_vertices[name]:,} vertices in {ours}, but "
                    f"{other.n_vertices[name]:,} in {theirs}. {_SAME_SPACE}"
                )
        if self.volume and other.volume:
            self.volume.require_same(other.volume, ours, theirs)

    def require_same(self, other: "Grayordinates", ours: object, theirs: object) -> None:
        self._require_comparable(other, ours, theirs)
        if not np.array_equal(self._keys(self), other._keys(self)):
            both = (
                f"{name} has {space.size:,} in {name_some(dict(space.stretches), 3)}"
                for name, space in ((ours, self), (theirs, other))
            )
            raise InputError(f"The files cover different {self.noun}: {', and '.join(both)}. {_SAME_SPACE}")

    def _keys(self, reference: "Grayordinates") -> Array:
        """A number for each location, the same for the same place in any space comparable to `reference`."""
        surfaces = {name: number for number, name in enumerate(reference.n_vertices, 2)}
        groups = [surfaces.get(name, 1) if name in self.n_vertices else 0 for name, _ in self.stretches]
        return (self._spread(groups, np.int64) << 40) + self._indices()

    def read_maps(self, path: Path, ours: object) -> tuple[Array, dict[int, str]]:
        """The map may cover other locations than the scan: atlases often leave out the voxels."""
        import nibabel

        image = load_image(path)
        with decoding(path):
            if isinstance(image, nibabel.GiftiImage):
                arrays, listed = values_and_vertices(path, image)
                values, names = (
                    np.array([array.ravel() for array in arrays], np.float32, ndmin=2),
                    image.labeltable,
                )
                side = side_of(path, image) or self._only_surface(path)
                vertices = np.arange(values.shape[1]) if listed is None else listed
                other = Grayordinates([(side, vertices)], {side: int(vertices.max()) + 1}, None)
                other.lists_vertices = listed is not None
                names = {label.key: getattr(label, "label", None) or "" for label in names.labels}
            elif isinstance(space := cifti_space(image), Grayordinates):
                other, (values, names) = space, _cifti_maps(image)
            else:
                raise InputError(f"{path} is no dense CIFTI or GIFTI map, as is needed for {ours}.")
        self._require_comparable(other, ours, path)
        keys, first = np.unique(other._keys(self), return_index=True)
        found = pd.Index(keys).get_indexer(self._keys(self))
        return np.where(found >= 0, values[:, first[found]], 0), names

    def _only_surface(self, path: Path) -> str:
        if len(self.n_vertices) != 1:
            raise InputError(f"Cannot tell which hemisphere {path} is for. Put hemi-L or hemi-R in its name.")
        return next(iter(self.n_vertices))

    def _voxels(self, indices: Array) -> Array:
        return np.column_stack(np.unravel_index(indices, self.volume.shape if self.volume else (1, 1, 1)))

    def _axis_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"nvertices": {_PREFIX + name: n for name, n in self.n_vertices.items()}}
        return options | (
            {"affine": self.volume.affine, "volume_shape": self.volume.shape} if self.volume else {}
        )

    def write_maps(self, maps: Iterable[Array], names: Sequence[str], stem: Path) -> None:
        from nibabel.cifti2 import BrainModelAxis

        coords = self.coords(np.arange(self.size))
        voxels = np.column_stack([coords[name] for name in "ijk"]) if self.volume else None
        structures = self._spread([_PREFIX + name for name, _ in self.stretches], str)
        axis = BrainModelAxis(structures, voxels, coords["vertex"], **self._axis_options())
        _write_cifti(maps, names, axis, f"{stem}.dscalar.nii", "ConnDenseScalar")


class Parcels(Space):
    """Named parcels. `parcel_of` says to which of them each stretch of `members` belongs."""

    noun = "parcels"

    def __init__(self, names: list[str], members: Grayordinates, parcel_of: list[int]) -> None:
        self.names, self.members, self.parcel_of, self.size = names, members, parcel_of, len(names)

    @classmethod
    def of_xml(cls, axis: Element) -> Self:
        volume, names, stretches, parcel_of = _volume(axis), [], [], []
        for number, parcel in enumerate(axis.iter("Parcel")):
            own = [(_structure(part), integers(part.text)) for part in parcel.iter("Vertices")]
            own.append(("VOXELS", _voxel_numbers(parcel, volume)))
            names.append(parcel.attrib["Name"])
            stretches += own
            parcel_of += [number] * len(own)
        n_vertices = {
            _structure(part): int(part.attrib["SurfaceNumberOfVertices"]) for part in axis.iter("Surface")
        }
        return cls(names, Grayordinates(stretches, n_vertices, volume), parcel_of)

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> Self:
        members = Grayordinates.of_record(record["members"])
        return cls(record["names"], members, unpack_integers(record["parcel_of"]).tolist())

    def record(self) -> dict[str, Any]:
        members, parcel_of = self.members.record(), pack_integers(np.array(self.parcel_of))
        return {"kind": "parcels", "names": self.names, "members": members, "parcel_of": parcel_of}

    def coords(self, where: Array) -> dict[str, Array]:
        names = pd.Series(self.names, dtype=object)
        labels = names.where(~names.duplicated(keep=False), names + [f" ({n + 1})" for n in names.index])
        return {"series": labels.to_numpy(object)[where], "parcel": where}

    def locate(self, series: xr.DataArray) -> Array:
        return series["parcel"].values

    def require_same(self, other: "Parcels", ours: object, theirs: object) -> None:
        if self.names != other.names:
            raise InputError(
                f"{ours} has the parcels {name_some(self.names, 3)}, but {theirs} has "
                f"{name_some(other.names, 3)}. They should have the same ones in the same order."
            )

    def read_maps(self, path: Path, ours: object) -> tuple[Array, dict[int, str]]:
        image = load_image(path)
        with decoding(path):
            if not (isinstance(other := cifti_space(image), Parcels)):
                raise InputError(
                    f"{path} is no parcellated CIFTI map (.pscalar.nii), as is needed for {ours}."
                )
            self.require_same(other, ours, path)
            return _cifti_maps(image)

    def write_maps(self, maps: Iterable[Array], names: Sequence[str], stem: Path) -> None:
        from nibabel.cifti2 import ParcelsAxis

        voxels = np.empty(self.size, object)
        vertices: list[dict[str, Array]] = [{} for _ in self.names]
        for parcel, (name, indices) in zip(self.parcel_of, self.members.stretches, strict=True):
            if name == "VOXELS":
                voxels[parcel] = self.members._voxels(indices)
            else:
                vertices[parcel][_PREFIX + name] = indices
        axis = ParcelsAxis(self.names, list(voxels), vertices, **self.members._axis_options())
        _write_cifti(maps, names, axis, f"{stem}.pscalar.nii", "ConnParcelScalr")


def cifti_space(image: Any) -> Grayordinates | Parcels | None:
    """The space along the second axis of a CIFTI image, if it is one and that is a brain axis."""
    kind = image.kind(1) if isinstance(image, CiftiImage) else None
    if kind not in ("BRAIN_MODELS", "PARCELS"):
        return None
    space = Parcels.of_xml(image.axes[1]) if kind == "PARCELS" else Grayordinates.of_xml(image.axes[1])
    if space.size != image.shape[1]:
        raise ValueError(f"its header lists {space.size:,} of {image.shape[1]:,} {space.noun}")
    return space


def _structure(element: Element) -> str:
    return element.attrib["BrainStructure"].removeprefix(_PREFIX)


def _volume(axis: Element) -> Volume | None:
    if (box := axis.find("Volume")) is None:
        return None
    matrix = box.find("TransformationMatrixVoxelIndicesIJKtoXYZ")
    if matrix is None:
        raise ValueError("its volume has no affine")
    millimetres = 10.0 ** (int(matrix.get("MeterExponent", -3)) + 3)
    affine = scaled_affine(np.array((matrix.text or "").split(), float).reshape(4, 4), millimetres)
    return Volume([int(size) for size in box.attrib["VolumeDimensions"].split(",")], affine)


def _voxel_numbers(element: Element, volume: Volume | None) -> Array:
    indices = integers(element.findtext("VoxelIndicesIJK")).reshape(-1, 3)
    return np.asarray(np.ravel_multi_index(tuple(indices.T), volume.shape if volume else (1, 1, 1)))


def _cifti_maps(image: CiftiImage) -> tuple[Array, dict[int, str]]:
    return np.asarray(image.dataobj, np.float32), image.label_names()


def _write_cifti(maps: Iterable[Array], names: Sequence[str], axis: Any, path: str, intent: str) -> None:
    from nibabel.cifti2 import Cifti2Image, ScalarAxis

    image = Cifti2Image(np.stack(list(maps)), header=(ScalarAxis(list(names)), axis))
    image.nifti_header.set_intent(intent, name=intent)
    image.to_filename(path)
