"""Combining scattered values into the cells of a table."""

import numpy as np

from glarp_dask._core.limits import (
    require_memory,
)
from glarp_dask._core.types import Array
from glarp_dask.data.readers.options import Aggregate


class BinTotals:
    """A (rows, columns) table into which scattered values are combined."""

    def __init__(self, n_rows: int, n_columns: int, agg: Aggregate) -> None:
        self.agg = agg
        self._ask(n_rows * n_columns * (1 if agg == "count" else 12), (n_rows, n_columns))
        self.counts = np.zeros((n_rows, n_columns), np.int8)
        self.values = self.counts if agg == "count" else np.zeros((n_rows, n_columns))
        if agg in ("max", "min"):
            self.values.fill(np.nan)

    @staticmethod
    def _ask(n_bytes: int, shape: tuple[int, ...]) -> None:
        what = f"{shape[0]:,} time steps × {shape[1]:,} series"
        require_memory(n_bytes, what, "Give a longer 'every', or keep fewer series with 'top'.")

    def add(self, rows: Array, columns: Array, values: Array | None) -> None:
        keep = columns >= 0 if values is None else (columns >= 0) & np.isfinite(values)
        flat = rows[keep] * self.counts.shape[1] + columns[keep]
        cells, counts = np.unique(flat, return_counts=True)
        counts += self.counts.ravel()[cells]
        if counts.max(initial=0) > np.iinfo(self.counts.dtype).max:
            wider = np.min_scalar_type(-counts.max() - 1)
            self._ask(self.counts.size * wider.itemsize, self.counts.shape)
            self.counts = self.counts.astype(wider)
        self.counts.ravel()[cells] = counts
        if self.agg == "count":
            self.values = self.counts
        elif values is not None:
            {"max": np.fmax, "min": np.fmin}.get(self.agg, np.add).at(self.values.ravel(), flat, values[keep])

    def are_counts(self) -> bool:
        return bool(self.values.min() >= 0 and not np.any(self.values % 1))

    def finish(self) -> Array:
        if self.agg == "mean":
            self.values /= np.maximum(self.counts, 1)
            self.values[self.counts == 0] = np.nan
        return self.values
