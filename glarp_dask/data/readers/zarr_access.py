"""Opening other programs' zarr stores, also on web servers, which need not list their folders."""

from contextlib import suppress
from typing import Any

import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.opening import is_on_web
from glarp_dask.data.store.places import place_of


def open_node(path: str) -> Any:
    """The array or group at the root of a store."""
    import zarr

    try:
        return zarr.open(place_of(path).zarr_store(), mode="r")
    except FileNotFoundError:
        raise InputError(f"{path} has no zarr metadata: the store is absent, empty or damaged.") from None


def open_dataset(path: str, **settings: Any) -> xr.Dataset:
    """Consolidated metadata may be out of date, so they are used only where there may be no listing."""
    consolidated = is_on_web(path) and open_node(path).metadata.consolidated_metadata is not None
    store = place_of(path).zarr_store()
    return xr.open_dataset(store, engine="zarr", chunks=None, consolidated=consolidated, **settings)


def arrays_of(path: str) -> dict[str, Any]:
    """The arrays at the top of a store by name. A store that is one array names it ""."""
    node = open_node(path)
    if not hasattr(node, "arrays"):
        return {"": node}
    if not is_on_web(path) or node.metadata.consolidated_metadata is not None:
        return dict(node.arrays())
    with suppress(Exception):  # servers refuse a listing in many ways
        if arrays := dict(node.arrays()):
            return arrays
    raise InputError(
        f"The server of {path} does not list the store's arrays, and the store has no consolidated metadata. "
        "Run zarr.consolidate_metadata on it, or copy it to a disk."
    )


def n_absent_chunks(array: Any, path: str) -> int:
    """0 if a web server does not tell."""
    if not is_on_web(path):
        return max(int(array.nchunks - array.nchunks_initialized), 0)
    with suppress(Exception):  # servers refuse a listing in many ways
        if n_listed := array.nchunks_initialized:
            return max(int(array.nchunks - n_listed), 0)
    return 0
