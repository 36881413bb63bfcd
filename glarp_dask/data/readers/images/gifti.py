"""GIFTI series: a file for each hemisphere, with an array for each frame."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.grayordinates import Grayordinates
from glarp_dask.data.readers.images.loading import (
    GIFTI_NAMES,
    LEFT,
    RIGHT,
    STRUCTURE_KEY,
    UNKNOWN,
    load_image,
    side_of,
    values_and_vertices,
)
from glarp_dask.data.readers.images.space import ImageScan, Piece, pack_integers, unpack_integers

_BATCH_FRAMES = 64
_SMALL_CELLS = 2_000_000
# The vertices of a hemisphere of fsaverage and its coarser versions, and of the meshes of the HCP.
_USUAL_MESHES = (642, 2562, 10_242, 40_962, 163_842, 4002, 7842, 32_492, 59_292)


class Surface(Grayordinates):
    """The vertices of one or two hemispheres: all of them, or those that the files list."""

    noun = "vertices"
    kind = "surface"

    def write_maps(self, maps: Iterable[Array], names: Sequence[str], stem: Path) -> None:
        from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

        ends = np.cumsum([len(vertices) for _, vertices in self.stretches])
        sides = np.split(np.stack(list(maps)), ends[:-1], axis=1)
        for (side, vertices), values in zip(self.stretches, sides, strict=True):
            arrays = [
                GiftiDataArray(row, meta={"Name": name}) for name, row in zip(names, values, strict=True)
            ]
            if self.lists_vertices:
                arrays.insert(0, GiftiDataArray(vertices.astype(np.int32), "NIFTI_INTENT_NODE_INDEX"))
            meta = GiftiMetaData({STRUCTURE_KEY: GIFTI_NAMES[side]} if side in GIFTI_NAMES else {})
            letter = {LEFT: ".L", RIGHT: ".R"}.get(side, "")
            GiftiImage(meta=meta, darrays=arrays).to_filename(f"{stem}{letter}.func.gii")


class Hemisphere:
    """One file. Opening it decodes all its values, which are kept only if they and the files are few."""

    def __init__(self, path: Path, image: Any, keep: bool, meshes: Collection[int] = ()) -> None:
        """`meshes` are the numbers of vertices of the meshes that were given."""
        if image.get_arrays_from_intent("pointset"):
            raise InputError(f"{path} is a mesh, not a time series. Give it as 'surface', beside the series.")
        arrays, listed = values_and_vertices(path, image)
        self.path, self.side = path, side_of(path, image)
        self._rows_are_frames = _rows_are_frames(path, arrays, meshes if listed is None else [len(listed)])
        frames = self._frames(arrays, listed)
        self.n_frames, self.n_vertices = len(frames), len(frames[0])
        self.listed = None if listed is None else pack_integers(np.sort(listed))
        self._kept = frames if keep and self.n_frames * self.n_vertices <= _SMALL_CELLS else None
        try:
            steps = (part.meta.get("TimeStep") for part in (*image.darrays[:2], image))
            step = float(next(filter(None, steps), 0))
        except ValueError:
            step = 0
        # FreeSurfer writes milliseconds where Workbench writes seconds.
        self.tr = None if not 0 < step < np.inf else step / 1000 if step >= 100 else step

    def frames(self) -> list[Array]:
        return self._kept or self._frames(*values_and_vertices(self.path, load_image(self.path)))

    def _frames(self, arrays: list[Array], listed: Array | None) -> list[Array]:
        """Each with its vertices in increasing order."""
        if len(arrays) == 1 and arrays[0].ndim == 2:
            arrays = list(arrays[0] if self._rows_are_frames else arrays[0].T)
        if len({array.size for array in arrays}) != 1 or arrays[0].size != len(arrays[0]):
            raise InputError(
                f"{self.path} should hold an array for each frame, all with one value for each vertex."
            )
        order = slice(None) if listed is None else np.argsort(listed)
        return [array.ravel()[order] for array in arrays]


def _rows_are_frames(path: Path, arrays: list[Array], n_vertices: Collection[int]) -> bool:
    """GIFTI has a row for each vertex, but some programs store a whole series the other way round."""
    if len(arrays) != 1 or arrays[0].ndim != 2:
        return False
    n_rows, n_columns = arrays[0].shape
    if n_vertices:
        return n_columns in n_vertices and n_rows not in n_vertices
    if n_rows < n_columns and n_columns in _USUAL_MESHES:
        return True
    if n_rows < n_columns and n_rows not in _USUAL_MESHES:
        warn(
            f"{path.name} holds one array, which was read as {n_rows:,} vertices × {n_columns:,} frames. "
            "If it is the other way round, give its mesh as 'surface', which decides."
        )
    return False


@lru_cache(1)
def _surface(sides: tuple[tuple[str, int, str | None], ...]) -> Surface:
    """From each side's name, number of values and packed list of vertices. The runs of a cohort share one."""
    stretches = [(side, unpack_integers(listed) if listed else np.arange(n)) for side, n, listed in sides]
    surface = Surface(stretches, {side: int(vertices[-1]) + 1 for side, vertices in stretches}, None)
    surface.lists_vertices = any(listed for *_, listed in sides)
    return surface


class GiftiScan(ImageScan):
    def __init__(self, parts: dict[str, Hemisphere]) -> None:
        self._parts = list(parts.values())
        self.paths = [part.path for part in self._parts]
        self.n_frames, self.tr = self._parts[0].n_frames, self._parts[0].tr
        if any(part.n_frames != self.n_frames for part in self._parts):
            counts = ", but ".join(f"{part.path} has {part.n_frames:,} frames" for part in self._parts)
            raise InputError(f"The hemispheres of a run should be equally long: {counts}.")
        self.space = _surface(tuple((side, part.n_vertices, part.listed) for side, part in parts.items()))

    def for_task(self) -> ImageScan:
        return self._without_space()

    def pieces(self, where: Array) -> Iterator[Piece]:
        first = 0
        for part in self._parts:
            columns = slice(*np.searchsorted(where, [first, first + part.n_vertices]).tolist())
            frames, vertices = part.frames(), where[columns] - first
            for start in range(0, self.n_frames, _BATCH_FRAMES):
                batch = np.array(
                    [frame[vertices] for frame in frames[start : start + _BATCH_FRAMES]], np.float32
                )
                yield slice(start, start + len(batch)), columns, batch
            first += part.n_vertices


def pair_hemispheres(files: list[Hemisphere], side_by_side: bool) -> list[ImageScan]:
    """The runs: the first left file with the first right one, and so on."""
    left, right = ([file for file in files if file.side == side] for side in (LEFT, RIGHT))
    if side_by_side and len(files) == 2 and not (left or right):
        left, right = files[:1], files[1:]
    if not (left and right) and not (side_by_side and len(files) > 1):
        side = LEFT if left else RIGHT if right else UNKNOWN
        return [GiftiScan({side: file}) for file in files]
    if not len(left) == len(right) == len(files) / 2:
        raise InputError(
            f"Of {name_some(file.path.name for file in files)}, {len(left)} are left hemispheres and "
            f"{len(right)} are right ones. Give both for every run, with hemi-L and hemi-R in their names."
        )
    return [GiftiScan({LEFT: one, RIGHT: other}) for one, other in zip(left, right, strict=True)]
