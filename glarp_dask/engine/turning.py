"""A scratch copy of an array that is read by runs, from which blocks of series are cheap to read."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import dask.config
import numpy as np
from numpy.typing import DTypeLike

from glarp_dask._core.errors import RunError
from glarp_dask._core.limits import describe_bytes
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import shared_folder

SHARED_FOLDER = (
    "Name a folder with room that every worker sees: as `shared_folder` in a cluster file, or in TMPDIR."
)
_CELLS_AT_ONCE = 2**20


class NoScratch(RunError):
    """There is no place for a scratch copy."""


def scratch_folder(owner: object, size: int) -> Path:
    """A new folder with room for `size` bytes. It goes when `owner` does, or when Python ends."""
    parent = Path(shared_folder() or dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    parent.mkdir(parents=True, exist_ok=True)
    if size > (free := shutil.disk_usage(parent).free):
        raise NoScratch(
            f"These data need {describe_bytes(size)} of scratch space, but {parent} has "
            f"{describe_bytes(free)}. {SHARED_FOLDER}"
        )
    folder = Path(tempfile.mkdtemp(prefix="glarp-", dir=parent)).absolute()
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return folder


class Turned:
    """A file for each run, series after series, so that no two tasks write to one file."""

    def __init__(self, lengths: Sequence[int], n_series: int, dtype: DTypeLike) -> None:
        self.lengths, self.dtype = lengths, np.dtype(dtype)
        self.folder = scratch_folder(self, sum(lengths) * n_series * self.dtype.itemsize)

    def write(self, number: int, values: Array) -> bool:
        """Store one run's (frame, series) values. False if this worker cannot write to the folder."""
        width = max(1, _CELLS_AT_ONCE // max(1, len(values)))
        try:
            with (self.folder / str(number)).open("wb") as file:
                for start in range(0, values.shape[1], width):
                    file.write(np.ascontiguousarray(values[:, start : start + width].T, self.dtype).data)
        except OSError:
            return False
        return True

    def read(self, columns: slice) -> Array:
        """(time, series) of all runs."""
        width, top = columns.stop - columns.start, 0
        values = np.empty((sum(self.lengths), width), self.dtype)
        try:
            for number, length in enumerate(self.lengths):
                offset = columns.start * length * self.dtype.itemsize
                part = np.fromfile(self.folder / str(number), self.dtype, width * length, offset=offset)
                values[top : top + length] = part.reshape(width, length).T
                top += length
        except (OSError, ValueError) as error:
            raise RunError(
                f"Cannot read the scratch copy of the data in {self.folder}. {SHARED_FOLDER}"
            ) from error
        return values
