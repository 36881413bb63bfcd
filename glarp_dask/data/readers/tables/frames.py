"""A whole small table as a DataFrame: stations, edges, confounds."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import PathLike
from glarp_dask.data.names import distinct, tidy
from glarp_dask.data.readers.inputs import expand
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.cells import is_text
from glarp_dask.data.readers.tables.formats import open_table
from glarp_dask.data.readers.tables.layout import KeyedOptions
from glarp_dask.data.readers.tables.table import Table


def read_frame(
    path: PathLike, *, as_text: Collection[str] = (), key: str | None = None, **options: Any
) -> pd.DataFrame:
    """Read a table with the sniffing that `read` does, and none of its interpretation.

    A column of numbers is int64 if they are all there and written as whole numbers, else float64 with NaN.
    Any other column is trimmed text, and so are codes with leading zeros. Without a header the columns are
    0, 1, 2…; a column without a name is "", and is left out if it is also empty. `options` are those of
    `TableOptions`, such as `header`. The columns named in `as_text` stay text, whatever they hold.
    `key` is a column's name that marks the header, in a table whose first rows may have few numbers.
    """
    paths = expand(path)
    if len(paths) > 1:
        raise InputError(f"{path} names {len(paths):,} files, but one table is needed here.")
    table = open_table(paths[0], KeyedOptions(key=key, **options) if key else TableOptions(**options))
    chunks = [chunk.rows(chunk.filled(range(len(table.names)))) for chunk in table.chunks()]
    columns = {}
    for place, name in enumerate(table.names):
        cells = pa.concat_arrays([chunk.columns[place] for chunk in chunks])
        if (name and table.has_header) or cells.null_count < len(cells):
            columns[place] = _text(cells) if name in as_text else _typed(cells, table, place)
    frame = pd.DataFrame(columns)
    if table.has_header:
        return frame.set_axis(distinct([table.names[place] for place in columns]), axis=1)
    return frame.set_axis(range(len(columns)), axis=1)


def _typed(cells: pa.Array, table: Table, place: int) -> Iterable[Any]:
    if not is_text(cells):
        return cells.to_pandas()
    is_code = pc.any(pc.match_substring_regex(cells, r"^\s*(0\d+|\d{16,})\s*$")).as_py()
    if not is_code and table.kind(place) in ("number", "missing"):
        values, unread = table.numbers(cells)
        if not len(unread):
            whole = (
                np.isfinite(values).all()
                and pc.all(pc.match_substring_regex(cells, r"^\s*-?\d+\s*$")).as_py()
            )
            return values.astype(np.int64) if whole else values
    return _text(cells)


def _text(cells: pa.Array) -> pd.Series:
    return pd.Series([tidy(cell or "") or None for cell in cells.cast(pa.string()).to_pylist()])
