"""CIFTI series. Each location's series is contiguous on disk, so workers read blocks from the file."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import tostring

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.grayordinates import cifti_space
from glarp_dask.data.readers.images.loading import Version, decoding
from glarp_dask.data.readers.images.space import ImageScan, Piece, as_float32
from glarp_dask.engine.blocks import series_slices

_WINDOW_CELLS = 250_000


_last_space: dict[tuple[bytes, tuple[int, ...]], Any] = {}


def _space_of(image: Any) -> Any:
    """The runs of a cohort repeat one list of grayordinates, which takes long to decode."""
    key = hashlib.sha256(tostring(image.axes[1])).digest(), image.shape[1:]
    if (space := _last_space.get(key)) is None:
        space = cifti_space(image)
        _last_space.clear()
        _last_space[key] = space
    return space


class CiftiScan(ImageScan):
    def __init__(self, path: Path, image: Any) -> None:
        with decoding(path):
            if (space := _space_of(image)) is None or image.kind(0) != "SERIES":
                raise InputError(
                    f"{path} is a CIFTI file, but no time series. Give a .dtseries.nii or .ptseries.nii file."
                )
            self.tr = image.seconds_per_row()
        self.paths, self.space, self.n_frames = [path], space, image.shape[0]
        self.file = CiftiFile(path, image.dataobj)

    def pieces(self, where: Array) -> Iterator[Piece]:
        for columns in series_slices((self.n_frames, len(where))):
            yield slice(0, self.n_frames), columns, read_runs([self.file], where[columns], [None])

    def empty(self, n_locations: int) -> Array:
        return np.empty((self.n_frames, n_locations), np.float32, order="F")

    def read_into(self, out: Array, where: Array) -> None:
        self.file.read_into(out, where)

    def for_task(self) -> ImageScan:
        return self._without_space()


class CiftiFile:
    """All that a worker must know to read from a file, without parsing its header again."""

    def __init__(self, path: Path, stored: Any) -> None:
        self.path = path.absolute()
        self.n_frames, self.dtype, self.offset = stored.shape[0], stored.dtype, stored.offset
        self.scaling = float(stored.slope), float(stored.inter)
        self.version = Version.of(path)

    def read_into(self, out: Array, where: Array) -> None:
        """Fill (frame, location) `out` from the increasing locations `where`, in cache-sized windows."""
        self.version.require_same()
        width = max(1, _WINDOW_CELLS // self.n_frames)
        buffer = np.empty((width, self.n_frames), self.dtype)
        with decoding(self.path), self.path.open("rb") as file:
            start = 0
            while start < len(where):
                stop = int(np.searchsorted(where, where[start] + width))
                wanted = where[start:stop] - where[start]
                window = buffer[: wanted[-1] + 1]
                file.seek(self.offset + int(where[start]) * buffer[0].nbytes)
                if file.readinto(window.view(np.uint8).data) != window.nbytes:
                    raise EOFError("it ends early")
                out[:, start:stop] = as_float32(
                    window if len(wanted) == len(window) else window[wanted], *self.scaling
                ).T
                start = stop
        self.version.require_same()


def read_runs(files: list[CiftiFile], where: Array, absent: list[Array | None]) -> Array:
    """(time, location) of the runs end to end. `absent` marks for each run the locations that it lacks."""
    values = np.empty((sum(file.n_frames for file in files), len(where)), np.float32)
    start = 0
    for file, lacking in zip(files, absent, strict=True):
        run = values[start : start + file.n_frames]
        file.read_into(run, where)
        if lacking is not None:
            run[:, lacking] = np.nan
        start += file.n_frames
    return values
