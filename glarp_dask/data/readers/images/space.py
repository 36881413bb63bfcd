"""What the three image formats have in common: a space of locations, and a scan in it."""

import base64
import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array

Piece = tuple[slice, slice, Array]
"""Rows, columns and their float32 values."""


class Space(ABC):
    """Locations numbered from 0 to `size`: voxels, vertices, grayordinates or parcels."""

    noun: str
    maps_noun = "maps"
    size: int

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The space as JSON, for `attrs["geometry"]`."""

    @abstractmethod
    def coords(self, where: Array) -> dict[str, Array]:
        """The labels and other series coordinates of some locations."""

    @abstractmethod
    def locate(self, series: xr.DataArray) -> Array:
        """The inverse of `coords`."""

    @abstractmethod
    def require_same(self, other: Any, ours: object, theirs: object) -> None:
        """Refuse a space of the same type with other locations. `ours` and `theirs` name the files."""

    @abstractmethod
    def read_maps(self, path: Path, ours: object) -> tuple[Array, dict[int, str]]:
        """The (map, size) values of a file, and the names that it gives to labels."""

    def read_map(self, path: Path, ours: object) -> tuple[Array, dict[int, str]]:
        """A mask or atlas as (size,) values, and the names that it gives to labels."""
        maps, names = self.read_maps(path, ours)
        if len(maps) != 1:
            raise InputError(
                f"{path} holds {len(maps):,} {self.maps_noun}, but a mask or atlas is a single one."
            )
        return maps[0], names

    @abstractmethod
    def write_maps(self, maps: Iterable[Array], names: Sequence[str], stem: Path) -> None:
        """Write (size,) float32 maps, one for each name, to files that begin with `stem`."""


class ImageScan(ABC):
    """One run, opened but not read."""

    paths: list[Path]
    space: Space
    n_frames: int
    tr: float | None
    """Seconds between frames, if the header says."""

    @abstractmethod
    def pieces(self, where: Array) -> Iterator[Piece]:
        """The (frame, location) values at `where`, in whatever parts are cheapest to read."""

    def empty(self, n_locations: int) -> Array:
        """Room for (frame, location) values, in the order that is cheapest to fill."""
        return np.empty((self.n_frames, n_locations), np.float32)

    def read_into(self, out: Array, where: Array) -> None:
        for rows, columns, values in self.pieces(where):
            out[rows, columns] = values

    def foreground(self, briefly: bool = False) -> Array:
        """Booleans (size,): where to look if no mask is given. `briefly` reads the least that will do."""
        return np.ones(self.space.size, bool)

    def for_task(self) -> "ImageScan":
        """As little of the scan as can still read its values."""
        return self

    def _without_space(self) -> "ImageScan":
        light = copy.copy(self)
        del light.space
        return light


def as_float32(raw: Array, slope: float, offset: float) -> Array:
    """Stored numbers with the header's scaling applied. `raw` may be overwritten."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(np.float32, copy=False)
        if (slope, offset) != (1, 0):
            values *= np.float32(slope)
            values += np.float32(offset)
    return values


def pack_integers(values: Array) -> str:
    """Integers as short text, so that a geometry stays small JSON. Their differences mostly repeat."""
    steps = np.diff(np.asarray(values, np.int64), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes())).decode()


def unpack_integers(text: str) -> Array:
    return np.cumsum(np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8"))
