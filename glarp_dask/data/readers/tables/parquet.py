"""Open a Parquet file, or a data set in parts, as a `Table`."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask.data.names import tidy
from glarp_dask.data.readers.data_sets import PARTITION, DataSet
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.table import Chunk, Table

_BATCH_CELLS = 2**22
_DASK_INDEX = "__null_dask_index__"
# Files of pandas before 2.2 name their periods by letters that it no longer knows.
_RENAMED_PERIODS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def parquet_table(path: str, options: TableOptions) -> Table:
    if isinstance(path, DataSet):
        schema = _joint_schema(path)
        names = ["" if name == _DASK_INDEX else name for name in schema.names]
    else:
        names = _stored_schema(path).names
    if not names:
        raise InputError(f"{path} has no columns.")
    n_rows = min(max(_BATCH_CELLS // len(names), 1000), 2**19)

    def chunks() -> Iterator[Chunk]:
        row = 1
        for batch in _of_parts(path, schema, n_rows) if isinstance(path, DataSet) else _batches(path, n_rows):
            yield Chunk(batch.columns, row + np.arange(len(batch)))
            row += len(batch)

    return Table(str(path), [tidy(name) for name in names], chunks, options)


def _stored_schema(path: str) -> pa.Schema:
    from pyarrow.parquet import ParquetFile

    with open_binary(path) as stream, damage_named(path, "Parquet"):
        return ParquetFile(stream).schema_arrow


def _batches(path: str, n_rows: int) -> Iterator[pa.RecordBatch]:
    from pyarrow.parquet import ParquetFile

    with open_binary(path) as stream, damage_named(path, "Parquet"):
        file = ParquetFile(stream, page_checksum_verification=True)
        periods = _periods(file.schema_arrow)
        for batch in file.iter_batches(n_rows):
            yield _simple_batch(batch.columns, batch.schema.names, periods)


def _simple_batch(columns: list[pa.Array], names: list[str], periods: dict[str, str]) -> pa.RecordBatch:
    simple = [
        _period_starts(column, periods[name]) if name in periods else simple_column(column)
        for name, column in zip(names, columns, strict=True)
    ]
    return pa.record_batch(simple, names=names)


def simple_column(column: pa.Array) -> pa.Array:
    """Numbers, timestamps and durations stay as they are, and periods become dates; all else becomes text."""
    if getattr(column.type, "extension_name", None) == "pandas.period":
        return _period_starts(column, column.type.freq)
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if pa.types.is_date(column.type):
        return pc.cast(column, pa.timestamp("us"))
    kept = ("integer", "floating", "boolean", "timestamp", "duration")
    if any(getattr(pa.types, f"is_{kind}")(column.type) for kind in kept):
        return column
    try:
        return pc.cast(column, pa.string())
    except pa.ArrowException:
        return pa.array([None if cell is None else str(cell) for cell in column.to_pylist()], pa.string())


def _periods(schema: pa.Schema) -> dict[str, str]:
    """The frequency of each column of pandas periods that Arrow gives as plain integers.

    It does so unless pandas has registered its types in this process.
    """
    described = (schema.pandas_metadata or {}).get("columns", [])
    types = {column.get("field_name"): str(column.get("numpy_type")) for column in described}
    periods = {}
    for field in (field for field in schema if pa.types.is_integer(field.type)):
        if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
            periods[field.name] = json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"]
        elif found := re.fullmatch(r"period\[(.+)\]", types.get(field.name, "")):
            periods[field.name] = found[1]
    return periods


def _period_starts(column: pa.Array, frequency: str) -> pa.Array:
    """Periods are stored as their number since 1970."""
    frequency = re.sub(r"(?<![A-Za-z-])[A-Z]\b", lambda old: _RENAMED_PERIODS.get(old[0], old[0]), frequency)
    numbers = getattr(column, "storage", column).fill_null(pd.NaT.value).to_numpy()
    return pa.array(pd.PeriodIndex.from_ordinals(numbers, freq=frequency).to_timestamp())


def _partition_columns(data_set: DataSet) -> list[str]:
    """The columns that are stored in the names of folders."""
    folders = (name for part in data_set.parts for name in PurePath(part[len(data_set) :]).parent.parts)
    return list(dict.fromkeys(name.partition("=")[0] for name in folders if PARTITION.fullmatch(name)))


def _joint_schema(data_set: DataSet) -> pa.Schema:
    """The columns of all parts, each in a type that holds every part's values."""
    schemas = []
    for part in data_set.parts:
        stored = _stored_schema(part)
        with damage_named(part, "Parquet"):
            empty = [pa.nulls(0, field.type) for field in stored]
            simple = _simple_batch(empty, stored.names, _periods(stored)).schema
        # A column that is empty throughout a part has no type there. Dask numbers each part's rows anew.
        schemas.append(
            pa.schema(
                field if pa.types.is_null(field.type) else simplified
                for field, simplified in zip(stored, simple, strict=True)
                if not (field.name == _DASK_INDEX and pa.types.is_integer(field.type))
            )
        )
    try:
        joint = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(
            f"The parts of {data_set} do not agree on their columns ({error}). Write them alike, or give "
            "'stack' to read them as separate tables."
        ) from None
    for part, schema in zip(data_set.parts, schemas, strict=True):
        if absent := [name for name in joint.names if name not in schema.names]:
            warn(f"{part} lacks the columns {name_some(absent)} of other parts. They count as missing there.")
            break
    fields = [field.with_type(pa.string()) if pa.types.is_null(field.type) else field for field in joint]
    keys = [(name, pa.string()) for name in _partition_columns(data_set) if name not in joint.names]
    return pa.schema([*fields, *keys])


def _of_parts(data_set: DataSet, schema: pa.Schema, n_rows: int) -> Iterator[pa.RecordBatch]:
    """The rows of all parts. Small parts are joined, since a table is judged by its first chunk."""
    from pyarrow.dataset import HivePartitioning, get_partition_keys

    partitioning = HivePartitioning(pa.schema((name, pa.string()) for name in _partition_columns(data_set)))
    waiting: list[pa.RecordBatch] = []
    n_waiting = 0
    for part in data_set.parts:
        with damage_named(part, "a part of a Parquet data set"):
            keys = get_partition_keys(partitioning.parse(PurePath(part[len(data_set) :]).as_posix()))
            for batch in _batches(part, n_rows):
                waiting.append(_conformed(batch, schema, keys))
                n_waiting += len(batch)
                if n_waiting >= n_rows:
                    yield from _joined(waiting, schema)
                    waiting, n_waiting = [], 0
    yield from _joined(waiting, schema)


def _conformed(batch: pa.RecordBatch, schema: pa.Schema, keys: dict[str, str | None]) -> pa.RecordBatch:
    stored = dict(zip(batch.schema.names, batch.columns, strict=True))
    columns = [
        stored[field.name].cast(field.type)
        if field.name in stored
        else pa.repeat(pa.scalar(keys.get(field.name), field.type), len(batch))
        for field in schema
    ]
    return pa.record_batch(columns, schema=schema)


def _joined(batches: list[pa.RecordBatch], schema: pa.Schema) -> Iterable[pa.RecordBatch]:
    return pa.Table.from_batches(batches, schema).combine_chunks().to_batches()
