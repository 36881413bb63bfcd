"""One array of a store: checksummed chunks out, and the same numbers or an error back."""

import functools
import math
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import WrapperStore

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import is_url
from glarp_dask._core.types import Array
from glarp_dask.data.fingerprints import block_digest, stored_name, sum_digests
from glarp_dask.data.labelled import DIMS
from glarp_dask.data.lazy import lazy_array
from glarp_dask.data.store.places import MANIFEST, ROOT, Place
from glarp_dask.engine.runs import named_runs
from glarp_dask.engine.worker import refuse_unseen

CHUNK_CELLS = 2**21
LONGEST_CHUNK = 2**18
# A larger array that comes in slabs of time is turned into blocks of series by way of the disk.
TURN_IN_MEMORY_BYTES = 2**27
_CHECKSUM_BYTES = 4  # the CRC32C with which each chunk's file ends
_EVERY_CHUNK: Any = {"write_empty_chunks": True}


def chunk_shape(
    shape: tuple[int, ...], dims: tuple[str, ...], runs: list[int] | None = None
) -> tuple[int, ...]:
    """For data, a block of series over all time or one of a cohort's `runs`; else whole trailing axes."""
    if dims == DIMS:
        rows = math.ceil(max(shape[0], 1) / math.ceil(max(shape[0], 1) / LONGEST_CHUNK))
        rows = min(rows, statistics.median_low(runs)) if runs else rows
        return rows, max(min(shape[1], CHUNK_CELLS // rows), 1)
    chunks: list[int] = []
    for size in reversed(shape):
        chunks.insert(0, max(min(size, CHUNK_CELLS // math.prod(chunks)), 1))
    return tuple(chunks)


def write_array(
    place: Place,
    key: str,
    values: Any,
    dims: tuple[str, ...],
    attrs: dict[str, Any],
    runs: list[int] | None = None,
) -> dict[str, str]:
    """Write every chunk of a NumPy or Dask array.

    Returns what the manifest keeps: the chunks' `checksums`, and the `digest` of (time, series) numbers.
    """
    lazy = hasattr(values, "dask")
    if lazy and not values.size:
        values, lazy = np.empty(values.shape, values.dtype), False
    is_data = dims == DIMS and values.dtype.kind in "biuf"
    chunks = values.chunksize if lazy and not is_data else chunk_shape(values.shape, dims, runs)
    array = _create(place, key, values, chunks, dimension_names=dims, attributes=attrs)
    scratch = place.sibling("turning")
    try:
        if lazy and is_data and values.nbytes > TURN_IN_MEMORY_BYTES and _needs_transposing(values, chunks):
            values = _rechunked_on_disk(values, chunks, scratch)
        if lazy:
            # A run that is read whole is also written whole, by the same task.
            parts = values.rechunk((chunks[0], -1) if runs and values.numblocks[1] == 1 else chunks)
            digest = sum_digests(parts, functools.partial(_write_block, place, key, is_data))
        else:
            _write_in_slabs(array, values)
            digest = sum_digests(values, block_digest) if is_data else ""
    finally:
        if lazy:
            scratch.remove()
    if array.size and array.nchunks_initialized != array.nchunks:
        raise OSError(f"chunks of {key!r} did not arrive; every worker must be able to write there")
    names = (f"{key}/{array.metadata.encode_chunk_key(at)}" for at in np.ndindex(_chunk_grid(array)))
    checksums = b"".join(place.endings(names, _CHECKSUM_BYTES)).hex()
    return {"checksums": checksums} | ({"digest": digest} if is_data else {})


def _chunk_grid(array: Any) -> tuple[int, ...]:
    return tuple(math.ceil(size / chunk) for size, chunk in zip(array.shape, array.chunks, strict=True))


def _create(place: Place, key: str, values: Any, chunks: tuple[int, ...], **metadata: Any) -> Any:
    return zarr.create_array(
        place.zarr_store(read_only=False),
        name=key,
        shape=values.shape,
        dtype=str if values.dtype == object else values.dtype,
        chunks=chunks,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        config=_EVERY_CHUNK,
        **metadata,
    )


def _write_in_slabs(array: Any, values: Array) -> None:
    """A few chunks at a time, since zarr holds a compressed copy of all that it is given."""
    if values.ndim == 0:
        array[...] = values
    elif values.size:
        axis = int(np.argmax(array.cdata_shape))
        width = 4 * array.chunks[axis]
        for start in range(0, values.shape[axis], width):
            slab = (slice(None),) * axis + (slice(start, start + width),)
            array[slab] = values[slab]


def _write_block(place: Place, key: str, is_data: bool, block: Array, corner: tuple[int, ...]) -> int:
    block = np.asarray(block)
    if not is_url(place.address) and not place.exists():
        refuse_unseen(place)
    array: Any = zarr.open_array(place.zarr_store(read_only=False), path=key, mode="r+", zarr_format=3)
    region = tuple(slice(start, start + size) for start, size in zip(corner, block.shape, strict=True))
    zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, _EVERY_CHUNK))[region] = block
    return block_digest(block.astype(array.dtype, copy=False), corner) if is_data else 0


def _needs_transposing(values: Any, chunks: tuple[int, ...]) -> bool:
    """Whether one stored chunk draws on many Dask chunks, each of which also feeds many others."""
    return bool(values.chunksize[0] * 2 <= chunks[0] and values.chunksize[1] >= 2 * chunks[1])


def _rechunked_on_disk(values: Any, chunks: tuple[int, ...], scratch: Place) -> Any:
    """Cut each slab of time into tiles on disk, and return an array that reads columns of tiles."""
    width = 4 * chunks[1]
    _create(scratch, "tiles", values, (values.chunksize[0], width))
    slabs = values.rechunk((values.chunksize[0], math.ceil(values.chunksize[1] / width) * width))
    sum_digests(slabs, functools.partial(_write_block, scratch, "tiles", False))
    read = functools.partial(_read_region, scratch, "tiles", None)
    return lazy_array(read, values.shape, values.dtype, (chunks[0], width))


class _NoMissingChunks(WrapperStore[Any]):
    """zarr reads an absent chunk as zeros or NaN. Every chunk of ours is written, so absence is damage."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self.checksums: dict[str, bytes] = {}
        """Of the chunks that were read."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        if found is None:
            raise ValueError(f"its file {key} is missing")
        if not key.endswith(ROOT):
            self.checksums[key] = found[-_CHECKSUM_BYTES:].to_bytes()
        return found


def check_chunks(array: Any, record: dict[str, Any]) -> None:
    """Hold the chunks that were read from `open_array` against the manifest.

    A chunk's own checksum shows that it is whole, but not that it is in its place. Stores of the first
    release have no list to compare with.
    """
    if "checksums" not in record:
        return
    width, grid = 2 * _CHECKSUM_BYTES, _chunk_grid(array)
    for name, checksum in array.store.checksums.items():
        at = tuple(map(int, name.removeprefix(f"{array.path}/c").split("/")[1:]))
        start = width * int(np.ravel_multi_index(at, grid)) if grid else 0
        if record["checksums"][start : start + width] != checksum.hex():
            raise ValueError(f"its file {name} is not the one that was written there")


@contextmanager
def reading(place: Place, key: str) -> Iterator[None]:
    """Give one message for the many ways in which zarr and its codecs fail on damaged files."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = "a chunk fails its checksum" if "checksum" in str(error) else str(error).rstrip(".")
        raise InputError(
            f"The store {place} is damaged or incomplete at {key!r}: {reason}. Copy it or make it again."
        ) from error


def open_lazily(place: Place, key: str, array: Any, version: str, record: dict[str, Any]) -> Any:
    """An opened array as one that any process reads by its address. `version` names its writing."""
    from dask.base import tokenize

    token, digest = tokenize(place.address, key, version), record.get("digest")
    name = stored_name(digest, token) if digest else f"stored-{token}"
    read = functools.partial(_read_region, place, key, version)
    if lengths := record.get("runs"):
        rows = (slice(*ends) for ends in pairwise(accumulate(lengths, initial=0)))
        readers = [functools.partial(read, (run, slice(None))) for run in rows]
        return named_runs(readers, lengths, array.shape[1], name, array.dtype)
    return lazy_array(read, array.shape, array.dtype, array.chunks, name=name)


def _read_region(place: Place, key: str, version: str | None, region: Any) -> Array:
    try:
        with reading(place, key):
            array = open_array(place, key)
            values = np.asarray(array[region])
    finally:
        manifest = place.attributes().get(MANIFEST) or {}
        if version and manifest.get("id") != version:
            if not place.exists():
                refuse_unseen(place)
            raise InputError(f"The store {place} was replaced or removed while in use. Open it again.")
    if version:
        group, _, name = key.rpartition("/")
        with reading(place, key):
            check_chunks(array, manifest["groups"][group][name])
    return values


def open_array(place: Place, key: str) -> Any:
    return zarr.open_array(_NoMissingChunks(place.zarr_store()), path=key, mode="r", zarr_format=3)
