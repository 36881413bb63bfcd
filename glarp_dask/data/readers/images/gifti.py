"""GIFTI series: a file for each hemisphere, with an array for each frame."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError, name_some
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
)
from glarp_dask.data.readers.images.space import ImageScan, Piece

_BATCH_FRAMES = 64
_SMALL_CELLS = 2_000_000


class Surface(Grayordinates):
    """Every vertex of one or two hemispheres."""

    noun = "vertices"
    kind = "surface"

    def write_maps(self, maps: Iterable[Array], names: Sequence[str], stem: Path) -> None:
        from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

        ends = np.cumsum([len(vertices) for _, vertices in self.stretches])
        sides = np.split(np.stack(list(maps)), ends[:-1], axis=1)
        for (side, _), values in zip(self.stretches, sides, strict=True):
            arrays = [
                GiftiDataArray(row, meta={"Name": name}) for name, row in zip(names, values, strict=True)
            ]
            meta = GiftiMetaData({STRUCTURE_KEY: GIFTI_NAMES[side]} if side in GIFTI_NAMES else {})
            letter = {LEFT: ".L", RIGHT: ".R"}.get(side, "")
            GiftiImage(meta=meta, darrays=arrays).to_filename(f"{stem}{letter}.func.gii")


class Hemisphere:
    """One file. Opening it decodes all its values, which are kept only if they and the files are few."""

    def __init__(self, path: Path, image: Any, keep: bool) -> None:
        frames = _frames(path, image)
        self.path, self.side = path, side_of(path, image)
        self.n_frames, self.n_vertices = len(frames), len(frames[0])
        self._kept = frames if keep and self.n_frames * self.n_vertices <= _SMALL_CELLS else None
        try:
            step = float(image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
        except ValueError:
            step = 0
        # FreeSurfer writes milliseconds where Workbench writes seconds.
        self.tr = None if not 0 < step < np.inf else step / 1000 if step >= 100 else step

    def frames(self) -> list[Array]:
        return self._kept or _frames(self.path, load_image(self.path))


def _frames(path: Path, image: Any) -> list[Array]:
    if image.get_arrays_from_intent("pointset"):
        raise InputError(f"{path} is a mesh, not a time series. Give it as 'surface', beside the series.")
    arrays = [array.data for array in image.darrays if array.data is not None]
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return list(arrays[0].T)
    if len({array.size for array in arrays}) != 1 or arrays[0].size != len(arrays[0]):
        raise InputError(f"{path} should hold an array for each frame, all with one value for each vertex.")
    return [array.ravel() for array in arrays]


@lru_cache(1)
def _surface(n_vertices: tuple[tuple[str, int], ...]) -> Surface:
    """The runs of a cohort share one."""
    return Surface([(side, np.arange(n)) for side, n in n_vertices], dict(n_vertices), None)


class GiftiScan(ImageScan):
    def __init__(self, parts: dict[str, Hemisphere]) -> None:
        self._parts = list(parts.values())
        self.paths = [part.path for part in self._parts]
        self.n_frames, self.tr = self._parts[0].n_frames, self._parts[0].tr
        if any(part.n_frames != self.n_frames for part in self._parts):
            counts = ", but ".join(f"{part.path} has {part.n_frames:,} frames" for part in self._parts)
            raise InputError(f"The hemispheres of a run should be equally long: {counts}.")
        self.space = _surface(tuple((side, part.n_vertices) for side, part in parts.items()))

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
