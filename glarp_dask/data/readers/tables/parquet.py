"""Open a Parquet file as a `Table`."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask.data.names import tidy
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.table import Chunk, Table

_BATCH_CELLS = 2**22


def parquet_table(path: str, options: TableOptions) -> Table:
    from pyarrow.parquet import ParquetFile

    with open_binary(path) as stream, damage_named(path, "Parquet"):
        names = ParquetFile(stream).schema_arrow.names
    if not names:
        raise InputError(f"{path} has no columns.")

    def chunks() -> Iterator[Chunk]:
        row = 1
        with open_binary(path) as stream, damage_named(path, "Parquet"):
            file = ParquetFile(stream, page_checksum_verification=True)
            for batch in file.iter_batches(min(max(_BATCH_CELLS // len(names), 1000), 2**19)):
                yield Chunk([simple_column(column) for column in batch.columns], row + np.arange(len(batch)))
                row += len(batch)

    return Table(path, [tidy(name) for name in names], chunks, options)


def simple_column(column: pa.Array) -> pa.Array:
    """Numbers, timestamps and durations stay as they are; all else becomes text."""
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
