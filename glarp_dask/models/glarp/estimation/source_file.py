"""Writing the design to a scratch file, by blocks of sources, when it would not fit in a worker."""

from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.errors import RunError
from glarp_dask._core.limits import UNCHECKED_BYTES, available_memory
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.engine.turning import SHARED_FOLDER, scratch_folder
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.glarp.estimation.sources import past_of
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.lasso.design_file import DesignFile

_ROOM_NEEDED = 3  # times the features' size: the solver keeps coarser copies, and the tasks need room too


def fits_a_worker(n_bytes: int) -> bool:
    return n_bytes <= UNCHECKED_BYTES or _ROOM_NEEDED * n_bytes < map_blocks(_room, [None])[0]


class SourceFile:
    """The features of terms without curves, with 0 in gaps. The file lasts as long as this object."""

    def __init__(self, terms: Terms, shape: tuple[int, ...], dtype: Any) -> None:
        (self._n_steps, self._n_series), self._terms, self._dtype = shape, terms, np.dtype(dtype)
        self._n_parts = 1 if terms.free else terms.count
        size = self._n_parts * self._n_series * self._n_steps * self._dtype.itemsize
        self._path = scratch_folder(self, size) / "features"
        with self._path.open("wb") as file:
            file.truncate(size)

    def fill(self, reads: list[Any], sources: Array) -> sparse.csr_array:
        """Write each block in a task of its own. Returns the (series, time) mask of the gaps."""
        return join_blocks(map_blocks(_write, reads, self, sources, label="Writing the design"))

    def design(self) -> DesignFile:
        return DesignFile(self._path, self._n_parts * self._n_series, self._dtype, self._terms.shift)

    def write(self, block: SeriesBlock, sources: Array) -> sparse.csr_array:
        past = past_of(block, self._terms, sources, self._dtype)
        past[absent := np.isnan(past)] = 0
        try:
            with self._path.open("r+b") as file:
                for index, part in enumerate(np.split(self._terms.features(past), self._n_parts)):
                    row = index * self._n_series + block.columns.start
                    file.seek(row * self._n_steps * self._dtype.itemsize)
                    file.write(np.ascontiguousarray(part, self._dtype).data)
        except OSError as error:
            raise RunError(
                f"The design is too large for a worker's memory, and a worker cannot write it to "
                f"{self._path.parent}: {error.strerror}. {SHARED_FOLDER}"
            ) from error
        return sparse.csr_array(absent)


def _room(_: None) -> int:
    return available_memory()


def _write(block: SeriesBlock, file: SourceFile, sources: Array) -> sparse.csr_array:
    return file.write(block, sources)
