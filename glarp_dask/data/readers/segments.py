"""A column that tells trials or runs apart, and tables that are split by it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.tables.cells import label
from glarp_dask.data.readers.tables.roles.record import Roles
from glarp_dask.data.readers.tables.table import Chunk, Table


def segment_names(chunk: Chunk, place: int) -> Array:
    """Each row's segment as text, which is empty if it has none."""
    coded = chunk.columns[place].dictionary_encode(null_encoding="encode")
    names = np.array([label(cell) for cell in coded.dictionary.to_pylist()], object)
    return names[coded.indices.to_numpy()]


def warn_of_rows_outside(table: Table, count: int) -> None:
    if count:
        warn(f"{table.name}: {count:,} rows belong to no segment and were left out.")


def split_wide(data: xr.DataArray, table: Table, roles: Roles) -> dict[str, xr.DataArray]:
    """The rows of each segment of `data`, which is all of the wide `table`."""
    assert roles.segment is not None
    chunks = (roles.time.timed(chunk, say=False) if roles.time else chunk for chunk in table.chunks())
    names = pd.Series(np.concatenate([segment_names(chunk, roles.segment) for chunk in chunks]))
    if len(names) != data.sizes["time"]:
        raise InputError(f"'segment' needs a row for each time, which {table.name} does not have.")
    warn_of_rows_outside(table, int((names == "").sum()))
    rows = names.groupby(names, sort=False).indices
    parts = {str(name): data.isel(time=rows[name]) for name in names.unique() if name}
    if not parts:
        raise InputError(
            f"The column {table.names[roles.segment]!r} of {table.name} is empty. Check 'segment'."
        )
    if roles.time is None:
        return {name: part.assign_coords(time=np.arange(len(part))) for name, part in parts.items()}
    return parts


@contextmanager
def as_segments(reading: Reading, **options: Any) -> Iterator[None]:
    """Let the readers of several files join the segments, perhaps with other `options`."""
    given = reading.options
    reading.options = given.model_copy(update={"stack": "segments", **options})
    try:
        yield
    finally:
        reading.options = given
        for remarks in (reading.remarks, reading.asides):
            remarks[:] = [remark for remark in remarks if remark != "files stacked as segments"]


def named_segments(data: xr.DataArray, names: list[str]) -> xr.DataArray:
    """`data`, whose segments are numbered from 0, with their `names`. Whole numbers become numbers."""
    whole = all(re.fullmatch(r"0|[1-9]\d{0,17}", name) for name in names)
    labels = np.array(names).astype(np.int64) if whole else np.array(names, object)
    numbers = data["segment"].values if "segment" in data.coords else np.zeros(len(data), int)
    return data.assign_coords(segment=("time", labels[numbers])).assign_attrs(trials=True)
