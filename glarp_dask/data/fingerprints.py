"""A short name for the content of an array, the same however the array is chunked or typed."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import set_within
from glarp_dask._core.types import Array
from glarp_dask.engine.runs import runs_digest

_CELLS_IN_CACHE = 2**15
_STORED_NAME = re.compile(r"(?:runs-)?stored-([0-9a-f]{16})-[0-9a-f]+")
OF_FILES = "files-"
_by_content: ContextVar[bool] = ContextVar("by_content", default=False)


def by_content() -> AbstractContextManager[None]:
    """Inside, cohorts are read and fingerprinted like all other data, to the last bit."""
    return set_within(_by_content, True)


def named_by_content() -> bool:
    return _by_content.get()


def fingerprint(data: xr.DataArray) -> str:
    """A hash of the values, labels, times and segments. It notices accidents; it is no signature.

    A cohort's values are too many to read for this. Its files' sizes and times, and the options, stand in.
    """
    data = data.transpose("time", "series")
    # Any slice of a Dask array, or change to it, has another name.
    stored = _STORED_NAME.fullmatch(data.data.name) if data.chunks else None
    of_files = None if stored or named_by_content() else runs_digest(data.data)
    values = stored[1] if stored else of_files or sum_digests(data.data, block_digest)
    digest = hashlib.sha256(values.encode())
    digest.update(json.dumps([data.shape, [str(label) for label in data.get_index("series")]]).encode())
    times = data.get_index("time")
    if isinstance(times, pd.DatetimeIndex):
        digest.update(times.as_unit("us").asi8.tobytes())
    else:
        digest.update((times.asi8 if isinstance(times, xr.CFTimeIndex) else times.to_numpy(float)).tobytes())
    if "segment" in data.coords and data["segment"].ndim:
        segment = data["segment"].to_numpy()
        digest.update(np.flatnonzero(segment[1:] != segment[:-1]).tobytes())
    return OF_FILES * bool(of_files) + digest.hexdigest()[:32]


def stored_name(digest: str, token: str) -> str:
    """The Dask name under which `fingerprint` knows an array's digest without reading it."""
    return f"stored-{digest}-{token}"


def sum_digests(values: Any, digest: Callable[[Array, tuple[int, ...]], int]) -> str:
    """Add up `digest(block, corner)` over the blocks of a NumPy or Dask array."""
    if not hasattr(values, "dask"):
        return f"{digest(values, (0,) * values.ndim) % 2**64:016x}"
    import dask

    edges = [np.cumsum((0, *sizes)).tolist() for sizes in values.chunks]
    blocks = values.to_delayed()
    tasks = [
        dask.delayed(digest)(blocks[at], tuple(edge[i] for edge, i in zip(edges, at, strict=True)))
        for at in np.ndindex(blocks.shape)
    ]
    return f"{sum(dask.compute(*tasks)) % 2**64:016x}"


def block_digest(block: Array, corner: tuple[int, ...]) -> int:
    """Σ mix(value, row, column) mod 2⁶⁴ over the non-zero cells of a block whose first cell is `corner`.

    A sum can be taken in any order, which frees the result from the chunking.
    """
    rows, columns = (
        _mix((np.arange(start, start + size, dtype=np.uint64) << np.uint64(1)) + np.uint64(axis + 1))
        for axis, (start, size) in enumerate(zip(corner, block.shape, strict=True))
    )
    if block.flags.f_contiguous:
        block, rows, columns = block.T, columns, rows
    total = 0
    height = max(_CELLS_IN_CACHE // max(block.shape[1], 1), 1)
    for start in range(0, len(block), height):
        values = block[start : start + height]
        present = values != 0
        if np.count_nonzero(present) < present.size // 4:
            row, column = np.divmod(np.flatnonzero(present), values.shape[1])
            total += int(_mix(_bits(values[row, column]) ^ (rows[start + row] + columns[column])).sum())
        else:
            places = rows[start : start + height, None] + columns
            total += int((_mix(_bits(values) ^ places) * present).sum())
    return total


def _bits(values: Array) -> Array:
    wide = values.astype(np.float64)
    if values.dtype.kind == "f":
        wide[np.isnan(wide)] = np.nan  # NaN has many bit patterns
    return wide.view(np.uint64)


def _mix(words: Array) -> Array:
    """Scramble 64-bit words in place, with the constants of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words
