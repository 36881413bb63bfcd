"""Zarr stores that are whole or absent, and that give back the numbers written or an error.

The root group's attributes are the manifest: the format version, the kind of store and a record of every
array. They are written last.
"""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.files import PathLike, writing
from glarp_dask._core.limits import require_memory
from glarp_dask.data.cohorts import cohort_lengths
from glarp_dask.data.labelled import DIMS
from glarp_dask.data.series import as_series
from glarp_dask.data.store.damage import kind_of_damaged
from glarp_dask.data.store.encoding import cf_attrs, decode, decode_attrs, encode, encode_attrs
from glarp_dask.data.store.places import MANIFEST, ROOT, Place, place_of
from glarp_dask.data.time.patterns import pattern_of

FORMAT_VERSION = 2
"""Version 2 added options and variables to results, and patterns as steps. Other data remain version 1."""
DATA = "data"


def write_store(
    dataset: xr.Dataset, path: PathLike, *, kind: str, groups: Mapping[str, xr.Dataset] = {}
) -> None:
    """Write `dataset` and `groups` to a folder or an fsspec URL. Only a store of ours is replaced."""
    import zarr

    place = place_of(path)
    with writing(path):
        check_replaceable(path, kind)
        staging = place.sibling(f"partial-{secrets.token_hex(4)}")
        try:
            root = zarr.create_group(staging.zarr_store(read_only=False), zarr_format=3)
            contents = {"": _write_variables(dataset, staging, "")}
            for name, group in sorted(groups.items()):
                root.create_group(name, attributes=_group_attrs(group))
                contents[name] = _write_variables(group, staging, f"{name}/")
            manifest = {"id": secrets.token_hex(8), "groups": contents}
            is_plain = not any(pattern_of(each.attrs.get("step")) for each in dataset.data_vars.values())
            version = 1 if kind == DATA and is_plain else FORMAT_VERSION
            stamp: dict[str, Any] = {"format_version": version, "kind": kind, MANIFEST: manifest}
            root.update_attributes(_group_attrs(dataset) | stamp)
            if staging.attributes().get(MANIFEST) != manifest:
                raise OSError("its manifest did not read back as written")
            place.replace_with(staging)
        except BaseException:
            staging.abandon()
            raise
        with suppress(OSError):
            place.sweep()


def check_replaceable(path: PathLike, kind: str) -> None:
    """Refuse a path that `write_store` would refuse, so that a long run need not find out at its end."""
    place = place_of(path)
    found = place.attributes()
    held = store_kind(path) or kind_of_damaged(place)
    if MANIFEST not in found and held is None and place.exists():
        raise InputError(
            f"{path} exists and is not a store written by glarp-dask, so it is left alone. Choose another "
            "name, or remove it yourself."
        )
    if held not in (None, kind):
        raise InputError(
            f"{path} holds {_in_words(held)}, which {_in_words(kind)} will not replace. Choose another name, "
            "or remove it yourself."
        )


def _in_words(kind: object) -> str:
    return DATA if kind == DATA else f"a {kind}".replace("_", " ")


def _group_attrs(dataset: xr.Dataset) -> dict[str, Any]:
    # This attribute is how xarray tells coordinates from data.
    beside = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    return encode_attrs(dataset.attrs) | ({"coordinates": beside} if beside else {})


def _write_variables(dataset: xr.Dataset, place: Place, prefix: str) -> dict[str, Any]:
    from glarp_dask.data.store.arrays import write_array

    records = {}
    for name, variable in dataset.variables.items():
        values, record = encode(variable)
        attrs = encode_attrs(variable.attrs) | cf_attrs(record)
        runs = cohort_lengths(dataset[name]) if name == DATA and variable.dims == DIMS else None
        record |= write_array(place, f"{prefix}{name}", values, tuple(map(str, variable.dims)), attrs, runs)
        record |= {"runs": runs} if runs else {}
        record |= {"shape": list(variable.shape), "is_coordinate": name in dataset.coords}
        records[str(name)] = record
    return records


def store_kind(path: PathLike) -> str | None:
    """The kind of one of our stores; None for anything else."""
    found = place_of(path).finished().attributes()
    return found.get("kind") if found.get(MANIFEST) else None


def store_groups(path: PathLike) -> list[str]:
    """The names of a store's sub-groups."""
    return [name for name in _manifest(path, None)[1][MANIFEST]["groups"] if name]


def _manifest(path: PathLike, kind: str | None) -> tuple[Place, dict[str, Any]]:
    asked = place_of(path)
    try:
        place = asked.finished()
        found = place.attributes()
        if not found and not place.exists():
            raise InputError(f"There is no store at {path}.")
        if not found and (damaged := kind_of_damaged(place)):
            raise InputError(
                f"{path} held {_in_words(damaged)}, but is damaged: its {ROOT} is cut short or missing. Copy "
                "it again, or repeat the command that made it, which will replace it."
            )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    version = found.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this glarp-dask reads up to version "
            f"{FORMAT_VERSION}. Upgrade glarp-dask."
        )
    if not found.get(MANIFEST) or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has no valid manifest: it was not written by glarp-dask, or it is incomplete or "
            "damaged. If it was a result, copy it again, or remove it and repeat the command that made it."
        )
    if kind is not None and found.get("kind") != kind:
        raise InputError(f"{path} is a store of kind {found.get('kind')!r}, but {kind!r} is needed here.")
    if place != asked:
        warn(f"The last writing of {path} did not finish; this is the store as it was before.")
    return place, found


def open_store(
    path: PathLike, *, kind: str | None = None, group: str | None = None, lazy: bool = False
) -> xr.Dataset:
    """Open a store of ours, or one of its groups. With `lazy`, numeric data variables are Dask arrays."""
    import zarr

    from glarp_dask.data.store.arrays import reading

    place, attrs = _manifest(path, kind)
    manifest = attrs.pop(MANIFEST)
    with reading(place, group or "/"):
        if (group or "") not in manifest["groups"]:
            names = name_some(filter(None, manifest["groups"])) or "none"
            raise InputError(f"{path} has no group {group!r}. Its groups: {names}.")
        if group:
            attrs = zarr.open_group(place.zarr_store(), path=group, mode="r", zarr_format=3).attrs.asdict()
        variables: dict[str, xr.Variable] = {}
        coords: dict[str, xr.Variable] = {}
        for name, record in manifest["groups"][group or ""].items():
            key = f"{group}/{name}" if group else name
            with reading(place, key):
                variable = _open_variable(place, key, record, manifest["id"] if lazy else None)
            (coords if record["is_coordinate"] else variables)[name] = variable
        if (place.attributes().get(MANIFEST) or {}).get("id") != manifest["id"]:
            raise InputError(f"The store {path} was replaced while it was being opened. Open it again.")
        attrs.pop("coordinates", None)
        return xr.Dataset(variables, coords, decode_attrs(attrs))


def _open_variable(place: Place, key: str, record: dict[str, Any], lazy_version: str | None) -> xr.Variable:
    from glarp_dask.data.store.arrays import check_chunks, open_array, open_lazily

    array = open_array(place, key)
    if list(array.shape) != record["shape"]:
        raise ValueError(f"its shape is {array.shape}, not {tuple(record['shape'])}")
    if lazy_version and array.ndim and array.size and not (record["is_coordinate"] or "form" in record):
        if (absent := array.nchunks - array.nchunks_initialized) > 0:
            raise ValueError(f"{absent:,} of its {array.nchunks:,} chunks are missing")
        values = open_lazily(place, key, array, lazy_version, record)
    else:
        require_memory(array.size * array.dtype.itemsize, f"loading {key!r} of {place}", "Open it lazily.")
        stored = np.asarray(array[...])
        check_chunks(array, record)
        values = decode(stored, record)
    attrs = {name: value for name, value in array.attrs.items() if name not in cf_attrs(record)}
    return xr.Variable(array.metadata.dimension_names or (), values, decode_attrs(attrs))


def write_data(data: Any, path: PathLike) -> None:
    """Store a (time, series) array with its fingerprint, in blocks of series over all time or a run."""
    write_store(as_series(data).to_dataset(name=DATA), path, kind=DATA)


def open_data(path: PathLike) -> xr.DataArray:
    """What `write_data` wrote, backed by Dask."""
    return open_store(path, kind=DATA, lazy=True)[DATA]
