"""A design whose features stay in a file, of which a worker holds only a few sources at a time.

The file is mapped, so the kernels read it like any array. Its pages are handed back to the system after each
piece of a product and after every few targets.
"""

import mmap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.design import FLOAT32_ERROR, Design, centring, root_mean_squares

_TARGETS_AT_ONCE = 2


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

    def in_turn(self, n_targets: int) -> Iterator[slice]:
        for low in range(0, n_targets, _TARGETS_AT_ONCE):
            yield slice(low, min(low + _TARGETS_AT_ONCE, n_targets))
            self.release()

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
