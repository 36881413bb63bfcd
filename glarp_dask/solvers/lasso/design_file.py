"""A design whose features stay in a file, of which a worker holds only a few sources at a time.

Products go through a map of the file, whose pages are handed back after each piece. The kernels get a blank
array of the same shape, into which one target's sources are read: a map would bring in megabytes around each.
"""

import mmap
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.design import FLOAT32_ERROR, Design, centring, root_mean_squares
from glarp_dask.solvers.lasso.working_set import Columns, view_columns

_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0  # so that a blank array may exceed the memory


class DesignFile(Design):
    """The file has the features (n_features, T) in C order, and nothing else."""

    _streams = True

    def __init__(self, path: Path, n_features: int, dtype: Any, lags: int, n_rows: int | None = None) -> None:
        with path.open("rb") as file:
            self._path, self._map = path, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._take(np.frombuffer(self._map, dtype).reshape(n_features, -1), lags)
        self.n_rows = self.n_rows if n_rows is None else n_rows

    def __reduce__(self) -> tuple[Any, ...]:
        return DesignFile, (self._path, self.n_features, self.features.dtype, self.lags, self.n_rows)

    def release(self) -> None:
        if hasattr(mmap, "MADV_DONTNEED"):  # Windows trims mapped pages by itself
            self._map.madvise(mmap.MADV_DONTNEED)

    def in_turn(self, spans: Array, groups: Array, group_size: int = 1) -> Iterator[tuple[slice, Columns]]:
        if not hasattr(mmap, "MADV_DONTNEED"):
            yield from super().in_turn(spans, groups)
            return
        space = mmap.mmap(-1, len(self._map), flags=mmap.MAP_PRIVATE | _NO_RESERVE)
        with suppress(AttributeError, OSError):  # the system has no huge pages
            space.madvise(mmap.MADV_NOHUGEPAGE)
        blank = np.frombuffer(space, self.features.dtype).reshape(self.features.shape)
        view = view_columns(blank, self.lags, self.n_rows)
        firsts = np.arange(group_size)[:, None] * (self.n_columns // group_size)
        with self._path.open("rb") as file:
            for target, (low, high) in enumerate(pairwise(spans)):
                for row in np.unique((firsts + groups[low:high]) % self.n_features).tolist():
                    file.seek(row * blank.strides[0])
                    file.readinto(blank[row].data)
                yield slice(target, target + 1), view
                space.madvise(mmap.MADV_DONTNEED)

    def screen(self, residuals: Array) -> Array:
        self._check(residuals)
        result = np.empty((len(residuals), self.n_columns), np.float32)
        for columns, values in self._pieces(self.features, self.features.dtype):
            if values.dtype != np.float32 or self.centres[columns].any():
                single = np.empty(values.shape, np.float32)
                values = np.subtract(values, self.centres[columns, None], out=single, casting="same_kind")
            np.matmul(residuals, values.T, out=result[:, columns])
        return result

    def sketch(self, residuals: Array) -> tuple[Array, float]:
        return self.screen(residuals), FLOAT32_ERROR

    @cached_property
    def _single(self) -> tuple[Any, Array, Array]:
        """There is no float32 copy."""
        if self._whole is not None:
            return self._whole._single
        centres, scales = np.zeros((2, self.n_features))
        for rows in self._sources(self.features):
            single, centres[rows] = centring(self.features[rows])
            scales[rows] = root_mean_squares(single)
        return None, centres, scales
