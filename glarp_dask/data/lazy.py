"""A Dask array over anything that can read a region of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glarp_dask._core.types import Array


@dataclass(frozen=True)
class _Regions:
    read: Callable[[Any], Array]
    shape: tuple[int, ...]
    dtype: Any
    ndim: int

    def __getitem__(self, region: Any) -> Array:
        return self.read(region)


def lazy_array(
    read: Callable[[Any], Array],
    shape: tuple[int, ...],
    dtype: Any,
    chunks: Any,
    *,
    name: str | None = None,
    inline: bool = True,
) -> Any:
    """`read` takes a tuple of slices, on any worker. If `inline`, each task carries its own copy of it."""
    import dask.array as da

    regions, meta = _Regions(read, shape, dtype, len(shape)), np.empty((0,) * len(shape), dtype)
    return da.from_array(regions, chunks, name=name or False, fancy=False, meta=meta, inline_array=inline)
